"""BGEN files, as the expected number of alleles other than the first."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Part, Plan, Source
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.variants import haploid_counts_twice, variant_block
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.sample_rows import numbered


def open_matrix(file: File, request: Request) -> Matrix:
    beside = Path(file.name).with_suffix(".sample")
    source = _Variants(file.decompressed())
    companions = []
    has_ids = source.has_ids or beside.is_file()
    if not source.has_ids and has_ids:
        companions.append(File.at(beside))
        source.samples = _sample_ids(companions[0], len(source.samples))
    elif not has_ids:
        source.samples = numbered(len(source.samples), file.name, request)
    request.journal.note("BGEN names no reference allele, so the values count the second allele.")
    return Matrix(source, "BGEN", False, has_ids=has_ids, companions=companions)


def _sample_ids(file: File, count: int) -> list[str]:
    """The individuals' ids, under a header and a row of types."""
    with library_errors(file), file.open() as stream:
        header, _, *rows = (line.decode().split() for line in stream if line.strip())
        column = header.index("ID_2") if "ID_2" in header else 0
        if len(rows) != count:
            raise DataError(
                f"{file.name} names {len(rows):,} samples, and the .bgen has {count:,}."
            )
        return [row[column] for row in rows]


class _Variants(Source):
    holds_variants = True

    def __init__(self, file: File) -> None:
        self.file = file
        with library_errors(file), self._open() as reader:
            self.samples = list(reader.samples)
            self.has_ids = reader.header.has_sample_ids
            self.n_features = self._count = reader.header.nvariants

    def _open(self) -> Any:
        bgen = import_extra("bgen", "formats", "Reading BGEN")
        return bgen.BgenReader(str(self.file.path), delay_parsing=True)

    def parts(self, plan: Plan) -> Iterator[Part]:
        (start, stop) = plan.share(self._count)
        size = max(1, plan.cells // len(self.samples))
        with library_errors(self.file), self._open() as reader:
            variants = islice(reader, start, stop)
            for first in range(start, stop, size):
                places = range(first, min(first + size, stop))
                rows = [(_dosages(each), _about(each)) for each in islice(variants, len(places))]
                if len(rows) < len(places):
                    raise self.file.damaged(f"it lacks some of its {self._count:,} variants")
                values, about = zip(*rows, strict=True)
                block = variant_block(places, np.array(values), np.zeros(len(rows), bool), about)
                yield Part.holding(block, len(rows) / (stop - start))


def _dosages(variant: Any) -> Floats:
    if len(variant.alleles) != 2:
        raise DataError(
            f"The variant {variant.rsid} has {len(variant.alleles)} alleles. Split it into "
            "variants with two."
        )
    ploidy = variant.ploidy
    return variant.alt_dosage.astype(float) * (
        1 + (ploidy == 1) * haploid_counts_twice(variant.chrom, ploidy.max())
    )


def _about(variant: Any) -> tuple[str, ...]:
    return variant.rsid or variant.varid, variant.chrom, str(variant.pos), *variant.alleles
