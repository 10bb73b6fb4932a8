"""mzTab: the abundances of proteins, peptides or small molecules in each assay."""

import re
from dataclasses import replace
from urllib.parse import unquote

from eccf_cli.data.blocks import Block, InMemory, texts
from eccf_cli.data.variables import is_missing
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.dialect import filled
from eccf_cli.inputs.text.sections import lines_of, numbers_in

# By what starts its rows: what starts a section's header.
_SECTIONS = {"PRT": "PRH", "PEP": "PEH", "SML": "SMH"}
_ABUNDANCE = re.compile(r"(?:[a-z]+_)?abundance_(assay\[\d+\])")
_ANNOTATION = ("description", "accession", "chemical_name", "charge", "modifications")


def open_matrix(file: File, request: Request) -> Matrix:
    lines = lines_of(file, request)
    layer = (request.options.layer or "").upper()
    headers = {row[0]: row[: filled(row)] for row in lines.values() if row[0] in _SECTIONS.values()}
    usable = [k for k, h in _SECTIONS.items() if any(map(_ABUNDANCE.fullmatch, headers.get(h, ())))]
    if not usable:
        raise DataError(f"{file.name} has no abundances by assay. Export it with its quantities.")
    if layer and layer not in usable:
        raise DataError(
            f"{file.name} has no abundances in {layer}. --layer can be {examples(usable)}."
        )
    section = layer or usable[0]
    if len(usable) > 1:
        request.journal.note(
            f"Reading the {section} rows. --layer chooses among {examples(usable)}."
        )
    names = headers[_SECTIONS[section]]
    if not (body := {k: row for k, row in lines.items() if row[0] == section}):
        raise file.damaged(f"it has no {section} rows")
    assays = {k: match[1] for k, name in enumerate(names) if (match := _ABUNDANCE.fullmatch(name))}
    values = numbers_in(body, names, list(assays), file, request)
    annotation = {
        name: texts([None if is_missing(row[k]) else row[k] for row in body.values()])
        for k, name in enumerate(names)
        if k > 1 and name in _ANNOTATION
    }
    annotation = {name: column for name, column in annotation.items() if any(column)}
    block = replace(Block.of([row[1] for row in body.values()], 0, values), annotation=annotation)
    about = {row[1]: row[2] for row in lines.values() if row[0] == "MTD" and len(row) > 2}
    return Matrix(InMemory(block, _samples(list(assays.values()), about)), "mzTab", False)


def _samples(assays: list[str], about: dict[str, str]) -> list[str]:
    """By their runs' file names. Labelled assays share a run, and keep their own numbers too."""
    places = (about.get(f"{about.get(f'{assay}-ms_run_ref')}-location", "") for assay in assays)
    runs = [re.sub(r"\.\w+(\.gz)?$", "", re.split(r"[/\\]", unquote(x))[-1]) for x in places]
    if len(set(runs) - {"", "null"}) == len(runs):
        return runs
    return [f"{run}_{assay}".lstrip("_") for run, assay in zip(runs, assays, strict=True)]
