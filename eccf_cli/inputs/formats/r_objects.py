"""R's objects as rdata parses them, turned into arrays and tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.errors import import_extra

SPARSE = ("dgCMatrix", "dgTMatrix", "dgRMatrix")
_RAW = 24  # the type of a vector of bytes


def parse(content: bytes) -> Any:
    """As `rdata.parser.parse_data`, which stops at a raw vector anywhere in a file."""
    rdata = import_extra("rdata", "formats", "Reading R data")
    from rdata.parser import _parser, _xdr

    class Parser(_xdr.ParserXDR):
        def parse_R_object(self, *lists: Any, **more: Any) -> Any:
            flags = self.file.read(4)
            if flags[3:] != bytes([_RAW]) or more.get("info_int") is not None:
                self.file.seek(-len(flags), 1)
                return super().parse_R_object(*lists, **more)
            info = _parser.parse_r_object_info(int.from_bytes(flags))
            value = self.parse_string(self.parse_int())
            return _parser.RObject(
                info, value, self.parse_R_object(*lists) if info.attributes else None
            )

    body = content[5:] if content.startswith(b"RD") else content
    if not body.startswith(b"X\n"):
        return rdata.parser.parse_data(content, extension=".rda")
    options = {"expand_altrep": True, "altrep_constructor_dict": rdata.parser.DEFAULT_ALTREP_MAP}
    return Parser(memoryview(body)[2:], **options).parse_all()


def pairs(node: Any) -> dict[str, Any]:
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[symbol.value.value.decode()] = node.value[0]
        node = node.value[1]
    return found


@dataclass(frozen=True)
class Item:
    parsed: Any  # the whole file, which knows the encoding
    node: Any

    def __getitem__(self, attribute: str) -> Any:
        node = pairs(self.node.attributes).get(attribute)
        return None if node is None else replace(self, node=node)

    @property
    def kind(self) -> str:
        return str(self.node.info.type.name)

    @property
    def classes(self) -> list[str]:
        return self["class"].words() if self["class"] else []

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self["dim"].node.value.tolist()) if self["dim"] else ()

    @property
    def is_table(self) -> bool:
        is_matrix = len(self.shape) == 2 and self.kind in ("LGL", "INT", "REAL", "STR")
        return is_matrix or bool({"data.frame", *SPARSE} & set(self.classes))

    def elements(self) -> list["Item"]:
        return [replace(self, node=each) for each in self.node.value]

    def members(self) -> dict[str, "Item"]:
        names = self["names"].words() if self["names"] else [""] * len(self.node.value)
        return {
            name or str(k + 1): x
            for k, (name, x) in enumerate(zip(names, self.elements(), strict=True))
        }

    def words(self) -> Any:
        """Of a vector of text, with NA for missing; None for NULL."""
        if self.kind != "STR":
            return list(map(str, self.node.value)) if self.kind in ("INT", "REAL") else None
        from rdata.conversion import convert_char

        encoding = self.parsed.extra.encoding or "utf_8"
        found = (convert_char(each, default_encoding=encoding) for each in self.node.value)
        return [
            "NA"
            if text is None
            else text.decode("cp1252", "replace")
            if isinstance(text, bytes)
            else text
            for text in found
        ]

    def vector(self) -> Any:
        """Masked where a value is missing."""
        if self.kind == "STR":
            return np.ma.array(self.words(), object)
        values = np.ma.asarray(self.node.value)
        classes = self.classes
        if "integer64" in classes:  # whole numbers, kept in the bits of floats
            return np.ma.masked_equal(values.data.view(np.int64), np.iinfo(np.int64).min)
        if "factor" in classes:
            return np.ma.array(["NA", *self["levels"].words()], object)[values.filled(0)]
        if {"Date", "POSIXct"} & set(classes):
            moments = pd.to_datetime(
                np.ma.filled(values.astype(float), np.nan), unit="D" if "Date" in classes else "s"
            )
            return np.ma.array(moments.astype(str).to_numpy(object), mask=moments.isna())
        return values

    def matrix(self) -> tuple[Any, list[str] | None, list[str] | None]:
        """The values, and the names of the rows and the columns."""
        names = self["dimnames"] or self["Dimnames"]
        rows, columns = (each.words() for each in names.elements()) if names else (None, None)
        if self.shape:
            return self.vector().reshape(self.shape, order="F"), rows, columns
        from scipy import sparse

        x, i, j, p, shape = (
            self[key] and np.asarray(self[key].node.value) for key in ("x", "i", "j", "p", "Dim")
        )
        if p is None:
            return sparse.csr_matrix((x, (i, j)), tuple(shape)), rows, columns
        stored = (
            sparse.csr_matrix((x, j, p), tuple(shape))
            if i is None
            else sparse.csc_matrix((x, i, p), tuple(shape))
        )
        stored.check_format()
        return stored.tocsr(), rows, columns

    def columns(self) -> Iterator[tuple[str, Any]]:
        """Of a data frame. A matrix or a frame inside it gives several, and a list none."""
        for name, member in zip(self["names"].words(), self.elements(), strict=True):
            if "data.frame" in member.classes:
                yield from ((f"{name}.{key}", values) for key, values in member.columns())
            elif member.is_table and member.shape:
                values, _, titles = member.matrix()
                for k, column in enumerate(values.T):
                    yield (
                        name + f".{titles[k] if titles else k + 1}" * (values.shape[1] > 1),
                        column,
                    )
            elif member.kind in ("LGL", "INT", "REAL", "STR"):
                yield name, member.vector()

    def row_names(self) -> list[str] | None:
        """Of a data frame; None where R merely numbers the rows."""
        names = self["row.names"]
        if names.kind != "STR":
            numbers = np.ma.asarray(names.node.value)
            if np.ma.is_masked(numbers) or np.array_equal(numbers, 1 + np.arange(numbers.size)):
                return None
        return names.words()
