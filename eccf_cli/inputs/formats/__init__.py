"""The file formats, told apart by their first bytes, since names and pipes cannot be trusted to.

A format is a module with `open_matrix(file, request)`. It may also have `recognises(file)`, if it
shares its first bytes with another format, and `sheet_as_text(file, journal)`, if it can hold a
sample sheet.
"""

import importlib
from dataclasses import dataclass
from types import ModuleType

from eccf_cli.inputs.files import File


@dataclass(frozen=True)
class Format:
    name: str  # of its module
    signatures: tuple[bytes, ...]
    has_layers: bool = False

    @property
    def reader(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.name}")

    def holds(self, file: File, start: bytes) -> bool:
        if not start.startswith(self.signatures):
            return False
        return not hasattr(self.reader, "recognises") or self.reader.recognises(file)


FORMATS = (
    Format("arrow", (b"PAR1", b"ARROW1", b"FEA1")),
    Format("h5ad", (b"\x89HDF",), has_layers=True),
    Format("workbook", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), has_layers=True),
    Format("plink", (b"\x6c\x1b\x01",)),
    Format("vcf", (b"##fileformat=VCF", b"BCF\x02")),
    Format("tenx", (b"%%MatrixMarket",)),
    Format("delimited", (b"",)),
)


def format_of(file: File) -> Format:
    start = file.start(32)
    return next(each for each in FORMATS if each.holds(file, start))
