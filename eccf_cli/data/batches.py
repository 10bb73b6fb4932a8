"""Features in the two forms that scoring needs: as they were read, and as the engine takes them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.engine.basics.batch import Batch, from_dense


@dataclass(frozen=True)
class FeatureBatch:
    """Features of one type that vary, and their `rows` in the block that is being screened."""

    rows: Ints
    block: Block
    batch: Batch

    @property
    def is_categorical(self) -> bool:
        return bool(self.block.categorical[0])

    @property
    def width(self) -> int:
        return self.block.values.shape[1]

    @property
    def is_complete(self) -> Bools:
        return self.batch.n == self.width

    @property
    def extremes(self) -> Floats:
        """3 × features: the lowest value, the second lowest and the highest."""
        start = self.batch.start
        count = self.batch.n_atoms
        return self.batch.atom[[start, start + (count > 1), start + count - 1]]

    def allele_frequencies(self, means: Floats) -> Floats:
        """Return half of each mean, or NaN for features that are neither genotypes nor dosages."""
        lowest, _, highest = self.extremes
        has_alleles = not {"alt", "allele_1"}.isdisjoint(self.block.annotation)
        is_genotype = (self.block.categorical | has_alleles) & (lowest >= 0) & (highest <= 2)
        return np.where(is_genotype, means / 2, np.nan)

    def with_values(self, values: Floats) -> FeatureBatch:
        return FeatureBatch(self.rows, replace(self.block, values=values), from_dense(values))

    def mapped(self, rising: Callable[[Floats], Floats]) -> FeatureBatch:
        """Apply a rising function to the values. Sparse features stay sparse."""
        if not self.is_complete.all():
            return self.with_values(rising(self.block.dense()))
        batch = self.batch._replace(value=rising(self.batch.value), atom=rising(self.batch.atom))
        return replace(self, batch=batch)

    def take(self, chosen: Bools) -> FeatureBatch:
        if chosen.all():
            return self
        return FeatureBatch(self.rows[chosen], self.block.take(chosen), self.batch.take(chosen))

    def split(self, cells: int) -> Iterator[FeatureBatch]:
        """Give pieces of about this many values, for steps that make features dense."""
        step = max(1, cells // self.width)
        for first in range(0, self.rows.size, step):
            yield self.take(np.arange(self.rows.size) // step == first // step)

    def by_missing_pattern(self) -> Iterator[tuple[FeatureBatch, Ints]]:
        """Give the features that lack the same samples, on the samples that they have."""
        values = self.block.dense()
        present = ~np.isnan(values)
        patterns: dict[bytes, list[int]] = {}
        for row, packed in enumerate(np.packbits(present, axis=1)):
            patterns.setdefault(packed.tobytes(), []).append(row)
        for members in patterns.values():
            samples = np.flatnonzero(present[members[0]])
            shared = values[members][:, samples]
            block = self.block.with_rows(members, shared)
            yield FeatureBatch(self.rows[members], block, from_dense(shared)), samples
