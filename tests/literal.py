"""Each formula as it is written, with whole matrices and no care for speed."""

import itertools

import numpy as np
from scipy import linalg, optimize, special, stats

KERNELS = ["gaussian", "laplacian", "imq", "cauchy", "distance", "linear"]


def columns(x):
    x = np.asarray(x, float)
    return x.reshape(len(x), -1)


def standardised(x):
    x = columns(x)
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def indicators(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == np.unique(labels)).astype(float)


def squares(x):
    x = columns(x)
    return ((x[:, None] - x[None]) ** 2).sum(axis=2)


def centred(matrix):
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1)[:, None] + matrix.mean()


def u_centred(matrix):
    n = len(matrix)
    matrix = matrix * (1 - np.eye(n))
    sums = matrix.sum(axis=1)
    matrix = matrix - (sums + sums[:, None]) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    return matrix * (1 - np.eye(n))


def median_variance(d2):
    pairs = d2[np.triu_indices(len(d2), 1)]
    return np.median(pairs) or np.median(pairs[pairs > 0])


def kernel_of_squares(d2, name="gaussian", variance=None, alpha=1.0):
    if name in ("distance", "linear"):
        return -(d2 ** (1 if name == "linear" else alpha / 2)) / 2
    ratio = d2 / (variance or median_variance(d2))
    return {
        "gaussian": lambda: np.exp(-ratio),
        "laplacian": lambda: np.exp(-np.sqrt(ratio)),
        "imq": lambda: (1 + ratio) ** -0.5,
        "cauchy": lambda: 1 / (1 + ratio),
    }[name]()


def kernel(x, name="gaussian", variance=None, alpha=1.0):
    return kernel_of_squares(squares(x), name, variance, alpha)


def equality(labels):
    return indicators(labels) @ indicators(labels).T


def group_weights(labels):
    same = equality(labels)
    return centred(same / same.sum(axis=0)) / len(same)


def smoother(y):
    y = columns(y)
    n, q = y.shape
    width = 1.06 * n**-0.2 if q == 1 else (4 / ((q + 2) * n)) ** (1 / (q + 4))
    return stats.norm.pdf(y[:, None] - y[None], scale=width * y.std(axis=0, ddof=1)).prod(axis=2)


def smoother_weights(g):
    s = g / g.sum(axis=1)[:, None]
    return centred(s.T @ s) / len(g)


def density_weights(g):
    return centred(g @ g) / len(g) ** 3


def total(k):
    return np.trace(centred(k)) / len(k)


def rho(k, w):
    return np.vdot(centred(k), w) / total(k)


def cosine(a, b):
    return np.vdot(a, b) / np.sqrt(np.vdot(a, a) * np.vdot(b, b))


def dcor(x, y):
    return np.sqrt(cosine(centred(kernel(x, "distance")), centred(kernel(y, "distance"))))


def hsic_kernel(x):
    """Of columns that are already scaled."""
    return centred(kernel(standardised(x), variance=2) if columns(x).shape[1] == 1 else kernel(x))


def hsic(x, y):
    return cosine(hsic_kernel(x), hsic_kernel(y))


def outer(y):
    v = columns(y) - columns(y).mean(axis=0)
    return v @ v.T


def mc(x, y, name="gaussian"):
    target = u_centred(outer(y))
    return max(cosine(u_centred(kernel(x, name, h)), target) for h in (2, 6))


def cmc(x, y, given, name="gaussian"):
    """Of a feature as it is given: `residual` is a separate step."""
    target = u_centred(outer(y) * kernel(given, name, 2))
    return cosine(u_centred(kernel(x, name, 2)), target)


def projection(z):
    design = np.column_stack([np.ones(len(z)), z])
    return design @ np.linalg.pinv(design, 1e-10)


def residual(x, given):
    return x - projection(given) @ x


def cubic(values):
    """A numeric covariate's columns."""
    u = (2 * stats.rankdata(values) - len(values) - 1) / len(values)
    return np.column_stack(
        [values, u**2, u**3, *[u] * int(np.corrcoef(values, u)[0, 1] ** 2 < 0.8)]
    )


def slices(y, count):
    return (stats.rankdata(y, "min") - 1) * count // len(y)


def unbiased(k, g):
    return np.mean(
        [
            g[a, b] * g[a, c] * (k[b, c] - k[b, d] - k[c, e] + k[d, e])
            for a, b, c, d, e in itertools.permutations(range(len(k)), 5)
        ]
    )


def every_statistic(k, w):
    orders = np.array(list(itertools.permutations(range(len(k)))))
    return (w[orders[:, :, None], orders[:, None, :]] * centred(k)).sum(axis=(1, 2))


def terms(a):
    """T, S₂, S₃, T₂, T₃, U, R and B."""
    d, a2 = np.diag(a), a @ a
    return np.array(
        [
            d.sum(),
            d @ d,
            (d**3).sum(),
            np.trace(a2),
            np.vdot(a2, a),
            (a**3).sum(),
            d @ np.diag(a2),
            d @ a @ d,
        ]
    )


def moments(k, w):
    """The mean, variance and skewness, by the full nine-term formula of Kazi-Aoual et al."""
    n = len(k)
    h = np.eye(n) - 1 / n
    mean = np.trace(centred(k)) * np.trace(w) / (n - 1)
    sides = [terms(a - np.trace(a) / (n - 1) * h) for a in (centred(k), w)]
    return mean, *spread_and_skewness(sides, n)


def spread_and_skewness(sides, n):
    variance = 2 * np.prod([(n - 1) * t2 - t**2 for t, _, _, t2, *_ in sides])
    variance /= (n - 1) ** 2 * (n + 1) * (n - 2)
    leverage = [n * (n + 1) * s2 - (n - 1) * (t**2 + 2 * t2) for t, s2, _, t2, *_ in sides]
    variance += np.prod(leverage) / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
    return variance, raw_third_moment(*sides, n) / variance**1.5


def raw_third_moment(first, second, n):
    x, y = (
        {"S3": s3, "U": u, "B": b, "R": r, "TS2": t * s2, "TTT": t**3, "TT2": t * t2, "T3": t3}
        for t, s2, s3, t2, t3, u, r, b in (first, second)
    )
    v, m = n * (n - 1), n - 2
    table = {
        "S3": {"S3": n**2 * (n + 1) * (n**2 + 15 * n - 4)},
        "U": {"S3": -4 * v * (n**2 - n + 4), "U": 4 * (n**4 - 8 * n**3 + 19 * n**2 - 4 * n - 16)},
        "B": {
            "S3": -6 * v * (n**2 - n + 4),
            "U": 24 * (n**2 - n - 4),
            "B": 6 * (n**4 - 8 * n**3 + 21 * n**2 - 6 * n - 24),
        },
        "R": {
            "S3": -12 * v * (n - 1) * (n + 4),
            "U": 24 * (n**3 - 3 * n**2 - 2 * n + 8),
            "B": 24 * (n**3 - 2 * n**2 - 3 * n + 12),
            "R": 12 * (n**4 - n**3 - 8 * n**2 + 36 * n - 48),
        },
        "TS2": {
            "S3": -3 * v * (n - 1) * (n + 4),
            "U": 12 * (n**2 - n + 4),
            "B": 6 * (2 * n**3 - 7 * n**2 - 3 * n + 12),
            "R": 12 * (n**3 - 2 * n**2 + 9 * n - 12),
            "TS2": 3 * (n**4 - 4 * n**3 - 2 * n**2 + 9 * n - 12),
        },
        "TTT": {
            "S3": 2 * v * m,
            "U": -16,
            "B": -(6 * n**2 - 30 * n + 24),
            "R": -24 * m,
            "TS2": -m * (3 * n**2 - 15 * n + 6),
            "TTT": n**3 - 9 * n**2 + 23 * n - 14,
        },
        "TT2": {
            "S3": 12 * v * m,
            "U": -6 * (2 * n**2 - 10 * n + 16),
            "B": -6 * (4 * n**2 - 20 * n + 24),
            "R": -6 * m * (2 * n**2 - 10 * n + 24),
            "TS2": -6 * m * (n**2 - 5 * n + 6),
            "TTT": 6 * (n - 4),
            "TT2": 6 * (n**3 - 9 * n**2 + 24 * n - 14),
        },
        "T3": {
            "S3": 16 * v * m,
            "U": -8 * (3 * n**2 - 15 * n + 16),
            "B": -8 * (3 * n**2 - 15 * n + 24),
            "R": -8 * m * (3 * n**2 - 15 * n + 24),
            "TS2": -48 * m,
            "TTT": 8,
            "TT2": 24 * (n - 3),
            "T3": 8 * (n**3 - 9 * n**2 + 26 * n - 22),
        },
    }
    value = sum(
        coefficient * (x[a] * y[b] + (a != b) * x[b] * y[a])
        for a, row in table.items()
        for b, coefficient in row.items()
    )
    return value / np.prod(n - np.arange(6.0))


def moment_p(k, w, shrink=1.0):
    mean, variance, skewness = moments(k, w)
    statistic = shrink * np.vdot(centred(k), w)
    return stats.pearson3.sf(statistic, skewness, mean, np.sqrt(variance))


def exact_p(k, w, x):
    """Over every placing of the samples that are not zero."""
    n, unusual = len(x), np.flatnonzero(x)
    common = np.flatnonzero(x == 0)[0]
    core = (k - k[common] - k[common, :, None] + k[common, common])[np.ix_(unusual, unusual)]
    places = np.array(list(itertools.permutations(range(n), unusual.size)))
    every = (w[places[:, :, None], places[:, None, :]] * core).sum(axis=(1, 2))
    return np.mean(every >= np.vdot(centred(k), w) - 1e-9 * np.abs(every).max())


def survival_weights(time, event, strata=0):
    times, deaths = np.unique(time[event], return_counts=True)
    through = (np.cumsum(deaths) - deaths / 2) / deaths.sum()
    died, at_risk = (time[:, None] == times) & event[:, None], time[:, None] >= times
    together = equality(strata + np.zeros(len(time)))
    increments = died - at_risk * (together @ died) / np.maximum(together @ at_risk, 1)
    w = increments @ np.exp(-squares(through) / 0.25) @ increments.T
    return w / np.trace(w) / len(w)


def ordered_weights(codes):
    steps = outer(codes[:, None] <= np.unique(codes)[:-1])
    return steps / np.trace(steps) / len(codes)


def with_missing(x):
    absent, k = np.isnan(x), np.zeros((len(x), len(x)))
    k[np.ix_(absent, absent)], k[np.ix_(~absent, ~absent)] = 1, kernel(x[~absent])
    return k


def replicates_p(x, groups, donors, name, covariate=None, ratio=None):
    """The F test of points, each a donor in one group. A covariate enters as a line.

    `ratio` is the variance between points over that of a row, if other features tell it.
    """
    members = indicators(donors * 100 + groups)
    sizes, firsts = members.sum(axis=0), members.argmax(axis=0)
    means = members / sizes
    k = outer(x) if name == "linear" else kernel(x)
    g = means.T @ k @ means
    spare = sizes.sum() - sizes.size
    noise = (np.trace(k) - sizes @ np.diag(g)) / spare if spare else 0.0
    reduced = [np.ones(sizes.size), *([] if covariate is None else [means.T @ covariate])]
    if sizes.size > np.unique(donors).size:
        reduced.append(indicators(donors[firsts]))
    reduced = np.column_stack(reduced)
    rest = np.eye(sizes.size) - projection(reduced)
    between = max(0, (np.vdot(g, rest) - noise * np.diag(rest) @ (1 / sizes)) / np.trace(rest))
    if ratio is not None:
        rest = np.eye(sizes.size) - projection(
            np.column_stack([reduced, indicators(groups[firsts])])
        )
        df = np.trace(rest)
        lowest = np.vdot(g, rest) * df / stats.chi2.isf(0.2, df)
        between = max(ratio * noise, (lowest - noise * np.diag(rest) @ (1 / sizes)) / df)
    scale = (between + noise / sizes) ** -0.5
    g = g * np.outer(scale, scale)
    models = reduced, np.column_stack([reduced, indicators(groups[firsts])])
    small, full = ((z := m * scale[:, None]) @ np.linalg.pinv(z, 1e-10) for m in models)
    rest = np.eye(sizes.size) - full
    error, df1, df2 = rest @ g @ rest, np.trace(full - small), np.trace(rest)
    ratio = np.vdot(g, full - small) / df1 / (np.trace(error) / df2)
    root = np.trace(error) / np.linalg.norm(error)
    return stats.f.sf(ratio, df1 * root, df2 * root)


def penalised(loss, shape, penalty, free=1):
    """The coefficients, a row for each column of the design. The first `free` have no penalty."""

    def total(b):
        b = b.reshape(shape)
        return loss(b) + penalty * (b[free:] ** 2).sum() / 2

    found = optimize.minimize(total, np.zeros(shape).ravel(), jac="3-point", tol=1e-10)
    return found.x.reshape(shape)


def given_covariates(k, y, columns, kind, event=None):
    """The score and the p-value of a kernel matrix. `columns` are the covariates'."""
    n = len(k)
    z = np.column_stack(
        [np.ones(n), linalg.orth(columns - columns.mean(axis=0), 1e-9) * np.sqrt(n)]
    )
    if kind == "number":
        w = smoother_weights(smoother(residual(y, columns)))
    elif kind == "survival":
        at_risk, times = y[:, None] >= y[event], y[event]
        b = penalised(
            lambda b: np.log(np.exp(z[:, 1:] @ b) @ at_risk).sum() - (z[event, 1:] @ b).sum(),
            z.shape[1] - 1,
            0.1,
            0,
        )
        shares = at_risk * np.exp(z[:, 1:] @ b)[:, None]
        increments = np.eye(n)[:, event] - shares / shares.sum(axis=0)
        w = (
            increments
            @ np.exp(-squares((stats.rankdata(times) - 0.5) / times.size) / 0.25)
            @ increments.T
        )
        w /= np.trace(w) * n
    else:
        seen = indicators(y)
        b = penalised(
            lambda b: -(seen * special.log_softmax(z @ b, 1)).sum(),
            (z.shape[1], seen.shape[1]),
            0.1,
        )
        e = seen - special.softmax(z @ b, 1)
        cuts = seen.cumsum(axis=1)
        e = (
            e / np.sqrt(seen.sum(axis=0))
            if kind == "groups"
            else e.cumsum(axis=1) / np.sqrt(np.trace(outer(cuts)) * n)
        )
        w = e @ e.T
    rest = np.eye(n) - projection(columns)
    norms = np.diag(rest @ w @ rest) / np.diag(rest @ w @ rest).mean()
    v = np.exp(z @ penalised(lambda b: (np.exp(z @ b) - norms * (z @ b)).sum(), z.shape[1], 4))
    a = np.sqrt(v := v / v.mean())
    hat = (a[:, None] * z) @ np.linalg.pinv(a[:, None] * z)
    rest, scale = np.eye(n) - hat, np.outer(a, a)
    adjusted, w = rest @ (k * scale) @ rest, rest @ (w / scale) @ rest
    if kind == "groups":
        w *= (seen.shape[1] - 1) / n / np.trace(w * scale)
    v2, v3, v15 = (np.mean(v**power) for power in (2, 3, 1.5))
    sides = terms(adjusted), terms(w * scale) / [1, v2, v3, 1, 1, v15**2, v2, v15**2]
    mean = sides[0][0] * sides[1][0] / (n - 1)
    variance = spread_and_skewness(sides, n)[0]
    skewness = (raw_third_moment(*sides, n) - 3 * mean * variance - mean**3) / variance**1.5
    statistic = np.vdot(adjusted, w) * (n - v @ np.diag(hat)) / (n - 1)
    return n * np.vdot(adjusted, w) / np.trace(adjusted), stats.pearson3.sf(
        statistic, skewness, mean, np.sqrt(variance)
    )


def slopes_p(x, y, subjects, name, other=None):
    """The test that the subjects' slopes on y have a mean of 0, given the `other` column."""
    k = outer(x) if name == "linear" else kernel(x, name)
    members = indicators(subjects)
    before = members if other is None else np.hstack([members, members * other[:, None]])
    c = members * residual(y, before)[:, None]
    sizes, rest = (c**2).sum(axis=0), np.eye(len(y)) - projection(np.hstack([before, c]))
    g, count = c.T @ k @ c / np.outer(sizes, sizes), sizes.size
    noise = np.vdot(k, rest) / np.trace(rest)
    w = (
        max(0, np.trace(centred(g)) / (count - 1) - np.mean(noise / sizes)) + noise / sizes
    ) ** -0.5
    g, along = g * np.outer(w, w), np.outer(w, w) / (w @ w)
    error = (np.eye(count) - along) @ g @ (np.eye(count) - along)
    root = np.trace(error) / np.linalg.norm(error)
    return stats.f.sf(np.vdot(g, along) / np.trace(error) * (count - 1), root, (count - 1) * root)
