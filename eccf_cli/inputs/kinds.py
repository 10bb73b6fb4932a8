"""Telling formats apart by their first bytes, since names and pipes cannot be trusted to."""

from eccf_cli.inputs.files import File

_SIGNATURES = {
    b"PAR1": "arrow",
    b"ARROW1": "arrow",
    b"FEA1": "arrow",
    b"\x89HDF": "h5ad",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"\x6c\x1b\x01": "bed",
    b"##fileformat=VCF": "vcf",
    b"BCF\x02": "vcf",
    b"%%MatrixMarket": "tenx",
}


def kind_of(file: File) -> str:
    start = file.start(32)
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")
