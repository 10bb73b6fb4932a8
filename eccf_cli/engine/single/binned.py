"""The spectral engine against a low-rank W = G·diag(signs)·Gᵀ: the products Gᵀexp(imδx).

A smoother's rank grows with n, but among samples with nearby responses G has few dimensions. So
samples are put in bins. Each bin is multiplied by its own short factor, and only those few products
are carried over to G's columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.compiled import ONE, ZERO, compiled, floats, helper, ints
from eccf_cli.engine.single.spectral import add_weights, frequency_count, period_of, phases

_CHUNK = 128  # samples whose waves stay in the first-level cache
_STEP = 8  # lengths are padded to this, so that no loop has a scalar tail
_NEGLIGIBLE = 2e-12


class BinnedFactor(NamedTuple):
    """Bin b's rows of [1, G] are its rows of `local` times `spread[:, starts[b]:starts[b + 1]]`ᵀ.

    With one bin, `local` is [1, G] itself. The column of ones gives the trace. A column's *size*
    says how much it can change the result, so that faint frequencies can pass over faint columns.
    """

    codes: Ints
    local: Floats
    starts: Ints
    local_sizes: Floats
    spread: Floats
    sizes: Floats
    signs: Floats

    @classmethod
    def whole(cls, columns: Floats, signs: Floats) -> BinnedFactor:
        n = len(columns)
        norms = np.einsum("ik,ik->k", columns, columns)
        local = _padded(np.column_stack([np.ones(n), columns]), 3)
        sizes = _padded(np.append(1.0, norms / (norms.sum() or 1.0)), 3)
        starts = ints([0, sizes.size])
        return cls(
            np.zeros(n, np.int64), local, starts, sizes, np.empty((0, 0)), sizes, floats(signs)
        )

    @classmethod
    def in_bins(cls, columns: Floats, signs: Floats, values: Floats) -> BinnedFactor | None:
        """Bins of neighbours in `values`, or None if they would save nothing."""
        n, rank = columns.shape
        count = min(rank // 2, n // _CHUNK)
        if count < 4:
            return None
        whole = cls.whole(columns, signs)
        norm = np.linalg.norm(columns)
        codes = np.empty(n, np.int64)
        local = np.zeros(whole.local.shape)
        sizes = []
        spread = []
        for code, rows in enumerate(np.array_split(np.argsort(values, kind="stable"), count)):
            block = columns[rows]
            mean = block.mean(axis=0)
            _, lengths, axes = np.linalg.svd(np.linalg.qr(block - mean, mode="r"), False)
            kept = lengths > 10 * _NEGLIGIBLE * norm
            codes[rows] = code
            local[rows, 0] = 1.0
            local[rows, 1 : 1 + kept.sum()] = (block - mean) @ axes[kept].T
            sizes.append(_padded(np.append(1.0, 0.1 * lengths[kept] / norm), 3))
            spread.append(np.zeros((whole.sizes.size, sizes[-1].size)))
            spread[-1][: rank + 1, 0] = np.append(1.0, mean)
            spread[-1][1 : rank + 1, 1 : 1 + kept.sum()] = axes[kept].T
        widths = [len(bin_sizes) for bin_sizes in sizes]
        if sum(widths) * (1 / count + rank / n) > 0.8 * rank:
            return None
        return whole._replace(
            codes=codes,
            local=floats(local[:, : max(widths)]),
            starts=ints(np.cumsum([0, *widths])),
            local_sizes=np.concatenate(sizes),
            spread=_padded(np.hstack(spread), _STEP),
        )


def _padded(array: Floats, multiple: int) -> Floats:
    """With zeros after its last axis."""
    zeros = np.zeros((*array.shape[:-1], -array.shape[-1] % multiple))
    return floats(np.concatenate([array, zeros], axis=-1))


@compiled
def with_factor(batch: Batch, scales: Floats, factor: BinnedFactor) -> Floats:
    """Return three sums for each feature's kernel matrix K.

    They are the statistic ⟨K, W⟩, the trace of the centred K, and the sum of gᵀKg over the
    factor's columns g whose sign is 0.
    """
    most = longest(batch.n_entries)
    bins = factor.starts.size - 1
    out = np.zeros((scales.size, 3))
    work = np.zeros((4, most + _STEP))
    grouped = work[0]
    cos = work[1]
    sin = work[2]
    members = work[3]
    bounds = np.empty(bins + 2, np.int64)
    gathered = np.zeros((factor.local.shape[1], _CHUNK))
    for f in range(scales.size):
        sample, value = entries(batch, f)
        for i in range(value.size):
            cos[i] = sample[i]
        group_by_level(sample, cos[: value.size], factor.codes, bounds, members)
        group_by_level(sample, value, factor.codes, bounds, grouped)
        atom = atoms(batch, f)[0]
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, grouped[: value.size], cos, sin)
        weights = np.zeros(frequency_count(period, ONE))
        add_weights(period, ONE, 1.0, weights)
        sums = np.zeros((2 * weights.size, factor.local_sizes.size + _STEP))
        for b in range(bins):
            start = factor.starts[b]
            stop = factor.starts[b + 1]
            for first in range(bounds[b], bounds[b + 1], _CHUNK):
                last = min(first + _CHUNK, bounds[b + 1])
                _gather(factor.local, members[first:last], stop - start, gathered)
                padded = first + (last - first + _STEP - 1) // _STEP * _STEP
                bin_sizes = factor.local_sizes[start:stop]
                _add_waves(
                    cos[first:padded], sin[first:padded], gathered, weights, bin_sizes, sums, start
                )
        if bins > 1:
            binned = sums
            sums = np.zeros((sums.shape[0], factor.sizes.size))
            for row in range(0, sums.shape[0], 4):
                least = _NEGLIGIBLE / weights[row // 2]
                length = factor.spread.shape[1]
                _add_products(
                    binned[row:], factor.spread, length, factor.sizes, least, sums[row:], ZERO
                )
        n = float(batch.n[f])
        for row in range(sums.shape[0]):
            total = unsigned = 0.0
            pooled = sums[row, 0]
            for k in range(factor.signs.size):
                square = sums[row, k + 1] * sums[row, k + 1]
                total += factor.signs[k] * square
                unsigned += (factor.signs[k] == 0.0) * square
            out[f, 0] += weights[row // 2] * total
            out[f, 2] += weights[row // 2] * unsigned
            out[f, 1] -= weights[row // 2] * pooled * (pooled / n + 2.0 * (1 - row % 2))
    return out


@helper
def _gather(local: Floats, members: Floats, width: int, out: Floats) -> None:
    """The members' rows as columns, and zeros after them."""
    for i in range(members.size):
        source = np.uint64(members[i])
        for k in range(width):
            out[k, i] = local[source, k]
    for k in range(width):
        for i in range(members.size, min(_CHUNK, members.size + _STEP)):
            out[k, i] = 0.0


@helper
def _add_waves(
    cos: Floats,
    sin: Floats,
    columns: Floats,
    weights: Floats,
    sizes: Floats,
    sums: Floats,
    start: int,
) -> None:
    """Rows 2m and 2m + 1 of `sums` gain the two parts of Σ column·(exp(i(m + 1)δx) − 1)."""
    waves = np.zeros((4, _CHUNK))
    re1 = waves[0]
    im1 = waves[1]
    re2 = waves[2]
    im2 = waves[3]
    for m in range(0, weights.size, 2):
        for i in range(cos.size):
            c = cos[i]
            s = sin[i]
            a = re2[i] + 1.0
            b = im2[i]
            a1 = a * c - b * s
            b1 = a * s + b * c
            re1[i] = a1 - 1.0
            im1[i] = b1
            re2[i] = (c + c) * a1 - a - 1.0
            im2[i] = (c + c) * b1 - b
        _add_products(
            waves, columns, cos.size, sizes, _NEGLIGIBLE / weights[m], sums[2 * m :], start
        )


@helper
def _add_products(
    left: Floats, right: Floats, length: int, sizes: Floats, least: float, out: Floats, start: int
) -> None:
    """The dot products of four rows of `left` with each row of `right` whose size is `least`.

    Twelve sums at a time fill the vector registers. At these sizes that beats a call to BLAS.
    """
    for k in range(0, sizes.size, 3):
        if k > 0 and sizes[k] + sizes[k + 1] + sizes[k + 2] < least:
            continue
        a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
        k0 = np.uint64(k)
        k1 = np.uint64(k + 1)
        k2 = np.uint64(k + 2)
        for i in range(length):
            x = right[k0, i]
            y = right[k1, i]
            z = right[k2, i]
            a = left[0, i]
            b = left[1, i]
            c = left[2, i]
            d = left[3, i]
            a0 = a0 + a * x
            a1 = a1 + a * y
            a2 = a2 + a * z
            b0 = b0 + b * x
            b1 = b1 + b * y
            b2 = b2 + b * z
            c0 = c0 + c * x
            c1 = c1 + c * y
            c2 = c2 + c * z
            d0 = d0 + d * x
            d1 = d1 + d * y
            d2 = d2 + d * z
        found = (a0, a1, a2, b0, b1, b2, c0, c1, c2, d0, d1, d2)
        for place in range(12):
            out[place // 3, np.uint64(start + k + place % 3)] += found[place]
