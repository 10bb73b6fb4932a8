"""The features as a method sees them, and passes over them on threads or a cluster."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from eccf_cli.arrays import Bools, Ints
from eccf_cli.data import checks, depth_checks, offsets
from eccf_cli.data.blocks import Block, Part, Plan, Source, concatenate, texts
from eccf_cli.data.depth import DepthDesign
from eccf_cli.data.nesting import warn_if_mixed
from eccf_cli.data.offsets import Offsets
from eccf_cli.data.profile import Profile
from eccf_cli.data.selection import Names, alias_columns, is_type
from eccf_cli.data.values import Stated, Values, decide, may_have_thousands_points
from eccf_cli.data.view import Seen, View
from eccf_cli.errors import DataError, counted, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.runtime.chunks import BLOCK_CELLS
from eccf_cli.runtime.cluster import mapper
from eccf_cli.runtime.resources import Resources

Y = TypeVar("Y")

_MOST_HELD_BYTES = 1 << 27


@dataclass(frozen=True)
class _Job(Generic[Y]):
    view: View
    function: Callable[[Block], Y]
    levels: Ints | None  # Each sample's, if `Offsets` are to be counted.

    def __call__(self, part: Part) -> tuple[float, Seen, list[Y]]:
        seen = Seen()
        results = []
        for block in filter(len, (self.view.apply(block, seen) for block in part.load())):
            if self.levels is not None and not (block.is_sparse or block.categorical.all()):
                seen.add_offsets(Offsets.of(block, self.levels))
            results.append(self.function(block))
        return part.fraction, seen, results


@dataclass(eq=False)
class Features:
    source: Source
    view: View
    n_samples: int
    resources: Resources
    journal: Journal
    columns: tuple[str, ...] = ()  # of the sample table, which the type options may name too
    layout: DepthDesign = field(
        default_factory=DepthDesign
    )  # for the check that depth does not follow it
    stated: Stated = field(default_factory=Stated)
    values: Values | None = None  # what they are, for a method that has had that settled

    def map(
        self,
        function: Callable[[Block], Y],
        label: str,
        *,
        shard: tuple[int, int] = (1, 1),
        reserved: float = 0,
        cells: int = BLOCK_CELLS,
        local: bool = False,
        reports: bool = True,
        takes_calls: bool = False,
    ) -> Generator[Y]:
        """Give the function's result on each block, in the file's order.

        `reserved` is the memory that the caller needs, and `cells` caps a block's size. Blocks do
        not depend on the threads, so neither does the rounding of a sum over them.
        """
        resources = replace(self.resources, scheduler=None) if local else self.resources
        allowed = resources.block_cells(
            len(self.source.samples), reserved + self.source.resident_bytes, cells
        )
        parts = self.source.parts(Plan(allowed, shard, takes_calls and self.view.keeps_values))
        if resources.scheduler is None or self.source.is_local:
            parts = _dealt(parts, every=resources.scheduler is not None)
        job = _Job(self.view, function, self._levels_for_offsets() if reports else None)
        seen = Seen()
        with (
            mapper(resources, self.journal.warn) as run,
            self.journal.progress(label, 1) as advance,
        ):
            for fraction, noticed, results in run(job, parts):
                seen.absorb(noticed)
                advance(fraction)
                yield from results
        for note in seen.notes:
            self.journal.note(note)
        for warning in seen.warnings:
            self.journal.warn(warning)
        if reports:
            self._report(seen, shard)

    def collect(
        self, only: Callable[[Block], Bools] | None = None, keeps_rare: bool = False
    ) -> Block:
        """Return the features in one block, or those that a mask picks from each block."""
        chosen = replace(self, view=replace(self.view, only=only))

        def blocks() -> Iterator[Block]:
            size = 0
            for block in chosen.map(_itself, "Reading", local=True, reports=only is None):
                block = block if block.rare is None or keeps_rare else block.take(~block.rare)
                size += (block.values.data if block.is_sparse else block.values).nbytes
                if size > _MOST_HELD_BYTES:
                    remedy = "Choose fewer with -x, for example the best of a screen."
                    self.resources.require(2 * size, "Holding these features at once", remedy)
                yield block

        return concatenate(blocks(), self.n_samples)

    def at(self, positions: Ints) -> Block:
        """Return the features at these positions, in this order."""
        block = self.collect(lambda block: np.isin(block.positions, positions))
        return block.take(np.searchsorted(block.positions, positions))

    def named(self, names: Sequence[str], other_names: Sequence[str] = ()) -> Block:
        """Return one feature for each name: the one with that id, or else with that symbol."""
        wanted = Names(tuple(names))
        folded = {name.casefold() for name in names}

        def is_wanted(block: Block) -> Bools:
            return wanted.in_block(block) | [name.casefold() in folded for name in block.names]

        block = self.collect(is_wanted)
        rows = []
        for name in names:
            matches = np.flatnonzero(block.names == name)
            if not matches.size and not re.search(r"[*?]", name):
                matches = np.flatnonzero(Names((name,)).in_block(block))
            if not matches.size:
                matches = np.flatnonzero(
                    [known.casefold() == name.casefold() for known in block.names]
                )
            if not matches.size:
                hint = suggestion(name, [*other_names, *self.known_names()])
                raise DataError(f"There is no column or feature named {name!r}. {hint}")
            if matches.size > 1:
                raise DataError(
                    f"{name!r} names {matches.size} features ({examples(block.names[matches])}), "
                    "and "
                    "one is needed. Give an id that occurs once."
                )
            rows.append(matches[0])
        return block.take(np.array(rows, int))

    def known_names(self) -> Iterator[str]:
        for block in self.source.blocks():
            for column in (block.names, *alias_columns(block)):
                yield from filter(None, column)

    def unselected(self) -> Features:
        """Return all the features, whatever -x, --exclude and --min-detected say."""
        view = replace(self.view, include=Names(), exclude=Names(), min_detected=0)
        return replace(self, view=view)

    def _report(self, seen: Seen, shard: tuple[int, int]) -> None:
        is_whole = shard[1] == 1
        names = np.concatenate([np.empty(0, object), *seen.names])
        if is_whole:
            self._check_type(seen.types)
            self._check_patterns(seen.patterns)
            if not names.size:
                raise DataError("No feature is left to analyse. Check -x and --exclude.")
        else:  # only the merge of all shards can tell whether a name matches nothing
            view = self.view
            patterns = view.include.patterns + view.exclude.patterns
            self.journal.record(unmatched=sorted(set(patterns) - seen.patterns))
        if seen.infinite:
            cause = " (the log of zero; try log1p)" if self.view.transform.name == "log" else ""
            self.journal.warn(
                f"{counted(seen.infinite, 'infinite value')}{cause} treated as missing."
            )
        if is_whole:
            checks.warn_about_names(names, self.journal)
        square = names.size == len(self.source.samples) and set(names) == set(self.source.samples)
        if square and self.source.samples != list(map(str, range(names.size))):  # not a bare array
            self.journal.warn(
                "The rows and columns have the same names, as in a distance matrix. If it is "
                "one, use `eccf kanova --distances`."
            )
        elif shard[0] == 1:  # one shard speaks for all
            self._check_values(seen, names.size)
        if self.view.include:
            warn_if_mixed(names, self.journal)
        if is_whole and (table := self.view.annotation):
            matches = int((table.rows_of(names) >= 0).sum())
            message = f"{table.name} annotates {matches:,} of {counted(names.size, 'feature')}."
            if matches:
                self.journal.note(message)
            else:
                self.journal.warn(f"{message} It has {examples(table.ids)}, not {examples(names)}.")
        if seen.rare:
            self.journal.note(
                f"Set aside {counted(seen.rare, 'feature')} detected in fewer than "
                f"{counted(self.view.min_detected, 'sample')}."
            )

    def decide(self, profile: Profile) -> Values:
        """Return what the values are, if that is settled, or else decide it from a profile."""
        return self.values or decide(profile, self.stated, self.source)

    def _levels_for_offsets(self) -> Ints | None:
        """Return each sample's level, if nothing has normalised the samples."""
        is_raw = self.view.transform.name in ("none", "log", "log1p") and not self.view.include
        if not is_raw or self.layout.is_allowed_for or not self.layout.response:
            return None
        codes = self.layout.levels.codes
        return codes if 0 < codes.max() < offsets.MOST_LEVELS else None

    def _check_values(self, seen: Seen, count: int) -> None:
        """Warn, once at most, if the samples' depths or levels go with the response."""
        transform = self.view.transform
        profile = seen.profile
        journal = self.journal
        values = self.values
        if profile is not None and profile.features == count:
            values = self.decide(profile)
            if transform.floor is None:
                checks.before_logging(transform.name, profile, values, journal)
            if values.doubt and may_have_thousands_points(profile):
                journal.warn(values.doubt)
        before = len(journal.warnings)
        if values is not None and values.are_counts:
            if profile is not None and depth_checks.has_depths(profile):
                depth_checks.of_raw_counts(profile, transform.name, self.layout, journal)
            return
        if isinstance(seen.detected, np.ndarray) and not self.view.include:
            depth_checks.of_detections(
                1.0 * seen.detected, count, self.layout, self.source, journal
            )
        if seen.offsets is not None and len(journal.warnings) == before:
            offsets.warn_of_offsets(seen.offsets, self.layout, journal)

    def _check_type(self, types: set[str]) -> None:
        wanted = self.view.feature_type
        known = sorted(types - {""})
        if wanted is not None and is_type(texts(known), wanted).sum() != 1:
            offer = f"It can be {examples(known, 8)}" if known else "The matrix records no types"
            raise DataError(f"--feature-type {wanted!r} does not name one type. {offer}.")

    def _check_patterns(self, used: set[str]) -> None:
        view = self.view
        unknown = [pattern for pattern in view.include.patterns if pattern not in used]
        # A long list, such as a gene panel, is expected to have members that the matrix lacks.
        if (
            unknown
            and len(view.include.patterns) > 20
            and len(unknown) < len(view.include.patterns)
        ):
            self.journal.warn(f"{len(unknown)} of the -x names match nothing: {examples(unknown)}.")
            unknown = []
        for names in (view.categorical, view.continuous):
            on_columns = {matches for column in self.columns for matches in names.matching(column)}
            unknown += [p for p in names.patterns if p not in used and p not in on_columns]
        if unknown:
            hint = suggestion(unknown[0], [*self.known_names(), *self.columns])
            if unknown[0] in self.columns:
                hint = "That is a column about the samples, which -y and --where take."
            raise DataError(f"No feature matches {examples(unknown)}. {hint}")
        idle = [pattern for pattern in view.exclude.patterns if pattern not in used]
        if idle:
            self.journal.warn(f"--exclude matches no feature: {examples(idle)}.")


def _itself(block: Block) -> Block:
    return block


def _dealt(parts: Iterator[Part], every: bool) -> Iterator[Part]:
    """Load the large parts here, or every part, and give a part for each of their blocks."""
    for part in parts:
        if not (part.large or every):
            yield part
            continue
        for block in part.load():
            yield Part.holding(block, 0.0)
        yield Part(tuple, part.fraction)
