"""Binomial thinning of counts, where a draw depends only on its feature's and sample's keys."""

import math

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.compiled import compiled, helper, scalar

_MOST_TOSSED = 8


@compiled
def thin_sparse(
    counts: Floats, samples: Ints, bounds: Ints, feature_keys: Ints, sample_keys: Ints, keep: Floats
) -> None:
    """Overwrite the `counts` within each feature's `bounds`. `keep` is each sample's chance."""
    for f in range(feature_keys.size):
        for k in range(bounds[f, 0], bounds[f, 1]):
            i = samples[k]
            counts[k] = _binomial(counts[k], keep[i], feature_keys[f], sample_keys[i])


@compiled
def thin_dense(counts: Floats, feature_keys: Ints, sample_keys: Ints, keep: Floats) -> None:
    """The same draws, for features × samples."""
    for f in range(feature_keys.size):
        for i in range(sample_keys.size):
            counts[f, i] = _binomial(counts[f, i], keep[i], feature_keys[f], sample_keys[i])


@scalar
def _mixed(x: np.uint64) -> np.uint64:
    """SplitMix64's finaliser (Steele, Lea and Flood 2014), which takes each bit to every other."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@scalar
def _binomial(n: float, p: float, feature_key: int, sample_key: int) -> float:
    """A small count tosses a 16-bit coin for each read, which has few branches to mispredict."""
    bits = _mixed(np.uint64(feature_key) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(sample_key))
    if not n <= _MOST_TOSSED:
        chance = float(np.int64(bits >> np.uint64(11))) * 2.0**-53
        return _from_the_mode(n, p, chance) if p < 1.0 and n > 0.0 else n
    bar = np.int64(p * 65536.0 + 0.5)
    reads = int(n)
    kept = _heads(bits, reads, bar)
    return float(kept + _heads(_mixed(bits), reads - 4, bar) if reads > 4 else kept)


@scalar
def _heads(bits: np.uint64, tosses: int, bar: np.int64) -> int:
    """Among up to four tosses."""
    heads = 0
    for toss in range(4):
        heads += int((toss < tosses) & (np.int64(bits >> np.uint64(16 * toss)) & 0xFFFF < bar))
    return heads


@helper
def _from_the_mode(n: float, p: float, left: float) -> float:
    """By inversion: take the outcomes' chances from a uniform number until none is `left`."""
    mode = low = high = np.floor((n + 1.0) * p)
    ways = math.lgamma(n + 1.0) - math.lgamma(mode + 1.0) - math.lgamma(n - mode + 1.0)
    below = above = math.exp(ways + mode * math.log(p) + (n - mode) * math.log1p(-p))
    odds = p / (1.0 - p)
    left = left - above
    while left >= 0.0 and below + above > 1e-18:
        above = above * odds * (n - high) / (high + 1.0)
        high = high + 1.0
        if left < above:
            return high
        below = below * low / (odds * (n - low + 1.0))
        low = low - 1.0
        left -= above + below
        if left < 0.0:
            return low
    return mode
