"""The Gaussian kernel as a sum over frequencies: O(n) for each of about twenty.

With x in units of σ, exp(−d²) = Σₘ wₘ·cos(mδd) to about 1e-11 while |d| stays 5 short of the
period 2π/δ. So ⟨K, GGᵀ⟩ = Σₘ wₘ·‖Gᵀexp(imδx)‖², and each frequency follows from the last by one
complex multiplication.
"""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.compiled import ONE, ZERO, compiled, helper
from eccf_cli.engine.elementary import cos_sin

# The kernel is 2e-16 across this many σ, so any wider gap can shrink to it.
_WIDEST_GAP = 6.0
_MARGIN = 5.0
_HIGHEST_FREQUENCY = 10.0
_CHUNK = 256


@helper
def period_of(atom: Floats, scale: float) -> float:
    span, inverse, following = 0.0, 1.0 / scale, atom[1:]
    for a in range(following.size):
        gap = (following[a] - atom[a]) * inverse
        span += gap if gap < _WIDEST_GAP else _WIDEST_GAP
    return span + _MARGIN


@helper
def frequency_count(period: float, power: int) -> int:
    """How many frequencies K to this power needs, rounded up to the four of one pass."""
    return 4 * int(np.ceil(_HIGHEST_FREQUENCY * np.sqrt(power) * period / (8.0 * np.pi)))


@compiled
def frequency_counts(batch: Batch, scales: Floats) -> Ints:
    out = np.empty(scales.size, np.int64)
    for f in range(out.size):
        out[f] = frequency_count(period_of(atoms(batch, f)[0], scales[f]), ONE)
    return out


@helper
def _weight(m: int, period: float, power: int) -> float:
    step = 2.0 * np.pi / period
    return step * np.exp(-((m * step) ** 2) / (4.0 * power)) / np.sqrt(np.pi * power)


@helper
def phases(
    atom: Floats, anchor: int, scale: float, period: float, values: Floats, cos: Floats, sin: Floats
) -> None:
    """exp(iδx) for each value, measured from the anchor with wide gaps shrunk."""
    rate = 1.0 / (scale * period)
    if (atom[-1] - atom[0]) / scale + _MARGIN <= period * (1.0 + 1e-12):
        origin = atom[anchor]
        for i in range(values.size):
            cos[i] = (values[i] - origin) * rate
    else:
        # Measure within each run of close atoms, so that no offset can swamp a small gap.
        firsts, offsets = np.empty(atom.size), np.empty(atom.size)
        firsts[0], offsets[0] = atom[0], 0.0
        run, shift = 0, 0.0
        for a in range(1, atom.size):
            if (atom[a] - atom[a - 1]) / scale > _WIDEST_GAP:
                end = offsets[run] + (atom[a - 1] - firsts[run]) * rate
                run += 1
                firsts[run], offsets[run] = atom[a], end + _WIDEST_GAP / period
            if a == anchor:
                shift = offsets[run] + (atom[a] - firsts[run]) * rate
        for i in range(values.size):
            home, width = 0, run + 1
            while width > 1:
                half = width // 2
                home += half * (firsts[home + half] <= values[i])
                width -= half
            cos[i] = (offsets[home] - shift) + (values[i] - firsts[home]) * rate
    for i in range(values.size):
        cos[i], sin[i] = cos_sin(cos[i])


@helper
def _analyse(cos: Floats, sin: Floats, re: Floats, im: Floats, sums: Floats) -> None:
    """sums[2m], sums[2m + 1] = Σᵢ (re + i·im)ᵢ·(cos + i·sin)ᵢ^(m + 1). Overwrites re and im."""
    for k in range(0, sums.size, 8):
        r1 = i1 = r2 = i2 = r3 = i3 = r4 = i4 = 0.0
        for i in range(cos.size):
            c, s, a, b = cos[i], sin[i], re[i], im[i]
            a, b = a * c - b * s, a * s + b * c
            r1, i1 = r1 + a, i1 + b
            a, b = a * c - b * s, a * s + b * c
            r2, i2 = r2 + a, i2 + b
            a, b = a * c - b * s, a * s + b * c
            r3, i3 = r3 + a, i3 + b
            a, b = a * c - b * s, a * s + b * c
            r4, i4 = r4 + a, i4 + b
            re[i], im[i] = a, b
        sums[k], sums[k + 1], sums[k + 2], sums[k + 3] = r1, i1, r2, i2
        sums[k + 4], sums[k + 5], sums[k + 6], sums[k + 7] = r3, i3, r4, i4


@helper
def apply(
    cos: Floats, sin: Floats, period: float, power: int, vector: Floats, out: Floats, work: Floats
) -> None:
    """outᵢ = Σⱼ Dᵢⱼ^power·vectorⱼ, from the points' phases. `work` has two rows."""
    re, im = work[0], work[1]
    total = 0.0
    for i in range(cos.size):
        re[i], im[i] = vector[i], 0.0
        total += vector[i]
    sums = np.zeros(2 * frequency_count(period, power))
    _analyse(cos, sin, re, im, sums)
    # (1 − K)^power is a sum of Gaussian kernels. Their weights obey w(m + 1) = w(m)·q^(2m + 1).
    weights = np.zeros(sums.size // 2)
    binomial = 1.0
    constant = total
    for k in range(1, power + 1):
        binomial *= -(power - k + 1.0) / k
        weight = binomial * _weight(ZERO, period, k)
        constant += 0.5 * weight * total
        ratio = np.exp(-((np.pi / period) ** 2) / k)
        square = ratio * ratio
        for m in range(weights.size):
            weight *= ratio
            ratio *= square
            weights[m] += weight
    for m in range(weights.size):
        sums[2 * m] *= weights[m]
        sums[2 * m + 1] *= -weights[m]
    for i in range(cos.size):
        re[i] = im[i] = 0.0
    for k in range(sums.size - 8, -1, -8):  # Horner's rule, four frequencies a pass
        r1, i1, r2, i2 = sums[k], sums[k + 1], sums[k + 2], sums[k + 3]
        r3, i3, r4, i4 = sums[k + 4], sums[k + 5], sums[k + 6], sums[k + 7]
        for i in range(cos.size):
            c, s, a, b = cos[i], sin[i], re[i] + r4, im[i] + i4
            a, b = a * c - b * s + r3, a * s + b * c + i3
            a, b = a * c - b * s + r2, a * s + b * c + i2
            a, b = a * c - b * s + r1, a * s + b * c + i1
            re[i], im[i] = a * c - b * s, a * s + b * c
    for i in range(cos.size):
        out[i] = constant + re[i]


@compiled
def with_groups(batch: Batch, scales: Floats, codes: Ints, sizes: Floats) -> Floats:
    """⟨K, HPH/n⟩. `codes` and `sizes` have a row a feature, or one row for all."""
    most, levels = longest(batch.n_entries), sizes.shape[1]
    out = np.empty(scales.size)
    grouped, cos, sin, re, im = np.empty((5, most))
    bounds = np.empty(levels + 2, np.int64)
    for f in range(out.size):
        sample, value = entries(batch, f)
        atom, size = atoms(batch, f)[0], sizes[f % sizes.shape[0]]
        group_by_level(sample, value, codes[f % codes.shape[0]], bounds, grouped)
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, grouped[: value.size], cos, sin)
        for i in range(value.size):
            re[i], im[i] = 1.0, 0.0
        sums = np.zeros((levels + 1, 2 * frequency_count(period, ONE)))
        pooled = sums[levels]
        for level in range(levels):
            a, b, row = bounds[level], bounds[level + 1], sums[level]
            if a < b:
                _analyse(cos[a:b], sin[a:b], re[a:b], im[a:b], row)
                for k in range(0, row.size, 2):
                    row[k] -= b - a  # measured from the anchor, whose samples then add nothing
                for k in range(row.size):
                    pooled[k] += row[k]
        total = 0.0
        for m in range(pooled.size // 2):
            between = 0.0
            for level in range(levels):
                if size[level] > 0.0:
                    share = size[level] / batch.n[f]
                    real = sums[level, 2 * m] - share * pooled[2 * m]
                    imaginary = sums[level, 2 * m + 1] - share * pooled[2 * m + 1]
                    between += (real * real + imaginary * imaginary) / size[level]
            total += _weight(m + 1, period, ONE) * between
        out[f] = total / batch.n[f]
    return out


@compiled
def with_factor(batch: Batch, scales: Floats, factor: Floats, signs: Floats) -> Floats:
    """⟨K, G·diag(signs)·Gᵀ⟩, for samples × rank G with centred columns."""
    rank = factor.shape[1]
    out = np.empty(scales.size)
    cos, sin = np.empty((2, longest(batch.n_entries)))
    gathered = np.empty((_CHUNK, rank))
    for f in range(out.size):
        sample, value = entries(batch, f)
        atom = atoms(batch, f)[0]
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, value, cos, sin)
        rows = 2 * frequency_count(period, ONE)
        sums, storage = np.zeros((rows, rank)), np.empty(rows * min(_CHUNK, value.size))
        for first in range(0, value.size, _CHUNK):
            width = min(_CHUNK, value.size - first)
            waves = storage[: rows * width].reshape(rows, width)
            _fill_waves(cos[first : first + width], sin[first : first + width], waves)
            for i in range(width):
                source = np.uint64(sample[first + i])
                for k in range(rank):
                    gathered[i, k] = factor[source, k]
            product = np.dot(waves, gathered[:width])
            for row in range(rows):
                for k in range(rank):
                    sums[row, k] += product[row, k]
        total = 0.0
        for m in range(rows // 2):
            norm = 0.0
            for k in range(rank):
                norm += signs[k] * (sums[2 * m, k] ** 2 + sums[2 * m + 1, k] ** 2)
            total += _weight(m + 1, period, ONE) * norm
        out[f] = total
    return out


@helper
def _fill_waves(cos: Floats, sin: Floats, waves: Floats) -> None:
    """Rows 2m and 2m + 1 get the two parts of exp(i(m + 1)δx) − 1."""
    for i in range(cos.size):
        waves[0, i], waves[1, i] = cos[i] - 1.0, sin[i]
    for row in range(2, waves.shape[0], 2):
        re, im, next_re, next_im = waves[row - 2], waves[row - 1], waves[row], waves[row + 1]
        for i in range(cos.size):
            a, b = re[i] + 1.0, im[i]
            next_re[i], next_im[i] = a * cos[i] - b * sin[i] - 1.0, a * sin[i] + b * cos[i]
