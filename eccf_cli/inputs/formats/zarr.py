"""AnnData and MuData in a Zarr store: a folder, or a zip of one."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from eccf_cli.errors import import_extra
from eccf_cli.inputs.containers import zip_names
from eccf_cli.inputs.files import ZARR_ROOTS, File, library_errors
from eccf_cli.inputs.formats.h5ad import open_annotated
from eccf_cli.inputs.request import Matrix, Request


def _root_in_zip(file: File) -> PurePosixPath | None:
    paths = map(PurePosixPath, zip_names(file))
    roots = (path.parent for path in paths if path.name in ZARR_ROOTS)
    return min(roots, key=lambda root: len(root.parts), default=None)


def recognises(file: File) -> bool:
    return file.path.name in ZARR_ROOTS or (file.start(2) == b"PK" and bool(_root_in_zip(file)))


@contextmanager
def _open(file: File) -> Iterator[Any]:
    zarr = import_extra("zarr", "formats", "Reading Zarr")
    with library_errors(file):
        if file.path.name in ZARR_ROOTS:
            yield zarr.open_group(str(file.path.parent), mode="r")
            return
        root = _root_in_zip(file) or PurePosixPath()
        with closing(zarr.storage.ZipStore(str(file.path), mode="r")) as store:
            yield zarr.open_group(store, mode="r", path="/".join(root.parts))


def open_matrix(file: File, request: Request) -> Matrix:
    if file.path.name in ZARR_ROOTS:
        file = replace(file, name=str(Path(file.name).parent))
    return open_annotated(file.decompressed(), _open, "AnnData Zarr", request)
