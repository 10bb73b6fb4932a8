"""How a text table is spelt: its encoding, line ends, separator and decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from eccf_cli.data.missing_words import is_certain
from eccf_cli.data.variables import is_missing
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import ReadOptions

MOST_FIELD_BYTES = 1 << 20
SPACES = " "
THOUSANDS_SPACE = "[ \u00a0\u2009\u202f'\u2019]"
SPACED_NUMBER = rf"[+−-]?\d{{1,3}}({THOUSANDS_SPACE}\d{{3}})+([.,]\d+)?"
SEPARATOR_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", SPACES: "space", "|": "pipe"}

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


@dataclass(frozen=True)
class Dialect:
    """A `decimal` of None takes either mark. With `grouped`, the other one separates thousands."""

    sep: str
    decimal: str | None = "."
    grouped: bool = False
    missing: tuple[str, ...] = ()  # the user's own words for a missing value
    kept: tuple[str, ...] = ()  # the usual words for one that are levels here

    def with_words(self, options: ReadOptions) -> "Dialect":
        """Return it with the user's words that do and do not mean a missing value."""
        missing, kept = (tuple(map(str.casefold, x)) for x in (options.na, options.not_missing))
        return replace(self, missing=missing, kept=kept)

    def is_missing(self, text: str) -> bool:
        if text.casefold() in self.kept:
            return False
        return is_missing(text) or is_certain(text) or text.casefold() in self.missing


def as_plain_text(file: File, options: ReadOptions) -> File:
    """The file, or a copy in UTF-8 with ordinary line ends. Refuses what is not a table."""
    start = file.start()
    encoding = options.encoding or _wide_encoding(start)
    if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        file = file.rewritten(_decoded(file, encoding))
        start = file.start()
    else:
        with file.open() as stream:
            start = start if b"\n" in start or b"\r" in start else stream.readline(1 << 27)
        if re.search(rb"\r[^\r\n]", start) and b"\0" not in start:
            file = _with_newlines(file)
    text = start.removeprefix(codecs.BOM_UTF8).lstrip()
    if not text:
        raise DataError(f"{file.name} is empty.")
    if text.startswith(b"version https://git-lfs"):
        raise DataError(f"{file.name} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if re.match(rb"<(!doctype|html|head|body|\?xml|!--)", text, re.IGNORECASE):
        raise DataError(f"{file.name} is a web page (HTML), not a table. Download the raw file.")
    if b"\0" in start:
        raise DataError(f"{file.name} is binary, in no format that eccf reads. Export it as TSV.")
    return file


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[:200:2]
    odd = start[1:200:2]
    if odd and odd.count(0) > 0.8 * len(odd) and not even.count(0):
        return "utf-16-le"
    return "utf-16-be" if odd and even.count(0) > 0.8 * len(even) and not odd.count(0) else None


def _decoded(file: File, encoding: str) -> Iterator[str]:
    with file.open() as stream:
        text = io.TextIOWrapper(stream, encoding, newline=None)
        try:
            yield from iter(lambda: text.read(1 << 20), "")
        except UnicodeError as error:
            raise DataError(f"{file.name} is not valid {encoding}. Check --encoding.") from error


def _with_newlines(file: File) -> File:
    copy = file.rewritten(iter(()))
    with copy.path.open("wb") as out:  # Latin-1 carries any bytes through unchanged
        out.writelines(chunk.encode("latin-1") for chunk in _decoded(file, "latin-1"))
    return copy


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("eccf.cp1252", _as_windows_1252)


def decode(data: bytes, name: str, warnings: list[str]) -> str:
    """UTF-8, except that bytes which are not are read as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        warnings.append(
            f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, "
            "pass --encoding."
        )
        return data.decode(errors="eccf.cp1252")


def records(lines: Iterable[str], sep: str) -> Iterator[tuple[int, list[str]]]:
    """Fields with quotes undone and spaces trimmed, each with its first line's index.

    Raises `csv.Error` for a field over the limit.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MOST_FIELD_BYTES))
    if sep == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    index = 0
    for fields in reader:
        if max(map(len, fields), default=0) > MOST_FIELD_BYTES:
            raise csv.Error("field larger than field limit")
        yield index, [text.strip() for text in fields]
        index = reader.line_num


def split(line: str, sep: str) -> list[str]:
    if '"' in line:
        try:
            return next(records([line], sep))[1]
        except csv.Error:
            pass  # reading the table will report it, with the line
    return line.split() if sep == SPACES else [text.strip() for text in line.split(sep)]


def filled(fields: Sequence[str]) -> int:
    """The number of fields, not counting empty ones at the end."""
    count = len(fields)
    while count and not fields[count - 1]:
        count -= 1
    return count


def is_comment(line: str) -> bool:
    return line.lstrip('" ').startswith(("#", "!"))


def detect_separator(lines: Sequence[str]) -> str:
    """The separator that cuts most lines into the same number of fields, two or more."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        return declared[1]
    lines = [line for line in lines if line.strip()]
    body = [line for line in lines if not is_comment(line)][:40]
    sample = body if len(body) > 1 else lines[-2:]

    def agreement(sep: str) -> int:
        present = (line for line in sample if sep in line)
        counts = [
            len(split(line, sep)) if '"' in line or sep == SPACES else line.count(sep) + 1
            for line in present
        ]
        counts = [count for count in counts if count > 1]
        if not counts:
            return 0
        usual = Counter(counts).most_common(1)[0][0]
        # Spaces occur in any text, so they must agree exactly. Tabs occur in none.
        slack = {SPACES: 0, "\t": usual}.get(sep, 1)
        return sum(abs(count - usual) <= slack for count in counts[1:]) + (
            counts[0] >= usual - 1 or slack > 0
        )

    if sample and 2 * agreement("\t") > len(sample):
        return "\t"
    return max(SEPARATOR_NAMES, key=agreement)


def detect_decimal(cells: Iterable[str], sep: str, options: ReadOptions, name: str) -> Dialect:
    if options.decimal:
        return Dialect(sep, options.decimal, grouped=True)
    text = re.sub(rf"(?<=\d){THOUSANDS_SPACE}(?=\d{{3}})", "", "\n".join(cells))
    marked = {
        mark: re.findall(rf"^[+-]?\d*\{mark}\d+(?:[eE][+-]?\d+)?$", text, re.M) for mark in ".,"
    }
    mark = "," if len(marked[","]) > len(marked["."]) else "."
    if not marked[mark]:
        return Dialect(sep, None if sep == ";" else ".")
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked[mark]):
        usual = "," if sep == ";" else "."
        if mark != usual and (mark == "," or re.search(r"^\d{2,3}$", text, re.M)):
            raise DataError(
                f"{name}: in {marked[mark][0]!r}, the {mark!r} could be a decimal mark or could "
                "separate thousands. Say which the decimal mark is with --decimal."
            )
    return Dialect(sep, mark)
