"""The conditional test of X and Y given Z (Ke and Yin 2020).

H²(X | Y) is the variance of X, in the kernel's space, that Y explains. The statistic is
H²(X | Y, Z) − H²(X | Z), and Y is permuted among samples that are alike in Z.
"""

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
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence, permuted_evidence
from eccf_cli.stats.nulls.base import Advance, NullChoice
from eccf_cli.stats.responses.smoother import Smoother

_NEIGHBOURS = 5

# From orders of the samples to kernels × orders of the statistic.
_Statistics = Callable[[Ints], Floats]


def conditional_test(
    matrices: Sequence[KernelMatrices],
    hypothesis: Hypothesis,
    given: Sequence[Variable],
    null: NullChoice,
    advance: Advance,
) -> Evidence:
    """Test the features against the response by permutations, conditional on `given`.

    The score is the statistic's share of the variance that the given variables leave.
    """
    strata = [] if hypothesis.design.strata is None else [hypothesis.design.strata]
    blocks = _permutation_blocks([*given, *strata])
    arrangements = Arrangements(joint_codes(hypothesis.response), blocks, None)
    if arrangements.count < 2:
        raise DataError(
            f"The response does not vary among samples that are alike in "
            f"{', '.join(v.name for v in given)}, so nothing is left to test. Change --given."
        )
    build = _given_levels if all(v.is_categorical for v in given) else _given_numbers
    statistics, explained = build(matrices, hypothesis, given)
    totals = np.array([matrix.terms(1)[0, T] for matrix in matrices]) / hypothesis.n
    unexplained = totals - explained
    divisors = np.where(unexplained > 1e-9 * totals, unexplained, np.inf)[:, None]
    evidence = permuted_evidence(
        lambda orders: statistics(orders) / divisors, arrangements, null, advance
    )
    best = evidence.best[0]
    return replace(evidence, statistic=evidence.score * unexplained[best] * matrices[best].unit)


def _permutation_blocks(given: Sequence[Variable]) -> Ints:
    """Code the blocks within which to permute: Z's levels, cut into neighbours if Z has numbers."""
    factors = [variable for variable in given if variable.is_categorical]
    numbers = [variable for variable in given if not variable.is_categorical]
    levels = joint_codes(factors) if factors else np.zeros(given[0].values.size, np.int64)
    if not numbers:
        return levels
    places = embed(numbers, scale=True)
    members = (np.flatnonzero(levels == level) for level in range(levels.max() + 1))
    blocks = [block for rows in members for block in _split_into_neighbours(places, rows)]
    # Where samples are sparse, five neighbours are far apart, and Z alone makes X and Y differ
    # together among them. Permuting those would mistake that for dependence given Z.
    widths = np.array([np.ptp(places[block], axis=0).max() for block in blocks])
    limit = np.median(widths[widths > 0]) * (1 + 1e-9) if widths.any() else 0.0
    codes = np.empty_like(levels)
    narrow = (part for block in blocks for part in _split_if_wide(places, block, limit))
    for code, rows in enumerate(narrow):
        codes[rows] = code
    return codes


def _split_if_wide(places: Floats, rows: Ints, limit: float) -> Iterator[Ints]:
    """Split these samples where they lie furthest apart, until no part is wider than `limit`."""
    widths = np.ptp(places[rows], axis=0)
    if widths.max() <= limit:
        yield rows
        return
    along = places[rows, widths.argmax()]
    order = np.argsort(along, kind="stable")
    for part in np.split(rows[order], [np.diff(along[order]).argmax() + 1]):
        yield from _split_if_wide(places, part, limit)


def _split_into_neighbours(places: Floats, rows: Ints) -> Iterator[Ints]:
    """Halve these samples along their widest axis, down to blocks of five and one remainder."""
    count = rows.size // _NEIGHBOURS
    if count < 2:
        yield rows
        return
    widest = places[rows].var(axis=0).argmax()
    rows = rows[np.argsort(places[rows, widest], kind="stable")]
    middle = count // 2 * _NEIGHBOURS
    yield from _split_into_neighbours(places, rows[:middle])
    yield from _split_into_neighbours(places, rows[middle:])


def _given_levels(
    matrices: Sequence[KernelMatrices], hypothesis: Hypothesis, given: Sequence[Variable]
) -> tuple[_Statistics, Floats]:
    """Return the statistic for a categorical Z, and H²(X | Z) under each kernel.

    The statistic is the mean of H² within the levels of Z, weighted by their sizes.
    """
    levels = joint_codes(given)
    resources = hypothesis.measure.resources
    pooled = Smoother(hypothesis.response)
    members = [np.flatnonzero(levels == level) for level in range(levels.max() + 1)]
    parts = [(rows, pooled.take(rows).weights(resources)) for rows in members]
    weights = _block_diagonal(parts, hypothesis.n, resources)

    def statistics(orders: Ints) -> Floats:
        shuffled = Shuffled(weights, orders)
        return np.array([matrix.inner_each(shuffled)[0] for matrix in matrices])

    return statistics, np.array([matrix.inner(Groups.of(levels))[0] for matrix in matrices])


def _block_diagonal(parts: Sequence[tuple[Ints, Weights]], n: int, resources: Resources) -> Weights:
    """Join the W of each level, weighted by its share of the samples; in low rank if that pays."""
    factors = [(rows, part.columns) for rows, part in parts if isinstance(part, Factor)]
    rank = sum(columns.shape[1] for _, columns in factors)
    if len(factors) == len(parts) and 0 < 8 * rank < n:
        resources.require(24 * n * rank, "Conditioning on these levels", "Merge some of them.")
        joined = np.zeros((n, rank))
        first = 0
        for rows, columns in factors:
            joined[rows, first : first + columns.shape[1]] = columns * np.sqrt(rows.size / n)
            first += columns.shape[1]
        return Factor.of(joined)
    resources.require_square(n)
    weights = Dense(np.zeros((n, n)))
    for rows, part in parts:
        weights.matrix[np.ix_(rows, rows)] = part.tile() * rows.size / n
    return weights


def _given_numbers(
    matrices: Sequence[KernelMatrices], hypothesis: Hypothesis, given: Sequence[Variable]
) -> tuple[_Statistics, Floats]:
    """Return the statistic for a Z with numbers, and H²(X | Z) under each kernel.

    The smoothers of Y and Z are multiplied. With K̃ = FFᵀ, H² is ‖SF‖²/n, so a permuted smoother S
    costs n² times the rank and not n³.
    """
    n = hypothesis.n
    resources = hypothesis.measure.resources
    resources.require_square(n, copies=6 + resources.threads)
    of_z = Smoother(given).matrix()
    of_y = Smoother(hypothesis.response).matrix()
    factors = []
    for matrix in matrices:
        values, vectors = spectrum(matrix, n)
        kept = values > 1e-13 * values[0]
        factors.append(vectors[:, kept] * np.sqrt(values[kept]))

    def explained_by(smoother: Floats) -> Floats:
        scales = smoother.sum(axis=1) ** -2
        return np.array([((smoother @ factor) ** 2).sum(axis=1) @ scales / n for factor in factors])

    def added_by_response(order: Ints) -> Floats:
        smoother = of_y.take(order, axis=0).take(order, axis=1)
        return explained_by(np.multiply(smoother, of_z, out=smoother)) - explained

    explained = explained_by(of_z)
    run = resources.map if n > 200 else map
    return lambda orders: np.array(list(run(added_by_response, orders))).T, explained
