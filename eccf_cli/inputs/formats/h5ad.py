"""AnnData and MuData in HDF5. Zarr has the same layout, so its reader ends up here too."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.positions import Positions
from eccf_cli.errors import DataError, examples, import_extra
from eccf_cli.inputs.containers import Opener, Slabs, Stored, open_hdf5
from eccf_cli.inputs.files import File
from eccf_cli.inputs.objects import about_genes, count_layers, from_anndata, log_base
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.journal import Journal


def open_matrix(file: File, request: Request) -> Matrix:
    return open_annotated(file.decompressed(), open_hdf5, ".h5ad", request)


def open_annotated(file: File, opener: Opener, label: str, request: Request) -> Matrix:
    anndata = import_extra("anndata", "formats", f"Reading {label}")
    layer = request.options.layer
    root = ""
    shared = None
    with opener(file) as store, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about old layouts and repeated names, which we report
        if "mod" in store:
            modality, layer = _modality(store["mod"], layer, file, request)
            root = f"mod/{modality}/"
            label = label.replace("h5ad", "h5mu")
            shared = _frame(store["obs"], anndata)
        if f"{root}obs" not in store or f"{root}var" not in store:
            raise DataError(
                f"{file.name} is not AnnData, MuData, Cell Ranger, Loom or BIOM: it holds "
                f"{examples(store, 6)}. Convert it to .h5ad or a 10x folder."
            )
        key = _key(store[root] if root else store, layer, file, request)
        if hasattr(store[f"{root}obs"], "shape"):  # the layout from before anndata 0.7
            whole = from_anndata(
                anndata.read_h5ad(file.path), layer and layer.removeprefix("layers/")
            )
            return replace(whole, format=label, has_barcodes=True)
        cells = _frame(store[f"{root}obs"], anndata)
        genes = _frame(store[root + ("raw/var" if key == "raw/X" else "var")], anndata)
        node = store[root + key]
        shape = node.shape if hasattr(node, "shape") else node.attrs["shape"]
        by_gene = node.attrs.get("encoding-type") == "csc_matrix"
        stored = Stored(file, opener, root + key, by_gene, (int(shape[1]), int(shape[0])))
        names = about_genes(genes, np.empty((len(genes), 0)))
        source = Slabs(stored, node, [str(cell) for cell in cells.index], names)
        others = _keys(store[root] if root else store).items()
        if f"{root}uns/log1p" in store:
            source.log_base = log_base(anndata.io.read_elem(store[f"{root}uns/log1p"]))
        prefix = root.removeprefix("mod/")
        source.count_layers = count_layers(
            {prefix + k: store[root + v] for k, v in others if v != key}
        )
        source.positions = {
            name: partial(_positions, file, opener, f"{root}obsm/{name}")
            for name in store.get(f"{root}obsm", ())
        }
    if source.count_layers and layer is None:
        counts = replace(request.options, layer=source.count_layers[0])
        quiet = replace(request, options=counts, journal=Journal())
        source.open_counts = lambda: open_annotated(file, opener, label, quiet).source
    if shared is not None and shared.index.is_unique:
        cells = pd.concat(
            [cells, shared.reindex(cells.index).drop(columns=cells.columns, errors="ignore")],
            axis=1,
        )
    return Matrix(source, label, True, annotation=cells.reset_index(drop=True), has_barcodes=True)


def _positions(file: File, opener: Opener, key: str) -> Positions:
    anndata = import_extra("anndata", "formats", "Reading obsm")
    with opener(file) as store:
        return Positions.of(anndata.io.read_elem(store[key]))


def _frame(group: Any, anndata: Any) -> pd.DataFrame:
    """Writers in other languages may leave out whether a categorical column is ordered."""
    read = anndata.io.read_elem
    names = list(group.attrs.get("column-order", ()))
    bare = [
        name
        for name in names
        if group[name].attrs.get("encoding-type") == "categorical"
        and "ordered" not in group[name].attrs
    ]
    if not bare:
        return read(group)
    columns = {
        name: pd.Categorical.from_codes(*(read(group[name][x]) for x in ("codes", "categories")))
        if name in bare
        else read(group[name])
        for name in names
    }
    return pd.DataFrame(columns, read(group[group.attrs["_index"]]))


def _modality(
    group: Any, layer: str | None, file: File, request: Request
) -> tuple[str, str | None]:
    """From `MODALITY` or `MODALITY/LAYER`. By default it is rna, or else the first."""
    names = [str(name) for name in group.attrs.get("mod-order", list(group))]
    modality, _, rest = (layer or "").partition("/")
    if not modality:
        modality = next((name for name in names if name.casefold() in ("rna", "gex")), names[0])
        request.journal.note(
            f"Reading the modality {modality!r}. --layer chooses among {examples(names, 12)}."
        )
    if modality not in names:
        raise DataError(f"{file.name} has no modality {modality!r}, only {examples(names, 12)}.")
    return modality, rest or None


def _keys(group: Any) -> dict[str, str]:
    """Of the matrices, by the names that --layer takes."""
    keys = {"X": "X"} if "X" in group else {}
    keys |= {name: f"layers/{name}" for name in group.get("layers", ())}
    return keys | ({"raw": "raw/X"} if "raw/X" in group or "raw.X" in group else {})


def _key(group: Any, layer: str | None, file: File, request: Request) -> str:
    keys = _keys(group)
    layers = {name: f"layers/{name}" for name in group.get("layers", ())}
    if layer in layers.values():
        return str(layer)
    if (layer or "X") not in keys:
        raise DataError(
            f"{file.name} has no layer {layer or 'X'!r}. --layer can be {examples(keys, 12)}."
        )
    if layer == "raw" and "raw" in layers and keys["raw"] != layers["raw"]:
        request.journal.warn(
            f"{file.name} has both .raw and a layer named raw. Reading .raw; for the layer, pass "
            "--layer layers/raw."
        )
    if layer is None and len(keys) > 1:
        request.journal.note(
            f"Reading X. With --layer, {file.name} also has {examples(list(keys)[1:], 12)}."
        )
    return keys[layer or "X"]
