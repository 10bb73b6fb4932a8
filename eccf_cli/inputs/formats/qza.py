"""QIIME 2 artifacts: zip archives whose `data` folder holds a file of another format."""

import re
from dataclasses import replace

from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.containers import open_zip, zip_names
from eccf_cli.inputs.files import File
from eccf_cli.inputs.formats import biom, delimited
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.journal import Journal


def recognises(file: File) -> bool:
    return any(re.fullmatch(r"[^/]+/metadata\.yaml", name) for name in zip_names(file))


def _content(file: File, suffixes: tuple[str, ...], purpose: str) -> tuple[File, str]:
    members = [name for name in zip_names(file) if re.fullmatch(r"[^/]+/data/[^/]+", name)]
    tables = [name for name in members if name.endswith(suffixes)]
    if len(tables) != 1:
        held = examples(name.rpartition("/")[2] for name in members)
        raise DataError(f"{file.name} is a QIIME 2 archive of {held or 'nothing'}, not {purpose}.")
    with open_zip(file) as archive, archive.open(tables[0]) as stream:
        return File.spooled(file.name, stream), tables[0]


def open_matrix(file: File, request: Request) -> Matrix:
    wanted = (".biom", "distance-matrix.tsv")
    content, name = _content(file, wanted, "a feature table or a distance matrix")
    matrix = (biom if name.endswith(".biom") else delimited).open_matrix(content, request)
    return replace(matrix, format="QIIME 2 artifact")


def sheet_as_text(file: File, journal: Journal) -> File:
    """A taxonomy, or a measure of each sample."""
    return _content(file, (".tsv",), "one table of text")[0]
