"""A batch of one-dimensional features, in the form that every engine takes.

Each feature has *atoms*, its distinct values in order with their counts, and one of them is the
*anchor*: the commonest value if it covers a quarter of the samples, otherwise the median. The
*entries* are the samples whose value is neither the anchor nor missing. Engines visit entries
only, so a sparse feature costs its non-zeros.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Rows
from eccf_cli.engine.compiled import compiled, floats, helper, ints

_FEWEST_TO_MERGE = 200
_FEWEST_TO_INDEX = 200


class Batch(NamedTuple):
    """Feature f owns a stretch of the last four arrays, beginning at `start[f]`."""

    start: Ints
    n: Ints  # samples that have a value
    n_entries: Ints
    n_atoms: Ints
    anchor: Ints  # which atom
    sample: Ints  # of each entry
    value: Floats  # of each entry
    atom: Floats
    tally: Floats  # samples at each atom

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def ranges(self) -> Floats:
        return self.atom[self.start + np.maximum(self.n_atoms - 1, 0)] - self.atom[self.start]

    @property
    def anchors(self) -> Floats:
        return self.atom[self.start + self.anchor]

    @property
    def has_common_value(self) -> Bools:
        """Whether a quarter of the samples share one value, or there are four at most."""
        return (4 * self.n_entries <= 3 * self.n) | (self.n_atoms <= 4)

    def take(self, rows: Rows) -> Batch:
        """Some of the features, sharing this batch's storage."""
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[:5]})


def from_dense(values: Floats) -> Batch:
    """From features × samples, with NaN for missing."""
    values = floats(values)
    p, n = values.shape
    atom = np.sort(values, axis=1).reshape(-1)
    counts = (np.zeros(p, np.int64) for _ in range(4))
    storage = np.zeros(p * n, np.int64), np.empty(p * n), atom, np.empty(p * n)
    batch = Batch(np.arange(p) * n, *counts, *storage)  # type: ignore[call-arg, arg-type]
    _fill_dense(batch, values)
    return batch


def from_sparse(matrix: Any, sizes: Ints | None = None) -> Batch:
    """From a CSR matrix that stores no zero or NaN, and whose rows each have a zero.

    `sizes` says how many samples each row has, if some of its empty places are none.
    """
    p, n = matrix.shape
    pointers = ints(matrix.indptr)
    n_entries = np.diff(pointers)
    # One spare place after each feature's entries holds the zero among its atoms.
    value = np.insert(floats(matrix.data), pointers[1:], 0.0)
    sample = np.insert(ints(matrix.indices), pointers[1:], 0)
    start = pointers[:-1] + np.arange(p)
    atom = value.copy()
    for first, last in zip(start.tolist(), (start + n_entries + 1).tolist(), strict=True):
        atom[first:last].sort()
    batch = Batch(
        start,
        np.full(p, n) if sizes is None else ints(sizes),
        n_entries,
        np.zeros(p, np.int64),
        np.zeros(p, np.int64),
        sample,
        value,
        atom,
        np.empty(atom.size),
    )
    _fill_sparse(batch)
    return batch


@helper
def entries(batch: Batch, f: int) -> tuple[Ints, Floats]:
    first = batch.start[f]
    last = first + batch.n_entries[f]
    return batch.sample[first:last], batch.value[first:last]


@helper
def atoms(batch: Batch, f: int) -> tuple[Floats, Floats]:
    first = batch.start[f]
    last = first + batch.n_atoms[f]
    return batch.atom[first:last], batch.tally[first:last]


@helper
def longest(lengths: Ints) -> int:
    most = 0
    for length in lengths:
        most = max(most, length)
    return most


@helper
def _collapse(ordered: Floats, tally: Floats) -> int:
    """Reduce sorted values to the distinct ones in place, count them, and return how many."""
    ties = 0
    for i in range(ordered.size - 1):
        ties += ordered[1:][i] == ordered[i]
    for i in range(ordered.size):
        tally[i] = 1.0
    if ties == 0:
        return ordered.size
    last = 0
    for i in range(1, ordered.size):
        if ordered[i] == ordered[last]:
            tally[last] += 1.0
        else:
            last += 1
            ordered[last] = ordered[i]
    return last + 1


@helper
def _choose_anchor(tally: Floats, n: int) -> int:
    if tally.size == n:
        return n // 2
    mode = median = 0
    seen = 0.0
    for a in range(tally.size):
        if tally[a] > tally[mode]:
            mode = a
        if 2 * seen <= n:
            median = a
        seen += tally[a]
    return mode if 4 * tally[mode] >= n else median


@compiled
def _fill_dense(batch: Batch, values: Floats) -> None:
    """Complete a batch whose `atom` holds each row of features × samples `values`, sorted."""
    for f in range(values.shape[0]):
        first = batch.start[f]
        n = values.shape[1]
        while n > 0 and np.isnan(batch.atom[first + n - 1]):
            n -= 1
        if n == 0:
            continue
        batch.n[f] = n
        batch.n_atoms[f] = _collapse(batch.atom[first : first + n], batch.tally[first:])
        atom, tally = atoms(batch, f)
        batch.anchor[f] = _choose_anchor(tally, n)
        anchor = atom[batch.anchor[f]]
        row = values[f]
        sample = batch.sample[first:]
        value = batch.value[first:]
        m = np.uint64(0)
        for i in range(row.size):
            sample[m] = i
            value[m] = row[i]
            m += np.uint64((row[i] < anchor) | (row[i] > anchor))
        batch.n_entries[f] = m


@compiled
def _fill_sparse(batch: Batch) -> None:
    """Complete a batch whose `atom` holds each feature's entries and one zero, sorted."""
    for f in range(batch.start.size):
        first = batch.start[f]
        m = batch.n_entries[f]
        batch.n_atoms[f] = _collapse(batch.atom[first : first + m + 1], batch.tally[first:])
        atom, tally = atoms(batch, f)
        for a in range(atom.size):
            batch.anchor[f] += atom[a] < 0.0
        tally[batch.anchor[f]] = batch.n[f] - m


@compiled
def locate(batch: Batch) -> Ints:
    """The atom of each entry, laid out like `batch.value`."""
    places = np.zeros(batch.value.size, np.int64)
    firsts = np.empty(longest(batch.n_atoms) + 2, np.int64)
    for f in range(batch.start.size):
        value = entries(batch, f)[1]
        atom = atoms(batch, f)[0]
        place = places[batch.start[f] :]
        place[: value.size] = 0  # Rows may share their storage, as repeats of one feature do.
        width = atom.size
        if atom.size > _FEWEST_TO_INDEX and atom[-1] - atom[0] > 1e-290:
            # Start from the first atom in a value's own slice of the range.
            firsts[: atom.size + 2] = 0
            origin = atom[0]
            rate = atom.size / (atom[-1] - atom[0])
            for a in range(atom.size):
                firsts[np.uint64((atom[a] - origin) * rate) + np.uint64(1)] += 1
            width = longest(firsts[: atom.size + 2])
            for a in range(atom.size):
                firsts[a + 1] += firsts[a]
            for i in range(value.size):
                place[i] = min(firsts[np.uint64((value[i] - origin) * rate)], atom.size - width)
        # All entries bisect in step: no branch depends on the data, and no load waits for another.
        while width > 1:
            half = width // 2
            for i in range(value.size):
                place[i] += half * (atom[np.uint64(place[i] + half)] <= value[i])
            width -= half
    return places


def ranked(batch: Batch, places: Ints) -> Batch:
    """The batch with each value replaced by its mid-rank."""
    result = batch._replace(value=np.zeros(batch.value.size), atom=np.zeros(batch.atom.size))
    _fill_ranks(result, places)
    return result


@compiled
def _fill_ranks(batch: Batch, places: Ints) -> None:
    """Write mid-ranks into `atom` and `value`. `places` is as `locate` gives it."""
    for f in range(batch.start.size):
        atom, tally = atoms(batch, f)
        below = 0.0
        for a in range(atom.size):
            atom[a] = below + 0.5 * (tally[a] + 1.0)
            below += tally[a]
        value = entries(batch, f)[1]
        place = places[batch.start[f] :]
        for i in range(value.size):
            value[i] = atom[np.uint64(place[i])]


def merged(batch: Batch, widths: Floats) -> Batch:
    """Atoms within `widths` of each other become one at their mean, where that halves them.

    The result has atoms only: its entries no longer match them.
    """
    result = batch._replace(
        n_atoms=batch.n_atoms.copy(),
        anchor=batch.anchor.copy(),
        atom=batch.atom.copy(),
        tally=batch.tally.copy(),
    )
    _merge(result, widths)
    return result


@compiled
def _merge(batch: Batch, widths: Floats) -> None:
    """Merge atoms in place. There is a width for each feature."""
    for f in range(widths.size):
        atom, tally = atoms(batch, f)
        runs = 1
        first = atom[0]
        width = widths[f]
        anchor = batch.anchor[f]
        for a in range(atom.size):
            if atom[a] - first > width:
                runs = runs + 1
                first = atom[a]
        if 2 * runs > atom.size or atom.size < _FEWEST_TO_MERGE:
            continue
        batch.n_atoms[f] = runs
        a = 0
        for run in range(runs):
            first = atom[a]
            count = 0.0
            moment = 0.0
            if a <= anchor:
                batch.anchor[f] = run
            while a < atom.size and atom[a] - first <= width:
                count = count + tally[a]
                moment = moment + tally[a] * (atom[a] - first)
                a = a + 1
            atom[run] = first + moment / count
            tally[run] = count


@compiled
def project(batch: Batch, columns: Floats) -> Floats:
    """Features × columns of (x − anchor)ᵀ·column, where `columns` is columns × samples."""
    out = np.zeros((batch.start.size, columns.shape[0]))
    for f in range(batch.start.size):
        sample, value = entries(batch, f)
        anchor = batch.atom[batch.start[f] + batch.anchor[f]]
        for c in range(columns.shape[0]):
            total = 0.0
            column = columns[c]
            for i in range(value.size):
                total += (value[i] - anchor) * column[np.uint64(sample[i])]
            out[f, c] = total
    return out


@compiled
def level_means(batch: Batch, codes: Ints, sizes: Floats) -> Floats:
    """Features × levels of the mean of x − anchor, or NaN. Arguments are as in `Groups`."""
    out = np.zeros((batch.start.size, sizes.shape[1]))
    for f in range(out.shape[0]):
        sample, value = entries(batch, f)
        anchor = batch.atom[batch.start[f] + batch.anchor[f]]
        code = codes[f % codes.shape[0]]
        for i in range(value.size):
            out[f, np.uint64(code[np.uint64(sample[i])])] += value[i] - anchor
        for level in range(out.shape[1]):
            out[f, level] /= sizes[f % sizes.shape[0], level]
    return out


@compiled
def densify(batch: Batch, n: int) -> Floats:
    """Features × samples again, for a batch with no missing value."""
    out = np.empty((batch.start.size, n))
    for f in range(batch.start.size):
        out[f] = batch.atom[batch.start[f] + batch.anchor[f]]
        sample, value = entries(batch, f)
        for i in range(value.size):
            out[f, sample[i]] = value[i]
    return out


@compiled
def deviations(batch: Batch) -> Floats:
    """Each feature's standard deviation, with n − 1."""
    out = np.empty(batch.start.size)
    for f in range(out.size):
        atom, tally = atoms(batch, f)
        span = atom[-1] - atom[0]
        origin = atom[batch.anchor[f]]
        mean = squares = 0.0
        for a in range(atom.size):
            mean += tally[a] * (atom[a] - origin) / span
        mean /= batch.n[f]
        for a in range(atom.size):
            squares += tally[a] * ((atom[a] - origin) / span - mean) ** 2
        out[f] = span * np.sqrt(squares / (batch.n[f] - 1))
    return out


@helper
def group_by_level(sample: Ints, value: Floats, codes: Ints, bounds: Ints, out: Floats) -> None:
    """Copy entries to `out` so that level l fills `out[bounds[l] : bounds[l + 1]]`.

    `bounds` has two more places than there are levels.
    """
    for level in range(bounds.size):
        bounds[level] = 0
    for i in range(sample.size):
        bounds[np.uint64(codes[np.uint64(sample[i])] + 2)] += 1
    for level in range(2, bounds.size):
        bounds[level] += bounds[level - 1]
    for i in range(sample.size):
        slot = np.uint64(codes[np.uint64(sample[i])] + 1)
        out[np.uint64(bounds[slot])] = value[i]
        bounds[slot] += 1
