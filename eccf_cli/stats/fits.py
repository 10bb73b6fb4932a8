"""Small ridge-penalised fits of the response on the covariates: multinomial and log-linear.

Each is made for many sets of samples at once, since a feature with missing values has its own.
`design` is sets × columns × samples. Its first column is the intercept, which has no penalty. The
others have a mean square of 1. All are 0 where a sample is absent.
"""

from collections.abc import Callable

import numpy as np

from eccf_cli.arrays import Floats, Ints

RESPONSE_PENALTY = 0.1
VARIANCE_PENALTY = 4.0

_MOST_STEPS = 100
_MOST_COEFFICIENTS_FOR_NEWTON = 300

# From some of the sets and their coefficients to their losses, gradients and Hessians.
Loss = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]


def penalised_newton(loss: Loss, start: Floats, penalties: Floats) -> Floats:
    """Minimise loss + Σ penalty·b²/2 by Newton's method with step halving.

    `start` and the result are sets × coefficients. Each set stops alone, so its result does not
    depend on the others.
    """
    accepted = start.copy()
    trial = start.copy()
    steps = np.zeros(start.shape)
    least = np.full(len(start), np.inf)
    active = np.arange(len(start))
    for _ in range(_MOST_STEPS):
        b = trial[active]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            values, gradients, hessians = loss(active, b)
        values = values + (b * b) @ penalties / 2
        better = values <= least[active] + 1e-11 * np.abs(values)
        moved = active[better]
        accepted[moved] = b[better]
        least[moved] = values[better]
        steps[active] /= 2
        gradients = (gradients + penalties * b)[better, :, None]
        hessians = hessians[better] + np.diag(penalties + 1e-12)
        steps[moved] = np.linalg.solve(hessians, gradients)[..., 0]
        trial[active] = accepted[active] - steps[active]
        # The error after a full step is about its square.
        active = active[np.abs(steps[active]).max(axis=1) > 1e-5]
        if not active.size:
            break
    return trial


def _penalised_lbfgs(loss: Loss, start: Floats, penalties: Floats) -> Floats:
    """Minimise as `penalised_newton` does, for so many coefficients that Hessians do not pay."""
    from scipy import optimize

    def of_set(b: Floats, row: Ints) -> tuple[float, Floats]:
        value, gradient, _ = loss(row, b[None])
        return value[0] + (b * b) @ penalties / 2, gradient[0] + penalties * b

    limits = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-6}
    fits = [
        optimize.minimize(of_set, b, (np.array([row]),), "L-BFGS-B", jac=True, options=limits)
        for row, b in enumerate(start)
    ]
    return np.array([fit.x for fit in fits])


def _penalties(penalty: float, design: Floats) -> Floats:
    """Return each column's ridge penalty, which is 0 for the intercept."""
    return np.append(0.0, np.full(design.shape[1] - 1, penalty))


def _design_of(design: Floats, sets: Ints) -> Floats:
    """Return the design of these sets, without a copy where it is shared or all are wanted."""
    return design if len(design) in (1, sets.size) else design[sets]


def multinomial_probabilities(design: Floats, indicators: Floats) -> Floats:
    """Fit a multinomial logistic regression, and return the probabilities of the levels.

    Both they and `indicators` are sets × levels × samples, and every set has every level. The
    levels' coefficients add up to 0, so their order does not matter.
    """
    sets, levels, _ = indicators.shape
    width = design.shape[1]
    size = (levels - 1) * width
    uses_hessians = size <= _MOST_COEFFICIENTS_FOR_NEWTON
    contrasts = np.linalg.qr(np.ones((levels, 1)), mode="complete")[0][:, 1:]
    observed = (contrasts.T @ indicators @ design.mT).reshape(sets, size)

    def softmax(b: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities, and each set's sum of the logs of their normalisers."""
        logits = contrasts @ b.reshape(len(b), -1, width) @ columns
        top = logits.max(axis=1, keepdims=True)
        odds = np.exp(logits - top, out=logits)
        totals = odds.sum(axis=1, keepdims=True)
        present = columns[:, :1]
        odds *= present / totals
        return odds, ((np.log(totals) + top) * present).sum(axis=(1, 2))

    def loss(rows: Ints, b: Floats) -> tuple[Floats, Floats, Floats]:
        columns = _design_of(design, rows)
        p, log_totals = softmax(b, columns)
        means = contrasts.T @ p
        gradients = (means @ columns.mT).reshape(-1, size) - observed[rows]
        blocks = np.empty((len(b), levels - 1, width, levels - 1, width))
        for j, k in zip(*np.triu_indices(levels - 1 if uses_hessians else 0), strict=True):
            weights = (contrasts[:, j] * contrasts[:, k]) @ p - means[:, j] * means[:, k]
            blocks[:, j, :, k] = blocks[:, k, :, j] = (columns * weights[:, None]) @ columns.mT
        values = log_totals - (observed[rows] * b).sum(axis=1)
        return values, gradients, blocks.reshape(-1, size, size)

    start = np.zeros((sets, levels - 1, width))
    start[:, :, 0] = np.log(indicators.sum(axis=2)) @ contrasts
    penalties = np.tile(_penalties(RESPONSE_PENALTY, design), levels - 1)
    minimise = penalised_newton if uses_hessians else _penalised_lbfgs
    return softmax(minimise(loss, start.reshape(sets, size), penalties), design)[0]


def log_linear_means(design: Floats, values: Floats) -> Floats:
    """Fit a quasi-Poisson regression with a log link, and return sets × samples of its means.

    The values must have a mean of 1 in each set.
    """
    observed = (design @ values[:, :, None])[..., 0]

    def means(b: Floats, columns: Floats) -> Floats:
        return np.exp((b[:, None] @ columns)[:, 0]) * columns[:, 0]

    def loss(rows: Ints, b: Floats) -> tuple[Floats, Floats, Floats]:
        columns = _design_of(design, rows)
        fitted = means(b, columns)
        hessians = (columns * fitted[:, None]) @ columns.mT
        losses = fitted.sum(axis=1) - (observed[rows] * b).sum(axis=1)
        return losses, hessians[:, 0] - observed[rows], hessians

    penalties = _penalties(VARIANCE_PENALTY, design)
    return means(penalised_newton(loss, np.zeros(observed.shape), penalties), design)
