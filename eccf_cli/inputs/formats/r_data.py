"""R's .rds and .rda files, if they hold a matrix, a sparse matrix or a data frame."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block
from eccf_cli.errors import DataError, examples, import_extra
from eccf_cli.inputs.files import File, library_errors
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
_SPARSE = ("dgCMatrix", "dgTMatrix", "dgRMatrix")


def _attributes(item: Any) -> dict[str, Any]:
    """Of a parsed object, as they were parsed."""
    return _pairs(item.attributes)


def _pairs(node: Any) -> dict[str, Any]:
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[symbol.value.value.decode()], node = node.value[0], node.value[1]
    return found


def _classes(item: Any) -> list[str]:
    named = _attributes(item).get("class")
    return [] if named is None else [each.value.decode() for each in named.value]


def _is_table(item: Any) -> bool:
    dimensions = _attributes(item).get("dim")
    is_matrix = dimensions is not None and len(dimensions.value) == 2
    return is_matrix or bool({"data.frame", *_SPARSE} & set(_classes(item)))


def _read(file: File, layer: str | None, journal: Journal) -> Any:
    """A data frame, or a matrix's values with its row and column names (None if it has none)."""
    rdata = import_extra("rdata", "formats", "Reading R data")
    with library_errors(file), file.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes that it has no constructor for
        content = stream.read()
        parsed = rdata.parser.parse_data(content, extension=".rda" if content[0] == 82 else ".rds")
        objects = _pairs(parsed.object) if content.startswith(b"RD") else {"": parsed.object}
        item = _chosen(objects, layer, file, journal)
        converter = rdata.conversion.SimpleConverter(default_encoding="utf_8")
        converted = converter.convert(replace(parsed, object=item))
        if "data.frame" in _classes(item):
            return _frame(converted)
        if set(_classes(item)) & set(_SPARSE):
            return _sparse(converted), *converted.Dimnames
        names = [None, None]
        if "dimnames" in _attributes(item):
            each = _attributes(item)["dimnames"].value
            names = [converter.convert(replace(parsed, object=element)) for element in each]
        values = converted if isinstance(converted, np.ndarray) else converted.data
        values = np.ma.asarray(item.value if values.dtype.kind in "biuf" else values.ravel("F"))
        return values.reshape(tuple(_attributes(item)["dim"].value), order="F"), *names


def _chosen(objects: Mapping[str, Any], layer: str | None, file: File, journal: Journal) -> Any:
    if layer is not None and layer not in objects:
        raise DataError(f"{file.name} has no object {layer!r}, only {examples(objects, 12)}.")
    tables = [name for name in ([layer] if layer else objects) if _is_table(objects[name])]
    if len(tables) > 1:
        raise DataError(f"{file.name} holds {examples(tables, 12)}. Choose one with --layer.")
    if tables:
        if len(objects) > 1:
            journal.note(f"Reading {tables[0]!r} of the {len(objects)} objects in {file.name}.")
        return objects[tables[0]]
    name = layer or next(iter(objects), "")
    kind = (_classes(objects[name]) or ["plain"])[0] if objects else "empty"
    is_experiment = kind.endswith(("Experiment", "DataSet", "cell_data_set", "Transform"))
    lines = _EXPERIMENT if is_experiment else _EXPORTS.get(kind)
    if lines is None:
        raise DataError(f"{file.name} holds a {kind} R object, and no matrix or data frame.")
    opening = f'x <- get(load("{file.name}"))' if name else f'x <- readRDS("{file.name}")'
    raise DataError(
        f"{file.name} holds a {kind} object. Export it in R: {opening}; "
        f'saveRDS({lines[0]}, "counts.rds"); saveRDS({lines[1]}, "samples.rds")'
    )


def _sparse(slots: Any) -> Any:
    from scipy import sparse

    shape = tuple(slots.Dim)
    if not hasattr(slots, "p"):
        return sparse.csr_matrix((slots.x, (slots.i, slots.j)), shape)
    if hasattr(slots, "j"):
        matrix = sparse.csr_matrix((slots.x, slots.j, slots.p), shape)
    else:
        matrix = sparse.csc_matrix((slots.x, slots.i, slots.p), shape)
    matrix.check_format()
    return matrix.tocsr()


def _frame(table: Any) -> pd.DataFrame:
    """With its row names first, unless they are R's row numbers."""
    table = table.rename(columns=str)
    return table if pd.api.types.is_integer_dtype(table.index) else table.reset_index(names=" ")


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    cells = table.astype(object).where(table.notna(), "NA")
    return [[name.strip() for name in table], *cells.to_numpy().tolist()]


def _as_frame(values: Any, rows: Any, columns: Any) -> pd.DataFrame:
    table = pd.DataFrame(values.toarray() if hasattr(values, "toarray") else values, rows, columns)
    return _frame(table)


def open_matrix(file: File, request: Request) -> Matrix:
    found = _read(file, request.options.layer, request.journal)
    if isinstance(found, pd.DataFrame) or found[0].dtype.kind not in "biuf":
        table = found if isinstance(found, pd.DataFrame) else _as_frame(*found)
        return replace(open_rows(file, _rows(table), request), format="R data frame")
    values, *names = found
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    rows, columns = (
        [f"{word}{k + 1}" for k in range(size)] if element is None else list(map(str, element))
        for element, size, word in zip(names, values.shape, ("row", "column"), strict=True)
    )
    has_ids = names[0] is not None, names[1] is not None
    matrix = request.orient(Block.of(rows, 0, values), columns, has_ids)
    return replace(matrix, format="R matrix", has_barcodes=not isinstance(values, np.ndarray))


def sheet_as_text(file: File, journal: Journal) -> File:
    found = _read(file, None, journal)
    return as_text_file(
        file, _rows(found if isinstance(found, pd.DataFrame) else _as_frame(*found))
    )
