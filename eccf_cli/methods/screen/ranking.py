"""From scores to a ranked table: the step that needs every feature, so that shards share it."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats
from eccf_cli.errors import counted
from eccf_cli.journal import Journal
from eccf_cli.methods.screen import effects
from eccf_cli.methods.screen.summary import summarise, warn_about_gaps
from eccf_cli.stats import moderation
from eccf_cli.stats.multiple import benjamini_hochberg

COLUMNS = (
    "rank", "feature", "score", "adjusted", "n", "p_value", "q_value", "direction", "selected",
    "status",
)  # fmt: skip
MARKER_COLUMNS = (
    "level", "reference", "rank", "feature", *effects.BETWEEN_GROUPS, "score", "p_value", "q_value",
    "selected", "status",
)  # fmt: skip
# Columns of the unranked table that the ranked one does not show.
POSITION, CATEGORICAL, LEVEL_ORDER, GAPS = ".position", ".categorical", ".level", ".gaps"
_PRIVATE = (
    *effects.PRIVATE,
    *(f".{x}" for x in moderation.PARTS),
)
_OURS = re.compile(
    "|".join(COLUMNS) + r"|level|size|best_kernel|pattern|stage|conditional_score|role|c?mc|dir\d+"
    r"|\.(position|categorical|level|gaps)"
)


@dataclass(frozen=True)
class Ranking:
    """`smallest_p` is the least p-value that the design and the null allow."""

    n_samples: int
    rank_by: str | None = None
    top: int | None = None
    fdr: float | None = None
    smallest_p: float = 0.0
    limited_by: str = "samples"
    level_floors: dict[str, float] | None = None  # where each level has a test of its own
    logged: str | None = None  # the values' base, if it is known
    direction: str | None = None  # of the markers, for a table of markers


def renamed_annotation(annotation: dict[str, Any], taken: Container[str] = ()) -> dict[str, Any]:
    """So that a file's own `score` or `p_value` column cannot be mistaken for ours."""
    return {
        (f"file_{key}" if _OURS.fullmatch(key) or key in taken else key): v
        for key, v in annotation.items()
    }


def model_size(n: int, p: int, top: int | None, journal: Journal) -> int:
    """`top`, or ⌊n/ln n⌋, or ⌊p/ln p⌋ when n > p; never more than p."""
    if top is None:
        least = min(n, p)
        return min(p, int(least / math.log(least))) if least > 1 else p
    if top > p:
        journal.note(
            f"--top {top} is more than the {counted(p, 'usable feature')}: all are selected."
        )
    return min(top, p)


def rank(scored: pd.DataFrame, ranking: Ranking, journal: Journal) -> pd.DataFrame:
    """Rank, adjust and select; within each level or subset, if there are several."""
    scored = effects.finish(scored, ranking.logged, journal)
    ok = (scored["status"] == "ok").to_numpy()
    owners = scored[LEVEL_ORDER].to_numpy() if LEVEL_ORDER in scored else np.zeros(len(ok), int)
    groups = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    kinds = (2 * scored["n"] + scored[CATEGORICAL]).to_numpy()
    uneven = any(ok[rows].any() and np.ptp(kinds[rows[ok[rows]]]) for rows in groups)
    rank_by = ranking.rank_by or ("adjusted" if uneven else "score")
    if uneven and not ranking.rank_by and not ranking.direction:
        journal.note("Ranked by the adjusted score, because features differ in type or in n.")

    p_values, q_values = scored["p_value"].to_numpy().copy(), np.empty(len(ok))
    for rows in groups:
        if ".variance" in scored:
            parts = {name: scored[f".{name}"].to_numpy()[rows] for name in moderation.PARTS}
            p_values[rows] = moderation.moderated(p_values[rows], parts)
        q_values[rows] = benjamini_hochberg(p_values[rows])
    scored = scored.assign(p_value=p_values, q_value=q_values)
    eligible = ok if ranking.fdr is None else q_values <= ranking.fdr
    keys = [scored[POSITION], -comparable(scored["score" if rank_by == "score" else "adjusted"])]
    if ranking.direction:
        eligible, effect = _by_direction(scored, eligible, ranking.direction)
        keys += [-np.nan_to_num(effect, nan=-1), ~eligible]
    elif rank_by == "p":
        keys.append(comparable(scored["p_value"]))
    order = np.lexsort([*keys, ~ok, owners])

    ranks, selected = np.empty(len(ok), np.int64), eligible[order]
    bounds = np.cumsum([0, *map(len, groups)]).tolist()
    for rows, places in zip(groups, map(slice, bounds, bounds[1:]), strict=True):
        ranks[places], size = np.arange(1, rows.size + 1), ranking.top or rows.size
        if ranking.fdr is None:
            n = ranking.n_samples if "subset" not in scored else scored["n"].to_numpy()[rows].max()
            size = model_size(n, ok[rows].sum(), ranking.top, journal)
        selected[places] &= selected[places].cumsum() <= size
    table = scored.take(order).reset_index(drop=True)
    table = table.assign(rank=ranks, selected=selected)
    if "pattern" in table:
        table["pattern"] = table["pattern"].where(table["selected"], None)
    journal.record(rank_by=rank_by, top=ranking.top, fdr=ranking.fdr, features=len(groups[0]))
    summarise(table, len(groups), ranking, journal)
    if GAPS in table:
        warn_about_gaps(table["feature"], table[GAPS], ranking.smallest_p, journal)
    return table


def _by_direction(table: pd.DataFrame, significant: Bools, direction: str) -> tuple[Bools, Floats]:
    """Which rows may be markers, and the effects to order them by. Mean and ranks must agree."""
    shift = np.sign((table["mean_in"] - table["mean_out"]).to_numpy())
    effect = np.round(table["auc"].to_numpy() - 0.5, 12)
    if direction == "any":
        return significant, np.abs(effect)
    sign = 1 if direction == "up" else -1
    return significant & (sign * shift > 0) & (sign * effect > 0), sign * effect


def shown(table: pd.DataFrame, ranking: Ranking) -> pd.DataFrame:
    """The ranked table's public columns, in their order."""
    first: tuple[str, ...] = COLUMNS
    hidden: tuple[str, ...] = (POSITION, CATEGORICAL, LEVEL_ORDER, GAPS, *_PRIVATE)
    if ranking.direction:
        first, hidden = MARKER_COLUMNS, (*hidden, *COLUMNS)
    return table[[*first, *(name for name in table if name not in (*first, *hidden))]]


def comparable(values: pd.Series) -> np.ndarray:
    """Rounded to 40 bits, so that values that are equal but for rounding keep the file's order."""
    mantissa, exponent = np.frexp(values.to_numpy(float))
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)
