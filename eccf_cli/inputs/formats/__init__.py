"""The file formats, told apart by their first bytes, since names and pipes cannot be trusted to.

A format is a module with `open_matrix(file, request)`. It may also have `recognises(file)`, if it
shares its first bytes with another format, and `sheet_as_text(file, journal)`, if it can hold a
sample sheet.
"""

import codecs
import importlib
from dataclasses import dataclass
from types import ModuleType

from eccf_cli.inputs.files import File


@dataclass(frozen=True)
class Format:
    name: str  # of its module
    signatures: tuple[bytes, ...]
    has_layers: bool = False
    offset: int = 0  # of the signature

    @property
    def reader(self) -> ModuleType:
        return importlib.import_module(f"{__name__}.{self.name}")

    def holds(self, file: File, start: bytes) -> bool:
        if not start[self.offset :].startswith(self.signatures):
            return False
        return not hasattr(self.reader, "recognises") or self.reader.recognises(file)


_HDF5 = b"\x89HDF"
_ZIP = b"PK\x03\x04"


def _as_text(*starts: bytes) -> tuple[bytes, ...]:
    return (*starts, *(codecs.BOM_UTF8 + start for start in starts))


# The first that holds a file is taken.
FORMATS = (
    Format("arrow", (b"PAR1", b"ARROW1", b"FEA1")),
    Format("zarr", (_ZIP, b"{"), has_layers=True),
    Format("biom", (_HDF5, b"{")),
    Format("cell_ranger", (_HDF5,), has_layers=True),
    Format("loom", (_HDF5,), has_layers=True),
    Format("h5ad", (_HDF5, b"MuData (format"), has_layers=True),
    Format("qza", (_ZIP,)),
    Format("workbook", (_ZIP, b"\xd0\xcf\x11\xe0"), has_layers=True),
    Format("plink", (b"\x6c\x1b\x01",)),
    Format("pgen", tuple(b"\x6c\x1b" + bytes([mode]) for mode in (2, 3, 4, 16, 17))),
    Format("bgen", (b"bgen",), offset=16),
    Format("vcf", (b"##fileformat=VCF", b"BCF\x02"), has_layers=True),
    Format("r_data", (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"), has_layers=True),
    Format("tenx", (b"%%MatrixMarket",)),
    Format("adat", _as_text(b"!Checksum", b"^HEADER")),
    Format("mztab", _as_text(b"MTD\t", b"COM\t"), has_layers=True),
    Format("json_rows", _as_text(b"[")),
    Format("delimited", (b"",), has_layers=True),
)


def format_of(file: File) -> Format:
    start = file.start(32)
    return next(each for each in FORMATS if each.holds(file, start))
