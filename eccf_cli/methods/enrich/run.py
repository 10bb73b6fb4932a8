"""A competitive test of gene sets: do a set's genes rank higher, or lower, than the others?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from eccf_cli.arrays import TINY, Floats, Ints, Matrix, Texts
from eccf_cli.data.gene_ids import Matching
from eccf_cli.data.names import readable_names
from eccf_cli.data.variables import centred_ranks
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.enrich.statistics import GeneStatistics, comparisons_in
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.plots import sets as plots
from eccf_cli.plots.style import Section
from eccf_cli.stats.hypothesis import Comparison
from eccf_cli.stats.multiple import benjamini_hochberg
from eccf_cli.stats.rank_sum import CORRELATION, mean_correlations, rank_sum_tails, unit_rows
from eccf_cli.stats.regression import sums_by

_LEADING = 10
_PLOTTED = 15


@dataclass(frozen=True, kw_only=True)
class EnrichOptions:
    sets: Mapping[str, Sequence[str]]
    min_size: int = 10
    max_size: int = 500
    rank_column: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.min_size <= self.max_size:
            raise UsageError("--min-size must be from 1 up to --max-size.")


def enrich(result: pd.DataFrame, name: str, options: EnrichOptions, journal: Journal) -> Result:
    """Test each set against the other genes, within each comparison of a table."""
    comparisons = list(comparisons_in(result, name, options.rank_column, journal))
    found = compare_sets(comparisons, options, journal)
    journal.note(
        f"This assumes a correlation of {CORRELATION} between a set's genes, and many pathways "
        "have more. `eccf diff --sets` estimates it for each set."
    )
    return found


def compare_sets(
    comparisons: Sequence[GeneStatistics],
    options: EnrichOptions,
    journal: Journal,
    methods: Sequence[str] = (),
    fdr: float = 0.05,
) -> Result:
    """Test the sets in each comparison. `methods` say where the genes' statistics came from."""
    matchings = Matching.of_each(options.sets, [each.features for each in comparisons])
    _say_what_matched(matchings, comparisons[0], options, journal)
    parts = [_by_gene(*pair, journal) for pair in zip(comparisons, matchings, strict=True)]
    tables = [_tested(genes, members, options) for genes, members in parts]
    _check_tested(comparisons, tables, options, journal)
    table = pd.concat([x for x in tables if len(x)], ignore_index=True)

    source = comparisons[0].source
    hits = (table["q_value"] <= fdr).to_numpy()
    where = f" in {len(parts):,} comparisons" if len(parts) > 1 else ""
    journal.note(f"Features are ranked by {source}.")
    journal.note(
        f"Tested {table['set'].nunique():,} of {counted(len(options.sets), 'set')}{where}, with "
        f"{options.min_size} to {options.max_size} features each; {hits.sum():,} at q ≤ {fdr:g}."
    )
    journal.record(
        sets=len(options.sets),
        min_size=options.min_size,
        max_size=options.max_size,
        statistic=source,
    )
    labels = [Comparison(x.labels.get("subset"), x.labels.get("level")) for x in comparisons]
    listing = Listing(table["rank"].to_numpy(), hits, (), labels, ["p_value", "leading_features"])
    most = int(np.argmax([(x["q_value"] <= fdr).sum() + 0.5 * bool(len(x)) for x in tables]))
    describe = partial(_describe, *parts[most], tables[most], options, methods, fdr)
    return Result("enrich", table, describe, listing)


def _say_what_matched(
    matchings: Sequence[Matching], first: GeneStatistics, options: EnrichOptions, journal: Journal
) -> None:
    wanted = set().union(*(each.wanted for each in matchings))
    matched = set().union(*(each.matched for each in matchings))
    fact = f"{len(matched):,} of the {len(wanted):,} genes in the sets match a tested feature."
    sides = (
        f"The sets have {examples(sorted(wanted - matched))}; the table has "
        f"{examples(first.features.names)}. If their ids differ, the table needs a column with the "
        "sets' kind of id, named such as `symbol` or `entrez`. --annotation adds one."
    )
    untested = (
        Matching.of(options.sets, first.untested).matched - matched if first.untested else set()
    )
    if untested:
        fact += f" Another {len(untested):,} are in the table but were not tested."
    if 2 * len(untested) > len(wanted - matched):
        is_filtered = first.untested and "low_count" in first.untested.annotation.get("status", ())
        sides = (
            "They were filtered as low_count; `diff --min-count` sets that filter."
            if is_filtered
            else "They have no p-value."
        )
    if not wanted:
        raise DataError("The sets have no genes in them.")
    if not matched:
        raise DataError(f"{fact} {sides}")
    max(matchings, key=lambda each: len(each.matched)).report(journal)
    if 2 * len(matched) < len(wanted):
        journal.warn(f"Only {fact} {sides}")
    else:
        journal.note(fact)


def _by_gene(
    rows: GeneStatistics, matching: Matching, journal: Journal
) -> tuple[GeneStatistics, dict[str, Ints]]:
    """Average the rows of each gene, such as its probes, and return each set's genes too."""
    codes = matching.genes
    sizes = np.bincount(codes)
    if sizes.max() == 1:
        return rows, matching.members
    journal.note("A gene with several rows counts once, with the mean of their statistics.")
    genes = replace(
        rows,
        features=rows.features.take(np.unique(codes, return_index=True)[1]),
        statistics=np.bincount(codes, rows.statistics) / sizes,
        residuals=None if rows.residuals is None else sums_by(codes, unit_rows(rows.residuals).T).T,
    )
    return genes, {name: np.unique(codes[members]) for name, members in matching.members.items()}


def _check_tested(
    comparisons: Sequence[GeneStatistics],
    tables: Sequence[pd.DataFrame],
    options: EnrichOptions,
    journal: Journal,
) -> None:
    sizes = f"from {options.min_size} to {options.max_size}"
    skipped = [each.name for each, table in zip(comparisons, tables, strict=True) if table.empty]
    if len(skipped) == len(tables):
        raise DataError(f"No set has {sizes} of the features. See --min-size and --max-size.")
    if skipped:
        journal.warn(f"Skipped {examples(skipped, 8)}: no set has {sizes} of the features there.")


def _describe(
    genes: GeneStatistics,
    members: dict[str, Ints],
    table: pd.DataFrame,
    options: EnrichOptions,
    earlier: Sequence[str],
    fdr: float,
) -> Description:
    """Describe one comparison, whose sets are in `table`."""
    top = table.head(_PLOTTED)
    shown = f" for {genes.name}" if genes.labels else ""
    chosen = table["set"][table["q_value"] <= fdr].tolist()
    count = prose.how_many(len(chosen), "stands", "stand")
    finding = (
        f"Of {counted(len(table), 'gene set')}, {count} out{shown} at a false discovery rate of "
        f"{fdr:g}{prose.led_by(chosen[:3], len(chosen))}."
    )
    correlation = "estimated from the residuals" if "correlation" in table else f"of {CORRELATION}"
    methods = [
        *earlier,
        f"Features were ranked by {genes.source}.",
        f"Each set of {options.min_size} to {options.max_size} of them was compared with the "
        f"others by a rank-sum test with an inter-gene correlation {correlation} (Wu and "
        "Smyth 2012).",
        prose.FALSE_DISCOVERY_RATE,
    ]
    caption = (
        f"The leading sets{shown}. Each tick is a member, at its place among all the features, "
        f"and the dot is their median. Right: the sets' q-values, with a line at {fdr:g}."
    )
    places = centred_ranks(genes.statistics) / genes.statistics.size + 0.5
    ticks = [places[members[name]] for name in top["set"]]
    directions = top["direction"].tolist()
    panels = [
        lambda axes: plots.barcodes(axes, top["set"].tolist(), ticks, directions, genes.is_signed),
        lambda axes: plots.q_values(axes, top["q_value"].to_numpy(), directions, fdr),
    ]
    return Description(
        finding, methods, [Section(caption, 0.8 + 0.22 * len(top), panels, (2.4, 1))]
    )


def _leading(membership: Matrix, statistics: Floats, names: Texts) -> list[str]:
    """Return the names of each set's genes that have the highest statistics."""
    order = np.argsort(-statistics, kind="stable")
    ranked = membership.tocsc()[:, order].tocsr()
    starts = ranked.indptr[:-1]
    places = np.minimum(starts[:, None] + np.arange(_LEADING), ranked.nnz - 1)
    firsts = names[order][ranked.indices[places]].tolist()
    return [
        ",".join(row[:size])
        for row, size in zip(firsts, np.diff(ranked.indptr).tolist(), strict=True)
    ]


def _tested(
    genes: GeneStatistics, members: dict[str, Ints], options: EnrichOptions
) -> pd.DataFrame:
    statistics = genes.statistics
    most = min(options.max_size, genes.statistics.size - 1)
    members = {
        name: rows for name, rows in members.items() if options.min_size <= rows.size <= most
    }
    if not members:
        return pd.DataFrame({"q_value": []})
    ranks = centred_ranks(statistics)
    sizes = np.array([rows.size for rows in members.values()], int)
    places = np.concatenate([*members.values()]), np.append(0, sizes.cumsum())
    membership = sparse.csr_matrix((np.ones(sizes.sum()), *places), (sizes.size, ranks.size))
    correlations: Floats | float = CORRELATION
    if genes.residuals is not None:
        correlations = mean_correlations(membership, genes.residuals)
    df = min(genes.residual_df, ranks.size - 2) if genes.residuals is not None else np.inf
    high, low = rank_sum_tails(
        membership @ ranks, 1.0 * sizes, statistics, np.maximum(correlations, 0), df
    )
    p_values = np.clip(2 * np.minimum(high, low) if genes.is_signed else high, TINY, 1)
    signs = np.where((low < high) & genes.is_signed, -1, 1)
    names = np.array(readable_names(genes.features.names, genes.features.annotation), object)
    leading = np.empty(sizes.size, object)
    for sign in (1, -1):
        leading[signs == sign] = _leading(membership[signs == sign], sign * statistics, names)
    columns = {
        "set": list(members),
        "size": sizes,
        "p_value": p_values,
        "q_value": benjamini_hochberg(p_values),
        "direction": np.where(signs > 0, "up", "down").astype(object) if genes.is_signed else None,
        "leading_features": leading,
    }
    if genes.residuals is not None:
        columns["correlation"] = correlations
    table = pd.DataFrame(columns | genes.labels).sort_values("p_value", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table
