"""The top of a text table: what comes before the header, the header, and the first rows."""

import codecs
import re
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from eccf_cli import formula_guard
from eccf_cli.data.missing_words import is_certain
from eccf_cli.data.variables import is_missing, is_number
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import is_id_word
from eccf_cli.inputs.text.dialect import SPACES, decode, detect_separator, filled, is_comment, split

_SAMPLE_LINES = 300
_SAMPLE_BYTES = 1 << 17
_FEWEST_LINES = 4
_MOST_LINE_BYTES = 1 << 28


class Head:
    """The first lines of a file, enough to see past any comments into the data."""

    def __init__(self, file: File, sep: str | None, at_least: int = 0) -> None:
        self.file = file
        self.lines: list[str] = []
        self.offsets = [0]  # of each line, and of the end of the last
        self.warnings: list[str] = []
        count = size = 0
        with file.open() as stream:
            while count < _FEWEST_LINES or (count < _SAMPLE_LINES and size < _SAMPLE_BYTES):
                raw = stream.readline(_MOST_LINE_BYTES)
                if not raw:
                    break
                self.offsets.append(self.offsets[-1] + len(raw))
                raw = raw if self.lines else raw.removeprefix(codecs.BOM_UTF8)
                line = decode(raw, file.name, self.warnings).rstrip("\r\n")
                self.lines.append(line)
                if len(self.lines) > at_least and line.strip(" \t,;") and not is_comment(line):
                    count += 1
                    size += len(raw) * (count > 1)
        self.sep = sep or detect_separator(self.lines)

    @cached_property
    def rows(self) -> list[list[str]]:
        rows = [split(line, self.sep) for line in self.lines]
        if self.sep == "," and any("'" in line for line in self.lines):
            return [formula_guard.removed(pa.array(row, pa.string())).to_pylist() for row in rows]
        return rows

    def content(self, start: int = 0) -> list[int]:
        """The lines from `start` that are neither blank nor comments."""
        indices = range(start, len(self.lines))
        return [i for i in indices if filled(self.rows[i]) and not is_comment(self.lines[i])]


@dataclass(frozen=True)
class Header:
    """`body` is the index of the first line after the header. Without a header, `names` is None."""

    names: list[str] | None
    body: int
    width: int


def find_header(head: Head, start: int = 0, may_be_absent: bool = True) -> Header:
    content = [
        i for i in head.content(start) if not head.lines[i].lower().strip('"').startswith("sep=")
    ]
    commented = [
        i for i in range(start, len(head.lines)) if head.lines[i].lstrip('"').startswith("#")
    ]
    widths = sorted(filled(head.rows[i]) for i in content or commented)
    if not widths:
        raise DataError(f"{head.file.name} has no table in it: every line is blank or a comment.")
    width = widths[3 * len(widths) // 4]
    first = next((i for i in content if not _is_title(head, i, content, width)), None)
    above = [i for i in commented if first is None or i < first]
    index = _commented_header(head, above, first, width)
    if index is None and first is None:
        raise DataError(f"{head.file.name} has no table in it: every line is blank or a comment.")
    if index is None:
        assert first is not None
        index = first
        following = [head.rows[i] for i in content if i > first]
        if may_be_absent and _is_data(head.rows[first], following):
            return Header(None, first, max(width, filled(head.rows[first])))

    names = head.rows[index][: filled(head.rows[index])]
    lengths = [filled(head.rows[i]) for i in content if i > index]
    longer = sum(length == len(names) + 1 for length in lengths)
    if longer and 2 * longer > len(lengths):
        # R leaves out the title of the row names. An empty cell at the end is a title left blank.
        unnamed_last = (
            len(head.rows[index]) > len(names) and is_id_word(names[0]) and names[0].lower() != "x"
        )
        names = [*names, ""] if unnamed_last or not names[0] else ["", *names]
    return Header(names, index + 1, len(names))


def _has_number(fields: list[str]) -> bool:
    return any(is_number(text.replace(",", ".")) for text in fields[1:200])


def _is_title(head: Head, index: int, content: list[int], width: int) -> bool:
    fields = head.rows[index]
    later = [i for i in content if i > index]
    length = filled(fields)
    if not later:
        return False
    header_follows = not _has_number(head.rows[later[0]]) or is_id_word(head.rows[later[0]][0])
    if length == 1 and width > 1:
        return width > 2 or header_follows
    if head.sep == SPACES and length != width and length != width - 1:
        return header_follows and not _has_number(fields[-1:] * 2)
    return (
        length < width - 1
        and (header_follows or 2 * length < width)
        and not (len(fields) >= width and _has_number(fields) and not header_follows)
    )


def _commented_header(head: Head, above: list[int], first: int | None, width: int) -> int | None:
    """A header such as `#OTU ID` or `#SampleID` among the comments above the first row."""
    types = {"string", "number", "boolean", ""}  # cBioPortal describes its columns in comments
    if any(
        all(text.lstrip("#").lower() in types for text in head.rows[i])
        for i in above
        if filled(head.rows[i]) > 1
    ):
        return None
    for index in above:
        fields = head.rows[index]
        if filled(fields) < max(2, width) or (fields[0] == "#" and head.sep == SPACES):
            continue
        if is_id_word(fields[0]) or (
            first is not None
            and filled(fields) == width
            and _has_number(head.rows[first])
            and not is_id_word(head.rows[first][0])
        ):
            return index
    return None


def _is_data(fields: list[str], following: list[list[str]]) -> bool:
    """Whether a first row holds measurements, as opposed to sample ids that are numbers."""
    if is_id_word(fields[0]) or (following and filled(following[0]) == len(fields) + 1):
        return False
    values = [text for text in fields[1:] if not is_missing(text)]
    # HTSeq may put a gene name after the id.
    if values and following and not any(is_number(row[1]) for row in following if len(row) > 1):
        values = [text for text in fields[2:] if not is_missing(text)]
    if not values or not all(map(is_number, values)):
        return False
    numbers = [float(text) for text in values]
    if any(re.fullmatch(r"0\d+", text) for text in values):
        return False
    if len(set(values)) < len(values) or min(numbers) < 0:
        return True
    if numbers == sorted(numbers) and len(numbers) > 3:
        return False
    shape = re.sub(r"\d+", "0", fields[0])
    alike = sum(re.sub(r"\d+", "0", row[0]) == shape for row in following)
    return 2 * alike > len(following) or not all(number.is_integer() for number in numbers)


def is_row_of_headings(head: Head, header: Header) -> bool:
    """Whether the header only groups the columns, as merged cells do, and their names follow it."""
    rows = [head.rows[i] for i in head.content(header.body)]
    names = header.names or []
    if len(rows) < 3 or not names or (all(names) and len(set(names)) == len(names)):
        return False
    second = rows[0][: filled(rows[0])]
    later = rows[1:]
    if (
        len(second) < len(names)
        or len(set(second) - {""}) < len(second)
        or any(map(is_number, second))
    ):
        return False
    are_numbers = (
        sum(is_number(row[k].replace(",", ".")) for row in later if len(row) > k) > len(later) / 2
        for k in range(1, len(second))
        if not is_missing(second[k]) and not is_certain(second[k])
    )
    is_new = not any(a == b for row in later for a, b in zip(second, row, strict=False))
    return is_new and (any(are_numbers) or (is_id_word(second[0]) and not names[0]))
