"""PLINK's binary genotypes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from eccf_cli.arrays import Texts
from eccf_cli.data.blocks import Block, Part, Plan, Source
from eccf_cli.data.calls import CODES_IN_BYTE, PACKED_BLOCKS, Calls
from eccf_cli.engine.basics.calls import MISSING
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.pedigrees import FAM_COLUMNS, tidy_pedigree, unique_ids
from eccf_cli.inputs.request import Matrix, Request

_BIM_COLUMNS = ["chromosome", "id", "cm", "position", "allele_1", "allele_2"]
_BY_VARIANT = b"\x6c\x1b\x01"
# PLINK's four codes mean two copies of allele 1, missing, one copy and none.
_RECODED = (np.array([2, MISSING, 1, 0])[CODES_IN_BYTE] @ [1, 4, 16, 64]).astype(np.uint8)


def open_matrix(file: File, request: Request) -> Matrix:
    if file.is_temporary or file.compression:
        raise DataError(f"{file.name}: a .bed file must lie uncompressed beside its .bim and .fam.")
    bim, fam = (File.at(Path(file.name).with_suffix(suffix)) for suffix in (".bim", ".fam"))
    variants = read_columns(bim, _BIM_COLUMNS)
    people = read_columns(fam, FAM_COLUMNS)
    expected = 3 + len(variants) * -(-len(people) // 4)
    if file.size != expected:
        raise file.damaged(f"{file.size:,} bytes, where its .bim and .fam call for {expected:,}")
    if file.start(3) != _BY_VARIANT:
        raise DataError(
            f"{file.name} is not a .bed file with a variant a row. If an early PLINK wrote it, "
            "run `plink2 --make-bed` on it."
        )
    unnamed = variants["id"] == "."
    variants.loc[unnamed, "id"] = variants["chromosome"] + ":" + variants["position"]
    source = _Genotypes(file, unique_ids(people["FID"], people["IID"]), variants)
    return Matrix(
        source, "PLINK .bed", False, annotation=tidy_pedigree(people), companions=[bim, fam]
    )


def read_columns(file: File, names: list[str]) -> pd.DataFrame:
    with library_errors(file):
        table = pd.read_csv(
            file.path, sep=r"\s+", header=None, dtype=object, na_filter=False, quoting=3
        )
    if table.shape[1] == len(names) - 1:  # PLINK 2 may leave out the centimorgans.
        names = [name for name in names if name != "cm"]
    if table.shape[1] != len(names) or (table.iloc[:, -1] == "").any():
        raise file.damaged(f"every line should have {len(names)} fields")
    return table.set_axis(names, axis=1)


class _Genotypes(Source):
    holds_variants = True

    def __init__(self, file: File, samples: list[str], variants: pd.DataFrame) -> None:
        self.file = file
        self.samples = samples
        self.n_features = len(variants)
        self.columns = {name: variants[name].to_numpy(object) for name in variants if name != "cm"}
        self.resident_bytes = 200 * len(variants)

    def parts(self, plan: Plan) -> Iterator[Part]:
        n = len(self.samples)
        cells = plan.cells * (PACKED_BLOCKS if plan.takes_calls else 1)
        stretches = plan.stretches(len(self.columns["id"]), cells // n)
        for start, stop in stretches:
            about = {name: column[start:stop] for name, column in self.columns.items()}
            load = partial(_load, self.file, n, start, about, plan.takes_calls)
            yield Part(load, 1 / len(stretches))


def _load(
    file: File, n: int, start: int, about: dict[str, Texts], stay_packed: bool
) -> list[Block]:
    """The value is the number of copies of allele 1."""
    annotation = dict(about)
    width = -(-n // 4)
    names = annotation.pop("id")
    with library_errors(file):
        stored = np.fromfile(file.path, np.uint8, len(names) * width, offset=3 + start * width)
        calls = Calls(_RECODED.take(stored).reshape(len(names), width), np.arange(n))
    block = replace(Block.of(names, start, None, True), annotation=annotation).with_calls(calls)
    return [block if stay_packed else block.unpacked()]
