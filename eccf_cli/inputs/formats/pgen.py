"""PLINK 2's .pgen files, as the dosage of the alleles that are not the reference."""

import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, Part, Plan, Source, concatenate
from eccf_cli.data.calls import PACKED_BLOCKS, Calls
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.variants import variant_block
from eccf_cli.inputs.pedigrees import FAM_COLUMNS, status_columns, tidy_pedigree, unique_ids
from eccf_cli.inputs.request import Matrix, Request

_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


def open_matrix(file: File, request: Request) -> Matrix:
    import_extra("pgenlib", "pgen", "Reading PLINK 2 .pgen")
    if file.is_temporary or file.compression:
        raise DataError(
            f"{file.name}: a .pgen file must lie uncompressed beside its .pvar and .psam."
        )
    pvar = _beside(file, ".pvar", ".pvar.zst", ".bim")
    psam = _beside(file, ".psam", ".fam")
    variants = _table(pvar, _BIM_COLUMNS)
    people = tidy_pedigree(_table(psam, FAM_COLUMNS))
    with library_errors(pvar):
        variants = variants[["ID", "CHROM", "POS", "REF", "ALT"]]
    for name in status_columns(people.drop(columns=["FID", "IID"], errors="ignore")):
        people[name] = people[name].mask(people[name] == "0", "")  # all of them are phenotypes
    with library_errors(psam):
        samples = unique_ids(people.get("FID", people["IID"]), people["IID"])
    source = _Dosages(file, samples, variants)
    return Matrix(source, "PLINK 2 .pgen", False, annotation=people, companions=[pvar, psam])


def _beside(file: File, *suffixes: str) -> File:
    paths = [Path(file.name).with_suffix(suffix) for suffix in suffixes]
    return File.at(next((path for path in paths if path.is_file()), paths[0]))


def _table(file: File, unnamed: list[str]) -> pd.DataFrame:
    """Under its `#` header; or without one, as PLINK 1 has it."""
    with library_errors(file), file.open() as stream:
        lines = [line for line in stream if not line.startswith(b"##")]
        has_header = lines[0].startswith(b"#")
        table = pd.read_csv(
            io.BytesIO(b"".join(lines).removeprefix(b"#")),
            sep=r"\s+",
            names=None if has_header else unnamed,
            dtype=object,
            na_filter=False,
            quoting=3,
        )
    if (table.iloc[:, -1] == "").any():
        raise file.damaged(f"every line should have {table.shape[1]} fields")
    return table


class _Dosages(Source):
    holds_variants = True

    def __init__(self, file: File, samples: list[str], variants: pd.DataFrame) -> None:
        self.file = file
        self.samples = samples
        self.variants = variants
        self.n_features = len(variants)
        self.resident_bytes = 250 * len(variants)
        self.alleles = variants["ALT"].str.count(",").to_numpy(int) + 2
        with library_errors(file):  # the library checks the two counts against the file's own
            _reader(file, len(samples), self.alleles).close()

    def parts(self, plan: Plan) -> Iterator[Part]:
        # Opening the file reads its index, so a part is many blocks.
        stretches = plan.stretches(
            len(self.variants), PACKED_BLOCKS * plan.cells // len(self.samples)
        )
        for start, stop in stretches:
            shared = self.file, len(self.samples), self.alleles
            load = partial(_load, *shared, start, self.variants[start:stop], plan.cells)
            load = partial(_packed, load) if plan.takes_calls else load
            yield Part(load, 1 / len(stretches), large=True)


def _reader(file: File, n: int, alleles: Any) -> Any:
    pgenlib = import_extra("pgenlib", "pgen", "Reading PLINK 2 .pgen")
    offsets = np.cumsum([0, *alleles], dtype=np.uintp) if alleles.max() > 2 else None
    return pgenlib.PgenReader(bytes(file.path), n, alleles.size, allele_idx_offsets=offsets)


def _load(
    file: File, n: int, alleles: Any, start: int, variants: pd.DataFrame, cells: int
) -> Iterator[Block]:
    step = max(1, cells // n)
    calls = np.empty(n, np.int32)
    with library_errors(file), _reader(file, n, alleles) as reader:
        for first in range(0, len(variants), step):
            about = variants[first : first + step].to_numpy().tolist()
            places = start + first + np.arange(len(about))
            values = np.empty((len(about), n))
            for row, place in zip(values, places.tolist(), strict=True):
                if alleles[place] == 2:
                    reader.read_dosages(place, row)
                else:
                    reader.read(place, calls, allele_idx=0)
                    row[:] = np.where(calls < 0, -9, 2 - calls)
            np.putmask(values, values < 0, np.nan)
            yield variant_block(places.tolist(), values, Calls.of(values)[1], about)


def _packed(load: Callable[[], Iterator[Block]]) -> Iterator[Block]:
    """Runs of blocks that hold only calls become one. Those with dosages stay as they are."""
    for are_calls, blocks in groupby(load(), lambda block: block.categorical.all()):
        if are_calls:
            parts = [
                (Calls.of(x.values)[0], replace(x, values=np.empty((len(x), 0)))) for x in blocks
            ]
            calls = replace(parts[0][0], packed=np.vstack([each.packed for each, _ in parts]))
            yield concatenate((head for _, head in parts), 0).with_calls(calls)
        else:
            yield from blocks
