"""The directions in which whitened features depend most on the response, and how many there are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, joint_codes, sliced
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.joint.gradient import Criterion
from eccf_cli.engine.weights import Groups
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.smoother import Smoother

SLICES = 10

_RANDOM_BASES, _RANDOM_STARTS = 1000, 4
_MOST_SAMPLES_TO_RANK, _MOST_SAMPLES_TO_SEARCH = 128, 1500
_MOST_ITERATIONS = 1000
_ROUGH, _FINE = 1e-5, 1e-13
_MOST_NEIGHBOURHOODS, _LOCAL_STEPS = 500, 8


def whitening(values: Floats) -> Floats:
    """A with AᵀΣA = I, for centred samples × features. Collinear features give it fewer columns."""
    lengths = np.abs(values).max(axis=0)
    lengths[lengths == 0] = np.inf
    lengths *= np.maximum(np.linalg.norm(values / lengths, axis=0), 1.0)
    _, sizes, axes = np.linalg.svd(values / lengths, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    root = axes[kept].T / sizes[kept]
    # The symmetric root has no arbitrary signs, so rounding cannot change what a start means.
    root = root @ axes if kept.sum() == values.shape[1] else root * np.sign(axes[kept].sum(axis=1))
    return root * np.sqrt(len(values) - 1) / lengths[:, None]


def slices_each(response: Sequence[Variable], total: int) -> int:
    """How many slices a continuous column gets, so that together they make about `total`."""
    return max(2, round(total ** (1 / max(1, sum(not v.is_categorical for v in response)))))


@dataclass(frozen=True)
class Search:
    """`kernel` is distance or gaussian. Without `slices`, the Gaussian kernel smooths."""

    kernel: str = "distance"
    slices: int | None = None
    seed: int = 0
    resources: Resources = Resources()  # noqa: RUF009  (frozen)

    def slice_count(self, response: Sequence[Variable]) -> int:
        return self.slices or slices_each(response, SLICES)

    def codes(self, response: Sequence[Variable]) -> Ints:
        count = self.slice_count(response)
        if not all(variable.is_categorical for variable in response):
            response = response_of(response).as_numbers()
        return joint_codes([sliced(variable, count) for variable in response])

    def criterion(self, response: Sequence[Variable], dim: int) -> Criterion:
        kind, variance = response_of(response), 2 * float(special.chdtri(dim, 0.5))
        if not kind.is_plain and not response[0].is_constant:
            variance *= self.kernel == "gaussian"
            return Criterion.of(kind.weights(self.resources), variance, self.resources)
        if self.kernel == "distance":
            return Criterion.of(Groups.of(self.codes(response)), 0.0, self.resources)
        smooths = not self.slices and not all(variable.is_categorical for variable in response)
        weights = Smoother(response).weights(self.resources) if smooths else None
        return Criterion.of(weights or Groups.of(self.codes(response)), variance, self.resources)


@dataclass(frozen=True)
class Directions:
    basis: Floats  # whitened features × directions, orthonormal
    value: float  # ⟨K, W⟩
    converged: bool


def fit_directions(z: Floats, response: Sequence[Variable], dim: int, search: Search) -> Directions:
    """Climb roughly from every start, on a subsample if there are many; then finish the best."""
    generator = np.random.default_rng(search.seed)
    shuffled = generator.permutation(len(z))

    def subsample(size: int) -> tuple[Floats, list[Variable]]:
        rows = np.sort(shuffled[:size])
        return z[rows], [variable.take(rows) for variable in response]

    few, their_response = subsample(_MOST_SAMPLES_TO_RANK)
    bases = np.linalg.qr(generator.normal(size=(_RANDOM_BASES, z.shape[1], dim)))[0]
    values = search.criterion(their_response, dim).values(bases.transpose(0, 2, 1) @ few.T)
    starts = [*_moment_starts(z, search.codes(response), dim)]
    starts += list(bases[np.argsort(-values)[:_RANDOM_STARTS]])

    some, their_response = subsample(_MOST_SAMPLES_TO_SEARCH)
    other = replace(search, kernel="gaussian" if search.kernel == "distance" else "distance")
    starts.append(_climb(some, other.criterion(their_response, dim), starts[2], 10 * _ROUGH).basis)
    rough = search.criterion(their_response, dim)
    run = search.resources.map if len(some) > 400 else map
    ends = list(run(lambda start: _climb(some, rough, start, _ROUGH), starts))
    criterion = rough if len(some) == len(z) else search.criterion(response, dim)
    best = max(ends, key=lambda end: criterion(floats(end.basis.T @ z.T))[0])
    fit = _climb(z, criterion, best.basis, _FINE if len(some) == len(z) else 1e-10)

    # Any rotation of the directions scores the same. Take the one that separates their shares.
    points = floats(fit.basis.T @ z.T)
    points_on_slope = points @ criterion(points)[1].T
    basis = fit.basis @ np.linalg.eigh(points_on_slope + points_on_slope.T)[1]
    alone = search.criterion(response, 1)
    shares = np.array([alone(floats(z @ direction)[None])[0] for direction in basis.T])
    return replace(fit, basis=basis[:, np.argsort(-shares)])


def _moment_starts(z: Floats, codes: Ints, dim: int) -> list[Floats]:
    """Sliced inverse regression, sliced average variance estimation, and their mix."""
    identity = np.eye(z.shape[1])
    means, spreads = np.zeros((2, *identity.shape))
    for level in range(codes.max() + 1):
        members = z[codes == level]
        mean = members.mean(axis=0)
        gap = identity - (members - mean).T @ (members - mean) / len(members)
        means += len(members) * np.outer(mean, mean)
        spreads += len(members) * gap @ gap
    means, spreads = (matrix / (np.trace(matrix) or 1.0) for matrix in (means, spreads))
    # Slice means span too few directions when there are few levels: the spreads break that tie.
    candidates = (means + 1e-6 * spreads, spreads, means + spreads)
    return [np.linalg.eigh(matrix)[1][:, ::-1][:, :dim] for matrix in candidates]


def _climb(z: Floats, criterion: Criterion, start: Floats, tolerance: float) -> Directions:
    """L-BFGS on free B, with the orthonormal basis B·(BᵀB)^(−1/2)."""
    from scipy import optimize

    transposed = floats(z.T)

    def orthonormal(flat: Floats) -> tuple[Floats, Floats]:
        free = flat.reshape(start.shape)
        values, vectors = np.linalg.eigh(free.T @ free)
        root = vectors / np.sqrt(values) @ vectors.T
        return free @ root, root

    def loss(flat: Floats) -> tuple[float, Floats]:
        basis, root = orthonormal(flat)
        value, slope = criterion(basis.T @ transposed)
        slope = transposed @ slope.T
        # Only the span matters, so the slope within the span is of no use.
        slope = (slope - basis @ (basis.T @ slope)) @ root
        return -value / scale, -slope.ravel() / scale

    scale = abs(criterion(floats(start.T @ transposed))[0]) or 1.0
    limits = {"maxiter": _MOST_ITERATIONS, "ftol": tolerance, "gtol": 1e-9}
    found = optimize.minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=limits)
    # The distance kernel has kinks, and its maximum is often on one. A line search that can find
    # no step upwards has then converged; only running out of iterations has not.
    return Directions(orthonormal(found.x)[0], -found.fun * scale, found.status != 1)


def neighbourhood_size(p: int, response: Sequence[Variable]) -> int:
    """Labels say less than numbers do: among 30 samples, often only a few have another one."""
    return max(60 if all(variable.is_categorical for variable in response) else 30, 5 * p)


def _local_direction(z: Floats, criterion: Criterion, starts: Floats) -> Floats:
    """One direction, roughly and cheaply. At a maximum it is parallel to its own gradient."""
    direction = starts[criterion.values((starts @ z.T)[:, None]).argmax()]
    best, highest = direction, -np.inf
    for _ in range(_LOCAL_STEPS):
        value, slope = criterion((z @ direction)[None])
        if value <= max(highest, 0.0):
            break
        best, highest, direction = direction, value, slope[0] @ z
        direction /= np.linalg.norm(direction)
    return best


def local_eigenvalues(
    z: Floats, response: Sequence[Variable], search: Search
) -> tuple[Floats, int]:
    """The eigenvalues of the mean of bbᵀ over local directions b, and how many b were distinct."""
    if not all(variable.is_categorical for variable in response):
        response = response_of(response).as_numbers()
    n, p = z.shape
    size = min(n, neighbourhood_size(p, response))
    centres = np.sort(np.random.default_rng(search.seed).permutation(n)[:_MOST_NEIGHBOURHOODS])
    nearest = (np.argsort(((z - z[c]) ** 2).sum(axis=1), kind="stable")[:size] for c in centres)
    members, counts = np.unique(np.sort(list(nearest), axis=1), axis=0, return_counts=True)
    local = Search(slices=slices_each(response, size // 10))

    def direction(rows: Ints) -> Floats:
        nearby = [variable.take(rows) for variable in response]
        codes, centred = local.codes(nearby), z[rows] - z[rows].mean(axis=0)
        if not codes.any() or np.ptp(z[rows], axis=0).max() == 0:
            return np.zeros(p)
        whiten = whitening(centred)
        points = centred @ whiten
        starts = np.array(_moment_starts(points, codes, 1))[:, :, 0]
        criterion = Criterion.of(Groups.of(codes), 0.0, local.resources)
        found = whiten @ _local_direction(points, criterion, starts)
        return found / np.linalg.norm(found)

    run = search.resources.map if size > 400 else map
    found = np.array(list(run(direction, members)))
    used = found.any(axis=1)
    scatter = (found.T * counts) @ found / max(1, counts[used].sum())
    return np.maximum(np.linalg.eigvalsh(scatter)[::-1], 0), int(used.sum())


def elbow(eigenvalues: Floats, distinct: int) -> int:
    """Where the ratio of successive eigenvalues is largest.

    A few directions span only a few dimensions, and the fall to zero after those is no evidence.
    """
    values = np.maximum(eigenvalues[: max(2, distinct // 2)], 1e-12 * eigenvalues[0])
    return int(np.argmax(values[:-1] / values[1:])) + 1
