"""What the user said about reading a matrix, and what a reader gives back."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from eccf_cli.data.blocks import Block, InMemory, Source
from eccf_cli.data.selection import Names
from eccf_cli.errors import DataError, UsageError, examples, suggestion
from eccf_cli.inputs.files import File
from eccf_cli.journal import Journal

_ID_WORD = re.compile(
    r"#? ?(|ids?|names?|v1|x|index|row(\.?names)?|unnamed: 0|_+index.*|iid|fid|chr(om)?|taxon(omy)?"
    r"|(sample|gene|feature|probe(set)?|otu|asv|cell|site|subject|patient|transcript|protein|clade"
    r"|snp|variant|barcode|specimen|run|symbol|entrez|hugo|ensembl|target)s?"
    r"([ _.-]?(ids?|names?|symbol|gene.*))?|id_ref|.*[ _.]id)",
    re.IGNORECASE,
)


def is_id_word(name: str) -> bool:
    """Whether a header cell is the usual kind of title for a column of ids."""
    return _ID_WORD.fullmatch(name.strip()) is not None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    features_in: str = "auto"
    id_column: str | None = None
    feature_id: str | None = None
    annotation: str | os.PathLike[str] | None = None
    layer: str | None = None
    long: str | None = None
    na: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    categorical: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.features_in not in ("auto", "rows", "columns"):
            raise UsageError(f"--features-in is auto, rows or columns; not {self.features_in!r}.")
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"--decimal is '.' or ','; not {self.decimal!r}.")
        if both := {x.casefold() for x in self.na} & {x.casefold() for x in self.not_missing}:
            raise UsageError(f"{min(both)!r} is named by both --na and --not-missing.")
        try:
            "a".encode(self.encoding or "ascii")
        except LookupError:
            raise UsageError(f"There is no --encoding {self.encoding!r}. Try cp1252.") from None
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise UsageError(f"--sep is one character, or tab or space; not {self.sep!r}.")

    @property
    def separator(self) -> str | None:
        words = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
        return None if self.sep is None else words.get(self.sep.lower(), self.sep)


@dataclass(frozen=True)
class Request:
    """`matches(ids)` counts how many of some ids the sheets have, and is None without a sheet."""

    options: ReadOptions
    journal: Journal
    wanted: tuple[str, ...] = ()  # columns that the analysis needs and no sheet has
    matches: Callable[[Sequence[str]], int] | None = None

    @property
    def categorical(self) -> Names:
        return Names(self.options.categorical)

    def is_sample(self, name: str) -> bool:
        """Whether a sheet has this id."""
        return bool(self.matches and self.matches([name]))

    def orient(self, block: Block, columns: Sequence[str], has_ids: tuple[bool, bool]) -> Matrix:
        """For a matrix in memory that has no orientation of its own. The block's names are its
        rows', and `has_ids` says whether the rows' and the columns' names are the file's."""
        rows = block.names.tolist()
        in_rows, evidence = self.samples_are_in_rows(
            columns if has_ids[1] else [], lambda: rows if has_ids[0] else [], None
        )
        if in_rows:
            values = block.values.T
            block = Block.of(columns, 0, values.tocsr() if block.is_sparse else values)
            columns = rows
        return Matrix(InMemory(block, columns), "", in_rows, evidence, has_ids=has_ids[not in_rows])

    def wants(self, name: str) -> bool:
        return any(name.casefold() == wanted.casefold() for wanted in self.wanted)

    def samples_are_in_rows(
        self, header: Sequence[str], row_ids: Callable[[], Sequence[str]], by_format: bool | None
    ) -> tuple[bool, str]:
        """The orientation, and the evidence for it. `row_ids` is called only if it is needed."""
        if self.options.features_in != "auto":
            return self.options.features_in == "columns", "as --features-in says"
        if by_format is not None:
            return by_format, "by its format"
        across = self.matches(header) if self.matches else 0
        if across and 2 * across >= len(header):
            return False, "the sheet's ids are in the header"
        down = self.matches(row_ids()) if self.matches else 0
        if across or down:
            if down > across:
                return True, "the sheet's ids are in the first column"
            return False, "the sheet's ids are in the header"
        folded = {name.casefold() for name in header}
        for name in self.wanted:
            if name.casefold() in folded:
                return True, f"{name} is in the header"
        return False, "assumed; --features-in columns says otherwise"


@dataclass
class Matrix:
    """An opened matrix. `annotation` is the file's own table about its samples, a row each."""

    source: Source
    format: str
    samples_in_rows: bool
    evidence: str = "by its format"
    annotation: pd.DataFrame | None = None
    has_ids: bool = True
    has_barcodes: bool = False  # which, unlike other ids, may repeat from one library to the next
    companions: list[File] = field(default_factory=list)  # other files that were read


def column_named(name: str, names: Sequence[str], owner: str) -> int:
    """The place of the column that --feature-id names, in any letter case."""
    alike = [
        k
        for k, each in enumerate(names)
        if each.lstrip("#").casefold() == name.lstrip("#").casefold()
    ]
    if not alike:
        raise DataError(f"{owner} has no --feature-id column {name!r}. {suggestion(name, names)}")
    return next((k for k in alike if names[k] == name), alike[0])


def check_unique(ids: Sequence[str], owner: str, hint: str = "") -> None:
    if len(set(ids)) < len(ids):
        repeated = [text for text, count in Counter(ids).items() if count > 1]
        raise DataError(
            f"{owner} has a sample id more than once: {examples(repeated)}. Rename or remove "
            f"one.{hint}"
        )


def made_unique(barcodes: list[str], owner: str, journal: Journal) -> list[str]:
    """With `#2`, `#3` after the repeats. Cells of different libraries can share a barcode."""
    if len(set(barcodes)) == len(barcodes):
        return barcodes
    seen: Counter[str] = Counter()
    unique = []
    for barcode in barcodes:
        seen[barcode] += 1
        unique.append(barcode if seen[barcode] == 1 else f"{barcode}#{seen[barcode]}")
    repeated = examples(barcode for barcode, count in seen.items() if count > 1)
    journal.note(f"{owner} repeats some barcodes ({repeated}). Each row counts as its own cell.")
    return unique
