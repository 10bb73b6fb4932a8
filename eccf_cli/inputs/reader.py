"""Opening a matrix with its sample sheets."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.positions import SPATIAL
from eccf_cli.errors import DataError, UsageError, counted
from eccf_cli.inputs import folders, tissues
from eccf_cli.inputs.files import ZARR_ROOTS, File
from eccf_cli.inputs.formats import format_of
from eccf_cli.inputs.formats.tenx import matrix_in
from eccf_cli.inputs.renamed import Renamed
from eccf_cli.inputs.request import Matrix, ReadOptions, Request, check_unique, made_unique
from eccf_cli.inputs.sheets.join import join_sheets
from eccf_cli.inputs.sheets.sheet import Sheet, read_sheet
from eccf_cli.journal import Journal

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Opened:
    dataset: Dataset
    matrix: Matrix
    files: list[File]  # everything that was read
    sheets: list[Sheet]


def matrix_file(location: Location, options: ReadOptions, journal: Journal) -> File:
    """The file that stands for a matrix: for 10x and Zarr it is in the folder, or else it is
    made."""
    if not os.path.isdir(location):
        return File.at(location)
    if not matrix_in(Path(location)) and (counts := tissues.matrix_within(Path(location), journal)):
        return matrix_file(counts, options, journal)
    roots = (Path(location, name) for name in ZARR_ROOTS)
    inside = next((root for root in roots if root.is_file()), None) or matrix_in(Path(location))
    return File.at(inside) if inside else folders.joined(Path(location), options, journal)


def open_dataset(
    location: Location,
    sheet_locations: Sequence[Location],
    options: ReadOptions,
    journal: Journal,
    wanted: Sequence[str] = (),
) -> Opened:
    """`wanted` names columns that the analysis will ask for, as evidence of the orientation."""
    if [location, *sheet_locations].count("-") > 1:
        raise UsageError("Only one input can be '-', standard input.")
    file = matrix_file(location, options, journal)
    sheets = [read_sheet(File.at(each), options, journal) for each in sheet_locations]
    opened = _open(file, sheets, options, journal, wanted)
    if options.annotation is not None:
        opened.files.append(annotate(opened.dataset, options.annotation, journal))
    return opened


def annotate(dataset: Dataset, location: Location, journal: Journal) -> File:
    file = File.at(location)
    dataset.annotate(read_sheet(file, ReadOptions(), journal).table, file.name)
    return file


def open_companion(
    file: File, sheets: list[Sheet], options: ReadOptions, journal: Journal, wanted: Sequence[str]
) -> Opened:
    """A second matrix, whose samples the sheets may or may not have."""
    layer = options.layer if format_of(file).has_layers else None
    inner = Journal()
    options = replace(options, features_in="auto", layer=layer)
    try:
        opened = _open(file, [], options, inner, wanted)
    except UsageError:  # these two may be meant for the first matrix alone
        opened = _open(file, [], replace(options, layer=None, feature_id=None), inner, wanted)
    journal.note(inner.notes[-1])
    for warning in inner.warnings:
        journal.warn(warning)
    with suppress(DataError):
        join_sheets(opened.dataset, [s for s in sheets if s.has_ids], options.id_column, Journal())
    return opened


def open_responses(
    location: Location, first: Opened, options: ReadOptions, journal: Journal
) -> Opened:
    """Open a second matrix, and give its samples the ids that they have in the first."""
    options = replace(
        options, features_in="auto", layer=None, feature_id=None, long=None, id_column=None
    )
    ours = first.dataset.source.samples
    ids = pd.DataFrame(
        {"sample": ours, "in first": [f"#{k}" for k in range(len(ours))]}, dtype=object
    )
    inner = Journal()
    opened = _open(
        matrix_file(location, options, inner), [Sheet(first.files[0], ids)], options, inner, ()
    )
    for note in inner.notes:
        journal.note(note.replace(" by its column 'sample'", ""))
    for warning in inner.warnings:
        journal.warn(warning)
    second = opened.dataset
    places = second.table.pop("in first")
    pairs = zip(second.source.samples, places, second.matched, strict=True)
    second.source.samples = [
        ours[int(k[1:])] if is_matched else f"{x} " for x, k, is_matched in pairs
    ]
    check_unique(
        second.source.samples, second.name, " Several of its samples match one of the first matrix."
    )
    second.table = pd.DataFrame(index=pd.Index(second.source.samples, dtype=object))
    if options.annotation is not None:
        annotate(second, options.annotation, Journal())
    return opened


def _open(
    file: File, sheets: list[Sheet], options: ReadOptions, journal: Journal, wanted: Sequence[str]
) -> Opened:
    in_sheets = {str(name).casefold() for sheet in sheets for name in sheet.table}

    def matches(ids: Sequence[str]) -> int:
        return max(sheet.count_matches(ids) for sheet in sheets)

    request = Request(
        options,
        journal,
        tuple(name for name in wanted if name.casefold() not in in_sheets),
        matches if any(sheet.has_ids for sheet in sheets) else None,
    )
    matrix = _open_matrix(file, request)
    source = matrix.source
    name = file.name
    source.measure = file.column or options.layer or Path(name).name
    if "" in source.samples:
        raise DataError(f"{name}: sample {source.samples.index('') + 1} has no id.")
    if matrix.has_barcodes and not request.matches:
        source.samples = made_unique(source.samples, name, journal)
    long = (
        " If it is a long table, pass --long FEATURE,SAMPLE,VALUE."
        if "table" in matrix.format
        else ""
    )
    check_unique(source.samples, name, long)
    if request.matches and not matrix.has_ids:
        raise DataError(f"{name} has no sample ids, so a sheet cannot be joined to it. Add them.")
    shape = counted(len(source.samples), "sample")
    shape += "" if source.n_features is None else f", {counted(source.n_features, 'feature')}"
    features_in = "columns" if matrix.samples_in_rows else "rows"
    journal.note(
        f"{name}: {matrix.format}, {shape}; features in {features_in} ({matrix.evidence})."
    )
    journal.record(format=matrix.format, features_in=features_in, layer=options.layer)

    index = pd.Index(source.samples, name="sample", dtype=object)
    in_file = (
        pd.DataFrame(index=index)
        if matrix.annotation is None
        else matrix.annotation.set_axis(index)
    )
    dataset = Dataset(source, in_file.rename(columns=str), np.ones(len(index), bool), name)
    join_sheets(dataset, sheets, options.id_column, journal)
    dataset.blank_missing_words(options.na, options.not_missing)
    files = [file, *matrix.companions, *(sheet.file for sheet in sheets)]
    if not source.positions and (table := tissues.positions_beside(file)):
        source.positions = {SPATIAL: partial(tissues.read_positions, table, source.samples)}
        files.append(table)
    return Opened(dataset, matrix, files, sheets)


def _open_matrix(file: File, request: Request) -> Matrix:
    if file.made_from:  # --layer has chosen the column of each file
        request = replace(request, options=replace(request.options, layer=None, sep=None))
    kind = format_of(file)
    options = request.options
    if options.layer is not None and not kind.has_layers:
        raise UsageError(f"--layer picks one of several matrices, and {file.name} holds only one.")
    if options.long is not None and not hasattr(kind.reader, "sheet_as_text"):
        raise UsageError(f"--long is for a table, and {file.name} is a matrix already.")
    matrix: Matrix = kind.reader.open_matrix(file, request)
    if options.feature_id is not None and not hasattr(kind.reader, "sheet_as_text"):
        matrix.source = Renamed(matrix.source, options.feature_id, file.name)
    if options.features_in not in ("auto", "columns" if matrix.samples_in_rows else "rows"):
        raise UsageError(
            f"The format of {file.name} fixes its orientation. Leave out --features-in."
        )
    return matrix
