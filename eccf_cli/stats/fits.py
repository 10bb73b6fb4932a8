"""Small penalised fits of the response on the covariates: multinomial, log-linear and Cox.

Each but Cox's is made for many sets of samples at once, since a feature with gaps has its own.
`z` is sets × columns × samples. Its first column is 1 where a sample is present, the others have a
mean square of 1, and all are 0 where it is absent. The first has no penalty.
"""

from collections.abc import Callable

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints

RESPONSE_PENALTY, VARIANCE_PENALTY = 0.1, 4.0

_MOST_STEPS, _MOST_FOR_NEWTON = 100, 300  # coefficients

# From some of the sets and their coefficients: the losses, and a function for their derivatives.
Loss = Callable[[Ints, Floats], tuple[Floats, Callable[[], tuple[Floats, Floats]]]]


def _newton(loss: Loss, start: Floats, penalties: Floats) -> Floats:
    """Sets × coefficients. Each set stops alone, so its result does not depend on the others."""
    found, trial, steps = start.copy(), start.copy(), np.zeros(start.shape)
    active, least = np.arange(len(start)), np.full(len(start), np.inf)
    for _ in range(_MOST_STEPS):
        b = trial[active]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            values, derivatives = loss(active, b)
            gradients, curvatures = derivatives()
        values = values + (b * b) @ penalties / 2
        better = values <= least[active] + 1e-11 * np.abs(values)
        moved = active[better]
        found[moved], least[moved] = b[better], values[better]
        steps[active] /= 2
        gradients = (gradients + penalties * b)[better, :, None]
        steps[moved] = np.linalg.solve(curvatures[better] + np.diag(penalties + 1e-12), gradients)[
            ..., 0
        ]
        trial[active] = found[active] - steps[active]
        # The error after a full step is about its square.
        if not (active := active[np.abs(steps[active]).max(axis=1) > 1e-5]).size:
            break
    return trial


def _penalties(penalty: float, z: Floats) -> Floats:
    return np.append(0.0, np.full(z.shape[1] - 1, penalty))


def _of(z: Floats, sets: Ints) -> Floats:
    return z if len(z) in (1, sets.size) else z[sets]


def level_chances(z: Floats, indicators: Floats) -> Floats:
    """Sets × levels × samples of fitted chances. Every set has every level.

    All levels have coefficients, which add up to 0, so the order of the levels does not matter.
    """
    (sets, levels, _), q = indicators.shape, z.shape[1]
    contrasts = np.linalg.qr(np.ones((levels, 1)), mode="complete")[0][:, 1:]
    penalties, size = np.tile(_penalties(RESPONSE_PENALTY, z), levels - 1), (levels - 1) * q
    observed = (contrasts.T @ indicators @ z.mT).reshape(sets, size)

    def chances(b: Floats, columns: Floats) -> tuple[Floats, Floats]:
        logs = contrasts @ b.reshape(len(b), -1, q) @ columns
        top = logs.max(axis=1, keepdims=True)
        totals = np.exp(logs - top, out=logs).sum(axis=1, keepdims=True)
        logs *= columns[:, :1] / totals
        return logs, ((np.log(totals) + top) * columns[:, :1]).sum(axis=(1, 2))

    def loss(rows: Ints, b: Floats) -> tuple[Floats, Callable[[], tuple[Floats, Floats]]]:
        columns = _of(z, rows)
        p, log_totals = chances(b, columns)

        def derivatives() -> tuple[Floats, Floats]:
            means, blocks = contrasts.T @ p, np.empty((len(b), levels - 1, q, levels - 1, q))
            for j, k in zip(
                *np.triu_indices(levels - 1 if size <= _MOST_FOR_NEWTON else 0), strict=True
            ):
                weights = (contrasts[:, j] * contrasts[:, k]) @ p - means[:, j] * means[:, k]
                blocks[:, j, :, k] = blocks[:, k, :, j] = (columns * weights[:, None]) @ columns.mT
            return (means @ columns.mT).reshape(-1, size) - observed[rows], blocks.reshape(
                -1, size, size
            )

        return log_totals - (observed[rows] * b).sum(axis=1), derivatives

    start = np.zeros((sets, levels - 1, q))
    start[:, :, 0] = np.log(indicators.sum(axis=2)) @ contrasts
    minimise = _newton if size <= _MOST_FOR_NEWTON else _quasi_newton
    return chances(minimise(loss, start.reshape(sets, size), penalties), z)[0]


def _quasi_newton(loss: Loss, start: Floats, penalties: Floats) -> Floats:
    """For so many coefficients that their curvatures would cost more than they save."""
    from scipy import optimize

    def of_set(b: Floats, row: Ints) -> tuple[float, Floats]:
        value, derivatives = loss(row, b[None])
        return value[0] + (b * b) @ penalties / 2, derivatives()[0][0] + penalties * b

    limits = {"maxiter": 2000, "ftol": 1e-13, "gtol": 1e-6}
    each = zip(start, np.arange(len(start))[:, None], strict=True)
    return np.array(
        [
            optimize.minimize(of_set, b, (row,), "L-BFGS-B", True, options=limits).x
            for b, row in each
        ]
    )


def log_linear_fit(z: Floats, values: Floats) -> Floats:
    """Sets × samples of fitted means, by the quasi-Poisson loss. The values have a mean of 1."""
    observed = (z @ values[:, :, None])[..., 0]

    def means(b: Floats, columns: Floats) -> Floats:
        return np.exp((b[:, None] @ columns)[:, 0]) * columns[:, 0]

    def loss(rows: Ints, b: Floats) -> tuple[Floats, Callable[[], tuple[Floats, Floats]]]:
        columns = _of(z, rows)
        fitted = means(b, columns)
        curvatures = (columns * fitted[:, None]) @ columns.mT
        value = fitted.sum(axis=1) - (observed[rows] * b).sum(axis=1)
        return value, lambda: (curvatures[:, 0] - observed[rows], curvatures)

    return means(_newton(loss, np.zeros(observed.shape), _penalties(VARIANCE_PENALTY, z)), z)


def cox_risks(z: Floats, times: Floats, events: Bools, strata: list[Ints]) -> Floats:
    """Each sample's relative hazard, with Breslow's ties. `z` is samples × columns, with no 1."""

    def loss(_: Ints, b: Floats) -> tuple[Floats, Callable[[], tuple[Floats, Floats]]]:
        risks, gradient = np.exp(z @ b[0]), -z[events].sum(axis=0)
        value, curvature = gradient @ b[0], np.zeros((z.shape[1], z.shape[1]))
        for rows in strata:
            rows = rows[np.argsort(-times[rows], kind="stable")]
            distinct, deaths = np.unique(times[rows][events[rows]], return_counts=True)
            last = np.searchsorted(-times[rows], -distinct, "right") - 1
            totals = risks[rows].cumsum()[last]
            means = (risks[rows, None] * z[rows]).cumsum(axis=0)[last] / totals[:, None]
            due = np.append(0, (deaths / totals).cumsum())[
                np.searchsorted(distinct, times[rows], "right")
            ]
            value, gradient = value + deaths @ np.log(totals), gradient + deaths @ means
            curvature += (z[rows].T * due * risks[rows]) @ z[rows] - (means.T * deaths) @ means
        return np.array([value]), lambda: (gradient[None], curvature[None])

    return np.exp(
        z @ _newton(loss, np.zeros((1, z.shape[1])), np.full(z.shape[1], RESPONSE_PENALTY))[0]
    )
