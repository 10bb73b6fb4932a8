"""The distinct permutations of a response: counting them, listing them and drawing from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints

MOST_ENUMERATED = 20_000
_MOST_ENUMERATED_CELLS = 10**8


def log_multinomial(sizes: Floats) -> Floats:
    """Return the log of the multinomial coefficient, for group sizes along the last axis."""
    # A running sum adds in one order, however many empty groups pad the row.
    within_groups = np.cumsum(special.gammaln(sizes + 1), axis=-1)[..., -1]
    return special.gammaln(sizes.sum(axis=-1) + 1) - within_groups


def has_few_arrangements(sizes: Floats) -> Bools:
    """Tell whether groups of these sizes (last axis) have few enough permutations to list."""
    return log_multinomial(sizes) <= np.log(MOST_ENUMERATED + 0.5)


def log_arrangement_count(labels: Ints, strata: Ints) -> float:
    """Return the log of the number of distinct permutations of labels within strata."""
    cells = strata * (labels.max() + 1) + labels
    cell_sizes = np.unique(cells, return_counts=True)[1]
    all_orders = special.gammaln(np.bincount(strata) + 1).sum()
    return float(all_orders - special.gammaln(cell_sizes + 1).sum())


class Arrangements:
    """The distinct permutations of a response, within any strata.

    A permutation is written as an *order*: sample i takes the response of sample `order[i]`.
    `labels` are equal for samples whose responses are equal. What is exchanged is single samples,
    or whole `units`. `exchangeable` holds one sample for each thing that is exchanged.
    """

    def __init__(self, labels: Ints, strata: Ints | None, units: Ints | None) -> None:
        self.n = labels.size
        self._units = units
        self.exchangeable = np.arange(self.n)
        if units is not None:
            self.exchangeable = np.unique(units, return_index=True)[1]
        self._labels = labels[self.exchangeable]
        self._strata = np.zeros_like(self._labels) if strata is None else strata[self.exchangeable]
        self.log_count = log_arrangement_count(self._labels, self._strata)

    @property
    def count(self) -> float:
        """The number of distinct permutations. It is exact while it is small."""
        return math.inf if self.log_count > 700 else round(math.exp(self.log_count))

    @property
    def is_enumerable(self) -> bool:
        """Whether they are few enough to list for an exact test."""
        cells = self.count * self.exchangeable.size
        return self.count <= MOST_ENUMERATED and cells <= _MOST_ENUMERATED_CELLS

    def of_units(self) -> Arrangements:
        """Return the same permutations, as orders of the units and not of their samples."""
        return Arrangements(self._labels, self._strata, None)

    def _for_samples(self, orders: Ints) -> Ints:
        """Turn orders of the exchangeable units into orders of all the samples."""
        return orders if self._units is None else self.exchangeable[orders][:, self._units]

    def random(self, count: int, seed: int, sizes: Iterator[int]) -> Iterator[Ints]:
        """Draw random orders, in batches of these sizes. The sequence depends on the seed alone."""
        generator = np.random.default_rng(seed)
        by_stratum = np.argsort(self._strata, kind="stable")
        strata = np.split(by_stratum, np.flatnonzero(np.diff(self._strata[by_stratum])) + 1)
        streams = generator.spawn(len(strata) if 20 * len(strata) < by_stratum.size else 0)
        while count > 0:
            shape = (min(count, next(sizes)), self.exchangeable.size)
            count -= shape[0]
            if not self._strata.any():
                orders = generator.permuted(np.broadcast_to(by_stratum, shape), axis=1)
            elif shape[1] > max(400, 20 * len(strata)):  # A few large strata are shuffled in turn.
                orders = np.empty(shape, np.int64)
                for members, stream in zip(strata, streams, strict=True):
                    copies = np.broadcast_to(members, (shape[0], members.size))
                    orders[:, members] = stream.permuted(copies, axis=1)
            else:  # Many small strata are shuffled by one sort.
                orders = np.empty(shape, np.int64)
                orders[:, by_stratum] = np.argsort(self._strata + generator.random(shape), axis=1)
            yield self._for_samples(orders)

    def every(self, batch_size: int) -> Iterator[Ints]:
        """List one order for each distinct permutation, the observed one among them."""
        tables = []
        for stratum in np.unique(self._strata):
            members = np.flatnonzero(self._strata == stratum)
            members = members[np.argsort(self._labels[members], kind="stable")]
            sizes = np.unique(self._labels[members], return_counts=True)[1]
            if sizes.size > 1:
                tables.append((members, _multiset_permutations(tuple(sizes.tolist()))))
        for first in range(0, int(self.count), batch_size):
            index = np.arange(first, min(first + batch_size, int(self.count)))
            orders = np.tile(np.arange(self.exchangeable.size), (index.size, 1))
            for members, table in tables:
                index, row = np.divmod(index, len(table))
                orders[:, members] = members[table[row]]
            yield self._for_samples(orders)


@lru_cache(maxsize=64)
def _multiset_permutations(sizes: Sequence[int]) -> Ints:
    """List the distinct permutations of items 0, 1, …, which form groups of these sizes.

    Items of one group are interchangeable, so they stay in rising order.
    """
    n = sum(sizes)
    first = sizes[0]
    if len(sizes) == 1:
        return np.arange(n, dtype=np.int32)[None]
    few = min(first, n - first)
    chosen = np.zeros((math.comb(n, few), n), bool)
    np.put_along_axis(chosen, np.array(list(itertools.combinations(range(n), few))), True, axis=1)
    # For each choice, these are the places of the first group and then those of the rest.
    places = np.argsort(~chosen if few == first else chosen, axis=1, kind="stable")
    slots = np.argsort(places, axis=1)
    rest = _multiset_permutations(sizes[1:]) + first
    items = np.hstack([np.broadcast_to(np.arange(first, dtype=np.int32), (len(rest), first)), rest])
    return items[:, slots].reshape(-1, n)
