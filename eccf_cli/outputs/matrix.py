"""A matrix as eccf understands it: written out again, or summed up in words."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from eccf_cli.data.blocks import Block
from eccf_cli.data.normalisation import survey
from eccf_cli.data.stray_values import checked_values
from eccf_cli.data.study import Study
from eccf_cli.data.variables import infer, number_text
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.inputs.reader import Opened
from eccf_cli.journal import Journal
from eccf_cli.outputs.tables import Chunk, Table
from eccf_cli.runtime.chunks import DENSE_CELLS


class _TextFeatureError(Exception):
    """A column has one type, so after one feature of text every value must be written as text."""


def write_matrix(study: Study, write: Callable[[Table], None], journal: Journal) -> None:
    if "feature" in study.samples:
        raise DataError("A sample is named 'feature', as the first column is. Rename it.")
    header = ["feature", *study.samples]
    try:
        write(Table(header, _chunks(study, journal, as_text=False)))
    except _TextFeatureError:
        write(Table(header, _chunks(study, journal, as_text=True)))


def _chunks(study: Study, journal: Journal, as_text: bool) -> Iterator[Chunk]:
    step = max(1, DENSE_CELLS // len(study.samples))
    for block in study.features.map(lambda block: block, "Converting", local=True):
        if block.levels and not as_text:
            raise _TextFeatureError
        if block.categorical.sum() > len(block.levels):
            journal.note("Categories are written as numbers. To use them, pass --categorical '*'.")
        for first in range(0, len(block), step):
            piece = block.take(slice(first, first + step))
            values = _as_text(piece) if as_text else np.ascontiguousarray(piece.dense())
            yield [pa.array(piece.names, pa.string()), values]


def _as_text(block: Block) -> np.ndarray:
    rows = [
        variable.labels()
        if variable.is_categorical
        else [None if np.isnan(x) else number_text(x) for x in variable.values.tolist()]
        for variable in block.variables()
    ]
    return np.array(rows, object)


@dataclass
class _Tally:
    """What `inspect` counts in one pass."""

    features: int = 0
    categorical: int = 0
    missing: int = 0
    zeros: int = 0
    low: float = np.inf
    high: float = -np.inf
    names: list[str] = field(default_factory=list)
    annotation: list[str] = field(default_factory=list)
    text: list[tuple[str, str]] = field(default_factory=list)

    def add(self, block: Block) -> None:
        is_text = block.is_text
        numbers = block.values[~is_text] if is_text.any() else block.values
        stored = numbers.data if block.is_sparse else numbers
        zeros = int(np.prod(numbers.shape)) - int(np.count_nonzero(stored))
        self.features += len(block)
        self.categorical += int(block.categorical.sum())
        self.missing += int(np.isnan(block.values.data if block.is_sparse else block.values).sum())
        self.zeros += zeros
        self.low = np.fmin.reduce(stored, None, initial=min(self.low, 0 if zeros else np.inf))
        self.high = np.fmax.reduce(stored, None, initial=max(self.high, 0 if zeros else -np.inf))
        self.names += block.names[: 4 - len(self.names)].tolist()
        self.annotation = list(block.annotation)
        for row in np.flatnonzero(is_text)[: 30 - len(self.text)].tolist():
            self.text.append((block.names[row], block.variable(row).describe()))


def _taken_as(study: Study) -> str:
    """Say what the values are taken to be, before any transform."""
    features = replace(study.features, view=study.features.view.untransformed())
    surveyed = survey(features, "none")
    if not surveyed.main.profile.features:
        return "categories"
    values = checked_values(features, surveyed, is_modelled=False)
    return f"{values}. {values.doubt}" if values.doubt else str(values)


def summary(opened: Opened, study: Study, journal: Journal) -> list[str]:
    """The lines that `inspect` prints."""
    tally = _Tally()
    matrix = opened.matrix
    dataset = opened.dataset
    for block in study.features.map(lambda block: block, "Reading", local=True):
        tally.add(block)
    n = len(study.samples)
    p = tally.features
    layout = "columns, samples in rows" if matrix.samples_in_rows else "rows, samples in columns"
    facts = {
        "File": dataset.name,
        "Format": matrix.format,
        "Orientation": f"features in {layout} ({matrix.evidence})",
        "Shape": f"{p} features × {n} samples",
        "Features": examples(tally.names)
        + (f"; {tally.categorical} categorical" if tally.categorical else ""),
        "Samples": examples(study.samples),
        "Values": f"{tally.low:.6g} to {tally.high:.6g}; {tally.zeros / (n * p):.1%} zeros"
        if tally.low <= tally.high
        else "no numbers",
        "Taken as": _taken_as(study),
        "Missing": f"{counted(tally.missing, 'value')} ({tally.missing / (n * p):.1%})",
        "Annotation": ", ".join(tally.annotation) or "none",
    }
    lines = [f"{label + ':':<13}{text}" for label, text in facts.items()]

    columns = list(tally.text)
    for name, column in dataset.table.loc[study.samples].items():
        try:
            variable = infer(column, dataset.declared.get(name))
            remark = ""
        except DataError:
            variable = infer(column, True)
            remark = "; numbers mixed with text"
        absent = int(np.isnan(variable.values).sum())
        remark += f"; {absent} missing" if absent else ""
        if absent == n:
            columns.append((name, "empty"))
        elif len(variable.levels or ()) == n:
            columns.append((name, f"all different: {examples(variable.labels())}{remark}"))
        else:
            columns.append((name, variable.describe() + remark))
    if columns:
        width = min(28, max(len(name) for name, _ in columns))
        lines += ["", "Columns to choose -y from:"]
        lines += [f"  {name:<{width}}  {about}" for name, about in columns]
    notes = [note for note in journal.notes if not note.startswith(f"{dataset.name}: ")]
    return lines + ["", *notes] * bool(notes)
