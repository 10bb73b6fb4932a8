"""A competitive test of gene sets: do a set's genes rank higher, or lower, than the others?"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import TINY, Ints
from eccf_cli.data.names import readable_names
from eccf_cli.data.selection import known_as
from eccf_cli.data.variables import centred_ranks
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.enrich.statistics import GeneStatistics, rankings
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.plots import sets as plots
from eccf_cli.plots.style import Section
from eccf_cli.stats.hypothesis import Comparison
from eccf_cli.stats.multiple import benjamini_hochberg
from eccf_cli.stats.rank_sum import CORRELATION, rank_sum_tails

_LEADING = 10
_PLOTTED = 15
_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True)
class EnrichOptions:
    sets: Mapping[str, Sequence[str]]
    min_size: int = 10
    max_size: int = 500

    def __post_init__(self) -> None:
        if not 1 <= self.min_size <= self.max_size:
            raise UsageError("--min-size must be from 1 up to --max-size.")


def enrich(result: pd.DataFrame, name: str, options: EnrichOptions, journal: Journal) -> Result:
    parts = [(each, _members(each, options.sets)) for each in rankings(result, name)]
    _say_what_matched(parts, options.sets, journal)
    tables = [_tested(each, members, options) for each, (members, _) in parts]
    if not any(map(len, tables)):
        sizes = f"from {options.min_size} to {options.max_size}"
        raise DataError(f"No set has {sizes} of the features. See --min-size and --max-size.")
    table = pd.concat([x for x in tables if len(x)], ignore_index=True)
    source = parts[0][0].source
    hits = (table["q_value"] <= _LEVEL).to_numpy()
    tested = table["set"].nunique()
    where = f" in {len(parts):,} comparisons" if len(parts) > 1 else ""
    journal.note(f"Features are ranked by {source}.")
    journal.note(
        f"Tested {tested:,} of {counted(len(options.sets), 'set')}{where}, with {options.min_size} "
        f"to {options.max_size} features each; {hits.sum():,} at q ≤ {_LEVEL}."
    )
    journal.record(
        sets=len(options.sets),
        min_size=options.min_size,
        max_size=options.max_size,
        statistic=source,
    )

    def describe() -> Description:
        most = int(np.argmax([(x["q_value"] <= _LEVEL).sum() + 0.5 * bool(len(x)) for x in tables]))
        (ranking, (members, _)) = parts[most]
        top = tables[most].head(_PLOTTED)
        shown = f" for {': '.join(ranking.labels.values())}" if ranking.labels else ""
        chosen = tables[most]["set"][tables[most]["q_value"] <= _LEVEL].tolist()
        count = prose.how_many(len(chosen), "stands", "stand")
        finding = (
            f"Of {counted(len(tables[most]), 'gene set')}, {count} out{shown} at a "
            f"false discovery rate of {_LEVEL}{prose.led_by(chosen[:3], len(chosen))}."
        )
        methods = [
            f"Features were ranked by {source}.",
            f"Each set of {options.min_size} to {options.max_size} of them was compared with the "
            f"others by a rank-sum test with an inter-gene correlation of {CORRELATION} (Wu and "
            "Smyth 2012).",
            prose.FALSE_DISCOVERY_RATE,
        ]
        caption = (
            f"The leading sets{shown}. Each tick is a member, at its place among all the features, "
            "and the dot is their median. Right: the sets' q-values, with a line at 0.05."
        )
        places = centred_ranks(ranking.statistics) / ranking.statistics.size + 0.5
        bars = [places[members[each]] for each in top["set"]], top["direction"].tolist()
        panels = [
            lambda axes: plots.barcodes(axes, top["set"].tolist(), *bars, ranking.is_signed),
            lambda axes: plots.q_values(axes, top["q_value"].to_numpy(), bars[1], _LEVEL),
        ]
        return Description(
            finding, methods, [Section(caption, 0.8 + 0.22 * len(top), panels, (2.4, 1))]
        )

    comparisons = [
        Comparison(each.labels.get("subset"), each.labels.get("level")) for each, _ in parts
    ]
    listing = Listing(
        table["rank"].to_numpy(), hits, (), comparisons, ["p_value", "leading_features"]
    )
    return Result("enrich", table, describe, listing)


def _members(
    ranking: GeneStatistics, sets: Mapping[str, Sequence[str]]
) -> tuple[dict[str, Ints], set[str]]:
    """Return each set's rows, and every name that the features have."""
    rows = defaultdict(list)
    for row, names in enumerate(known_as(ranking.features)):
        for name in names:
            rows[name].append(row)
    by_set = {
        key: sorted({row for name in names for row in rows.get(name, ())})
        for key, names in sets.items()
    }
    return {key: np.array(members, int) for key, members in by_set.items()}, set(rows)


def _say_what_matched(
    parts: Sequence[tuple[GeneStatistics, tuple[dict[str, Ints], set[str]]]],
    sets: Mapping[str, Sequence[str]],
    journal: Journal,
) -> None:
    wanted = {name for names in sets.values() for name in names}
    matched = wanted & set().union(*(names for _, (_, names) in parts))
    fact = f"{len(matched):,} of the {len(wanted):,} genes in the sets match a tested feature."
    sides = (
        f"The sets have {examples(sorted(wanted - matched))}; the table has "
        f"{examples(parts[0][0].features.names)}. If their ids differ, add a column of symbols to "
        "the table, with --annotation."
    )
    if not matched:
        raise DataError(f"{fact} {sides}")
    if 2 * len(matched) < len(wanted):
        journal.warn(f"Only {fact} {sides}")
    else:
        journal.note(fact)


def _tested(
    ranking: GeneStatistics, members: dict[str, Ints], options: EnrichOptions
) -> pd.DataFrame:
    statistics = ranking.statistics
    most = min(options.max_size, ranking.statistics.size - 1)
    members = {
        name: rows for name, rows in members.items() if options.min_size <= rows.size <= most
    }
    ranks = centred_ranks(statistics)
    sizes = np.array([rows.size for rows in members.values()], int)
    high, low = rank_sum_tails(
        np.array([ranks[rows].sum() for rows in members.values()]), 1.0 * sizes, statistics
    )
    p_values = np.clip(2 * np.minimum(high, low) if ranking.is_signed else high, TINY, 1)
    signs = np.where((low < high) & ranking.is_signed, -1, 1)
    names = np.array(readable_names(ranking.features.names, ranking.features.annotation), object)
    leading = (
        rows[np.argsort(-sign * statistics[rows], kind="stable")[:_LEADING]]
        for rows, sign in zip(members.values(), signs, strict=True)
    )
    columns = {
        "set": list(members),
        "size": sizes,
        "p_value": p_values,
        "q_value": benjamini_hochberg(p_values),
        "direction": np.where(signs > 0, "up", "down").astype(object)
        if ranking.is_signed
        else None,
        "leading_features": [",".join(names[rows]) for rows in leading],
    }
    table = pd.DataFrame(columns | ranking.labels).sort_values("p_value", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table
