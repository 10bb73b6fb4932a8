"""The test of trends, written out on n × n matrices."""

import numpy as np
from scipy import stats


def widths_of(places, strata):
    places = places - places.min(axis=0)
    side = places.max()
    widths = [side / 2]
    while len(widths) < (6 if places.shape[1] == 1 else 12):
        cells = np.floor(np.minimum(places, side * (1 - 1e-12)) / (widths[-1] / 2))
        if len(places) < 2 * len(np.unique(np.column_stack([cells, strata]), axis=0)):
            break
        widths.append(widths[-1] / 2)
    return widths


def kernel(places, width):
    """The product over the axes of Σ hat(u − k)·hat(v − k), over the grid's lines k."""
    k = np.ones((len(places), len(places)))
    for u in (places / width).T:
        hats = np.maximum(0, 1 - np.abs(u[:, None] - np.arange(u.max() + 2)))
        k *= hats @ hats.T
    return k


def trimmed(x, s):
    mu = x.sum() / s.sum() * s
    phi = np.clip((x * (x - 1)).sum() / (mu**2).sum() - 1, 0, 1) if x.any() else 0
    deviations = np.sqrt(mu + phi * mu**2)
    seen = np.flatnonzero(x)
    z = (x - mu)[seen] / deviations[seen]
    order = np.argsort(-z, kind="stable")
    cap = z[order[3]] if seen.size > 3 else -np.inf
    x = x.astype(float)
    top = seen[order[:3]]
    x[top] = np.minimum(x[top], np.maximum(np.ceil(mu[top] + cap * deviations[top] - 1e-9), 1))
    return x


def terms(x, s, k, are_counts):
    """Q, its mean, variance and third cumulant, and the sums for the score, in one stratum."""
    m = x.sum() / s.sum()
    r = x - m * s
    if are_counts:
        c2 = max((x * (x - 1)).sum() / (s**2).sum() - m**2, 0)
        c3 = max((x * (x - 1) * (x - 2)).sum() / (s**3).sum() - 3 * m * c2 - m**3, 0)
        v, t = m * s + c2 * s**2, m * s + 3 * c2 * s**2 + c3 * s**3
    else:
        v, t = np.mean(r**2) * s, np.mean(r**3) * s
    residual_maker = np.eye(s.size) - np.outer(s, np.ones(s.size)) / s.sum()
    centred = residual_maker.T @ k @ residual_maker
    np.fill_diagonal(centred, 0)
    scaled = centred * v
    mean = np.trace(centred @ (residual_maker * v) @ residual_maker.T)
    third = 8 * np.trace(scaled @ scaled @ scaled) + 4 * t @ centred**3 @ t
    pairs = s @ k @ s - np.diag(k) @ s**2
    return np.array([r @ centred @ r, mean, 2 * v @ centred**2 @ v, third, pairs, r @ r, s @ s])


def trend(x, s, places, strata, are_counts=True):
    """Return the joined p-value, the best grid's width, and the score there."""
    members = [np.flatnonzero(strata == each) for each in np.unique(strata)]
    widths = widths_of(places, strata)
    places = places - places.min(axis=0)
    x = x.astype(float)
    for rows in members:
        ordered = np.sort(x[rows])
        x[rows] = trimmed(x[rows], s[rows]) if are_counts else x[rows].clip(ordered[3], ordered[-4])
    p_values, scores = [], []
    for width in widths:
        parts = (terms(x[r], s[r], kernel(places[r], width), are_counts) for r in members)
        q, mean, variance, third, pairs, squares, depths = sum(parts)
        q -= mean * (1 - 1 / len(members))
        p_values.append(stats.pearson3.sf(q / variance**0.5, third / variance**1.5))
        scores.append(q / pairs / (squares / depths))
    p = np.minimum(p_values, 0.99)
    joined = max(np.arctan2(1, np.mean(1 / np.tan(np.pi * p))) / np.pi, min(p_values))
    best = int(np.argmin(p_values))
    return p_values[0] if len(widths) == 1 else joined, widths[best], scores[best]
