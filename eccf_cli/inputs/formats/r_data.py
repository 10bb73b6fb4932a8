"""R's .rds and .rda files, if they hold a matrix, a sparse matrix or a data frame."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from eccf_cli.data.blocks import Block
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.r_objects import Item, pairs, parse
from eccf_cli.inputs.formats.workbook import as_text_file, open_rows
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.journal import Journal

# By a pattern of classes: the R that gives an object's counts, and the table about its samples.
_EXPORTS = {
    "Seurat": ('SeuratObject::LayerData(x, layer = "counts")', "x[[]]"),
    "DGEList": ("x$counts", "x$samples"),
    "EList": ("x$E", "x$targets"),
    "ExpressionSet": ("Biobase::exprs(x)", "Biobase::pData(x)"),
    "phyloseq": ('as(phyloseq::otu_table(x), "matrix")', "data.frame(phyloseq::sample_data(x))"),
}
_EXPERIMENT = ("SummarizedExperiment::assay(x)", "as.data.frame(SummarizedExperiment::colData(x))")


def _read(file: File, layer: str | None, journal: Journal) -> Item:
    with library_errors(file), file.open() as stream, warnings.catch_warnings(action="ignore"):
        content = stream.read()
        parsed = parse(content)
        nodes = pairs(parsed.object) if content.startswith(b"RD") else {"": parsed.object}
        objects = dict(x for name, node in nodes.items() for x in _opened(name, Item(parsed, node)))
        return _chosen(objects, layer, file, journal)


def _opened(name: str, item: Item) -> Iterator[tuple[str, Item]]:
    """A plain list, such as tximport's, stands for its members."""
    if item.kind == "VEC" and not item.classes and item.node.value:
        for key, member in item.members().items():
            yield from _opened(f"{name}${key}" if name else key, member)
    else:
        yield name, item


def _chosen(objects: dict[str, Item], layer: str | None, file: File, journal: Journal) -> Item:
    names = [
        x
        for x in objects
        if layer is None or layer in (x, x.partition("$")[0], x.rpartition("$")[2])
    ]
    if layer is not None and not names:
        raise DataError(f"{file.name} has no object {layer!r}, only {examples(objects, 12)}.")
    tables = [name for name in names if objects[name].is_table]
    if len(tables) > 1:
        raise DataError(f"{file.name} holds {examples(tables, 12)}. Choose one with --layer.")
    if tables:
        if len(objects) > 1:
            journal.note(f"Reading {tables[0]!r} of the {len(objects)} objects in {file.name}.")
        return objects[tables[0]]
    name = next((x for x in names if objects[x].classes), "")
    kind = objects[name].classes[0] if name in objects and objects[name].classes else "plain"
    is_experiment = kind.endswith(("Experiment", "DataSet", "cell_data_set", "Transform"))
    lines = _EXPERIMENT if is_experiment else _EXPORTS.get(kind)
    opening = (
        f'x <- get(load("{file.name}"))'
        if file.start(2) == b"RD"
        else f'x <- readRDS("{file.name}")'
    )
    if lines is None:
        raise DataError(
            f"{file.name} holds a {kind} R object, and no matrix or data frame. If it can be one, "
            f'export it in R: {opening}; saveRDS(as.matrix(x), "matrix.rds")'
        )
    raise DataError(
        f"{file.name} holds a {kind} object. Export it in R: {opening}; "
        f'saveRDS({lines[0]}, "counts.rds"); saveRDS({lines[1]}, "samples.rds")'
    )


def _rows(item: Item, is_sheet: bool) -> list[Any]:
    """With the row names first. Numbers that a filter left there give way to a column of ids."""
    if "data.frame" in item.classes:
        named = list(item.columns())
        rows = item.row_names()
        first = named[0][1] if named else np.empty(0)
        has_ids = first.dtype == object and len(set(first.tolist())) == first.size
        rows = None if has_ids and not is_sheet and item["row.names"].kind != "STR" else rows
    else:
        values, rows, titles = item.matrix()
        values = np.ma.asarray(values.toarray() if hasattr(values, "toarray") else values)
        named = list(
            zip(titles or [f"V{k + 1}" for k in range(values.shape[1])], values.T, strict=True)
        )
    columns = [
        [name.strip(), *("NA" if x is None or x != x else x for x in each.tolist())]
        for name, each in named
    ]
    return list(zip(*([["", *rows]] if rows else []), *columns, strict=True))


def open_matrix(file: File, request: Request) -> Matrix:
    item = _read(file, request.options.layer, request.journal)
    if "data.frame" in item.classes or item.kind == "STR":
        with library_errors(file):
            cells = _rows(item, is_sheet=False)
        return replace(open_rows(file, cells, request), format="R data frame")
    with library_errors(file):
        values, *names = item.matrix()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    rows, columns = (
        [f"{word}{k + 1}" for k in range(size)] if element is None else element
        for element, size, word in zip(names, values.shape, ("row", "column"), strict=True)
    )
    has_ids = names[0] is not None, names[1] is not None
    matrix = request.orient(Block.of(rows, 0, values), columns, has_ids)
    return replace(matrix, format="R matrix", has_barcodes=not isinstance(values, np.ndarray))


def sheet_as_text(file: File, journal: Journal) -> File:
    item = _read(file, None, journal)
    with library_errors(file):
        return as_text_file(file, _rows(item, is_sheet=True))
