"""The Gaussian kernel as a sum over frequencies: O(n) for each of about twenty.

With x in units of σ, exp(−d²) = Σₘ wₘ·cos(mδd) to about 1e-11 while |d| stays 5 short of the
period 2π/δ. So ⟨K, GGᵀ⟩ = Σₘ wₘ·‖Gᵀexp(imδx)‖², and each frequency follows from the last by one
complex multiplication.
"""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.basics.elementary import cos_sin, exp_neg
from eccf_cli.engine.compiled import ONE, compiled, helper

# The kernel is 2e-16 across this many σ, so any wider gap can shrink to it.
_WIDEST_GAP = 6.0
_MARGIN = 5.0
_HIGHEST_FREQUENCY = 10.0


@helper
def period_of(atom: Floats, scale: float) -> float:
    span = 0.0
    inverse = 1.0 / scale
    following = atom[1:]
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
    """How many frequencies each feature needs."""
    out = np.empty(scales.size, np.int64)
    for f in range(out.size):
        out[f] = frequency_count(period_of(atoms(batch, f)[0], scales[f]), ONE)
    return out


@helper
def add_weights(period: float, power: int, times: float, weights: Floats) -> float:
    """Add `times` the weights w₁, w₂, … of K^power. Returns `times` that of the constant."""
    step = 2.0 * np.pi / period
    constant = weight = times * step / np.sqrt(np.pi * power)
    ratio = exp_neg(step * step / (4.0 * power))  # w(m + 1) = w(m)·ratio^(2m + 1)
    square = ratio * ratio
    for m in range(weights.size):
        weight *= ratio
        ratio *= square
        weights[m] += weight
    return 0.5 * constant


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
        firsts = np.empty(atom.size)
        offsets = np.empty(atom.size)
        firsts[0] = atom[0]
        offsets[0] = 0.0
        run = 0
        shift = 0.0
        for a in range(1, atom.size):
            if (atom[a] - atom[a - 1]) / scale > _WIDEST_GAP:
                end = offsets[run] + (atom[a - 1] - firsts[run]) * rate
                run += 1
                firsts[run] = atom[a]
                offsets[run] = end + _WIDEST_GAP / period
            if a == anchor:
                shift = offsets[run] + (atom[a] - firsts[run]) * rate
        for i in range(values.size):
            home = 0
            width = run + 1
            while width > 1:
                half = width // 2
                home += half * (firsts[home + half] <= values[i])
                width -= half
            cos[i] = (offsets[home] - shift) + (values[i] - firsts[home]) * rate
    for i in range(values.size):
        cos[i], sin[i] = cos_sin(cos[i])


@helper
def analyse(cos: Floats, sin: Floats, re: Floats, im: Floats, sums: Floats) -> None:
    """sums[2m], sums[2m + 1] = Σᵢ (re + i·im)ᵢ·(cos + i·sin)ᵢ^(m + 1). Overwrites re and im."""
    for k in range(0, sums.size, 8):
        r1 = i1 = r2 = i2 = r3 = i3 = r4 = i4 = 0.0
        for i in range(cos.size):
            c = cos[i]
            s = sin[i]
            a = re[i]
            b = im[i]
            a1 = a * c - b * s
            b1 = a * s + b * c
            # z(m + 1) = 2·cos·z(m) − z(m − 1) is half the work, and safe over so few steps.
            twice = c + c
            a2 = twice * a1 - a
            b2 = twice * b1 - b
            a3 = twice * a2 - a1
            b3 = twice * b2 - b1
            re[i], im[i] = a4, b4 = twice * a3 - a2, twice * b3 - b2
            r1 = r1 + a1
            i1 = i1 + b1
            r2 = r2 + a2
            i2 = i2 + b2
            r3 = r3 + a3
            i3 = i3 + b3
            r4 = r4 + a4
            i4 = i4 + b4
        sums[k] = r1
        sums[k + 1] = i1
        sums[k + 2] = r2
        sums[k + 3] = i2
        sums[k + 4] = r3
        sums[k + 5] = i3
        sums[k + 6] = r4
        sums[k + 7] = i4


@helper
def apply(
    cos: Floats, sin: Floats, period: float, power: int, vector: Floats, out: Floats, work: Floats
) -> None:
    """outᵢ = Σⱼ Dᵢⱼ^power·vectorⱼ, from the points' phases. `work` has two rows."""
    re = work[0]
    im = work[1]
    total = 0.0
    for i in range(cos.size):
        re[i] = vector[i]
        im[i] = 0.0
        total += vector[i]
    sums = np.zeros(2 * frequency_count(period, power))
    analyse(cos, sin, re, im, sums)
    # (1 − K)^power is a sum of Gaussian kernels.
    weights = np.zeros(sums.size // 2)
    binomial = 1.0
    constant = total
    for k in range(1, power + 1):
        binomial *= -(power - k + 1.0) / k
        constant += total * add_weights(period, k, binomial, weights)
    for m in range(weights.size):
        sums[2 * m] *= weights[m]
        sums[2 * m + 1] *= -weights[m]
    for i in range(cos.size):
        re[i] = im[i] = 0.0
    for k in range(sums.size - 8, -1, -8):  # Horner's rule, four frequencies a pass
        r1 = sums[k]
        i1 = sums[k + 1]
        r2 = sums[k + 2]
        i2 = sums[k + 3]
        r3 = sums[k + 4]
        i3 = sums[k + 5]
        r4 = sums[k + 6]
        i4 = sums[k + 7]
        for i in range(cos.size):
            c = cos[i]
            s = sin[i]
            a = re[i] + r4
            b = im[i] + i4
            a, b = a * c - b * s + r3, a * s + b * c + i3
            a, b = a * c - b * s + r2, a * s + b * c + i2
            a, b = a * c - b * s + r1, a * s + b * c + i1
            re[i] = a * c - b * s
            im[i] = a * s + b * c
    for i in range(cos.size):
        out[i] = constant + re[i]


@compiled
def with_groups(batch: Batch, scales: Floats, codes: Ints, sizes: Floats) -> Floats:
    """Features × (⟨K, HPH/n⟩, tr K̃, and ⟨K, W⟩ for each level against the rest).

    `codes` and `sizes` have a row a feature, or one row for all.
    """
    most = longest(batch.n_entries)
    levels = sizes.shape[1]
    out = np.zeros((scales.size, 2 + levels))
    work = np.empty((5, most))
    grouped = work[0]
    cos = work[1]
    sin = work[2]
    re = work[3]
    im = work[4]
    bounds = np.empty(levels + 2, np.int64)
    for f in range(scales.size):
        sample, value = entries(batch, f)
        atom = atoms(batch, f)[0]
        size = sizes[f % sizes.shape[0]]
        n = float(batch.n[f])
        group_by_level(sample, value, codes[f % codes.shape[0]], bounds, grouped)
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, grouped[: value.size], cos, sin)
        for i in range(value.size):
            re[i] = 1.0
            im[i] = 0.0
        sums = np.zeros((levels + 3, 2 * frequency_count(period, ONE)))
        pooled = sums[levels]
        halves = sums[levels + 1]
        weights = sums[levels + 2]
        for level in range(levels):
            a = bounds[level]
            b = bounds[level + 1]
            row = sums[level]
            if a < b:
                analyse(cos[a:b], sin[a:b], re[a:b], im[a:b], row)
                for k in range(row.size):
                    row[k] -= (b - a) * (1 - k % 2)  # from the anchor, whose samples add nothing
                    pooled[k] += row[k]
        add_weights(period, ONE, 1.0 / n, halves[: pooled.size // 2])
        for k in range(pooled.size):
            weights[k] = halves[k // 2]
            out[f, 1] -= weights[k] * pooled[k] * (pooled[k] + 2.0 * n * (1 - k % 2))
        for level in range(levels):
            share = size[level] / n
            row = sums[level]
            total = 0.0
            for k in range(row.size):
                total += weights[k] * (row[k] - share * pooled[k]) ** 2
            out[f, 0] += total / max(size[level], 1.0)
            out[f, 2 + level] = total / (max(size[level], 1.0) * (1.0 - share))
    return out
