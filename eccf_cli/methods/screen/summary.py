"""What a screen says about its table: how much it found, and what it could not have found."""

import math
from collections.abc import Iterator

import numpy as np

from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, TOO_FEW
from eccf_cli.methods.screen.screened import Outline, Screened
from eccf_cli.plots.genome import GENOME_WIDE
from eccf_cli.settings import Settings
from eccf_cli.stats.multiple import inflation_factor

_FEWEST_FOR_INFLATION = 100
_UNSCORED = {CONSTANT: "constant", TOO_FEW: "with too few samples", FILTERED: "filtered"}


def summarise(
    screened: Screened, ranking: Ranking, journal: Journal, selected_as: str = ""
) -> None:
    scores = screened.scores
    outline = screened.outline
    count = len(ranking.order)
    statuses = np.bincount(scores.status.ravel(), minlength=FILTERED + 1)
    summary = f"Scored {counted(statuses[OK] // count, outline.noun)}"
    parts = "levels" if outline.comparisons[0].subset is None else "comparisons"
    summary += f" for each of {count:,} {parts}" if count > 1 else ""
    tested = int((~np.isnan(scores.p_value)).sum())
    hits = scores.q_value <= outline.level
    if tested:
        summary += (
            f"; {hits.sum():,} at q ≤ {outline.level:g} depend on the response in distribution"
        )
    summary += f"; {ranking.selected.sum():,} selected{selected_as}"
    if tested and (weak := (ranking.selected & ~hits).sum()):
        summary += f" as the top ranks, {weak:,} of them not significant"
    summary += "."
    for status, words in _UNSCORED.items():
        if statuses[status]:
            summary += f" {statuses[status] // count or 1:,} {words}, listed last."
    journal.note(summary)
    if screened.loci and tested >= _FEWEST_FOR_INFLATION:
        journal.record(inflation=(inflation := inflation_factor(scores.p_value)))
        significant = int((scores.p_value <= GENOME_WIDE).sum())
        journal.note(
            f"{significant:,} reach p ≤ 5e-8. The genomic inflation factor is {inflation:.3f}."
        )
    if tested:
        _warn_about_floor(tested / count, int(hits.sum()), outline, journal)


def finding(screened: Screened, ranking: Ranking, response: str) -> str:
    scores = screened.scores
    outline = screened.outline
    noun = "gene set" if outline.of_sets else "feature"
    tested = counted((scores.status == OK).any(axis=0).sum(), noun)
    has_p = scores.q_value <= 1
    chosen = ranking.leading(scores.q_value <= outline.level if has_p.any() else ranking.selected)[
        1
    ]
    chosen = np.array(list(dict.fromkeys(chosen.tolist())), int)
    led_by = prose.led_by(screened.names_of(chosen[:3]), chosen.size)
    if not has_p.any():
        return f"Of {tested}, {chosen.size:,} were selected for {response}{led_by}."
    where = " in at least one comparison" if len(outline.comparisons) > 1 else ""
    count = prose.how_many(chosen.size, "depends", "depend")
    rate = f"a false discovery rate of {outline.level:g}"
    return f"Of {tested}, {count} on {response}{where} at {rate}{led_by}."


def methods(settings: Settings, selection: str | None = None) -> Iterator[str]:
    yield from prose.preparation(settings)
    subject = "Each gene set, taken jointly," if settings.get("sets") else "Each feature"
    against = prose.response(settings)
    if settings.get("one_vs_rest") or settings.get("reference") is not None:
        against = f"each level of {against} against {settings.get('reference') or 'the rest'}"
    within = f", within each {', '.join(settings['each'])}," if settings.get("each") else ""
    yield f"{subject} was scored for dependence on {against}{within} by {prose.measure(settings)}."
    yield from filter(None, [selection])
    yield from prose.design(settings)
    yield from prose.p_values(settings, stops_early=True)
    if settings["null"] != "none":
        yield prose.FALSE_DISCOVERY_RATE


def _warn_about_floor(tests: float, hits: int, outline: Outline, journal: Journal) -> None:
    level = outline.level
    floor = min(outline.floors)
    noun = outline.noun
    needed = math.ceil(floor * tests / level)
    if needed <= 1:
        floors = zip(outline.comparisons, outline.floors, strict=True)
        if stuck := [comparison for comparison, least in floors if least * tests > level]:
            journal.warn(
                f"With so few samples in {examples(stuck)}, no {noun} can pass the FDR of "
                f"{level:g} on its own there."
            )
    elif outline.limited_by != "permutations":
        journal.warn(
            f"With so few samples no p-value can be below {floor:.3g}, so no {noun} can pass the "
            f"FDR of {level:g} on its own; at least {needed:,} would have to reach that value."
        )
    elif hits < needed:
        journal.warn(
            f"No p-value can be below {floor:.3g}, so {needed:,} {noun}s must reach that for any "
            f"to pass the FDR of {level:g}. Raise --permutations."
        )
