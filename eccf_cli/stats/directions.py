"""Sufficient dimension reduction: the directions of whitened features that the response needs.

The criterion ⟨K(Xβ), W⟩ is maximised over orthonormal β (Sheng and Yuan 2023; Ke 2019).
"""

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

_RANDOM_BASES = 1000
_RANDOM_STARTS = 4
_MOST_SAMPLES_TO_RANK = 128
_MOST_SAMPLES_TO_SEARCH = 1500
_MOST_ITERATIONS = 1000
_ROUGH_TOLERANCE = 1e-5
_FINE_TOLERANCE = 1e-13
_MOST_NEIGHBOURHOODS = 500
_LOCAL_STEPS = 8


def whitening(values: Floats) -> Floats:
    """Return A with AᵀΣA = I, for centred samples × features whose covariance is Σ.

    Collinear features give it fewer columns.
    """
    lengths = np.abs(values).max(axis=0)
    lengths[lengths == 0] = np.inf
    lengths *= np.maximum(np.linalg.norm(values / lengths, axis=0), 1.0)
    _, sizes, axes = np.linalg.svd(values / lengths, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    root = axes[kept].T / sizes[kept]
    # The symmetric root has no arbitrary signs, so rounding cannot change what a start means.
    root = root @ axes if kept.sum() == values.shape[1] else root * np.sign(axes[kept].sum(axis=1))
    return root * np.sqrt(len(values) - 1) / lengths[:, None]


def slices_per_column(response: Sequence[Variable], total: int) -> int:
    """Return how many slices each continuous column gets, so that they make about `total`."""
    continuous = sum(not variable.is_categorical for variable in response)
    return max(2, round(total ** (1 / max(1, continuous))))


@dataclass(frozen=True, kw_only=True)
class DirectionSearch:
    """The settings of a search. Without `slices`, the Gaussian kernel smooths the response."""

    kernel: str = "distance"  # Or "gaussian".
    slices: int | None = None
    seed: int = 0
    resources: Resources = Resources()  # noqa: RUF009  (frozen)

    def slice_count(self, response: Sequence[Variable]) -> int:
        """Return the number of slices for each continuous column of the response."""
        return self.slices or slices_per_column(response, SLICES)

    def slice_codes(self, response: Sequence[Variable]) -> Ints:
        """Return each sample's slice of the response, or its level."""
        count = self.slice_count(response)
        if not all(variable.is_categorical for variable in response):
            response = response_of(response).as_numbers()
        return joint_codes([sliced(variable, count) for variable in response])

    def criterion(self, response: Sequence[Variable], dim: int) -> Criterion:
        """Return ⟨K, W⟩ as a function of the samples' scores on `dim` directions.

        The Gaussian kernel has σ² of twice the median of χ²(dim). A σ² of 0 asks for distances.
        """
        kind = response_of(response)
        is_gaussian = self.kernel == "gaussian"
        variance = 2 * float(special.chdtri(dim, 0.5)) if is_gaussian else 0.0
        if not kind.can_be_sliced and not response[0].is_constant:
            weights = kind.weights(self.resources)
        elif is_gaussian and not self.slices and not all(v.is_categorical for v in response):
            weights = Smoother(response).weights(self.resources)
        else:
            weights = Groups.of(self.slice_codes(response))
        return Criterion.of(weights, variance, self.resources)


@dataclass(frozen=True)
class Directions:
    """The result of a search."""

    basis: Floats  # Whitened features × directions, orthonormal.
    value: float  # The criterion ⟨K, W⟩.
    converged: bool


def fit_directions(
    whitened: Floats, response: Sequence[Variable], dim: int, search: DirectionSearch
) -> Directions:
    """Find the `dim` directions of samples × whitened features that maximise the criterion.

    Each start is improved roughly, on a subsample if the samples are many. The best is finished.
    """
    generator = np.random.default_rng(search.seed)
    shuffled = generator.permutation(len(whitened))

    def subsample(size: int) -> tuple[Floats, list[Variable]]:
        rows = np.sort(shuffled[:size])
        return whitened[rows], [variable.take(rows) for variable in response]

    few, their_response = subsample(_MOST_SAMPLES_TO_RANK)
    bases = np.linalg.qr(generator.normal(size=(_RANDOM_BASES, whitened.shape[1], dim)))[0]
    values = search.criterion(their_response, dim).values(bases.transpose(0, 2, 1) @ few.T)
    starts = _inverse_regression_starts(whitened, search.slice_codes(response), dim)
    starts += list(bases[np.argsort(-values)[:_RANDOM_STARTS]])

    some, their_response = subsample(_MOST_SAMPLES_TO_SEARCH)
    other = replace(search, kernel="gaussian" if search.kernel == "distance" else "distance")
    other_criterion = other.criterion(their_response, dim)
    starts.append(_maximise(some, other_criterion, starts[2], 10 * _ROUGH_TOLERANCE).basis)
    rough = search.criterion(their_response, dim)
    run = search.resources.map if len(some) > 400 else map
    ends = list(run(lambda start: _maximise(some, rough, start, _ROUGH_TOLERANCE), starts))

    has_all = len(some) == len(whitened)
    criterion = rough if has_all else search.criterion(response, dim)
    best = max(ends, key=lambda end: criterion(floats(end.basis.T @ whitened.T))[0])
    fit = _maximise(whitened, criterion, best.basis, _FINE_TOLERANCE if has_all else 1e-10)
    basis = _rotate_and_order(whitened, fit.basis, criterion, search.criterion(response, 1))
    return replace(fit, basis=basis)


def _rotate_and_order(
    whitened: Floats, basis: Floats, joint: Criterion, single: Criterion
) -> Floats:
    """Rotate the directions to separate their contributions, and put the strongest first.

    Any rotation has the same `joint` criterion. `single` is the criterion of one direction.
    """
    scores = floats(basis.T @ whitened.T)
    scores_by_gradient = scores @ joint(scores)[1].T
    basis = basis @ np.linalg.eigh(scores_by_gradient + scores_by_gradient.T)[1]
    alone = np.array([single(floats(whitened @ direction)[None])[0] for direction in basis.T])
    return basis[:, np.argsort(-alone)]


def _inverse_regression_starts(whitened: Floats, codes: Ints, dim: int) -> list[Floats]:
    """Return the bases of sliced inverse regression (SIR), of SAVE, and of their sum."""
    identity = np.eye(whitened.shape[1])
    of_means = np.zeros(identity.shape)
    of_variances = np.zeros(identity.shape)
    for level in range(codes.max() + 1):
        members = whitened[codes == level]
        mean = members.mean(axis=0)
        departure = identity - (members - mean).T @ (members - mean) / len(members)
        of_means += len(members) * np.outer(mean, mean)
        of_variances += len(members) * departure @ departure
    of_means /= np.trace(of_means) or 1.0
    of_variances /= np.trace(of_variances) or 1.0
    # Slice means span too few directions when there are few levels. The variances break that tie.
    candidates = (of_means + 1e-6 * of_variances, of_variances, of_means + of_variances)
    return [np.linalg.eigh(matrix)[1][:, ::-1][:, :dim] for matrix in candidates]


def _maximise(
    whitened: Floats, criterion: Criterion, start: Floats, tolerance: float
) -> Directions:
    """Climb to a local maximum by L-BFGS on a free B, whose orthonormal basis is B(BᵀB)^(−1/2)."""
    from scipy import optimize

    transposed = floats(whitened.T)

    def orthonormal(flat: Floats) -> tuple[Floats, Floats]:
        free = flat.reshape(start.shape)
        values, vectors = np.linalg.eigh(free.T @ free)
        root = vectors / np.sqrt(values) @ vectors.T
        return free @ root, root

    def loss(flat: Floats) -> tuple[float, Floats]:
        basis, root = orthonormal(flat)
        value, gradient = criterion(basis.T @ transposed)
        gradient = transposed @ gradient.T
        # Only the span matters, so the gradient within the span is of no use.
        gradient = (gradient - basis @ (basis.T @ gradient)) @ root
        return -value / scale, -gradient.ravel() / scale

    scale = abs(criterion(floats(start.T @ transposed))[0]) or 1.0
    limits = {"maxiter": _MOST_ITERATIONS, "ftol": tolerance, "gtol": 1e-9}
    end = optimize.minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=limits)
    # The distance kernel has kinks, and its maximum is often on one. A line search that can find
    # no step upwards has then converged; only running out of iterations has not.
    return Directions(orthonormal(end.x)[0], -end.fun * scale, converged=end.status != 1)


def neighbourhood_size(p: int, response: Sequence[Variable]) -> int:
    """Return how many nearest neighbours a local direction in p features is fitted to.

    Labels say less than numbers do: among 30 samples, often only a few have another one.
    """
    return max(60 if all(variable.is_categorical for variable in response) else 30, 5 * p)


def _local_direction(whitened: Floats, criterion: Criterion, starts: Floats) -> Floats:
    """Fit one direction roughly, by fixed-point steps: a maximum is parallel to its gradient."""
    direction = starts[criterion.values((starts @ whitened.T)[:, None]).argmax()]
    best = direction
    highest = -np.inf
    for _ in range(_LOCAL_STEPS):
        value, gradient = criterion((whitened @ direction)[None])
        if value <= max(highest, 0.0):
            break
        best = direction
        highest = value
        direction = gradient[0] @ whitened
        direction /= np.linalg.norm(direction)
    return best


def local_eigenvalues(
    whitened: Floats, response: Sequence[Variable], search: DirectionSearch
) -> tuple[Floats, int]:
    """Fit a direction b in many neighbourhoods, and return the eigenvalues of the mean of bbᵀ.

    The second result is the number of distinct neighbourhoods that gave a direction.
    """
    if not all(variable.is_categorical for variable in response):
        response = response_of(response).as_numbers()
    n, p = whitened.shape
    size = min(n, neighbourhood_size(p, response))
    centres = np.sort(np.random.default_rng(search.seed).permutation(n)[:_MOST_NEIGHBOURHOODS])
    squares = (((whitened - whitened[centre]) ** 2).sum(axis=1) for centre in centres)
    nearest = [np.argsort(row, kind="stable")[:size] for row in squares]
    members, counts = np.unique(np.sort(nearest, axis=1), axis=0, return_counts=True)
    local = DirectionSearch(slices=slices_per_column(response, size // 10))

    def direction_among(rows: Ints) -> Floats:
        codes = local.slice_codes([variable.take(rows) for variable in response])
        if not codes.any() or np.ptp(whitened[rows], axis=0).max() == 0:
            return np.zeros(p)
        centred = whitened[rows] - whitened[rows].mean(axis=0)
        whiten = whitening(centred)
        nearby = centred @ whiten
        starts = np.array(_inverse_regression_starts(nearby, codes, 1))[:, :, 0]
        criterion = Criterion.of(Groups.of(codes), 0.0, local.resources)
        direction = whiten @ _local_direction(nearby, criterion, starts)
        return direction / np.linalg.norm(direction)

    run = search.resources.map if size > 400 else map
    directions = np.array(list(run(direction_among, members)))
    used = directions.any(axis=1)
    scatter = (directions.T * counts) @ directions / max(1, counts[used].sum())
    return np.maximum(np.linalg.eigvalsh(scatter)[::-1], 0), int(used.sum())


def elbow(eigenvalues: Floats, distinct: int) -> int:
    """Return the dimension at which the ratio of successive eigenvalues is largest.

    A few `distinct` directions span only a few dimensions, so the fall to zero after those is no
    evidence.
    """
    values = np.maximum(eigenvalues[: max(2, distinct // 2)], 1e-12 * eigenvalues[0])
    return int(np.argmax(values[:-1] / values[1:])) + 1
