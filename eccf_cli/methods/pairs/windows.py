"""Places on a genome, and the pairs that lie within a distance of each other."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import Block

_CHROMOSOME = re.compile(
    r"#?(chr|chrom|chromosome(.name|/scaffold name)?|seqnames?|contig)", re.IGNORECASE
)
_POINT = re.compile(r"pos|position|bp|tss|transcription.start.site.*", re.IGNORECASE)
_START = re.compile(r"(gene.|chrom)?start(.position| \(bp\))?", re.IGNORECASE)
_END = re.compile(r"(gene.|chrom)?(end|stop)(.position| \(bp\))?", re.IGNORECASE)
_SAME_CHROMOSOME = {"23": "X", "24": "Y", "26": "MT", "M": "MT"}  # PLINK's numbers are for humans.


@dataclass(frozen=True, eq=False)
class Places:
    """This holds each feature's chromosome and its first and last base, or NaN if unknown."""

    chromosomes: Texts
    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, block: Block) -> Places | None:
        """Read them from the annotation, or return None if that lacks the columns."""

        def column(pattern: re.Pattern[str]) -> str | None:
            """Return the name of the first column that matches."""
            return next(filter(pattern.fullmatch, block.annotation), None)

        chromosome, point = column(_CHROMOSOME), column(_POINT)
        first = point or column(_START)
        if chromosome is None or first is None:
            return None
        last = point or column(_END) or first
        starts, ends = (
            1.0 * pd.to_numeric(block.annotation[x], errors="coerce") for x in (first, last)
        )
        if chromosome.startswith("#") and last != first:  # A BED file counts its starts from 0.
            starts = np.minimum(starts + 1, ends)
        codes, names = pd.factorize(block.annotation[chromosome])
        bare = (str(name).upper().removeprefix("CHR") for name in names)
        known = np.array([*(_SAME_CHROMOSOME.get(name, name) for name in bare), ""], object)
        starts = np.where(codes < 0, np.nan, starts)
        return cls(known[codes], starts, np.where(np.isnan(starts), np.nan, ends))

    @property
    def is_known(self) -> Bools:
        """Which features have a place."""
        return ~np.isnan(self.starts + self.ends)

    def near(self, features: Places, window: int) -> dict[int, Ints]:
        """Return, for each of these places that has any, the features within the window of it."""
        found = {}
        for chromosome in set(features.chromosomes[features.is_known]):
            rows = np.flatnonzero((features.chromosomes == chromosome) & features.is_known)
            starts, ends = features.starts[rows] - window, features.ends[rows] + window
            is_close = (self.starts <= ends.max()) & (self.ends >= starts.min())
            for own in np.flatnonzero(is_close & (self.chromosomes == chromosome)).tolist():
                if (close := rows[(self.starts[own] <= ends) & (self.ends[own] >= starts)]).size:
                    found[own] = close
        return found

    def distances(self, own: Ints, features: Places, rows: Ints) -> Floats:
        """Return how far each feature lies after the end of its partner, or before its start."""
        after = np.maximum(features.starts[rows] - self.ends[own], 0)
        return after + np.minimum(features.ends[rows] - self.starts[own], 0)
