"""Reading lists of names, and gene sets."""

import csv
from collections.abc import Iterator

from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.inputs.text.dialect import as_plain_text, decode


def _lines(file: File) -> Iterator[tuple[int, str]]:
    """Those that are neither blank nor comments, with their numbers."""
    with as_plain_text(file, ReadOptions()).open() as stream:
        text = decode(stream.read(), file.name, []).removeprefix("\ufeff")
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith("#"):
            yield number, line


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


def read_names(file: File) -> tuple[str, ...]:
    """A name a line."""
    names = tuple(_unquoted(line) for _, line in _lines(file))
    if not names:
        raise DataError(f"{file.name} has no names in it.")
    return names


def selected_in(file: File) -> tuple[str, ...] | None:
    """The selected features of a TSV or CSV table that eccf wrote. None for any other file."""
    lines = [line for _, line in _lines(file)]
    header, *rows = csv.reader(lines or [""], delimiter="\t" if "\t" in "".join(lines[:1]) else ",")
    if not {"rank", "feature", "selected"} <= set(header):
        return None
    if any(len(row) != len(header) for row in rows):
        raise file.damaged("its rows do not all have the header's fields")
    name = header.index("feature")
    selected = header.index("selected")
    names = tuple(dict.fromkeys(row[name] for row in rows if row[selected].lower() == "true"))
    if not names:
        raise DataError(f"{file.name} is a result in which no feature is selected.")
    return names


def read_gene_sets(file: File) -> dict[str, list[str]]:
    """GMT: on each line a name, a description and the members, separated by tabs."""
    sets: dict[str, list[str]] = {}
    for number, line in _lines(file):
        name, *rest = map(_unquoted, line.split("\t"))
        if not rest:
            raise DataError(
                f"{file.name}, line {number}: a GMT line has a name, a description and genes, "
                "with tabs between them."
            )
        if name in sets:
            raise DataError(f"{file.name}, line {number}: the set {name!r} is there twice.")
        sets[name] = [member for member in rest[1:] if member]
    return sets
