"""Delimited text: what a file is taken for if it is in no other format."""

from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.table import open_text
from eccf_cli.journal import Journal


def open_matrix(file: File, request: Request) -> Matrix:
    return open_text(file, request)


def sheet_as_text(file: File, journal: Journal) -> File:
    return file
