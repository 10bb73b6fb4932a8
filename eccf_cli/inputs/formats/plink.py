"""PLINK's binary genotypes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from eccf_cli.arrays import Texts
from eccf_cli.data.blocks import Block, Part, Plan, Source
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.pedigrees import FAM_COLUMNS, tidy_pedigree, unique_ids
from eccf_cli.inputs.request import Matrix, Request

_BIM_COLUMNS = ["chromosome", "id", "cm", "position", "allele_1", "allele_2"]


def open_matrix(file: File, request: Request) -> Matrix:
    import_extra("bed_reader", "formats", "Reading PLINK .bed")
    if file.is_temporary or file.compression:
        raise DataError(f"{file.name}: a .bed file must lie uncompressed beside its .bim and .fam.")
    bim, fam = (File.at(Path(file.name).with_suffix(suffix)) for suffix in (".bim", ".fam"))
    variants, people = read_columns(bim, _BIM_COLUMNS), read_columns(fam, FAM_COLUMNS)
    expected = 3 + len(variants) * -(-len(people) // 4)
    if file.size != expected:
        raise file.damaged(f"{file.size:,} bytes, where its .bim and .fam call for {expected:,}")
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
    if table.shape[1] != len(names) or (table.iloc[:, -1] == "").any():
        raise file.damaged(f"every line should have {len(names)} fields")
    return table.set_axis(names, axis=1)


class _Genotypes(Source):
    def __init__(self, file: File, samples: list[str], variants: pd.DataFrame) -> None:
        self.file, self.samples, self.n_features = file, samples, len(variants)
        self.columns = {name: variants[name].to_numpy(object) for name in variants if name != "cm"}
        self.resident_bytes = 200 * len(variants)

    def parts(self, plan: Plan) -> Iterator[Part]:
        shape = len(self.samples), len(self.columns["id"])
        stretches = plan.stretches(shape[1], plan.cells // shape[0])
        for start, stop in stretches:
            about = {name: column[start:stop] for name, column in self.columns.items()}
            yield Part(partial(_load, self.file, shape, start, about), 1 / len(stretches))


def _load(file: File, shape: tuple[int, int], start: int, about: dict[str, Texts]) -> list[Block]:
    """The value is the number of copies of allele 1."""
    bed_reader = import_extra("bed_reader", "formats", "Reading PLINK .bed")
    annotation = dict(about)
    names = annotation.pop("id")
    with library_errors(file), bed_reader.open_bed(file.path, *shape, num_threads=1) as bed:
        values = bed.read(
            np.s_[:, np.arange(start, start + len(names))], dtype="float64", order="F"
        )
    return [replace(Block.of(names, start, values.T, categorical=True), annotation=annotation)]
