"""Shards of formats 1 and 2, in the terms of today's. Format 1 is format 2 with fewer fields.

They held the unranked table itself, with private columns whose names begin with a dot.
"""

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column
from eccf_cli.data.values import BASES
from eccf_cli.methods.scoring.scores import STATUSES
from eccf_cli.outputs.record import Record
from eccf_cli.stats import moderation
from eccf_cli.stats.responses.groups import BETWEEN_GROUPS, PAIR

_RENAMED = {
    "feature": "name",
    ".position": "position",
    ".categorical": "categorical",
    ".gaps": "gap_p_value",
    ".welch": "effects.t",
    **{f".{name}": f"effects.{name}" for name in ("lowest", "highest", "fractional")},
    **{f".{name}": f"variances.{name}" for name in moderation.MEAN_TEST_TERMS},
    **{name: name for name in ("score", "adjusted", "p_value", "direction", "n", "status")},
    **{name: name for name in ("best_kernel", "pattern")},
}


def from_format_2(table: pd.DataFrame, about: Record) -> tuple[pd.DataFrame, Record]:
    """The table and the outline."""
    settings = about["settings"]
    ranking = about["ranking"]
    run = about["run"]
    by_level = bool(settings.get("one_vs_rest") or settings.get("reference") is not None)
    has_effects = bool(run.get("--effects") or ranking.get("direction"))
    labels = ["subset"] * bool(settings.get("each")) + ["level"] * by_level
    labels += ["reference"] * (by_level and (has_effects or settings.get("reference") is not None))
    effects = [*(() if by_level else PAIR), *BETWEEN_GROUPS, "af_in", "af_out"]
    if ".lowest" not in table:
        effects = ["concordance" if settings.get("event") else "spearman", "af"] * has_effects
    firsts = table.drop_duplicates(".level") if labels else table[:1]
    outline = {
        **{
            key: ranking.get(key)
            for key in ("n_samples", "rank_by", "top", "fdr", "logged", "direction", "limited_by")
        },
        "kind": "markers" if ranking.get("direction") else "screen",
        "comparisons": [{key: row[key] for key in labels} for _, row in firsts.iterrows()],
        "floors": [*(ranking.get("level_floors") or {}).values()]
        or [ranking["smallest_p"]] * len(firsts),
        "of_sets": bool(settings.get("sets")),
        "labels": labels,
        "descriptions": [name for name in ("best_kernel", "pattern") if name in table],
        "effects": effects,
    }
    names = _RENAMED | {name: f"effects.{name}" for name in effects}
    table = table.drop(columns=[*labels, ".level"], errors="ignore")
    table = table.rename(columns=lambda name: names.get(name, f"annotation.{name}"))
    absent = {
        "q_value": np.nan,
        "gap_p_value": np.nan,
        "how": 0,
        "best_kernel": None,
        "pattern": None,
    }
    table = table.assign(**{name: value for name, value in absent.items() if name not in table})
    return table.assign(status=pd.Index(STATUSES).get_indexer(table["status"])), outline


def enter_fold_changes(effects: dict[str, Column], logged: str | None) -> None:
    """These formats left them for the merge, which has the values' ranges but not the values."""
    base = BASES[logged or _guessed_base(effects)]
    inside = effects["mean_in"]
    outside = effects["mean_out"]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where((inside >= 0) & (outside >= 0), np.log2(inside / outside), np.nan)
    effects["shift"] = inside - outside
    effects["log2_fc"] = ratios if base is None else effects["shift"] * np.log2(base)


def _guessed_base(effects: dict[str, Column]) -> str:
    names = ("lowest", "highest", "mean_out", "fractional", "pct_out")
    lowest, highest, middle, fractional, seen = (pd.Series(effects[x].ravel()) for x in names)
    if not fractional.mean() > 0.5 or highest.max() > 40:
        return "no"
    if lowest.min() >= 0 and not 2 < highest.max() < 800 * middle.mean() / seen.mean():
        return "no"
    return "e" if lowest.min() >= 0 and seen.mean() < 60 else "2"
