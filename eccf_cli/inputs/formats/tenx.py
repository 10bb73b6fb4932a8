"""Cell Ranger's folders of Matrix Market files."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path

from eccf_cli.data.blocks import Block, InMemory, texts
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.dialect import decode


def matrix_in(folder: Path) -> Path | None:
    # macOS keeps a file's attributes beside it, under its name with ._ in front.
    visible = (path for path in folder.iterdir() if not path.name.startswith("._"))
    found = sorted(path for path in visible if re.search(r"matrix\.mtx(\.gz)?$", path.name))
    if not found:
        return None
    if len({path.name.removesuffix(".gz") for path in found}) > 1:
        raise DataError(f"{folder} has several matrices. Name one, such as {found[0]}.")
    return found[0]


def open_matrix(file: File, request: Request) -> Matrix:
    from scipy import io, sparse

    features = _beside(file, "features", "genes")
    barcodes = _beside(file, "barcodes")
    genes = _lines(features)
    cells = [row[0] for row in _lines(barcodes)]
    plain = file.decompressed()
    with library_errors(file):
        n_rows, n_columns, n_entries = io.mminfo(plain.path)[:3]
        if (n_rows, n_columns) != (len(genes), len(cells)):
            raise DataError(
                f"{file.name} is {n_rows:,} × {n_columns:,}, but there are {len(genes):,} features "
                f"and {len(cells):,} barcodes beside it."
            )
        if n_entries > plain.size:
            raise file.damaged(f"it is too short for {n_entries:,} entries")
        values = sparse.csr_matrix(io.mmread(_checked(plain, request).path))
    annotation = {
        name: texts([row[column] if len(row) > column else None for row in genes])
        for column, name in ((1, "gene_symbol"), (2, "feature_type"))
        if genes and len(genes[0]) > column
    }
    block = replace(Block.of([row[0] for row in genes], 0, values), annotation=annotation)
    return Matrix(
        InMemory(block, cells),
        "10x folder",
        False,
        has_barcodes=True,
        companions=[features, barcodes],
    )


def _checked(file: File, request: Request) -> File:
    """SciPy would cut 0.15 down to 0 under an `integer` header, and read half a last number."""
    with file.path.open("rb") as stream:
        banner = stream.readline()
        while stream.readline().startswith(b"%"):
            pass
        has_fractions = False
        last = b"\n"
        while data := stream.read(1 << 24):
            has_fractions = has_fractions or b"." in data or b"e" in data.lower()
            last = data[-1:]
    if last != b"\n":
        request.journal.warn(
            f"{file.name} has no line end after its last value. It may be cut short."
        )
    if not (has_fractions and b"integer" in banner.lower()):
        return file
    request.journal.warn(
        f"The header of {file.name} says integer, but its values are not. They are read as written."
    )
    with file.path.open(encoding="latin-1") as text:
        corrected = re.sub("integer", "real", text.readline(), flags=re.IGNORECASE)
        return file.rewritten(chain([corrected], iter(lambda: text.read(1 << 20), "")))


def _beside(matrix: File, *stems: str) -> File:
    path = Path(matrix.name)
    prefix = re.sub(r"(matrix)?\.mtx(\.gz)?$", "", path.name)  # as in GSM1_matrix.mtx.gz
    for name in (f"{prefix}{stem}.tsv{suffix}" for stem in stems for suffix in (".gz", "")):
        if (path.parent / name).is_file():
            return File.at(path.parent / name)
    raise DataError(f"{matrix.name} needs {prefix}{stems[0]}.tsv or .tsv.gz beside it.")


def _lines(file: File) -> list[list[str]]:
    with file.open() as stream:
        text = decode(stream.read(), file.name, []).removeprefix("\ufeff")
    return [line.split("\t") for line in text.splitlines() if line.strip()]
