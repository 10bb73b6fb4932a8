"""Permutation p-values against any matrix, from where a feature's few non-modal samples lie.

The statistic is Σ Aᵢⱼ·M[placeᵢ, placeⱼ] over those m samples, so a placement costs m² and not n².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.shapes import Shape, dissimilate
from eccf_cli.engine.compiled import ZERO, compiled, floats, helper, ints, scalar
from eccf_cli.engine.exact.patterns import Patterns

_TIE = 1e-8
_ENOUGH_HITS = 80
_MOST_DRAWS = 8000
_PARTICLES = 800
_MOST_STAGES = 40

_LOOKUP, _PRODUCT, _KERNEL = range(3)


class EntryTable(NamedTuple):
    """A centred n × n matrix M, in a form whose entries are cheap one at a time."""

    form: int
    classes: Ints  # each sample's row of `left` and `right`
    left: Floats
    right: Floats
    kind: int = 0
    alpha: float = 1.0

    @classmethod
    def lookup(cls, classes: Ints, matrix: Floats) -> EntryTable:
        """Mᵢⱼ = matrix[classᵢ, classⱼ]."""
        return cls(_LOOKUP, ints(classes), floats(matrix), floats(matrix))

    @classmethod
    def product(cls, left: Floats, right: Floats) -> EntryTable:
        """M = left·rightᵀ."""
        return cls(_PRODUCT, np.arange(len(left)), floats(left), floats(right))

    @classmethod
    def kernel(cls, values: Floats, offsets: Floats, shape: Shape) -> EntryTable:
        """Mᵢⱼ = offsetsᵢ + offsetsⱼ − D(valueᵢ, valueⱼ), with values in bandwidths."""
        columns = floats(values[:, None]), floats(offsets[:, None])
        return cls(_KERNEL, np.arange(values.size), *columns, *shape)


@scalar
def _below(state: Ints, n: int) -> int:
    """A random whole number under n, from Marsaglia's xorshift, whose state is the caller's own."""
    x = np.uint64(state[0])
    x ^= x << np.uint64(13)
    x ^= x >> np.uint64(7)
    x ^= x << np.uint64(17)
    state[0] = np.int64(x)
    return int(((x >> np.uint64(32)) * np.uint64(n)) >> np.uint64(32))


@scalar
def _share(
    entry_table: EntryTable, pairs: Floats, places: Ints, i: int, count: int, work: Floats
) -> float:
    """What non-modal sample i adds, with itself and with the others among the first `count`."""
    row = np.uint64(entry_table.classes[places[i]])
    left = entry_table.left
    right = entry_table.right
    total = 0.0
    if entry_table.form == _KERNEL:
        for j in range(count):
            work[j] = (left[row, 0] - left[places[j], 0]) ** 2
        dissimilate(work[:count], entry_table.kind, entry_table.alpha)
    for j in range(count):
        other = np.uint64(entry_table.classes[np.uint64(places[j])])
        if entry_table.form == _LOOKUP:
            entry = left[row, other]
        elif entry_table.form == _PRODUCT:
            entry = 0.0
            for k in range(left.shape[1]):
                entry += left[row, k] * right[other, k]
        else:
            entry = right[row, 0] + right[other, 0] - work[j]
        total += pairs[i, j] * entry
    return total


@scalar
def _is_taken(places: Ints, count: int, place: int) -> bool:
    taken = False
    for j in range(count):
        taken |= places[j] == place
    return taken


@helper
def _listed(entry_table: EntryTable, pairs: Floats, kinds: Ints, bar: float) -> float:
    """The share of all placements that reach `bar`. Samples of one kind keep their order."""
    m = kinds.size
    n = entry_table.classes.size
    places = np.empty(m, np.int64)
    values = np.zeros(m + 1)
    work = np.empty(m)
    i = ZERO
    places[0] = -1
    hits = 0
    total = 0
    while i >= 0:
        places[i] += 1
        if places[i] >= n:
            i -= 1
        elif not _is_taken(places, i, places[i]):
            values[i + 1] = values[i] + _share(entry_table, pairs, places, i, i + 1, work)
            if i == m - 1:
                hits = hits + (values[m] >= bar)
                total = total + 1
            else:
                i += 1
                places[i] = places[i - 1] if kinds[i] == kinds[i - 1] else -1
    return hits / total


@helper
def _drawn(entry_table: EntryTable, pairs: Floats, bar: float, seed: int) -> float:
    """The chance of reaching `bar`, by random placements, raised by about one standard error.

    Where too few reach it, the best are kept and stirred, again and again, so that each stage
    measures the chance of getting a little higher (subset simulation; Au and Beck 2001).
    """
    m = len(pairs)
    n = entry_table.classes.size
    state = np.empty(1, np.int64)
    places = np.empty((_MOST_DRAWS, m), np.int64)
    values = np.zeros(_MOST_DRAWS)
    state[0] = seed
    work = np.empty(m)
    hits = 0
    for draw in range(_MOST_DRAWS):
        drawn = places[draw]
        for i in range(m):
            drawn[i] = _below(state, n)
            while _is_taken(drawn, i, drawn[i]):
                drawn[i] = _below(state, n)
            values[draw] += _share(entry_table, pairs, drawn, i, i + 1, work)
        hits += values[draw] >= bar
        if hits == _ENOUGH_HITS:
            return min(1.0, (hits + math.sqrt(hits)) / (draw + 1))

    chance = 1.0
    variance = 0.0
    size = _MOST_DRAWS
    level = -np.inf
    for _ in range(_MOST_STAGES):
        level = _next_level(values[:size], level, bar, _PARTICLES // 4)
        kept = 0
        for k in range(size):
            if values[k] >= level:
                values[kept] = values[k]
                kept = kept + 1
                for i in range(m):
                    places[kept - 1, i] = places[k, i]
        chance = chance * max(kept, 1) / size
        variance = variance + 2.0 / max(kept, 1)
        if level >= bar or kept == 0:
            break
        size = max(_PARTICLES, kept)
        for k in range(size):
            drawn = places[k]
            if k >= kept:  # each new one carries on from one that has been stirred already
                values[k] = values[k - kept]
                for i in range(m):
                    drawn[i] = places[k - kept, i]
            for _move in range(m + 4):
                i = _below(state, m)
                place = _below(state, n)
                if not _is_taken(drawn, m, place):
                    old = drawn[i]
                    before = _share(entry_table, pairs, drawn, i, m, work)
                    drawn[i] = place
                    value = values[k] - before + _share(entry_table, pairs, drawn, i, m, work)
                    drawn[i], values[k] = (place, value) if value >= level else (old, values[k])
    return chance * math.exp(math.sqrt(min(variance, 1.0)))


@helper
def _next_level(values: Floats, level: float, bar: float, wanted: int) -> float:
    """A level above the last, up to `bar`, that about `wanted` of the values reach."""
    low = np.inf
    high = bar
    for value in values:
        low = min(low, value)
    slack = _TIE * abs(bar)
    for _ in range(30):
        middle = 0.5 * (low + high)
        count = 0
        for value in values:
            count += value >= middle
        low, high = (middle, high) if count >= wanted else (low, middle)
    if low >= bar - slack:
        return bar
    # Many values can be equal. A level just below them could never be left behind.
    return low - slack if low > level + 3.0 * slack else min(bar, low + 2.0 * slack)


@compiled
def placed_tails(
    patterns: Patterns, entry_table: EntryTable, statistics: Floats, lists: Ints, seed: int
) -> Floats:
    """P(statistic) for each feature: exact where `lists` is 1, and otherwise by draws.

    Every feature starts from the same `seed`, so no result depends on the feature's neighbours.
    """
    out = np.empty(statistics.size)
    for f in range(out.size):
        counts = patterns.counts[f]
        m = 0
        for count in counts:
            m += count
        kinds = np.empty(m, np.int64)
        pairs = np.empty((m, m))
        i = 0
        for a in range(counts.size):
            for _ in range(counts[a]):
                kinds[i] = a
                i = i + 1
        for i in range(m):
            for j in range(m):
                pairs[i, j] = patterns.grams[f, kinds[i], kinds[j]] * (1.0 if i == j else 2.0)
        bar = statistics[f] - _TIE * abs(statistics[f]) - 1e-30
        out[f] = (
            _listed(entry_table, pairs, kinds, bar)
            if lists[f]
            else _drawn(entry_table, pairs, bar, seed)
        )
    return out
