"""The conditional test: H²(X | Y, Z) − H²(X | Z), with Y permuted among samples alike in Z."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, embed, joint_codes
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.joint.spectrum import spectrum
from eccf_cli.engine.matrices import KernelMatrices, Shuffled
from eccf_cli.engine.weights import Dense, Factor, Groups, Weights
from eccf_cli.errors import DataError
from eccf_cli.stats.design import Arrangements
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence, permuted_evidence
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.responses.smoother import Smoother

_BLOCK = 5

# Given orders, kernels × orders of the statistic.
_Statistics = Callable[[Ints], Floats]


def conditional_test(
    matrices: Sequence[KernelMatrices],
    hypothesis: Hypothesis,
    given: Sequence[Variable],
    null: NullChoice,
    advance: Callable[[float], None],
) -> Evidence:
    """The score is the statistic's share of what Z leaves of the total, T − H²(X | Z)."""
    strata = [] if hypothesis.design.strata is None else [hypothesis.design.strata]
    arrangements = Arrangements(joint_codes(hypothesis.response), _blocks([*given, *strata]), None)
    if arrangements.count < 2:
        raise DataError(
            f"The response does not vary among samples that are alike in "
            f"{', '.join(v.name for v in given)}, so nothing is left to test. Change --given."
        )
    build = _within_levels if all(v.is_categorical for v in given) else _smoothed
    statistics, explained = build(matrices, hypothesis, given)
    totals = np.array([matrix.terms(1)[0, T] for matrix in matrices]) / hypothesis.n
    left = totals - explained
    divisors = np.where(left > 1e-9 * totals, left, np.inf)[:, None]
    found = permuted_evidence(
        lambda orders: statistics(orders) / divisors, arrangements, null, advance
    )
    best = found.best[0]
    return replace(found, statistic=found.score * left[best] * matrices[best].unit)


def _blocks(given: Sequence[Variable]) -> Ints:
    """The levels of Z, each cut into blocks of neighbours if Z has continuous columns."""
    labels = [variable for variable in given if variable.is_categorical]
    smooth = [variable for variable in given if not variable.is_categorical]
    levels = joint_codes(labels) if labels else np.zeros(given[0].values.size, np.int64)
    if not smooth:
        return levels
    points, codes = embed(smooth, scale=True), np.empty_like(levels)
    members = (np.flatnonzero(levels == level) for level in range(levels.max() + 1))
    blocks = [block for rows in members for block in _halve(points, rows)]
    # Where samples are sparse, five neighbours are far apart, and Z alone makes X and Y differ
    # together among them. Permuting those would mistake that for dependence given Z.
    widths = np.array([np.ptp(points[block], axis=0).max() for block in blocks])
    limit = np.median(widths[widths > 0]) * (1 + 1e-9) if widths.any() else 0.0
    for code, rows in enumerate(part for block in blocks for part in _narrow(points, block, limit)):
        codes[rows] = code
    return codes


def _narrow(points: Floats, rows: Ints, limit: float) -> Iterator[Ints]:
    """Split at the largest gap until no part is wider than `limit`."""
    widths = np.ptp(points[rows], axis=0)
    if widths.max() <= limit:
        yield rows
        return
    along = points[rows, widths.argmax()]
    order = np.argsort(along, kind="stable")
    for part in np.split(rows[order], [np.diff(along[order]).argmax() + 1]):
        yield from _narrow(points, part, limit)


def _halve(points: Floats, rows: Ints) -> Iterator[Ints]:
    """Split along the widest axis until blocks have five; the last takes what is left over."""
    count = rows.size // _BLOCK
    if count < 2:
        yield rows
        return
    rows = rows[np.argsort(points[rows, points[rows].var(axis=0).argmax()], kind="stable")]
    yield from _halve(points, rows[: count // 2 * _BLOCK])
    yield from _halve(points, rows[count // 2 * _BLOCK :])


def _within_levels(
    matrices: Sequence[KernelMatrices], hypothesis: Hypothesis, given: Sequence[Variable]
) -> tuple[_Statistics, Floats]:
    """Σ (n_l/n)·H² within level l of Z: W has a block for each level."""
    n, levels, resources = hypothesis.n, joint_codes(given), hypothesis.measure.resources
    pooled = Smoother(hypothesis.response)
    parts = []
    for level in range(levels.max() + 1):
        rows = np.flatnonzero(levels == level)
        parts.append((rows, pooled.take(rows).weights(resources)))
    weights: Weights
    factors = [(rows, part.columns) for rows, part in parts if isinstance(part, Factor)]
    rank = sum(columns.shape[1] for _, columns in factors)
    if len(factors) == len(parts) and 0 < 8 * rank < n:
        resources.require(24 * n * rank, "Conditioning on these levels", "Merge some of them.")
        joined, first = np.zeros((n, rank)), 0
        for rows, columns in factors:
            joined[rows, first : first + columns.shape[1]] = columns * np.sqrt(rows.size / n)
            first += columns.shape[1]
        weights = Factor.of(joined)
    else:
        resources.require_square(n)
        weights = Dense(np.zeros((n, n)))
        for rows, part in parts:
            weights.matrix[np.ix_(rows, rows)] = part.tile() * rows.size / n

    def statistics(orders: Ints) -> Floats:
        shuffled = Shuffled(weights, orders)
        return np.array([matrix.inner_each(shuffled)[0] for matrix in matrices])

    return statistics, np.array([matrix.inner(Groups.of(levels))[0] for matrix in matrices])


def _smoothed(
    matrices: Sequence[KernelMatrices], hypothesis: Hypothesis, given: Sequence[Variable]
) -> tuple[_Statistics, Floats]:
    """With K̃ = FFᵀ, H² is ‖S·F‖²/n, so a new smoother S costs n² times the rank and not n³."""
    n, resources = hypothesis.n, hypothesis.measure.resources
    resources.require_square(n, copies=6 + resources.threads)
    of_z, of_y = Smoother(given).matrix(), Smoother(hypothesis.response).matrix()
    factors = []
    for matrix in matrices:
        values, vectors = spectrum(matrix, n)
        kept = values > 1e-13 * values[0]
        factors.append(vectors[:, kept] * np.sqrt(values[kept]))

    def criterion(smoother: Floats) -> Floats:
        scales = smoother.sum(axis=1) ** -2
        return np.array([((smoother @ factor) ** 2).sum(axis=1) @ scales / n for factor in factors])

    def with_response(order: Ints) -> Floats:
        smoother = of_y.take(order, axis=0).take(order, axis=1)
        return criterion(np.multiply(smoother, of_z, out=smoother)) - explained

    explained = criterion(of_z)
    run = resources.map if n > 200 else map
    return lambda orders: np.array(list(run(with_response, orders))).T, explained
