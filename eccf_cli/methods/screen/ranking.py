"""From scores to a ranked table: the step that needs every feature, so that shards share it."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.errors import counted
from eccf_cli.journal import Journal
from eccf_cli.methods.screen.summary import summarise, warn_about_gaps
from eccf_cli.stats.multiple import benjamini_hochberg

COLUMNS = (
    "rank", "feature", "score", "adjusted", "n", "p_value", "q_value", "direction", "selected",
    "status",
)  # fmt: skip
# Columns of the unranked table that the ranked one does not show.
POSITION, CATEGORICAL, LEVEL_ORDER, GAPS = ".position", ".categorical", ".level", ".gaps"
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


def renamed_annotation(annotation: dict[str, Any]) -> dict[str, Any]:
    """So that a file's own `score` or `p_value` column cannot be mistaken for ours."""
    return {(f"file_{key}" if _OURS.fullmatch(key) else key): v for key, v in annotation.items()}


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
    """Rank, adjust and select; within each level if there are several. Keeps `POSITION`."""
    usable = scored[scored["status"] == "ok"]
    uneven = usable["n"].nunique() > 1 or usable[CATEGORICAL].nunique() > 1
    rank_by = ranking.rank_by or ("adjusted" if uneven else "score")
    if uneven and not ranking.rank_by:
        journal.note("Ranked by the adjusted score, because features differ in type or in n.")
    groups = (
        [group for _, group in scored.groupby(LEVEL_ORDER)] if LEVEL_ORDER in scored else [scored]
    )
    table = pd.concat([_rank_one(g, rank_by, ranking, journal) for g in groups], ignore_index=True)
    journal.record(rank_by=rank_by, top=ranking.top, fdr=ranking.fdr, features=len(groups[0]))
    summarise(table, len(groups), ranking, journal)
    if GAPS in table:
        warn_about_gaps(table["feature"], table[GAPS], ranking.smallest_p, journal)
    others = [name for name in table if name not in (*COLUMNS, CATEGORICAL, LEVEL_ORDER, GAPS)]
    return table[[*COLUMNS, *others]]


def _rank_one(
    scored: pd.DataFrame, rank_by: str, ranking: Ranking, journal: Journal
) -> pd.DataFrame:
    ok = (scored["status"] == "ok").to_numpy()
    keys = [scored[POSITION], -comparable(scored["score" if rank_by == "score" else "adjusted"])]
    if rank_by == "p":
        keys.append(comparable(scored["p_value"]))
    table = scored.iloc[np.lexsort([*keys, ~ok])].copy()
    table["rank"] = np.arange(1, len(table) + 1)
    table["q_value"] = benjamini_hochberg(table["p_value"].to_numpy())
    if ranking.fdr is None:
        table["selected"] = table["rank"] <= model_size(
            ranking.n_samples, ok.sum(), ranking.top, journal
        )
    else:
        table["selected"] = table["q_value"] <= ranking.fdr
        if ranking.top is not None:
            table["selected"] &= table["selected"].cumsum() <= ranking.top
    if "pattern" in table:
        table["pattern"] = table["pattern"].where(table["selected"], None)
    return table


def comparable(values: pd.Series) -> np.ndarray:
    """Rounded to 40 bits, so that values that are equal but for rounding keep the file's order."""
    mantissa, exponent = np.frexp(values.to_numpy(float))
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)
