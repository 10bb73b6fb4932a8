"""Genotypes from VCF and BCF, as the number of alleles that are not the reference."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Block, Part, Plan, Source, texts
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import Matrix, Request

_PADDING = -2  # where a sample has fewer alleles than the record's largest ploidy


def open_matrix(file: File, request: Request) -> Matrix:
    if file.compression not in (None, "gz"):
        file = file.decompressed()
    count = None if file.start(3) == b"BCF" else _count_records(file)
    return Matrix(_Variants(file, count), "VCF", False)


def _count_records(file: File) -> int:
    """htslib passes over some damage in silence, so see that every line is whole."""
    count, tabs = 0, None
    with file.open() as stream:
        for number, line in enumerate(stream, 1):
            if line.startswith(b"#CHROM"):
                tabs = line.rstrip().count(b"\t")
            elif not line.startswith(b"##") and line.strip():
                if line.rstrip().count(b"\t") != tabs or b"\0" in line:
                    raise file.damaged(f"line {number} does not have the header's fields")
                count += 1
    if not count:
        raise DataError(f"{file.name} has a header and no variants.")
    return count


class _Variants(Source):
    def __init__(self, file: File, count: int | None) -> None:
        self.file, self.n_features = file, count
        self.samples = list(self._open().samples)
        if not self.samples:
            raise DataError(f"{file.name} lists sites only: it has no samples' genotypes.")

    def _open(self) -> Any:
        cyvcf2 = import_extra("cyvcf2", "formats", "Reading VCF")
        with suppress(AttributeError):  # older releases cannot silence htslib
            cyvcf2.cyvcf2.set_htslib_log_level(0)
        with library_errors(self.file):
            return cyvcf2.VCF(str(self.file.path))

    def parts(self, plan: Plan) -> Iterator[Part]:
        k, count = plan.shard
        records = islice(enumerate(self._open()), k - 1, None, count)
        size = max(1, plan.cells // len(self.samples))
        while True:
            with library_errors(self.file):
                rows = [
                    (position, *self._row(record)) for position, record in islice(records, size)
                ]
            if not rows:
                return
            positions, values, names, *about = zip(*rows, strict=True)
            annotation = dict(
                zip(("chromosome", "position", "ref", "alt"), map(texts, about), strict=True)
            )
            block = Block(
                texts(names),
                np.array(positions),
                np.array(values),
                np.ones(len(rows), bool),
                annotation=annotation,
            )
            yield Part.holding(block, len(rows) * count / (self.n_features or np.inf))

    def _row(self, record: Any) -> tuple[Floats, str, str, str, str, str]:
        values = np.full(len(self.samples), np.nan)
        if "GT" in record.FORMAT:
            alleles = record.genotype.array()[:, :-1]
            known = ((alleles >= 0) | (alleles == _PADDING)).all(axis=1) & (alleles[:, 0] >= 0)
            values[known] = (alleles[known] > 0).sum(axis=1)
        name = record.ID or f"{record.CHROM}:{record.POS}"
        return values, name, record.CHROM, str(record.POS), record.REF, ",".join(record.ALT)
