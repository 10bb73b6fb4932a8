"""This module computes the q-values of feature–response pairs, and builds their tables.

One table has a row for each pair that is written. The summary has a row for each response.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import texts
from eccf_cli.data.study import Study
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.tables import comparable, renamed_annotation
from eccf_cli.methods.pairs.description import describe
from eccf_cli.methods.pairs.found import Found
from eccf_cli.methods.pairs.plan import PairPlan
from eccf_cli.methods.result import Listing, Result
from eccf_cli.methods.scoring.scores import STATUSES
from eccf_cli.stats.many_tests import q_values
from eccf_cli.stats.multiple import benjamini_hochberg, cauchy_p_value

_COLUMNS = ("score", "adjusted", "n", "p_value", "q_value", "direction", "selected", "status")


@dataclass(frozen=True, kw_only=True)
class PairOutline:
    """What the table needs to know besides the pairs. A shard holds it too."""

    responses: Sequence[str]
    statuses: Sequence[str]  # Why each response has no test, or empty text.
    fdr: float
    write_below: float | None
    window: int | None
    has_best_kernel: bool
    is_bounded: bool  # Whether pairs far above `write_below` got no p-value.


def finish(
    found: Found, outline: PairOutline, origin: tuple[Study, PairPlan] | None, journal: Journal
) -> Result:
    """Run the steps that need every pair. Merged shards start here, and have no `origin`."""
    tested = int(found.totals["tested"].sum())
    by_response = _by_response(found, outline)
    _report_untested(by_response, outline, journal)
    rows = found.rows
    rows = rows.iloc[
        np.lexsort([rows["position"], comparable(rows["p_value"].to_numpy()), rows["response"]])
    ]
    rows = rows.reset_index(drop=True)
    rows["q_value"] = q_values(rows["p_value"].to_numpy(), found.tail, tested)
    rows["selected"] = rows["q_value"] <= outline.fdr
    _summarise(rows, tested, by_response, outline, journal)
    journal.record(features=found.n_features, pairs=tested)

    table, annotation = _table(rows, outline)
    ranks = 1 + np.argsort(np.argsort(comparable(rows["p_value"].to_numpy()), kind="stable"))
    spare = ["status", "adjusted", "selected", "n", "rank"]
    listing = Listing(ranks, rows["selected"].to_numpy(), annotation, spare=spare)
    in_words = partial(describe, rows, table, tested, outline.fdr, origin, journal.settings)
    return Result("screen", table, in_words, listing, None if outline.is_bounded else by_response)


def _table(rows: pd.DataFrame, outline: PairOutline) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the names of its columns of annotation."""
    table = pd.DataFrame(
        {
            "response": texts(outline.responses)[rows["response"]],
            "rank": 1 + rows.groupby("response").cumcount(),
            "feature": rows["feature"],
            **{name: rows[name] for name in _COLUMNS},
        }
    )
    table["status"] = STATUSES[rows["status"]]
    if outline.window is not None:
        table["distance"] = rows.get("distance", pd.Series(dtype=float)).astype("Int64")
    if outline.has_best_kernel:
        table["best_kernel"] = rows["best_kernel"]
    groups = {
        group: {
            name.removeprefix(group): rows[name].to_numpy()
            for name in rows
            if name.startswith(group)
        }
        for group in ("effects.", "annotation.")
    }
    annotation = renamed_annotation(groups["annotation."], {*table, *groups["effects."]})
    return table.assign(**groups["effects."], **annotation), list(annotation)


def _by_response(found: Found, outline: PairOutline) -> pd.DataFrame:
    """Return the table of `--summary`, in which every response has a row."""
    totals = found.totals.set_index("response").reindex(range(len(outline.responses)))
    tested = totals["tested"].fillna(0).astype(int)
    best = totals["best_p"].where(totals["best_p"] <= 1)
    p_values = np.where(tested == 1, best, cauchy_p_value(totals["quantiles"] / tested, best))
    return pd.DataFrame(
        {
            "response": texts(outline.responses),
            "tested": tested,
            "best_feature": totals["best_feature"],
            "best_p": best,
            "p_value": p_values,
            "q_value": benjamini_hochberg(p_values),
        }
    ).reset_index(drop=True)


def _report_untested(by_response: pd.DataFrame, outline: PairOutline, journal: Journal) -> None:
    otherwise = "no feature can be tested" if outline.window is None else "no feature lies near it"
    reasons = defaultdict(list)
    for number in np.flatnonzero(by_response["tested"] == 0).tolist():
        reasons[outline.statuses[number] or otherwise].append(outline.responses[number])
    for reason, names in reasons.items():
        if not by_response["tested"].any():
            raise DataError(f"Nothing can be tested. For {examples(names)}, {reason}.")
        journal.warn(
            f"{counted(len(names), 'response')} got no test ({examples(names, 8)}): {reason}."
        )


def _summarise(
    rows: pd.DataFrame,
    tested: int,
    by_response: pd.DataFrame,
    outline: PairOutline,
    journal: Journal,
) -> None:
    hits = rows["selected"].sum()
    journal.note(
        f"Tested {counted(tested, 'pair')} of "
        f"{counted((by_response['tested'] > 0).sum(), 'response')}; "
        f"{hits:,} at q ≤ {outline.fdr:g}, in "
        f"{counted(rows['response'][rows['selected']].nunique(), 'response')}."
    )
    if outline.write_below is None:
        return
    journal.note(f"The table has the {counted(len(rows), 'pair')} at p ≤ {outline.write_below:g}.")
    if outline.is_bounded:
        journal.note(
            "Pairs far above that limit count as p = 1, so a q-value is an upper bound. "
            "With --summary, every pair gets its p-value."
        )
    if hits and outline.write_below * tested < outline.fdr * len(rows):
        journal.note(
            "All of them are hits, so there may be more. A larger --write-below writes those."
        )
