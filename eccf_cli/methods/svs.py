"""Sufficient variable selection: a screen, then a search among the features that it passed over."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, embed, sliced
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.joint import leave_one_out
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
from eccf_cli.settings import Settings
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures import make_measure
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses.smoother import LEVEL_DISTANCE, silverman_bandwidth

COLUMNS = ["rank", "feature", "stage", "score", "conditional_score", "selected", "status"]

_SMALLEST_SLICE = 4


@dataclass(frozen=True, kw_only=True)
class SvsOptions(Options):
    measure: str = "ech"
    path: str | None = None
    stage_two: int | None = None

    @property
    def ties_zeros(self) -> bool:
        return True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--path", self.path, (None, "joint", "sliced"))
        if self.kernel == "adaptive":
            raise UsageError("--kernel adaptive chooses by p-value, and svs has none.")
        if self.stage_two is not None and not 0 <= self.stage_two <= (self.top or math.inf):
            raise UsageError("--stage-two must be from 0 up to --top, of which it is a part.")


@dataclass(frozen=True, eq=False)
class _Standardiser:
    """How features enter stage two: scaled or not, and with each slice's samples together."""

    measure: Measure
    impute: str | None
    order: Ints
    bounds: Ints

    def columns(self, block: Block) -> Iterator[tuple[Block, Floats, Floats]]:
        """Give pieces of the block, with their values and steps as `leave_one_out` takes them."""
        for piece in first_pass.varying_pieces(block, self.impute):
            values = piece.values[:, self.order]
            steps = np.zeros(len(piece))
            smooth = ~piece.categorical
            n = self.order.size
            values[smooth] = first_pass.centred_rows(values[smooth], self.measure.scaled)
            for row in np.flatnonzero(piece.categorical):
                _, values[row], sizes = np.unique(values[row], False, True, True)
                variance = (n - sizes @ sizes / n) / (n - 1)  # of its indicators, summed
                steps[row] = 2 / variance if self.measure.scaled else 2
            yield piece, floats(values), steps


def svs(dataset: Dataset, options: SvsOptions, journal: Journal) -> Result:
    """Select most features by their marginal score, and a few by their tie to the others."""
    choices = options.kernel_choices | {"scale": options.scale is not False}
    measure = make_measure(
        options.measure, ("ech", "dcor", "hsic"), **choices, resources=options.resources.serial
    )
    study, response = open_study(dataset, options, journal)
    hypothesis = Hypothesis(response, measure, Design(), slices=options.slices)
    path = options.path or ("sliced" if all(v.is_categorical for v in response) else "joint")
    standardiser = _standardiser(hypothesis, path, options, journal)
    table, p_values = _score_both_stages(study, hypothesis, standardiser, path, journal)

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


def _standardiser(
    hypothesis: Hypothesis, path: str, options: SvsOptions, journal: Journal
) -> _Standardiser:
    """Order the samples by slice. Those of slices too small to score come last."""
    everyone = np.arange(hypothesis.n)
    slices: list[Ints] = [everyone]
    if path == "sliced":
        plain = hypothesis.observed if options.order else hypothesis.observed_kind.as_numbers()
        slices = _slices(plain, options.slices, journal)
    scored = np.concatenate(slices)
    order = np.concatenate([scored, np.setdiff1d(everyone, scored)])
    bounds = ints(np.cumsum([0, *map(len, slices)]))
    return _Standardiser(hypothesis.measure, options.impute, order, bounds)


def _score_both_stages(
    study: Study, hypothesis: Hypothesis, standardiser: _Standardiser, path: str, journal: Journal
) -> tuple[pd.DataFrame, list[pd.Series]]:
    """Read the matrix twice. Return both scores of each feature, and the best ones' p-values."""
    n = hypothesis.n
    measure = hypothesis.measure
    copies = 3 + 6 * study.features.resources.threads
    study.features.resources.require_square(n, copies)
    passes = partial(study.features.map, reserved=8 * copies * n * n)
    pieces = []
    totals = _no_totals(n)
    spreads: list[tuple[float, float, str]] = []
    p_values = []
    stage_one = passes(partial(_stage_one, hypothesis, standardiser), "Stage one")
    for piece, block_totals, block_spreads, best in stage_one:
        pieces.append(piece)
        totals = totals.merged(block_totals)
        spreads += block_spreads
        p_values.append(best)
    table = first_pass.gathered(pieces, journal)
    if path == "joint":
        response = floats(embed(hypothesis.observed_kind.as_numbers(), measure.scaled).T)
        totals.rest[:] += sum(leave_one_out.total_squares(response, np.zeros(len(response))))
    if not measure.scaled:
        _check_spreads(spreads, totals, journal)
    stage_two = passes(partial(_stage_two, standardiser, totals), "Stage two", reports=False)
    table["conditional_score"] = pd.concat([part for parts in stage_two for part in parts])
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


def _no_totals(n: int) -> Totals:
    return Totals(*np.zeros((2, n * (n - 1) // 2)))


def _stage_one(
    hypothesis: Hypothesis, standardiser: _Standardiser, block: Block
) -> tuple[Marginal, Totals, list[tuple[float, float, str]], pd.Series]:
    """Score a block's features alone, and add up its squared distances between samples.

    The third result has each piece's largest variance, the sum of its variances, and the name of
    the largest. The fourth has the p-values of the block's best features.
    """
    totals = _no_totals(hypothesis.n)
    spreads = []
    for piece, values, steps in standardiser.columns(block):
        totals = totals.merged(leave_one_out.total_squares(values, steps))
        with np.errstate(over="ignore"):
            variances = np.where(steps > 0, 0.5, values.var(axis=1))
        spreads.append((variances.max(), variances.sum(), piece.names[variances.argmax()]))
    marginal = Marginal.of(block, hypothesis, standardiser.impute)
    whole = first_pass.complete_features(block, standardiser.impute)
    return (
        marginal,
        totals,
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


def _stage_two(standardiser: _Standardiser, totals: Totals, block: Block) -> list[pd.Series]:
    measure = standardiser.measure
    bounds = standardiser.bounds
    shape = measure.kernels(2)[0].shape
    variance = (measure.bandwidth or 0.0) ** 2
    out = []
    for piece, values, steps in standardiser.columns(block):
        shared = values, steps, totals, bounds, *shape, variance
        if measure.name == "ech":
            width = silverman_bandwidth(values.shape[1], 1) * np.sqrt(2)
            points = first_pass.centred_rows(values, scale=True) / width
            points[steps > 0] = values[steps > 0] * LEVEL_DISTANCE
            scores = leave_one_out.explained_shares(points, *shared)
        else:
            variances = np.full((len(piece), bounds.size - 1), variance or 2.0)
            if measure.scaled:  # to unit variance within each slice
                parts = np.split(values, bounds[1:], axis=1)[:-1]
                variances *= np.column_stack([part.var(axis=1, ddof=1) for part in parts])
            scores = measure.score(leave_one_out.cosines(*shared, variances)).sum(axis=1)
        out.append(pd.Series(scores, piece.positions))
    return out
