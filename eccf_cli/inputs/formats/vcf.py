"""Genotypes from VCF and BCF, as the number of alleles that are not the reference."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Part, Plan, Source
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.variants import haploid_counts_twice, variant_block
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.journal import Journal

_PADDING = -2  # where a sample has fewer alleles than the record's largest ploidy
_LEADING_PHASE = re.compile(r"\t[|/](?=[\d.])")
_NOTES = {
    "haploid": "A haploid call on X, Y or MT, or beside diploid ones, is 0 or 2, as in PLINK.",
    "dosage": "Records without GT are read from their dosages, DS, as numbers.",
    "both": "Reading the calls, GT. For the dosages that are there too, pass --layer DS.",
}


def open_matrix(file: File, request: Request) -> Matrix:
    field = (request.options.layer or "").upper() or None
    if field not in (None, "GT", "DS"):
        raise DataError(f"--layer is GT or DS for a VCF file, not {request.options.layer!r}.")
    if file.compression not in (None, "gz"):
        file = file.decompressed()
    if re.match(rb"##fileformat=VCFv4\.[4-9]", file.start(32)):
        file = _without_leading_phase(file)
    count = None if file.start(3) == b"BCF" else _count_records(file, field, request.journal)
    return Matrix(_Variants(file, count, field), "VCF", False)


def _without_leading_phase(file: File) -> File:
    """From VCF 4.4 a call may start with its phase, as `|0|1` does, which older htslib refuses."""
    with file.open() as stream:
        if not any(_LEADING_PHASE.search(line.decode("latin-1")) for line in stream):
            return file
    with file.open() as stream:
        return file.rewritten(_LEADING_PHASE.sub("\t", x.decode(errors="replace")) for x in stream)


def _count_records(file: File, field: str | None, journal: Journal) -> int:
    """htslib passes over some damage in silence, so see that every line is whole."""
    count = 0
    tabs = None
    line = b""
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
    if not line.endswith(b"\n"):
        if field == "DS" or not re.match(rb"[\d.][/|][\d.]", line.rpartition(b"\t")[2]):
            raise DataError(
                f"{file.name} is cut short in its last line, which has no line end. Copy or make "
                "it again."
            )
        journal.warn(f"The last line of {file.name} has no line end, so it may be cut short.")
    return count


class _Variants(Source):
    holds_variants = True

    def __init__(self, file: File, count: int | None, field: str | None) -> None:
        self.file = file
        self.n_features = count
        self.field = field
        reader = self._open()
        self.samples = list(reader.samples)
        if not self.samples:
            raise DataError(f"{file.name} lists sites only: it has no samples' genotypes.")
        with library_errors(file):
            present = {name for record in islice(reader, 100) for name in record.FORMAT}
        if not present & ({field} if field else {"GT", "DS"}):
            raise DataError(
                f"{file.name} has no {field or 'GT or DS'} field, only "
                f"{', '.join(sorted(present))}."
            )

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
            seen: set[str] = set()
            with library_errors(self.file):
                rows = [
                    (place, *self._row(record, seen)) for place, record in islice(records, size)
                ]
            if not rows:
                return
            places, values, are_calls, about = zip(*rows, strict=True)
            block = variant_block(places, np.array(values), np.array(are_calls), about)
            block = replace(block, notes=tuple(_NOTES[key] for key in _NOTES if key in seen))
            yield Part.holding(block, len(rows) * count / (self.n_features or np.inf))

    def _row(self, record: Any, seen: set[str]) -> tuple[Floats, bool, tuple[str, ...]]:
        """The values, whether they are calls, and the variant. `seen` gets keys of `_NOTES`."""
        has_calls = "GT" in record.FORMAT
        has_dosages = "DS" in record.FORMAT
        values = np.full(len(self.samples), np.nan)
        is_haploid = np.zeros(len(self.samples), bool)
        as_dosage = self.field == "DS" or (self.field is None and has_dosages and not has_calls)
        if has_calls:
            alleles = record.genotype.array()[:, :-1]
            known = ((alleles >= 0) | (alleles == _PADDING)).all(axis=1) & (alleles[:, 0] >= 0)
            ploidy = (alleles != _PADDING).sum(axis=1)
            if haploid_counts_twice(record.CHROM, ploidy.max()):
                is_haploid = known & (ploidy == 1)
            values[known] = np.nan if as_dosage else (alleles[known] > 0).sum(axis=1)
        if as_dosage and has_dosages:
            values = _dosages(record)
            is_haploid &= ~(values[is_haploid] > 1).any()  # some programs have doubled them already
        values[is_haploid] *= 2
        if is_haploid.any():
            seen.add("haploid")
        if has_dosages and self.field is None:
            seen.add("both" if has_calls else "dosage")
        about = record.ID, record.CHROM, str(record.POS), record.REF, ",".join(record.ALT)
        return values, not as_dosage, about


def _dosages(record: Any) -> Floats:
    """Summed over the alternative alleles."""
    stored = record.format("DS")
    if stored.dtype.kind in "SU":  # the header does not declare the field
        cells = (text.split(",") for text in stored.astype(str).tolist())
        return np.array(
            [np.nan if "." in alleles else sum(map(float, alleles)) for alleles in cells]
        )
    values = stored.astype(float)
    values[values < 0] = np.nan  # how htslib marks a missing integer
    return np.round(values.sum(axis=1), 6)  # htslib keeps 32 bits, in which 0.06 is 0.0599999987
