"""Sufficient variable selection: a screen, then a search among the features that it passed over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, embed, sliced
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.joint.leave_one_out import Totals
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import first_pass, prose
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.first_pass import Marginal
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.tables import model_size
from eccf_cli.methods.options import Options, check_choice
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.svs.stage_two import Others, StageTwo
from eccf_cli.settings import Settings
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures import make_measure

COLUMNS = ["rank", "feature", "stage", "score", "conditional_score", "selected", "status"]

_SMALLEST_SLICE = 4


@dataclass(frozen=True, kw_only=True)
class SvsOptions(Options):
    measure: str = "ech"
    path: str | None = None
    stage_two: int | None = None
    mahalanobis: bool = False

    @property
    def ties_zeros(self) -> bool:
        return True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--path", self.path, (None, "joint", "sliced"))
        if self.kernel == "adaptive":
            raise UsageError("--kernel adaptive chooses by p-value, and svs has none.")
        is_usual = self.kernel in (None, "gaussian") and not self.bandwidth
        if self.mahalanobis and not (
            self.measure == "hsic" and is_usual and self.scale is not False
        ):
            raise UsageError(
                "--mahalanobis is a kernel for --measure hsic, and sets its own width and scales. "
                "Pass that measure, and no --kernel, --bandwidth or --no-scale."
            )
        if self.stage_two is not None and not 0 <= self.stage_two <= (self.top or math.inf):
            raise UsageError("--stage-two must be from 0 up to --top, of which it is a part.")


def svs(dataset: Dataset, options: SvsOptions, journal: Journal) -> Result:
    """Select most features by their marginal score, and a few by their tie to the others."""
    choices = options.kernel_choices | {"scale": options.scale is not False}
    measure = make_measure(
        options.measure, ("ech", "dcor", "hsic"), **choices, resources=options.resources.serial
    )
    study, response = open_study(dataset, options, journal)
    hypothesis = Hypothesis(response, measure, Design(), slices=options.slices)
    path = options.path or ("sliced" if all(v.is_categorical for v in response) else "joint")
    stage_two = _stage_two(hypothesis, path, options, journal)
    table, p_values = _score_both_stages(study, hypothesis, stage_two, path, journal)

    ranked = first_pass.best_first(table["score"])
    size = model_size(hypothesis.n, ranked.size, options.top, journal)
    n_second = _size_of_stage_two(size, options.stage_two, journal)
    first, rest = np.split(ranked, [size - n_second])
    second = first_pass.best_first(table.loc[rest, "conditional_score"])[:n_second]
    table["stage"] = None
    table.loc[first, "stage"] = "marginal"
    table.loc[second, "stage"] = "conditional"

    journal.note(
        f"Measure {measure.name}, {measure.kernel_name} kernel, {path} path. Of "
        f"{counted(ranked.size, 'feature')}, selected {first.size} in stage one and {n_second} in "
        f"stage two ({examples(table.loc[second, 'feature']) or 'none'}). Stage two looks at the "
        "other features, not at the response, so its choices can be the same for any response."
    )
    first_pass.warn_if_like_noise(p_values, ranked.size, journal)
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        scale=measure.scaled,
        path=path,
        mahalanobis=options.mahalanobis,
        top=size,
        stage_two=n_second,
    )

    def describe(final: pd.DataFrame) -> Description:
        shown = np.concatenate([first[: PLOTTED_FEATURES - second[:2].size], second[:2]])
        leading = leading_features(study, shown, [hypothesis] * shown.size)
        methods = _methods(journal.settings)
        name = prose.response(journal.settings)
        return first_pass.describe(final, ("score", "conditional_score"), leading, methods, name)

    order = np.concatenate([first, second, rest[~np.isin(rest, second)]])
    return first_pass.result_of("svs", table, order, size, COLUMNS, describe)


def _stage_two(
    hypothesis: Hypothesis, path: str, options: SvsOptions, journal: Journal
) -> StageTwo:
    """Order the samples by slice. Those of slices too small to score come last."""
    everyone = np.arange(hypothesis.n)
    slices: list[Ints] = [everyone]
    if path == "sliced":
        plain = hypothesis.observed if options.order else hypothesis.observed_kind.as_numbers()
        slices = _slices(plain, options.slices, journal)
    scored = np.concatenate(slices)
    order = np.concatenate([scored, np.setdiff1d(everyone, scored)])
    bounds = ints(np.cumsum([0, *map(len, slices)]))
    return StageTwo(hypothesis.measure, options.impute, order, bounds, options.mahalanobis)


def _score_both_stages(
    study: Study, hypothesis: Hypothesis, stage_two: StageTwo, path: str, journal: Journal
) -> tuple[pd.DataFrame, list[pd.Series]]:
    """Read the matrix twice. Return both scores of each feature, and the best ones' p-values."""
    n = hypothesis.n
    measure = hypothesis.measure
    copies = 3 + 4 * stage_two.is_mahalanobis + 6 * study.features.resources.threads
    study.features.resources.require_square(n, copies)
    passes = partial(study.features.map, reserved=8 * copies * n * n)
    pieces = []
    others = stage_two.sums(np.empty((0, n)))
    spreads: list[tuple[float, float, str]] = []
    p_values = []
    stage_one = passes(partial(_stage_one, hypothesis, stage_two), "Stage one")
    for piece, block_sums, block_spreads, best in stage_one:
        pieces.append(piece)
        others += block_sums
        spreads += block_spreads
        p_values.append(best)
    table = first_pass.gathered(pieces, journal)
    if path == "joint":
        response = floats(embed(hypothesis.observed_kind.as_numbers(), measure.scaled).T)
        others += stage_two.sums(response)
    if not measure.scaled:
        _check_spreads(spreads, others.totals, journal)
    by_block = passes(partial(stage_two.scores, others), "Stage two", reports=False)
    table["conditional_score"] = pd.concat([part for parts in by_block for part in parts])
    return table, p_values


def _size_of_stage_two(size: int, asked: int | None, journal: Journal) -> int:
    """Return how many of the `size` features stage two chooses, which by default is 5%."""
    if asked is None:
        return min(max(1, math.ceil(0.05 * size)), size - 1)
    if asked > size:
        journal.note(f"--stage-two {asked} is more than the model size, so it takes all {size}.")
    return min(asked, size)


def _methods(settings: Settings) -> Iterator[str]:
    response = prose.response(settings)
    yield from prose.preparation(settings)
    yield (
        f"Sufficient variable selection (Yang, Yin and Zhang 2019; Ke 2019) for {response}, by "
        f"{prose.measure(settings)}, kept {settings['top']} features: {settings['stage_two']} by "
        f"the {settings['path']} path, and the others by their marginal score."
    )
    if settings["mahalanobis"]:
        yield "Stage two used Mahalanobis distances under a shrunken covariance matrix."


def _slices(response: tuple[Variable, ...], count: int | None, journal: Journal) -> list[Ints]:
    levels = crossed([sliced(variable, count or 2) for variable in response])
    names = levels.levels or ()
    members = {name: np.flatnonzero(levels.codes == code) for code, name in enumerate(names)}
    small = [name for name, rows in members.items() if rows.size < _SMALLEST_SLICE]
    if len(small) == len(members):
        raise DataError(
            f"No slice or level of {levels.name} has the {_SMALLEST_SLICE} samples that stage two "
            "needs. Use fewer --slices, or --path joint."
        )
    if small:
        journal.warn(
            f"Stage two leaves out {examples(small)} of {levels.name}: a slice with fewer than "
            f"{_SMALLEST_SLICE} samples is too small to score."
        )
    return [rows for rows in members.values() if rows.size >= _SMALLEST_SLICE]


def _stage_one(
    hypothesis: Hypothesis, stage_two: StageTwo, block: Block
) -> tuple[Marginal, Others, list[tuple[float, float, str]], pd.Series]:
    """Score a block's features alone, and add up its squared distances between samples.

    The third result has each piece's largest variance, the sum of its variances, and the name of
    the largest. The fourth has the p-values of the block's best features.
    """
    sums = stage_two.sums(np.empty((0, hypothesis.n)))
    spreads = []
    for piece, values, steps in stage_two.columns(block):
        sums += stage_two.sums(values, steps)
        with np.errstate(over="ignore"):
            variances = np.where(steps > 0, 0.5, values.var(axis=1))
        spreads.append((variances.max(), variances.sum(), piece.names[variances.argmax()]))
    marginal = Marginal.of(block, hypothesis, stage_two.impute)
    whole = first_pass.complete_features(block, stage_two.impute)
    return (
        marginal,
        sums,
        spreads,
        first_pass.best_p_values(whole, marginal.rows["score"].to_numpy(), hypothesis),
    )


def _check_spreads(
    spreads: list[tuple[float, float, str]], totals: Totals, journal: Journal
) -> None:
    largest, _, name = max(spreads)
    if not (totals.largest + totals.rest).max() < 1e150:
        raise DataError(f"Values of {name!r} are too large to use unscaled. Leave out --no-scale.")
    if largest > 0.9 * sum(total for _, total, _ in spreads):
        journal.warn(
            f"{name!r} has over 90% of all the variance, so under --no-scale stage two mostly "
            "measures dependence on it."
        )
