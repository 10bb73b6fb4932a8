"""The papers' simulation models. Each gives the features and then the response."""

import numpy as np
from numpy.random import Generator
from scipy import signal, special, stats

from eccf_cli.arrays import Floats

Sample = tuple[Floats, Floats]


def equicorrelated(rng: Generator, n: int, p: int, r: float, hub: int | None = None) -> Floats:
    """Column `hub` is the common factor, so that its correlation with the others is √r."""
    common = rng.normal(size=n)
    x = np.sqrt(r) * common[:, None] + np.sqrt(1 - r) * rng.normal(size=(n, p))
    if hub is not None:
        x[:, hub] = common
    return x


def autoregressive(rng: Generator, n: int, p: int, r: float) -> Floats:
    noise = rng.normal(size=(n, p))
    noise[:, 1:] *= np.sqrt(1 - r**2)
    return signal.lfilter([1], [1, -r], noise, axis=1)


def ke_2_1(rng: Generator, n: int, degrees: int | None) -> Sample:
    draws = rng.normal(size=(n, 6)) if degrees is None else rng.standard_t(degrees, (n, 6))
    return draws[:, :5], draws[:, 5]


def ke_2_2(rng: Generator, shift: float) -> Sample:
    """Four groups of 30. In the last, t(4) values are noncentral by ±shift, at random."""
    groups = np.arange(120) // 30
    centres = shift * (groups == 3)[:, None] * rng.choice([-1, 1], (120, 10))
    return stats.nct.rvs(4, centres, random_state=rng), 1.0 * groups


def ke_2_3(rng: Generator, n: int) -> Sample:
    latent, quartile = equicorrelated(rng, n, 2, 0.5), stats.norm.ppf(0.75)
    snps = 1.0 * (latent < -quartile) - (latent >= quartile)
    return snps, snps @ _random_effects(rng, 2, 2 * np.log(n) / np.sqrt(n)) + rng.standard_t(1, n)


def _random_effects(rng: Generator, count: int, least: float) -> Floats:
    return (-1.0) ** (rng.random(count) < 0.4) * (least + np.abs(rng.normal(size=count)))


def ke_2_5(rng: Generator, n: int) -> Sample:
    x = rng.normal(size=n)
    return x, stats.norm.pdf(x)


def ke_2_6(rng: Generator, n: int) -> Sample:
    x, noise = rng.normal(size=(2, n, 5))
    return x, x * noise


def ke_2_7(rng: Generator, n: int, model: str) -> Sample:
    x, noise = rng.normal(size=(n, 10)), rng.normal(size=n)
    index = x[:, :5].sum(axis=1)
    return x, index**2 + noise if model == "A" else 0.2 * index**2 * noise


def ke_2_8(rng: Generator, n: int) -> Sample:
    x = rng.uniform(-3, 3, n)
    return x, 1 / np.abs(x) + rng.normal(size=n)


def ke_2_9(rng: Generator, n: int, model: str) -> tuple[Floats, Floats, Floats]:
    """A series now, two steps ago, and one step ago, which is to be conditioned on."""
    series = [0.0, 0.0]
    for _ in range(n + 100):
        before, last = series[-2:]
        if model == "A":
            series.append(0.3 * last + rng.normal())
        else:
            noise = rng.uniform(-1 / 7, 1 / 7, 10).sum()
            series.append(np.exp(-(last**2)) + abs(0.1 * before * (16 - before)) * noise)
    values = np.array(series)
    return values[-n:], values[-n - 2 : -2], values[-n - 1 : -1]


def ke_3_1(rng: Generator, n: int = 200, p: int = 2000) -> Sample:
    """Feature l is shifted in class l, for ten classes."""
    x, y = rng.standard_t(2, (n, p)), rng.integers(0, 10, n)
    x[np.arange(n), y] += 3
    return x, y.astype(float)


def ke_3_2(rng: Generator, n: int = 100, p: int = 500) -> Sample:
    """The second half are genotypes. Columns 0, 1, p/2 and p/2 + 19 are active."""
    half = p // 2
    sets = np.sqrt(0.3) * rng.normal(size=(n, 2))[:, (np.arange(half) > 1).astype(int)]
    smooth = (
        np.sqrt(0.1) * rng.normal(size=(n, 1)) + sets + np.sqrt(0.6) * rng.normal(size=(n, half))
    )
    latent, quartile = autoregressive(rng, n, half, 0.8), stats.norm.ppf(0.75)
    snps = 1.0 * (latent < -quartile) - (latent >= quartile)
    beta = _random_effects(rng, 3, 2 * np.log(n) / np.sqrt(n))
    effects = np.column_stack(
        [3 * smooth[:, 0] * smooth[:, 1], 2 * snps[:, 0], -2 * np.abs(snps[:, 19])]
    )
    return np.hstack([smooth, snps]), effects @ beta + rng.normal(size=n)


def ke_3_3(rng: Generator, n: int = 100) -> Sample:
    """Columns from 480 are counts. Columns 4 and 480 are active, and independent of the response.

    The paper's overdispersion s runs from −2, so it is taken as the log of the concentration.
    """
    smooth, first = equicorrelated(rng, n, 480, 0.5, hub=4), rng.poisson(2, n)
    second = first + rng.poisson(1, n)
    mean, concentration = np.linspace(0.9, 0.1, 18), np.exp(np.linspace(-2, 6, 18))
    others = rng.binomial(5, rng.beta(mean * concentration, (1 - mean) * concentration, (n, 18)))
    y = (smooth[:, 2:5] @ [5, 5, -10 * np.sqrt(0.5)] > 0) + 2.0 * (second - first > 1)
    return np.column_stack([smooth, first, second, others]), y


def ke_3_4(rng: Generator, n: int = 100) -> Sample:
    """Columns from 450 are counts. Columns 2, 3, 4, 450 and 451 are active."""
    smooth = equicorrelated(rng, n, 450, 0.3, hub=4)
    share = 0.5 / np.sqrt(0.3)
    smooth[:, 4] = share * smooth[:, 4] + np.sqrt(1 - share**2) * rng.normal(size=n)
    counts = rng.poisson(1, (n, 1)) + rng.poisson([0, 3] + [2] * 48, (n, 50))
    noise = np.exp(counts[:, 0] - counts[:, 1]) * rng.normal(size=n)
    return np.hstack([smooth, counts]), smooth[:, 2:5] @ [5, 5, -5] + noise


YANG_1_ACTIVE = [0, 1, 11, 21]


def yang_1(rng: Generator, model: str, r: float = 0.5, n: int = 100, p: int = 300) -> Sample:
    x, noise = autoregressive(rng, n, p, r), rng.normal(size=n)
    x1, x2, x12, x22 = x[:, YANG_1_ACTIVE].T
    b1, b2, b3, b4 = _random_effects(rng, 4, 4 * np.log(n) / np.sqrt(n))
    step = 3.0 * (x12 < 0)
    return x, {
        "a": 2 * b1 * x1 + 0.5 * b2 * x2 + b3 * step + 2 * b4 * x22 + noise,
        "b": 2 * b1 * x1 * x2 + b2 * step + 2 * b3 * x22 + noise,
        "c": 2 * b1 * x1 * x2 + b2 * step * x22 + noise,
        "d": 2 * b1 * x1 + 0.5 * b2 * x2 + b3 * step + np.exp(2 * np.abs(x22)) * noise,
    }[model]


def yang_2(rng: Generator, model: str, r: float, n: int = 100, p: int = 300) -> Sample:
    """Column 3 acts through a line, a cube or an exponential, which its correlations cancel."""
    if model == "a":
        return yang_2a(rng, r, n, p)
    x, share = equicorrelated(rng, n, p, r, hub=3), r**0.2
    x[:, 3] = share * x[:, 3] + np.sqrt(1 - share**2) * rng.normal(size=n)
    hidden = 3 * x[:, 3] ** 3 if model == "b" else 15 * np.exp(x[:, 3] - 0.5)
    return x, 5 * x[:, :3].sum(axis=1) - r**0.7 * hidden + rng.normal(size=n)


def yang_2a(rng: Generator, r: float, n: int = 100, p: int = 300) -> Sample:
    """Column 3 is active, and independent of the response."""
    x = equicorrelated(rng, n, p, r, hub=3)
    return x, x[:, :4] @ [5, 5, 5, -15 * np.sqrt(r)] + rng.normal(size=n)


FANG_ACTIVE = {
    1: [0, 1, 2, 3, 4, 5],
    2: [0, 4, 9, 14, 19, 24],
    3: [0, 4, 9, 14],
    4: [0, 1, 2, 3, 4],
}


def fang(rng: Generator, example: int, r: float = 0.0, p: int = 3000) -> Sample:
    n = 400 if example == 3 else 200
    noise = rng.normal(size=n)
    if example == 1:
        x = equicorrelated(rng, n, p, r)
        return x, x[:, :5].sum(axis=1) - 5 * r * x[:, 5] + noise
    if example == 4:
        first, second = rng.random((2, n))
        x = (rng.normal(size=(n, p)) + 2 * first[:, None]) / 4
        x[:, 0] = t = (first + second) / 2
        slopes = [3.0 * (t > 0.5), 3 * np.sin(2 * np.pi * t) ** 2, 3 * (t**2 - 1), np.exp(t)]
        return x, (np.column_stack(slopes) * x[:, 1:5]).sum(axis=1) + noise
    x = autoregressive(rng, n, p, r)
    x1, x5, x10, x15, x20, x25, x35, x40 = x[:, [0, 4, 9, 14, 19, 24, 34, 39]].T
    if example == 2:
        return x, x1 + x5 + x10 + x1 * x15 + 1.5 * x5 * x20 + 2 * x10 * x25 + noise
    return x, x1 + x5 + x1 * x10 + 1.5 * x5 * x15 + noise * np.exp(x35 + x40)


SHENG_BASES = {1: np.eye(6, 2), 2: np.array([[2.0, 1, 0, 0, 0, 0]]).T, 3: np.eye(6, 2)}


def sheng(rng: Generator, model: int, n: int = 200, is_drawn: bool = True) -> Sample:
    x, noise = rng.normal(size=(n, 6)), rng.normal(size=n)
    if model == 1:
        return x, x[:, 0] ** 2 + x[:, 1] + 0.1 * noise
    if model == 2:
        chances = special.expit(_logit((2 * x[:, 0] + x[:, 1]) / np.sqrt(5)))
        return x, 1.0 * (chances > (rng.random(n) if is_drawn else 0.5))
    x = rng.uniform(-2, 2, (n, 6))
    return x, np.sign(np.sin(x[:, 0]) / x[:, 1] + 0.2 * noise)


def _logit(index: Floats) -> Floats:
    return np.exp(5 * index - 2) / (1 + np.exp(5 * index - 3)) - 1.5


KE_4_2_BASIS = np.eye(10, 2) @ np.array([[2 / np.sqrt(5), 1], [1 / np.sqrt(5), -1]])


def ke_4_2(rng: Generator, n: int) -> Sample:
    x = rng.uniform(-2, 2, (n, 10))
    first, second = (x @ KE_4_2_BASIS).T
    logits = np.column_stack([_logit(first), second, np.zeros(n)])
    return x, 1.0 * (logits + rng.gumbel(size=(n, 3))).argmax(axis=1)


def subspace_distance(first: Floats, second: Floats) -> float:
    """Δ: the spectral norm of the difference between the two projections."""
    one, other = (basis @ np.linalg.pinv(basis) for basis in (first, second))
    return float(np.linalg.norm(one - other, 2))
