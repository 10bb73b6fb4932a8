"""The test of spread for one feature and two levels, row by row and as the formulas have it."""

import numpy as np
from scipy import optimize, stats


def row_estimates(x, mu, h, t, phi):
    """Each row's estimate of the dispersion, and its weight."""

    def laplace(at, dispersion=phi):
        return (1 + dispersion * at) ** (-1 / dispersion)

    a, m, n = 1 - t / mu, laplace(t) / (1 + phi * t), phi + 1 / mu
    z = a**x + t * m * (x / mu - 1) + h * n * t**2 * m * (1 + phi) / (2 * (1 + phi * t))
    variance = laplace(2 * t - t**2 / mu) - laplace(t) ** 2
    variance += 2 * t * m * (a * m - laplace(t)) + t**2 * m**2 * n
    slope = (laplace(t, phi * 1.0001) - laplace(t, phi * 0.9999)) / (0.0002 * phi)
    return phi + (z - laplace(t)) / slope, slope**2 / variance


def dispersion(x, mu, h, t, factors=1.0):
    """The φ at which the rows' estimates, each over its factor, average to φ."""
    phi = 0.3
    for _ in range(100):
        d, w = row_estimates(x, mu, h, t, phi * factors)
        phi = max(np.average(d / factors, weights=w * factors**2), 1e-4)
    return phi


def skewed_t_test(values, weights, y):
    """The signed p-value of a weighted t test, with a Pearson III curve on its skewed side."""
    roots = np.sqrt(weights)
    column = roots * (y - np.average(y, weights=weights))
    column /= np.linalg.norm(column)
    null = roots * (values - np.average(values, weights=weights))
    effect = column @ null
    t = effect / np.sqrt((null @ null - effect**2) / (y.size - 2))
    p = 2 * stats.t.sf(abs(t), y.size - 2)
    skewness = np.mean(null**3) / np.mean(null**2) ** 1.5 * (column**3).sum()
    if skewness * t > 0:
        p = max(p, min(1, 2 * stats.pearson3.sf(stats.norm.isf(p / 2), abs(skewness))))
    return np.copysign(p, t)


def of_cohort(x, depths, y):
    """The log₂ ratio of CVs, p_any and p_value."""
    mu, h = np.empty((2, y.size))
    for own in (y == 0, y == 1):

        def score(rate, own=own):
            return ((x[own] - rate * depths[own]) / (1 + 0.1 * rate * depths[own])).sum()

        mu[own] = depths[own] * optimize.brentq(score, 1e-9, 1e6)
        h[own] = mu[own] / (1 + 0.1 * mu[own]) / (mu[own] / (1 + 0.1 * mu[own])).sum()
    t = min(1, *(np.quantile(mu[y == k], 0.25, method="inverted_cdf") for k in (0, 1)))
    fold = (mu / depths)[y == 1][0] / (mu / depths)[y == 0][0]
    x, mu, h, y = (each[mu >= t / 2] for each in (x, mu, h, y))
    signed = []
    for factors in (np.ones(y.size), fold ** -(1.0 * y)):
        phi = dispersion(x, mu, h, t, factors) * factors
        d, w = row_estimates(x, mu, h, t, phi)
        signed.append(skewed_t_test(d / phi, w * phi**2, y))
    low, high = (dispersion(x[y == k], mu[y == k], h[y == k], t) for k in (0, 1))
    beyond = np.abs(signed).max() if signed[0] * signed[1] > 0 else 1
    return np.log2(high / low) / 2, abs(signed[0]), beyond


def of_cells(x, depths, samples, y, between_variance):
    """The score statistic over its standard error, from each pseudobulk sample's mean estimate."""
    h = depths / np.bincount(samples, depths)[samples]
    mu = h * np.bincount(samples, x)[samples]
    t = min(1, *(np.quantile(mu[y[samples] == k], 0.25) for k in (0, 1)))
    x, mu, h, samples = (each[mu >= t / 2] for each in (x, mu, h, samples))
    phi = 0.3
    for _ in range(30):
        d, w = row_estimates(x, mu, h, t, phi)
        means = np.bincount(samples, w * d) / np.bincount(samples, w)
        weights = 1 / (1 / (np.bincount(samples, w) * phi**2) + between_variance)
        phi = np.average(means, weights=weights)
    centred = y - np.average(y, weights=weights)
    return (weights * centred) @ (means / phi) / np.sqrt(weights @ centred**2)


def of_measurements(x, y, softness):
    """Each value's loss, the log₂ ratio of mean deviations, and the p-value."""
    unit = np.abs(x - np.array([x[y == k].mean() for k in (0, 1)])[y]).mean()
    deviations = np.empty(x.size)
    for own in (y == 0, y == 1):
        values = x[own] / unit

        def slope(centre, values=values):
            return ((values - centre) / np.hypot(softness, values - centre)).sum()

        centre = optimize.brentq(slope, values.min(), values.max())
        deviations[own] = np.abs(values - centre) / np.sqrt(1 - 1 / own.sum())
    losses = np.hypot(softness, deviations)
    ratio = np.log2(deviations[y == 1].mean() / deviations[y == 0].mean())
    return losses, ratio, abs(skewed_t_test(losses, np.ones(x.size), y))
