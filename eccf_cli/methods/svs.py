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
from eccf_cli.stats.responses.smoother import APART, rule_of_thumb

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
class _Layout:
    """How features enter stage two: scaled or not, and with each slice's samples together."""

    measure: Measure
    impute: str | None
    order: Ints
    bounds: Ints

    def columns(self, block: Block) -> Iterator[tuple[Block, Floats, Floats]]:
        """Pieces, with their values and steps as `leave_one_out` takes them."""
        for piece in first_pass.varying_pieces(block, self.impute):
            values, steps = piece.values[:, self.order], np.zeros(len(piece))
            smooth, n = ~piece.categorical, self.order.size
            values[smooth] = first_pass.centred_rows(values[smooth], self.measure.scaled)
            for row in np.flatnonzero(piece.categorical):
                _, values[row], sizes = np.unique(values[row], False, True, True)
                variance = (n - sizes @ sizes / n) / (n - 1)  # of its indicators, summed
                steps[row] = 2 / variance if self.measure.scaled else 2
            yield piece, floats(values), steps


def svs(dataset: Dataset, options: SvsOptions, journal: Journal) -> Result:
    resources = options.resources
    choices = options.kernel_choices | {"scale": options.scale is not False}
    measure = make_measure(
        options.measure, ("ech", "dcor", "hsic"), **choices, resources=resources.serial
    )
    study, response = open_study(dataset, options, journal)
    hypothesis = Hypothesis(response, measure, Design(), options.slices)
    n = hypothesis.n
    path = options.path or ("sliced" if all(v.is_categorical for v in response) else "joint")
    plain = response if options.order else hypothesis.observed_kind.as_numbers()
    slices = _slices(plain, options.slices, journal) if path == "sliced" else [np.arange(n)]
    scored = np.concatenate(slices)
    order = np.concatenate([scored, np.setdiff1d(np.arange(n), scored)])
    layout = _Layout(measure, options.impute, order, ints(np.cumsum([0, *map(len, slices)])))
    copies = 3 + 6 * resources.threads
    resources.require_square(n, copies)
    passes = partial(study.features.map, reserved=8 * copies * n * n)

    pieces, totals = [], _no_totals(n)
    spreads: list[tuple[float, float, str]] = []
    p_values = []
    for piece, block_totals, spread, best in passes(
        partial(_stage_one, hypothesis, layout), "Stage one"
    ):
        pieces.append(piece)
        totals = totals.merged(block_totals)
        spreads += spread
        p_values.append(best)
    table = first_pass.gathered(pieces, journal)
    if path == "joint":
        points = floats(embed(hypothesis.observed_kind.as_numbers(), measure.scaled).T)
        totals.rest[:] += sum(leave_one_out.total_squares(points, np.zeros(len(points))))
    if not measure.scaled:
        _check_spreads(spreads, totals, journal)
    conditional = passes(partial(_stage_two, layout, totals), "Stage two", reports=False)
    table["conditional_score"] = pd.concat([part for parts in conditional for part in parts])

    ranked = first_pass.best_first(table["score"])
    size = model_size(n, ranked.size, options.top, journal)
    second = options.stage_two
    second = min(max(1, math.ceil(0.05 * size)), size - 1) if second is None else second
    if second > size:
        journal.note(f"--stage-two {second} is more than the model size, so it takes all {size}.")
        second = size
    kept, rest = ranked[: size - second], ranked[size - second :]
    found = first_pass.best_first(table.loc[rest, "conditional_score"])[:second]
    table["stage"] = None
    table.loc[kept, "stage"], table.loc[found, "stage"] = "marginal", "conditional"
    order = np.concatenate([kept, found, rest[~np.isin(rest, found)]])
    journal.note(
        f"Measure {measure.name}, {measure.kernel_name} kernel, {path} path. Of "
        f"{counted(ranked.size, 'feature')}, selected {kept.size} in stage one and {second} in "
        f"stage two ({examples(table.loc[found, 'feature']) or 'none'}). Stage two looks at the "
        "other features, not at the response, so its choices can be the same for any response."
    )
    first_pass.warn_if_like_noise(p_values, ranked.size, journal)
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        scale=measure.scaled,
        path=path,
        top=size,
        stage_two=second,
    )
    shown = np.concatenate([kept[: PLOTTED_FEATURES - found[:2].size], found[:2]])
    table, listing = first_pass.in_order(table, order, size, COLUMNS)

    def describe() -> Description:
        leading = leading_features(study, shown, [hypothesis] * shown.size)
        methods, name = _methods(journal.settings), prose.response(journal.settings)
        return first_pass.describe(table, ("score", "conditional_score"), leading, methods, name)

    return Result("svs", table, describe, listing)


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
    hypothesis: Hypothesis, layout: _Layout, block: Block
) -> tuple[Marginal, Totals, list[tuple[float, float, str]], pd.Series]:
    """Also the block's squared distances; its largest variance, their sum, and whose it is; and
    the p-values of its best features."""
    totals, spreads = _no_totals(hypothesis.n), []
    for piece, values, steps in layout.columns(block):
        totals = totals.merged(leave_one_out.total_squares(values, steps))
        with np.errstate(over="ignore"):
            variances = np.where(steps > 0, 0.5, values.var(axis=1))
        spreads.append((variances.max(), variances.sum(), piece.names[variances.argmax()]))
    marginal, whole = (
        Marginal.of(block, hypothesis, layout.impute),
        first_pass.without_gaps(block, layout.impute),
    )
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


def _stage_two(layout: _Layout, totals: Totals, block: Block) -> list[pd.Series]:
    measure, bounds = layout.measure, layout.bounds
    shape, variance = measure.kernels(2)[0].shape, (measure.bandwidth or 0.0) ** 2
    out = []
    for piece, values, steps in layout.columns(block):
        shared = values, steps, totals, bounds, *shape, variance
        if measure.name == "ech":
            width = rule_of_thumb(values.shape[1], 1) * np.sqrt(2)
            points = first_pass.centred_rows(values, scale=True) / width
            points[steps > 0] = values[steps > 0] * APART
            scores = leave_one_out.explained_shares(points, *shared)
        else:
            variances = np.full((len(piece), bounds.size - 1), variance or 2.0)
            if measure.scaled:  # to unit variance within each slice
                parts = np.split(values, bounds[1:], axis=1)[:-1]
                variances *= np.column_stack([part.var(axis=1, ddof=1) for part in parts])
            scores = measure.score(leave_one_out.cosines(*shared, variances)).sum(axis=1)
        out.append(pd.Series(scores, piece.positions))
    return out
