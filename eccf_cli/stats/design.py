"""The study design: what is adjusted for, and which samples may trade responses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints, Rows
from eccf_cli.data.variables import Variable, centred_ranks, coordinates, indicators
from eccf_cli.engine.compiled import floats

MOST_ENUMERATED = 20_000
_MOST_ENUMERATED_CELLS = 10**8


@dataclass(frozen=True, eq=False)
class Design:
    covariates: tuple[Variable, ...] = ()
    strata: Variable | None = None
    units: Variable | None = None
    replicates: Variable | None = None
    linear_covariates: bool = False

    def take(self, rows: Rows) -> Design:
        return Design(
            tuple(covariate.take(rows) for covariate in self.covariates),
            self.strata and self.strata.take(rows),
            self.units and self.units.take(rows),
            self.replicates and self.replicates.take(rows),
            self.linear_covariates,
        )

    @property
    def is_restricted(self) -> bool:
        return self.strata is not None or self.units is not None

    @property
    def is_plain(self) -> bool:
        return not (self.covariates or self.is_restricted or self.replicates)

    def arrangements(self, labels: Ints) -> Arrangements:
        strata, units = (None if v is None else v.codes for v in (self.strata, self.units))
        return Arrangements(labels, strata, units)

    @cached_property
    def basis(self) -> Floats | None:
        """Centred, orthonormal columns that span the covariates, or None if they span nothing."""
        if not self.covariates:
            return None
        columns = [covariate_columns(each, self.linear_covariates) for each in self.covariates]
        basis = extend_basis(None, np.hstack(columns))
        return basis if basis.shape[1] else None

    @property
    def rank(self) -> int:
        """Of the covariates with the intercept: q."""
        return 1 if self.basis is None else 1 + self.basis.shape[1]


def covariate_columns(covariate: Variable, as_line: bool = False) -> Floats:
    """Indicators; or the values, with the square and the cube of their ranks."""
    if covariate.is_categorical:
        return indicators(covariate)
    if as_line:
        return coordinates(covariate, scale=True)
    line, powers = coordinates(covariate, scale=True), rank_powers(covariate.values)
    return np.hstack([line, powers[:, 0 if is_skewed(line[:, 0], powers[:, 0]) else 1 :]])


def is_skewed(values: Floats, ranks: Floats) -> Bools:
    """Whether a line in the values is a poor stand-in for one in the ranks, so both are needed.

    A depth or a concentration may act by its logarithm. Both are centred along their last axis.
    """
    return (values * ranks).sum(-1) ** 2 < 0.8 * (values**2).sum(-1) * (ranks**2).sum(-1)


def rank_powers(values: Floats) -> Floats:
    """A cubic in the ranks."""
    return (2 * centred_ranks(values) / values.size)[:, None] ** np.arange(1, 4)


def extend_basis(basis: Floats | None, columns: Floats) -> Floats:
    """Orthonormal columns for what `columns` add to the constant and to `basis`."""
    columns = columns - columns.mean(axis=0)
    norms = np.linalg.norm(columns, axis=0)
    columns = columns[:, norms > 0] / norms[norms > 0]
    for _ in range(2):  # the second pass removes the rounding of the first
        if basis is not None:
            columns = columns - basis @ (basis.T @ columns)
        columns = columns - columns.mean(axis=0)
    if not columns.size:
        return floats(columns)
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return floats(vectors[:, lengths > 1e-8])


def log_multinomial(sizes: Floats) -> Floats:
    """The logarithm of the number of ways to deal out labels with these counts (last axis)."""
    lost = np.cumsum(special.gammaln(sizes + 1), axis=-1)[..., -1]
    return special.gammaln(sizes.sum(axis=-1) + 1) - lost


class Arrangements:
    """The ways to deal the response out again. In an *order*, sample i takes `order[i]`'s.

    `labels` are equal for samples whose responses are. What moves is samples, or whole units.
    """

    def __init__(self, labels: Ints, strata: Ints | None, units: Ints | None) -> None:
        self.n = labels.size
        self._units = units
        self.movers = np.arange(self.n) if units is None else np.unique(units, return_index=True)[1]
        self._labels = labels[self.movers]
        self._strata = np.zeros_like(self._labels) if strata is None else strata[self.movers]
        cells = self._strata * (self._labels.max() + 1) + self._labels
        self.log_count = float(
            special.gammaln(np.bincount(self._strata) + 1).sum()
            - special.gammaln(np.unique(cells, return_counts=True)[1] + 1).sum()
        )

    @property
    def count(self) -> float:
        """Exact while it is small."""
        return math.inf if self.log_count > 700 else round(math.exp(self.log_count))

    @property
    def is_enumerable(self) -> bool:
        count = self.count
        return count <= MOST_ENUMERATED and count * self.movers.size <= _MOST_ENUMERATED_CELLS

    def of_units(self) -> Arrangements:
        """The same arrangements, as orders of the units and not of their samples."""
        return Arrangements(self._labels, self._strata, None)

    def _for_samples(self, moves: Ints) -> Ints:
        return moves if self._units is None else self.movers[moves][:, self._units]

    def random(self, count: int, seed: int, sizes: Iterator[int]) -> Iterator[Ints]:
        """Random orders, in batches of these sizes. The sequence depends on the seed alone."""
        generator = np.random.default_rng(seed)
        homes = np.argsort(self._strata, kind="stable")
        strata = np.split(homes, np.flatnonzero(np.diff(self._strata[homes])) + 1)
        generators = generator.spawn(len(strata) if 20 * len(strata) < homes.size else 0)
        while count > 0:
            shape = (min(count, next(sizes)), self.movers.size)
            count -= shape[0]
            if self._strata.any() and shape[1] > max(400, 20 * len(strata)):
                moves = np.empty(shape, np.int64)
                for members, stream in zip(strata, generators, strict=True):
                    dealt = np.broadcast_to(members, (shape[0], members.size))
                    moves[:, members] = stream.permuted(dealt, axis=1)
            elif self._strata.any():
                moves = np.empty(shape, np.int64)
                moves[:, homes] = np.argsort(self._strata + generator.random(shape), axis=1)
            else:
                moves = generator.permuted(np.broadcast_to(homes, shape), axis=1)
            yield self._for_samples(moves)

    def every(self, batch_size: int) -> Iterator[Ints]:
        """One order for each distinct arrangement, the observed one among them."""
        tables = []
        for stratum in np.unique(self._strata):
            members = np.flatnonzero(self._strata == stratum)
            members = members[np.argsort(self._labels[members], kind="stable")]
            sizes = np.unique(self._labels[members], return_counts=True)[1]
            if sizes.size > 1:
                tables.append((members, _deals(tuple(sizes.tolist()))))
        for first in range(0, int(self.count), batch_size):
            index = np.arange(first, min(first + batch_size, int(self.count)))
            moves = np.tile(np.arange(self.movers.size), (index.size, 1))
            for members, table in tables:
                index, row = np.divmod(index, len(table))
                moves[:, members] = members[table[row]]
            yield self._for_samples(moves)


@lru_cache(maxsize=64)
def _deals(sizes: Sequence[int]) -> Ints:
    """Every way to place items 0, 1, …, in runs of these sizes, keeping each run in order."""
    n, first = sum(sizes), sizes[0]
    if len(sizes) == 1:
        return np.arange(n, dtype=np.int32)[None]
    few = min(first, n - first)
    chosen = np.zeros((math.comb(n, few), n), bool)
    np.put_along_axis(chosen, np.array(list(itertools.combinations(range(n), few))), True, axis=1)
    # For each choice, the places of the first run and then those of the rest.
    places = np.argsort(~chosen if few == first else chosen, axis=1, kind="stable")
    slots = np.argsort(places, axis=1)
    rest = _deals(sizes[1:]) + first
    items = np.hstack([np.broadcast_to(np.arange(first, dtype=np.int32), (len(rest), first)), rest])
    return items[:, slots].reshape(-1, n)
