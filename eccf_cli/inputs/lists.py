"""Reading lists of names."""

from collections.abc import Iterator

from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.inputs.text.dialect import as_plain_text, decode


def lines_of(file: File) -> Iterator[tuple[int, str]]:
    """Give the lines that are neither blank nor comments, with their numbers."""
    with as_plain_text(file, ReadOptions()).open() as stream:
        text = decode(stream.read(), file.name, []).removeprefix("\ufeff")
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.startswith("#"):
            yield number, line


def unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


def read_names(file: File) -> tuple[str, ...]:
    """Read a file that has a name on each line."""
    names = tuple(unquoted(line) for _, line in lines_of(file))
    if not names:
        raise DataError(f"{file.name} has no names in it.")
    return names
