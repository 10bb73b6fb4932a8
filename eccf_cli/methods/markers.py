"""`markers`: a screen of each level against the rest or a reference, selected by direction."""

from dataclasses import dataclass

import numpy as np

from eccf_cli.data.dataset import Dataset
from eccf_cli.errors import UsageError, counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.common.tables import comparable
from eccf_cli.methods.options import check_choice
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.scoring.scores import OK
from eccf_cli.methods.screen import figures, summary
from eccf_cli.methods.screen.missingness import warn_about_missingness
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.patterns import name_patterns
from eccf_cli.methods.screen.plan import Origin
from eccf_cli.methods.screen.ranking import adjust, is_uneven, result_of, select
from eccf_cli.methods.screen.run import score
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.stats.responses.groups import BETWEEN_GROUPS

COLUMNS = (
    "level", "reference", "rank", "feature", *BETWEEN_GROUPS, "score", "p_value", "q_value",
    "selected", "status",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class MarkersOptions(ScreenOptions):
    kind = "markers"
    has_directions = False

    fdr: float | None = 0.05
    direction: str | None = "up"
    effects: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "one_vs_rest", self.reference is None)
        if self.null == "none" or self.fdr is None or self.direction is None:
            raise UsageError(
                "Markers are selected by --fdr and --direction, so they need p-values."
            )
        check_choice("--direction", self.direction, ("up", "down", "any"))
        super().__post_init__()


def markers(dataset: Dataset, options: MarkersOptions, journal: Journal) -> Result:
    return finish(*score(dataset, options, journal), journal)


def finish(screened: Screened, origin: Origin | None, journal: Journal) -> Result:
    adjust(screened, journal)
    ranking = _select(screened, journal)
    outline = screened.outline
    way = {"up": "higher", "down": "lower"}.get(outline.direction or "")
    summary.summarise(screened, ranking, journal, f" as {way} in their level" if way else "")
    warn_about_missingness(screened, origin, journal)
    name_patterns(screened, origin, ranking.selected)

    def describe() -> Description:
        measure = "fitted mean" if outline.has_design else "mean and mean rank"
        also = f", and a {way} {measure} in their level" if way else ""
        return Description(
            _finding(screened, ranking, prose.response(journal.settings)),
            list(summary.methods(journal.settings, f"Markers had q ≤ {outline.level:g}{also}.")),
            figures.sections(screened, ranking, origin, ranking.selected),
        )

    return result_of(screened, ranking, COLUMNS, describe=describe)


def _select(screened: Screened, journal: Journal) -> Ranking:
    """Rank markers first, by their AUC. Their mean and their ranks must agree on the direction.

    Under a design the fitted change alone decides, since the AUC ignores it. With covariates the
    AUC can even point the other way, so the change's t statistic gives the order.
    """
    outline = screened.outline
    effects = screened.scores.effects
    eligible = screened.scores.q_value <= outline.level
    size = np.round(effects["auc"] - 0.5, 12)
    if outline.has_covariates:
        size[:] = comparable(np.where(np.isnan(effects["t"]), size, effects["t"]))
    if outline.direction == "any":
        size = np.abs(size)
    else:
        sign = 1 if outline.direction == "up" else -1
        size *= sign
        eligible &= (sign * effects["shift"] > 0) & ((size > 0) | outline.has_design)
    by = outline.rank_by or ("adjusted" if is_uneven(screened) else "score")
    return select(screened, eligible, by, [-np.nan_to_num(size, nan=-np.inf), ~eligible], journal)


def _finding(screened: Screened, ranking: Ranking, response: str) -> str:
    levels = np.array([each.level for each in screened.outline.comparisons])
    tested = counted((screened.scores.status == OK).any(axis=0).sum(), "feature")
    count = ranking.selected.sum()
    marked = set(levels[ranking.selected.any(axis=1)])
    return (
        f"{counted(count, 'marker')} were found among {tested} at a false discovery rate of "
        f"{screened.outline.level:g}, for {len(marked):,} of {counted(len(set(levels)), 'level')} "
        f"of {response}."
    )
