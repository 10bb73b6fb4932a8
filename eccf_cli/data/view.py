"""What is done to each block on its way to a method, and what is noticed meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from eccf_cli.arrays import Ints, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.selection import Names
from eccf_cli.data.transforms import Profile, Transform
from eccf_cli.errors import DataError

_LARGEST_VALUE = 1e300


@dataclass
class Seen:
    """What a pass noticed on its way."""

    names: list[Texts] = field(default_factory=list)
    patterns: set[str] = field(default_factory=set)
    infinite: int = 0
    warnings: list[str] = field(default_factory=list)
    counts: list[Profile | None] = field(default_factory=list)

    def absorb(self, other: Seen) -> None:
        self.names += other.names
        self.patterns |= other.patterns
        self.infinite += other.infinite
        self.warnings += other.warnings
        profiles = self.counts + other.counts
        self.counts = [None if None in profiles else reduce(add, profiles)] if profiles else []


@dataclass(frozen=True, eq=False)
class View:
    """What is done to each block before a method has it. It is small enough to send to a worker."""

    samples: Ints | None = None  # which to keep, in order
    dropped: tuple[int, ...] = ()  # positions of features that serve as something else
    include: Names = field(default_factory=Names)
    exclude: Names = field(default_factory=Names)
    categorical: Names = field(default_factory=Names)
    continuous: Names = field(default_factory=Names)
    transform: Transform = field(default_factory=Transform)
    only: Callable[[Block], Any] | None = None  # a further mask, for passes that need few features

    def apply(self, block: Block, seen: Seen) -> Block:
        seen.warnings += block.warnings
        keep = ~self.exclude.in_block(block, seen.patterns)
        if self.include:
            keep &= self.include.in_block(block, seen.patterns)
        if self.dropped:
            keep &= ~np.isin(block.positions, self.dropped)
        block = self._retyped(block, seen)
        if self.only is not None:
            keep &= self.only(block)
        if not keep.all():
            block = block.take(keep)
        block = _finite(replace(block, values=self._chosen_samples(block), infinite=0))
        if self.transform.name != "none":
            block = _finite(self.transform.apply(block))
        elif len(block):
            seen.counts.append(_count_profile(block))
        seen.names.append(block.names)
        seen.infinite += block.infinite
        return block

    def _chosen_samples(self, block: Block) -> Any:
        if block.is_sparse:
            values = block.values if self.samples is None else block.values[:, self.samples]
            return values.astype(float)
        if self.samples is None:
            return np.ascontiguousarray(block.values, dtype=float)
        return block.values.take(self.samples, axis=1).astype(float, copy=False)

    def _retyped(self, block: Block, seen: Seen) -> Block:
        if not (self.categorical or self.continuous):
            return block
        continuous = self.continuous.in_block(block, seen.patterns)
        # A glob such as * is meant for the features that hold numbers.
        continuous &= ~block.is_text
        categorical = block.categorical | self.categorical.in_block(block, seen.patterns)
        return replace(block, categorical=categorical & ~continuous)


def _finite(block: Block) -> Block:
    """Make infinities missing."""
    stored = block.values.data if block.is_sparse else block.values
    if not stored.size:
        return block
    largest = max(np.fmax.reduce(stored, axis=None), -np.fmin.reduce(stored, axis=None))
    if not largest > _LARGEST_VALUE:
        return block
    values = block.values.copy()
    stored = values.data if block.is_sparse else values
    infinite = np.isinf(stored)
    stored[infinite] = np.nan
    if (np.abs(stored) > _LARGEST_VALUE).any():
        raise DataError(f"The matrix has values beyond ±{_LARGEST_VALUE:g}. Rescale it first.")
    return replace(block, values=values, infinite=block.infinite + int(infinite.sum()))


def _count_profile(block: Block) -> Profile | None:
    """The block's profile if it could be raw counts."""
    first = block.values.data[:2000] if block.is_sparse else block.values[:8, :250]
    if block.categorical.all() or (first > np.floor(first)).any() or (first < 0).any():
        return None
    return Profile.of(block)
