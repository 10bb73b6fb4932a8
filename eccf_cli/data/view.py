"""What is done to each block on its way to a method, and what is noticed meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eccf_cli.arrays import Bools, Ints, Texts
from eccf_cli.data.annotation import Annotation
from eccf_cli.data.blocks import Block
from eccf_cli.data.offsets import Offsets
from eccf_cli.data.profile import Profile, glance, share_whole
from eccf_cli.data.rescaling import Rescaling
from eccf_cli.data.selection import Names, is_type
from eccf_cli.data.thinning import Thinning
from eccf_cli.data.transforms import KEEP_ZEROS, LOG_BASES, NORMALISING, Transform
from eccf_cli.data.values import LEAST_WHOLE, MOST_STRAY
from eccf_cli.errors import DataError

_LARGEST_VALUE = 1e300


@dataclass
class Seen:
    """What a pass noticed on its way."""

    names: list[Texts] = field(default_factory=list)
    patterns: set[str] = field(default_factory=set)
    infinite: int = 0
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    profile: Profile | None = None  # before the transform, of blocks that a check could concern
    detected: Ints | int = 0  # features in each sample, where values look like normalised counts
    types: set[str] = field(default_factory=set)
    rare: int = 0
    offsets: Offsets | None = None

    def absorb(self, other: Seen) -> None:
        self.names += other.names
        self.patterns |= other.patterns
        self.infinite += other.infinite
        self.warnings += other.warnings
        self.notes += other.notes
        self.types |= other.types
        self.rare += other.rare
        self.detected = self.detected + other.detected
        self.add_profile(other.profile)
        self.add_offsets(other.offsets)

    def add_offsets(self, offsets: Offsets | None) -> None:
        if offsets is not None:
            self.offsets = offsets if self.offsets is None else self.offsets + offsets

    def add_profile(self, profile: Profile | None) -> None:
        if profile is not None:
            self.profile = profile if self.profile is None else self.profile + profile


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
    thinning: Thinning | None = None
    rescaling: Rescaling | None = None
    feature_type: str | None = None
    min_detected: int = 0  # samples
    annotation: Annotation | None = None
    # A further mask, for passes that need few features.
    only: Callable[[Block], Bools] | None = None

    def untransformed(self) -> View:
        """Return the view that leaves the values as the file has them."""
        return replace(self, transform=Transform(), thinning=None, rescaling=None)

    @property
    def keeps_values(self) -> bool:
        """Whether it only chooses features and samples."""
        changes = self.thinning, self.min_detected, self.continuous, self.transform.name != "none"
        return not any(changes)

    def apply(self, block: Block, seen: Seen) -> Block:
        seen.warnings += block.warnings
        seen.notes += block.notes
        if self.annotation is not None:
            block = self.annotation.join(block)
        keep = ~self.exclude.in_block(block, seen.patterns)
        if self.include:
            keep &= self.include.in_block(block, seen.patterns)
        if self.feature_type is not None:
            seen.types.update(block.feature_types)
            keep &= is_type(block.feature_types, self.feature_type)
        if self.dropped:
            keep &= ~np.isin(block.positions, self.dropped)
        block = self._retyped(block, seen)
        if self.only is not None:
            keep &= self.only(block)
        if not keep.all():
            block = block.take(keep)
        if calls := block.calls:
            seen.names.append(block.names)
            return (
                block
                if self.samples is None
                else block.with_calls(replace(calls, samples=self.samples))
            )
        block = _finite(replace(block, values=self._chosen_samples(block), infinite=0))
        if self.thinning is not None:
            block = self.thinning.apply(block)
        if self.min_detected:
            block = replace(block, rare=block.detection_counts() < self.min_detected)
            seen.rare += int(block.is_rare.sum())
        if self.only is None:
            self._look_at(block, seen)
        if self.transform.name not in KEEP_ZEROS:
            detected = block.detections()
            block = replace(block, detected=detected.toarray() if block.is_sparse else detected)
        if self.transform.name != "none":
            block = _finite(self.transform.apply(block))
        if self.rescaling is not None:
            block = self.rescaling.apply(block)
        seen.names.append(block.names)
        seen.infinite += block.infinite
        return block

    def _look_at(self, block: Block, seen: Seen) -> None:
        """Profile a block, for the checks of counts and of logarithms that get logged again."""
        if self.transform.name in NORMALISING or self.thinning or block.categorical.all():
            return
        some = glance(block.values.data if block.is_sparse else block.values)
        if share_whole(some) >= LEAST_WHOLE or self.transform.name in LOG_BASES:
            seen.add_profile(Profile.of(block))
        if (block.is_sparse or not some.all()) and (some < 0).sum() <= MOST_STRAY * some.size:
            seen.detected = seen.detected + block.features_detected()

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
