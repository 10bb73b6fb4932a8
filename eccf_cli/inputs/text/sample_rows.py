"""Text with a sample a row. Every feature spans the whole file, so it is read into memory."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints, Texts
from eccf_cli.data.blocks import Block, InMemory, Plan, texts
from eccf_cli.data.dates import are_dates
from eccf_cli.data.variables import are_labels, from_labels, is_missing, is_number, number_text
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.pedigrees import tidy_pedigree, unique_ids
from eccf_cli.inputs.request import Matrix, Request, is_id_word
from eccf_cli.inputs.text.cells import not_a_number
from eccf_cli.inputs.text.chunks import Chunk
from eccf_cli.inputs.text.descriptions import TOTAL, fits
from eccf_cli.inputs.text.feature_rows import Layout, genotype_rows, is_mostly_words


@dataclass
class _Piece:
    """One chunk: its numbers, and the text of the columns that are not all numbers."""

    chunk: Chunk
    values: Floats
    labels: dict[int, Texts]


def read_sample_rows(layout: Layout, request: Request) -> Matrix:
    names = layout.names
    description = layout.description
    file = layout.body.file
    about = [k for k, name in enumerate(names[:8]) if fits(description.annotation, name)]
    if description.last_feature:
        last = max(k for k, name in enumerate(names) if fits(description.last_feature, name))
        about += range(last + 1, len(names))
    forced = request.categorical
    labelled = [k for k, x in enumerate(names) if request.wants(x) or x in forced.patterns]
    as_text = sorted({layout.id_column, *about, *labelled})
    pieces = [_read(layout, chunk, as_text, request) for chunk in layout.body.chunks(Plan())]
    values = np.empty((len(names), sum(len(piece.values) for piece in pieces)))
    if not values.size:
        raise DataError(f"{file.name} has a header and no rows.")
    labels: dict[int, list[str]] = {k: [] for piece in pieces for k in piece.labels}
    done = 0
    for piece in pieces:
        for column, collected in labels.items():
            collected += _labels(piece, column)
        values[:, done : done + len(piece.values)] = piece.values.T
        done += len(piece.values)
        piece.values = np.empty(0)

    has_ids = bool(description.id_column) or holds_ids(
        names[layout.id_column], labels[layout.id_column], request
    )
    table = pd.DataFrame(
        {names[k].lstrip("#"): labels[k] for k in about}, range(done), dtype=object
    )
    samples = labels[layout.id_column] if has_ids else numbered(done, file.name, request)
    if description.genotypes:
        table = tidy_pedigree(table.rename(columns=str.upper))
        samples = unique_ids(table.get("FID", samples), samples)
    is_feature = np.ones(len(names), bool)
    is_feature[about + [layout.id_column] * has_ids] = False
    if layout.row_numbers is not None:
        is_feature[layout.row_numbers] = False
    categorical = genotype_rows(values) if description.genotypes else np.zeros(len(names), bool)
    levels = {}
    for column in (k for k in labels if is_feature[k]):
        present = [None if layout.dialect.is_missing(text) else text for text in labels[column]]
        words = texts(
            [t for t, v in zip(present, values[column], strict=True) if t and np.isnan(v)]
        )
        if not len(words) and not are_labels(present):
            continue
        if len(words) and are_dates(present):
            table[names[column]] = labels[column]
            is_feature[column] = False
            request.journal.note(f"{names[column]} holds dates, so it is no feature.")
            continue
        if (
            len(words)
            and not request.categorical.matching(names[column])
            and not is_mostly_words(words, values[column])
        ):
            raise _first_word(layout, pieces, column)
        variable = from_labels(names[column], present)
        if len(variable.levels or ()) == done:  # a second id, a date or a remark
            table[names[column]] = labels[column]
            is_feature[column] = False
            request.journal.note(
                f"{names[column]} has other text for every sample, so it is no feature."
            )
        else:
            values[column] = variable.values
            categorical[column] = True
            levels[column] = variable.levels or ()
    for column in (k for k, name in enumerate(names) if not name and is_feature[k]):
        if not np.isnan(values[column]).all():
            raise DataError(
                f"{file.name}: column {column + 1} has values but no name in the header."
            )
        is_feature[column] = False
    block = Block(texts(names), np.arange(len(names)), values, categorical, levels)
    block = block.take(_as_slice(np.flatnonzero(is_feature)))
    if description.stacked_by and (kinds := table.iloc[:, 0]).nunique() > 1:
        kept = np.flatnonzero(kinds == kinds[0])
        request.journal.warn(
            f"{file.name} holds a table for each {description.stacked_by} "
            f"({examples(kinds.unique())}). Reading the first; for another, keep only its lines."
        )
        block = block.on_samples(kept)
        table = table.iloc[kept]
        samples = [samples[k] for k in kept.tolist()]
    return Matrix(InMemory(block, samples), "", True, annotation=table, has_ids=has_ids)


def _read(layout: Layout, chunk: Chunk, as_text: list[int], request: Request) -> _Piece:
    loaded = chunk.load(layout.dialect.sep, len(layout.names))
    for warning in loaded.warnings:
        request.journal.warn(warning)
    ids = loaded.cells.column(layout.id_column)
    is_sum = np.array([fits(TOTAL, text) and not request.is_sample(text) for text in ids], bool)
    if is_sum.sum() == 1:
        request.journal.warn(f"The row {examples(ids[is_sum])} is taken for a sum, and left out.")
    cells = loaded.cells.take(~is_sum) if is_sum.sum() == 1 else loaded.cells
    values = np.empty((len(cells), cells.width))
    rest = np.delete(np.arange(cells.width), as_text)
    values[:, _as_slice(rest)], words = cells.numbers(rest, layout.dialect)
    values[:, as_text] = cells.numbers(np.array(as_text), layout.dialect)[0]
    wordy = np.array(as_text + ([] if words is None else rest[words.any(axis=0)].tolist()))
    labels = cells.texts(np.arange(len(cells)), wordy).T
    return _Piece(chunk, values, dict(zip(wordy.tolist(), labels, strict=True)))


def _as_slice(rising: Ints) -> Ints | slice:
    """Consecutive indices as a slice, which needs no copy."""
    consecutive = rising.size and rising[-1] - rising[0] + 1 == rising.size
    return slice(rising[0], rising[-1] + 1) if consecutive else rising


def _labels(piece: _Piece, column: int) -> list[str]:
    if column in piece.labels:
        return piece.labels[column].tolist()
    return [number_text(value) for value in piece.values[:, column].tolist()]


def _first_word(layout: Layout, pieces: list[_Piece], column: int) -> DataError:
    for piece in (piece for piece in pieces if column in piece.labels):
        loaded = piece.chunk.load(layout.dialect.sep, len(layout.names))
        words = loaded.cells.numbers(np.array([column]), layout.dialect)[1]
        if words is not None:
            row = int(words.argmax())
            place = loaded.place(int(loaded.cells.lines[row]))
            return not_a_number(
                place, layout.names[column], piece.labels[column][row], layout.dialect
            )
    raise AssertionError("the column has a word in it")


def holds_ids(name: str, cells: list[str], request: Request) -> bool:
    """Whether the first column names the samples, or is a variable like the others."""
    if request.matches is not None and request.matches(cells):
        return True
    if request.wants(name):
        return False
    distinct = len(set(cells))
    if not all(is_number(text) or is_missing(text) for text in cells):
        return 2 * distinct > len(cells) or (
            is_id_word(name) and name.lower() not in ("site", "subject", "patient")
        )
    if not all(text.isdigit() for text in cells):
        return False
    counting = np.array_equal(
        np.sort([float(text) for text in cells]) - float(min(cells, key=float)),
        np.arange(len(cells)),
    )
    padded = any(text[0] == "0" and len(text) > 1 for text in cells)
    titled = is_id_word(name) and name.lower() not in ("x", "v1")
    return padded or (titled and 2 * distinct > len(cells)) or (counting and name != "x")


def numbered(count: int, name: str, request: Request) -> list[str]:
    samples = [f"sample{k + 1}" for k in range(count)]
    request.journal.note(
        f"{name} has no column of ids, so its samples are numbered: {examples(samples)}."
    )
    return samples
