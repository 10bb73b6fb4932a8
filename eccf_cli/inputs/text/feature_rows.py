"""Text with a feature a row, streamed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import Block, Part, Plan, Source, texts
from eccf_cli.data.selection import Names
from eccf_cli.data.variables import are_labels, from_labels
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.text.cells import not_a_number
from eccf_cli.inputs.text.chunks import Body, Chunk, Loaded
from eccf_cli.inputs.text.columns import position
from eccf_cli.inputs.text.descriptions import SUMMARY_ROWS, Description, fits
from eccf_cli.inputs.text.dialect import Dialect

_SUMMARY = re.compile(SUMMARY_ROWS, re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Layout:
    """What each column of a text table is."""

    body: Body
    dialect: Dialect
    description: Description
    names: list[str]
    id_column: int
    samples: Ints = field(default_factory=lambda: np.empty(0, int))
    annotation: dict[str, int] = field(default_factory=dict)
    flags: tuple[int, ...] = ()
    categorical: Names = field(default_factory=Names)  # may mix numbers and text
    wanted: Names = field(default_factory=Names)  # serve as columns about the samples
    row_numbers: int | None = None  # a column that is neither ids nor data
    coordinates: tuple[int, ...] = ()  # the columns of a chromosome, a start and an end
    locus: bool = False  # whether those make the ids


class FeatureRows(Source):
    def __init__(self, layout: Layout, samples: list[str]) -> None:
        self.layout = layout
        self.samples = samples
        self.is_local = layout.body.file.is_temporary

    def parts(self, plan: Plan) -> Iterator[Part]:
        for chunk in self.layout.body.chunks(plan):
            yield Part(partial(_load, self.layout, chunk), chunk.fraction)


def _load(layout: Layout, chunk: Chunk) -> list[Block]:
    loaded = chunk.load(layout.dialect.sep, len(layout.names))
    names = loaded.cells.column(layout.id_column)
    keep = np.array([_SUMMARY.fullmatch(name) is None for name in names], bool)
    totals = [name for name in names[~keep] if "total" in name.lower()]
    if totals:
        loaded.warnings.append(f"The row {examples(totals)} is taken for a sum, and left out.")
    if layout.locus:
        places = zip(*map(loaded.cells.column, layout.coordinates), strict=True)
        names = texts([f"{on}:{position(start)}-{position(end)}" for on, start, end in places])
    if pattern := layout.description.dropped_ids:
        keep &= np.array([not fits(pattern, name) for name in names], bool)
    for column in layout.flags:
        keep &= loaded.cells.column(column) != "+"
    cells = loaded.cells = loaded.cells.take(keep)
    if not len(cells):
        return []
    names = names[keep]
    positions = loaded.positions(cells.lines)
    annotation = {key: blank_to_none(cells.column(k)) for key, k in layout.annotation.items()}
    values, words = cells.numbers(layout.samples, layout.dialect)
    if layout.description.zero_is_missing:
        values[values == 0] = np.nan
    categorical = (
        genotype_rows(values) if layout.description.genotypes else np.zeros(len(names), bool)
    )
    levels = {}
    for row in np.flatnonzero(words.any(axis=1)).tolist() if words is not None else ():
        assert words is not None
        labels = cells.texts(np.array([row]), layout.samples)[0]
        _check_is_categorical(layout, loaded, row, names[row], labels, words[row], values[row])
        variable = from_labels(
            names[row], (None if layout.dialect.is_missing(t) else t for t in labels)
        )
        values[row] = variable.values
        categorical[row] = True
        levels[int(positions[row])] = variable.levels or ()
    if 0 < len(levels) <= 3:
        text_rows = examples(names[np.isin(positions, list(levels))])
        loaded.warnings.append(f"Rows of text are read as categorical: {text_rows}.")
    for row, name in enumerate(names if layout.wanted or layout.categorical else ()):
        if not categorical[row] and (
            layout.wanted.matching(name) or layout.categorical.matching(name)
        ):
            cells_of_row = cells.texts(np.array([row]), layout.samples)[0]
            present = [None if layout.dialect.is_missing(t) else t for t in cells_of_row]
            if are_labels(present):
                variable = from_labels(name, present)
                values[row] = variable.values
                categorical[row] = True
                levels[int(positions[row])] = variable.levels or ()
    # cBioPortal leaves the symbol empty where a gene has only an Entrez id.
    for row in np.flatnonzero(names == "").tolist():
        others = (column[row] for column in annotation.values())
        names[row] = next(filter(None, others), "")
        if not names[row]:
            loaded.warnings.append("Some rows have values but no id. They are kept, unnamed.")
    warnings = tuple(loaded.warnings)
    return [Block(names, positions, values, categorical, levels, annotation, warnings=warnings)]


def _check_is_categorical(
    layout: Layout, loaded: Loaded, row: int, name: str, labels: Texts, words: Bools, values: Floats
) -> None:
    """A row with text in it is a categorical feature only if most of it is words."""
    place = partial(loaded.place, int(loaded.cells.lines[row]))
    if labels.tolist() == [layout.names[column] for column in layout.samples]:
        raise DataError(f"{place()} repeats the header. Were two files joined end to end?")
    if not layout.categorical.matching(name) and not is_mostly_words(labels[words], values):
        first = int(words.argmax())
        raise not_a_number(
            place(), layout.names[layout.samples[first]], labels[first], layout.dialect
        )


def is_mostly_words(words: Texts, values: Floats) -> bool:
    """Text such as `1,5`, `12%` or `#DIV/0!` is a number gone wrong, and does not count."""
    true_words = sum(
        not re.fullmatch(r"[<>~$€£+−-]?[\d.,' ]*\d[\d.,]* ?%?|#.*[!?]", w) for w in words
    )
    return true_words > int(np.count_nonzero(~np.isnan(values))) + (len(words) - true_words)


def genotype_rows(values: Floats) -> Bools:
    """Hard calls are categorical, and imputed dosages are not."""
    return np.count_nonzero(values > np.floor(values), axis=1) == 0


def blank_to_none(column: Texts) -> Texts:
    return np.where(column == "", None, column)  # type: ignore[call-overload]
