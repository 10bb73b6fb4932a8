"""The containers that several formats share: HDF5 files, zip archives, and arrays in them."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eccf_cli.arrays import Texts
from eccf_cli.data.blocks import Block, Part, Plan, Source, texts
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.runtime.chunks import BLOCK_CELLS

Opener = Callable[[File], AbstractContextManager[Any]]

# Where cells are rows, a slab of genes costs a scan of the file. Slabs are large to keep scans few.
_BLOCKS_PER_SLAB = 128
_SCAN_VALUES = 1 << 22


@contextmanager
def open_hdf5(file: File) -> Iterator[Any]:
    """Of a file that is not compressed."""
    h5py = import_extra("h5py", "formats", "Reading HDF5 (.h5ad, .h5, .loom, .biom)")
    with library_errors(file), file.path.open("rb") as stream:
        try:  # through a stream, since a lock that a notebook holds for reading is no obstacle
            store = h5py.File(stream, "r")
        except OSError as error:
            if "already open for write" not in str(error):
                raise
            raise DataError(
                f"{file.name} is locked: another program has it open for writing, or died while it "
                "did. Close it there, or read a copy made once it is closed."
            ) from error
        with store:
            yield store


def hdf5_has(file: File, test: Callable[[Any], bool]) -> bool:
    with open_hdf5(file.decompressed()) as store:
        return test(store)


@contextmanager
def open_zip(file: File) -> Iterator[zipfile.ZipFile]:
    """An archive is only ever read in place: its members' paths are never made."""
    with library_errors(file), zipfile.ZipFile(file.decompressed().path) as archive:
        file.check_expansion(sum(member.file_size for member in archive.infolist()))
        yield archive


def zip_names(file: File) -> list[str]:
    with open_zip(file) as archive:
        return [name for name in archive.namelist() if not name.startswith("__MACOSX/")]


def strings(dataset: Any) -> Texts:
    cells = dataset[()].tolist()
    return texts([c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells])


@dataclass(frozen=True)
class Stored:
    """Where a matrix lies: an array, or a group of `data`, `indices` and `indptr`."""

    file: File
    opener: Opener
    key: str
    genes_first: bool  # whether the array's rows, or the stretches that `indptr` marks, are genes
    shape: tuple[int, int]  # genes × cells


class Slabs(Source):
    """A stored matrix, read a slab of genes at a time. `genes` has their names and no values."""

    def __init__(self, stored: Stored, node: Any, cells: list[str], genes: Block) -> None:
        self.stored = stored
        self.genes = genes
        self.is_local = stored.file.is_temporary
        self.samples = cells
        self.n_features = len(genes)
        if stored.shape != (len(genes), len(cells)):
            raise stored.file.damaged(
                f"{stored.key} is {stored.shape[0]:,} genes × {stored.shape[1]:,} cells, but "
                f"{len(genes):,} and {len(cells):,} are named"
            )
        size = node.size if hasattr(node, "shape") else node["data"].size
        self.per_gene = max(1.0, size / max(1, len(genes)))

    def parts(self, plan: Plan) -> Iterator[Part]:
        # A tighter --max-memory shrinks the slabs along with the blocks.
        blocks = 16 if self.stored.genes_first else _BLOCKS_PER_SLAB
        per_slab = blocks * min(plan.cells, BLOCK_CELLS) ** 2 / BLOCK_CELLS
        stretches = plan.stretches(len(self.genes), int(max(per_slab, plan.cells) / self.per_gene))
        for start, stop in stretches:
            genes = self.genes.take(slice(start, stop))
            yield Part(
                partial(_load, self.stored, genes, plan.cells), 1 / len(stretches), large=True
            )


def _load(stored: Stored, genes: Block, cells: int) -> Iterator[Block]:
    from scipy import sparse

    start = int(genes.positions[0])
    stop = int(genes.positions[-1]) + 1
    with stored.opener(stored.file) as store:
        node = store[stored.key]
        if not hasattr(node, "shape"):
            values = _sparse_slab(stored, node, start, stop)
        elif stored.genes_first:  # Loom, which stores sparse counts as an array
            values = node[start:stop]
            values = (
                sparse.csr_matrix(values) if 4 * np.count_nonzero(values) < values.size else values
            )
        else:
            values = node[:, start:stop].T
    return replace(genes, values=values).split(cells)


def _sparse_slab(stored: Stored, node: Any, start: int, stop: int) -> Any:
    """Genes × cells."""
    from scipy import sparse

    (n_genes, n_cells) = stored.shape
    pointers = node["indptr"][:].astype(np.int64)

    def rows(first: int, last: int, width: int) -> Any:
        part = slice(int(pointers[first]), int(pointers[last]))
        arrays = node["data"][part], node["indices"][part], pointers[first : last + 1] - part.start
        matrix = sparse.csr_matrix(arrays, shape=(last - first, width))
        matrix.check_format()
        return matrix

    if stored.genes_first:
        slab = rows(start, stop, n_cells)
    else:
        step = max(1, int(_SCAN_VALUES * n_cells / max(1, pointers[-1])))
        firsts = range(0, n_cells, step)
        slab = sparse.vstack(
            [rows(first, min(first + step, n_cells), n_genes)[:, start:stop] for first in firsts]
        ).T.tocsr()
    slab.sum_duplicates()
    return slab
