"""The sorted engine: one sweep over ordered values, for the distance and Laplacian kernels.

Both kernels are the covariance of a Markov process along the line. So ⟨K, GGᵀ⟩ is a sum over the
gaps between neighbours of gain·‖h‖², where h is a running sum of G's rows that decays across gaps.
"""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, longest
from eccf_cli.engine.basics.elementary import exp_neg, one_minus_exp_neg
from eccf_cli.engine.basics.shapes import LAPLACIAN
from eccf_cli.engine.compiled import compiled, helper, scalar


@helper
def _order(batch: Batch, f: int, places: Ints, bounds: Ints, ordered: Ints) -> None:
    """Arrange entries so that atom a's samples are `ordered[bounds[a] : bounds[a + 1]]`."""
    sample = entries(batch, f)[0]
    tally = atoms(batch, f)[1]
    place = places[batch.start[f] :]
    bounds[0] = bounds[1] = 0
    for a in range(tally.size):
        bounds[a + 2] = bounds[a + 1] + (0 if a == batch.anchor[f] else int(tally[a]))
    for i in range(sample.size):
        slot = np.uint64(place[i] + 1)
        ordered[np.uint64(bounds[slot])] = sample[i]
        bounds[slot] += 1


@scalar
def _step(atom: Floats, a: int, scale: float, kind: int) -> tuple[float, float]:
    """The gain at atom a, and the decay from it to the next."""
    if a == atom.size - 1:
        return (1.0 if kind == LAPLACIAN else 0.0), 0.0
    gap = (atom[a + 1] - atom[a]) / scale
    if kind == LAPLACIAN:
        return one_minus_exp_neg(2.0 * gap), exp_neg(gap)
    return gap, 1.0


@compiled
def with_groups(
    batch: Batch, places: Ints, scales: Floats, kind: int, codes: Ints, sizes: Floats
) -> Floats:
    """⟨K, HPH/n⟩. `codes` and `sizes` have a row a feature, or one row for all."""
    most = longest(batch.n_entries)
    levels = sizes.shape[1]
    out = np.empty(scales.size)
    bounds = np.empty(most + 3, np.int64)
    ordered = np.empty(most, np.int64)
    running = np.empty(levels)
    filled = np.empty(levels)
    inverse = np.empty(levels)
    share = np.empty(levels)
    for f in range(out.size):
        _order(batch, f, places, bounds, ordered)
        atom = atoms(batch, f)[0]
        code = codes[f % codes.shape[0]]
        size = sizes[f % sizes.shape[0]]
        for level in range(levels):
            running[level] = filled[level] = 0.0
            inverse[level] = 1.0 / max(size[level], 1.0)
            share[level] = size[level] / batch.n[f]
        for i in range(batch.n_entries[f]):
            ordered[i] = code[np.uint64(ordered[i])]
            filled[np.uint64(ordered[i])] += 1.0
        total = pooled = 0.0
        for a in range(atom.size):
            if a == batch.anchor[f]:  # G's columns sum to zero: the anchor undoes all the entries
                for level in range(levels):
                    running[level] -= filled[level]
                pooled -= batch.n_entries[f]
            for i in range(bounds[a], bounds[a + 1]):
                running[np.uint64(ordered[i])] += 1.0
                pooled += 1.0
            gain, decay = _step(atom, a, scales[f], kind)
            for level in range(levels):
                total += gain * inverse[level] * (running[level] - share[level] * pooled) ** 2
                running[level] *= decay
            pooled *= decay
        out[f] = total / batch.n[f]
    return out


@compiled
def with_factor(
    batch: Batch, places: Ints, scales: Floats, kind: int, factor: Floats, signs: Floats
) -> Floats:
    """⟨K, G·diag(signs)·Gᵀ⟩, for samples × rank G with centred columns."""
    most = longest(batch.n_entries)
    rank = factor.shape[1]
    out = np.empty(scales.size)
    bounds = np.empty(most + 3, np.int64)
    ordered = np.empty(most, np.int64)
    running = np.empty(rank)
    for f in range(out.size):
        _order(batch, f, places, bounds, ordered)
        atom = atoms(batch, f)[0]
        sample = entries(batch, f)[0]
        running[:] = 0.0
        total = 0.0
        for a in range(atom.size):
            if a == batch.anchor[f]:
                for i in range(sample.size):
                    for k in range(rank):
                        running[k] -= factor[np.uint64(sample[i]), k]
            for i in range(bounds[a], bounds[a + 1]):
                source = np.uint64(ordered[i])
                for k in range(rank):
                    running[k] += factor[source, k]
            gain, decay = _step(atom, a, scales[f], kind)
            norm = 0.0
            for k in range(rank):
                norm += signs[k] * running[k] * running[k]
                running[k] *= decay
            total += gain * norm
        out[f] = total
    return out


@compiled
def with_distances(
    batch: Batch, places: Ints, scales: Floats, y: Floats, y_rank: Ints, offsets: Floats
) -> Floats:
    """The distance kernel against Wᵢⱼ = offsetsᵢ + offsetsⱼ − |yᵢ − yⱼ|/2.

    Each gap adds its width times the sum of W over the samples on its far side from the anchor.
    A Fenwick tree over y's ranks (from 1) keeps that sum as samples join.
    """
    most = longest(batch.n_entries)
    ranks = longest(y_rank)
    out = np.empty(scales.size)
    bounds = np.empty(most + 3, np.int64)
    ordered = np.empty(most, np.int64)
    tree = np.zeros((ranks + 1, 2))
    for f in range(out.size):
        _order(batch, f, places, bounds, ordered)
        atom = atoms(batch, f)[0]
        total = 0.0
        for first, step in ((0, 1), (atom.size - 1, -1)):
            tree[:] = 0.0
            members = sum_y = sum_offsets = apart = 0.0
            for a in range(first, batch.anchor[f], step):
                for i in range(bounds[a], bounds[a + 1]):
                    sample = np.uint64(ordered[i])
                    lower = sum_lower = 0.0
                    node = y_rank[sample]
                    while node > 0:
                        lower += tree[np.uint64(node), 0]
                        sum_lower += tree[np.uint64(node), 1]
                        node &= node - 1
                    apart += y[sample] * (2.0 * lower - members) + sum_y - 2.0 * sum_lower
                    node = y_rank[sample]
                    while node <= ranks:
                        tree[np.uint64(node), 0] += 1.0
                        tree[np.uint64(node), 1] += y[sample]
                        node += node & -node
                    members += 1.0
                    sum_y += y[sample]
                    sum_offsets += offsets[sample]
                total += abs(atom[a + step] - atom[a]) * (2.0 * members * sum_offsets - apart)
        out[f] = total / scales[f]
    return out


@helper
def apply_distance(
    x: Floats, scale: float, alpha: float, power: int, vector: Floats, out: Floats
) -> None:
    """outᵢ = Σⱼ Dᵢⱼ^power·vectorⱼ on sorted x, for α of 1 or 2.

    Carries m_k = Σ vector·dᵏ over the points behind. Each step shifts them by the binomial theorem.
    """
    degree = int(alpha) * power
    factor = 0.5**power
    inverse = 1.0 / scale
    out[: x.size] = 0.0
    for first, last, step in ((0, x.size - 1, 1), (x.size - 1, 0, -1)):
        m0 = m1 = m2 = m3 = m4 = m5 = m6 = 0.0
        for i in range(first, last, step):
            here = np.uint64(i)
            there = np.uint64(i + step)
            g = abs(x[there] - x[here]) * inverse
            m0 += vector[here]
            if degree > 3:
                m6 += g * (
                    6 * m5 + g * (15 * m4 + g * (20 * m3 + g * (15 * m2 + g * (6 * m1 + g * m0))))
                )
                m5 += g * (5 * m4 + g * (10 * m3 + g * (10 * m2 + g * (5 * m1 + g * m0))))
                m4 += g * (4 * m3 + g * (6 * m2 + g * (4 * m1 + g * m0)))
            m3 += g * (3 * m2 + g * (3 * m1 + g * m0))
            m2 += g * (2 * m1 + g * m0)
            m1 += g * m0
            low = m1 if degree == 1 else m2 if degree == 2 else m3
            out[there] += factor * (m4 if degree == 4 else m6 if degree == 6 else low)


@helper
def apply_laplacian(x: Floats, scale: float, power: int, vector: Floats, out: Floats) -> None:
    """As `apply_distance`, with m_k = Σ vector·Dᵏ. Across a gap, D becomes g + (1 − g)·D."""
    out[: x.size] = 0.0
    for first, last, step in ((0, x.size - 1, 1), (x.size - 1, 0, -1)):
        m0 = m1 = m2 = m3 = 0.0
        for i in range(first, last, step):
            g = one_minus_exp_neg(abs(x[i + step] - x[i]) / scale)
            k = 1.0 - g
            m0 += vector[i]
            m3 = k * k * (k * m3 + 3 * g * m2) + g * g * (3 * k * m1 + g * m0)
            m2 = k * (k * m2 + 2 * g * m1) + g * g * m0
            m1 = k * m1 + g * m0
            out[i + step] += m1 if power == 1 else m2 if power == 2 else m3


@helper
def distance_cubed_trace(x: Floats, tally: Floats, n: float, scale: float) -> float:
    """tr K̃³ for the distance kernel.

    K̃ has the eigenvalues of C_ab = √(g_a·g_b)·left_a·right_b/n (a ≤ b) over the gaps g, where left
    and right count the samples on each side. So the sum over triples factors into running sums.
    """
    left = first = second = total = 0.0
    for a in range(x.size - 1):
        left += tally[a]
        gap = (x[a + 1] - x[a]) / (scale * n)
        p = gap * left * left
        q = gap * left * (n - left)
        s = gap * (n - left) ** 2
        total += s * (second + q * (3.0 * first + p))
        second += q * (6.0 * first + 3.0 * p)
        first += p
    return total
