"""The general reader of matrices in text. It works out the layout; two other modules load it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools
from eccf_cli.data.blocks import Plan
from eccf_cli.data.selection import Names
from eccf_cli.data.variables import is_missing, is_number
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Matrix, Request, column_named, is_id_word
from eccf_cli.inputs.text.cells import Cells, not_a_number
from eccf_cli.inputs.text.chunks import Body
from eccf_cli.inputs.text.columns import (
    chosen_block,
    coordinates,
    described_blocks,
    repeated_blocks,
)
from eccf_cli.inputs.text.descriptions import ANNOTATION_NAMES, PLAIN, Description, describe, fits
from eccf_cli.inputs.text.dialect import SEPARATOR_NAMES, as_plain_text, detect_decimal
from eccf_cli.inputs.text.feature_rows import FeatureRows, Layout
from eccf_cli.inputs.text.head import Head, Header, find_header
from eccf_cli.inputs.text.long_tables import long_kind, read_long, refuse_if_long
from eccf_cli.inputs.text.preambles import Preamble, read_preamble
from eccf_cli.inputs.text.sample_rows import read_sample_rows
from eccf_cli.inputs.text.statistics import warn_of_statistics


def open_text(file: File, request: Request) -> Matrix:
    options = request.options
    journal = request.journal
    head = Head(as_plain_text(file, options), options.separator)
    preamble = read_preamble(head, request)
    if preamble:
        head = preamble.head
        header = preamble.header
        description = preamble.description
    else:
        header = find_header(head)
        description = describe(header.names or head.rows[header.body])
    if description.refusal:
        raise DataError(
            f"{file.name} is one sample's {description.name} file, not a matrix: "
            f"{description.refusal}. Merge the samples' files into one table first, or give a "
            "folder of them."
        )
    rows = _first_rows(head, header)
    names = header.names or ["", *(f"sample{k}" for k in range(1, header.width))]
    sampled = (text for row in rows[:100] for text in row[1 : min(header.width, 400)])
    dialect = detect_decimal(sampled, head.sep, options, file.name)
    dialect = dialect.with_words(options)
    size = head.offsets[-1] - head.offsets[header.body]
    body = Body(
        head.file, header.body, head.offsets[header.body], size / max(1, len(rows)) / len(names)
    )
    if kind := long_kind(names, options.long, file.name):
        for warning in head.warnings:
            journal.warn(warning)
        return read_long(kind, Layout(body, dialect, description, names, 0), request)
    if header.names is None:  # names that were made up are evidence of nothing
        request = replace(
            request, matches=request.matches and partial(_unless_made_up, request.matches, names)
        )
    numbered = description is PLAIN and _starts_with_row_numbers(header, rows, request)
    id_column = 1 if numbered else _id_column(description, names, rows, request)
    layout = Layout(
        body, dialect, description, names, id_column, row_numbers=0 if numbered else None
    )
    if options.feature_id is not None:
        layout = replace(layout, id_column=column_named(options.feature_id, names, file.name))

    def row_ids() -> list[str]:
        loaded = (chunk.load(head.sep, header.width) for chunk in body.chunks(Plan()))
        if len(rows) > 50 and request.matches and request.matches(names):
            return [row[id_column] for row in rows]  # no need to read a long file to compare
        return [name for each in loaded for name in each.cells.column(id_column)]

    in_rows, evidence = request.samples_are_in_rows(names, row_ids, description.samples_in_rows)
    for warning in head.warnings:
        journal.warn(warning)
    separator = SEPARATOR_NAMES.get(head.sep, repr(head.sep))
    journal.record(separator=separator, decimal=dialect.decimal or ".", header_line=header.body)
    label = f"{separator}-separated table" if description is PLAIN else description.name
    label += " with decimal commas" if dialect.decimal == "," else ""
    if in_rows:
        chosen_block({}, file.name, request)
        if options.feature_id is not None:
            raise UsageError(f"{file.name} has a feature a column, so there is no --feature-id.")
        if header.names is None:
            layout = replace(layout, names=[f"column{k + 1}" for k in range(header.width)])
            journal.note(f"{file.name} has no header, so its columns are numbered.")
        return replace(read_sample_rows(layout, request), format=label, evidence=evidence)

    matrix = _open_feature_rows(layout, rows, head, header, preamble, request)
    return replace(matrix, format=label, evidence=evidence)


def _unless_made_up(
    matches: Callable[[Sequence[str]], int], names: list[str], ids: Sequence[str]
) -> int:
    return 0 if set(ids) <= set(names) else matches(ids)


def _starts_with_row_numbers(header: Header, rows: list[list[str]], request: Request) -> bool:
    """Whether R or pandas numbered the rows, and the ids are in the column after that."""
    if (
        not header.names
        or len(header.names) < 3
        or header.names[0].lower() not in ("", "unnamed: 0")
    ):
        return False
    numbers = [row[0] for row in rows]
    ids = [row[1] for row in rows]
    if numbers not in ([str(k + first) for k in range(len(rows))] for first in (0, 1)):
        return False
    if request.matches and request.matches(ids) > 1:
        return True
    is_titled = is_id_word(header.names[1]) and header.names[1].lower() not in ("v1", "x")
    are_text = is_titled or not any(map(is_number, ids))
    return are_text and 2 * len(set(ids)) > len(ids) and not request.wants(header.names[1])


def _open_feature_rows(
    layout: Layout,
    rows: list[list[str]],
    head: Head,
    header: Header,
    preamble: Preamble | None,
    request: Request,
) -> Matrix:
    layout = _with_locus(layout, rows, header, request)
    name = head.file.name
    journal = request.journal
    title = layout.names[layout.id_column]
    ids = [row[layout.id_column] for row in rows]
    is_sure = request.options.feature_id or layout.locus
    if (
        not is_sure
        and not is_id_word(title)
        and all(is_number(text) or is_missing(text) for text in ids)
    ):
        if request.is_sample(title):
            raise DataError(
                f"{name} has no column of feature ids: its first, {title!r}, is a sample. Add "
                "one, or name it with --feature-id."
            )
        shapes = [re.sub(r"\d+", "0", text) for text in layout.names]
        is_like_samples = title and shapes.count(shapes[layout.id_column]) > 2
        if is_like_samples or not all(text.isdigit() for text in ids):
            journal.warn(
                f"{name}: the first column, {title!r}, is taken as ids, though it holds numbers."
            )
    leading = preamble.leading_columns if preamble else None
    layout, samples = _with_roles(layout, rows, leading, head, request)
    refuse_if_long(layout, rows, request)
    if header.names is None:
        samples = [f"sample{k + 1}" for k in range(len(samples))]
        journal.note(f"{name} has no header, so its samples are numbered: {examples(samples)}.")
    elif not is_id_word(title) and all(map(is_number, samples)) and not request.matches:
        journal.warn(f"{name}: the first row is taken as a header, though it holds numbers.")
    if layout.description is PLAIN:
        warn_of_statistics(layout, rows, request)
    table = (
        preamble.sample_table if preamble and len(preamble.sample_table) == len(samples) else None
    )
    return Matrix(
        FeatureRows(layout, samples), "", False, annotation=table, has_ids=header.names is not None
    )


def _with_locus(layout: Layout, rows: list[list[str]], header: Header, request: Request) -> Layout:
    """Features that have coordinates and no id are named by those."""
    found = coordinates(layout.names, rows, header.names is not None)
    title = layout.names[layout.id_column]
    layout = replace(layout, coordinates=found)
    are_numbers = all(
        is_number(x[layout.id_column]) or is_missing(x[layout.id_column]) for x in rows
    )
    is_data = are_numbers and (request.is_sample(title) or not is_id_word(title))
    if not found or request.options.feature_id or not (layout.id_column in found or is_data):
        return layout
    request.journal.note(
        f"{layout.body.file.name} has no ids, so its features are named chr:start-end."
    )
    return replace(layout, id_column=found[0], locus=True)


def _id_column(
    description: Description, names: list[str], rows: list[list[str]], request: Request
) -> int:
    """The first, unless it is plainly data and another column plainly holds the ids."""
    if description.id_column:
        return next((k for k, name in enumerate(names) if fits(description.id_column, name)), 0)
    if description is not PLAIN or is_id_word(names[0]) or not rows:
        return 0
    first = {row[0] for row in rows}
    is_data = 2 * len(first) <= len(rows) or request.is_sample(names[0]) or request.wants(names[0])
    if not is_data and not all(is_number(text) or is_missing(text) for text in first):
        return 0
    for k in range(1, len(names)) if is_data else [len(names) - 1]:
        cells = {row[k] for row in rows} if is_id_word(names[k]) else set()
        if len(cells) == len(rows) and not any(map(is_number, cells)):
            return k
    return 0


def _first_rows(head: Head, header: Header) -> list[list[str]]:
    name = head.file.name
    content = head.content(header.body)
    if header.width < 2:
        raise DataError(
            f"{name} has only one column. If it has more, name the separator with --sep."
        )
    if not any(line.strip() for line in head.lines[header.body :]):
        raise DataError(f"{name} has a header and no rows.")
    return [head.rows[i] for i in content if len(head.rows[i]) >= header.width]


def _with_roles(
    layout: Layout, rows: list[list[str]], leading: int | None, head: Head, request: Request
) -> tuple[Layout, list[str]]:
    """Tell the samples' columns from the annotation, and give the samples' ids."""
    description = layout.description
    names = layout.names
    file = layout.body.file
    if leading is not None or description.samples:
        is_sample = np.arange(len(names)) >= (leading or len(names))
    else:
        is_sample = _measurement_columns(layout, rows, head, request)
    is_sample[[layout.id_column, *layout.coordinates]] = False
    if layout.row_numbers is not None:
        is_sample[layout.row_numbers] = False
    blocks = described_blocks(description.samples, names)
    columns = np.flatnonzero(is_sample).tolist()
    if not blocks:
        blocks = repeated_blocks(names, columns, request.options.layer)
        if blocks and request.matches and request.options.layer is None:
            # A sheet that lists the whole names says that each column is a sample.
            short = request.matches(list(next(iter(blocks.values())).values()))
            blocks = {} if not short and request.matches([names[k] for k in columns]) else blocks
    if block := chosen_block(blocks, file.name, request):
        is_sample = np.isin(np.arange(len(names)), list(block))
    unread = {k for each in blocks.values() for k in each}
    if not is_sample.any():
        raise DataError(f"{file.name} has no column of measurements; it has {examples(names, 5)}.")
    unnamed = [k for k in np.flatnonzero(is_sample).tolist() if not names[k]]
    if unnamed:
        raise DataError(
            f"{file.name}: column {unnamed[0] + 1} has values but no name in the header."
        )
    others = [
        k for k in np.flatnonzero(~is_sample).tolist() if k != layout.id_column and k not in unread
    ]
    listed = [names[k] for k in others if names[k]]
    if listed and description is PLAIN:
        request.journal.note(
            f"{counted(len(listed), 'column')} of annotation, not samples: {examples(listed, 6)}."
        )
    samples = [block.get(k, names[k]) for k in np.flatnonzero(is_sample).tolist()]
    layout = replace(
        layout,
        samples=np.flatnonzero(is_sample),
        annotation={
            names[k]: k
            for k in others
            if names[k] and k != layout.row_numbers and fits(description.kept_annotation, names[k])
        },
        flags=tuple(k for k in others if fits(description.flagged_out, names[k])),
        categorical=request.categorical,
        wanted=Names(request.wanted),
    )
    return layout, samples


def _measurement_columns(
    layout: Layout, rows: list[list[str]], head: Head, request: Request
) -> Bools:
    names = layout.names
    named = re.compile(f"{ANNOTATION_NAMES}|{layout.description.annotation or 'taxonomy'}", re.I)
    by_name = np.array([named.fullmatch(name) is not None for name in names])
    cells = Cells.of(rows, len(names))
    values, words = cells.numbers(np.arange(len(names)), layout.dialect)
    words = np.zeros(values.shape, bool) if words is None else words
    numeric = ~np.isnan(values)
    numeric[:, by_name] = numeric[:, layout.id_column] = False
    # A row that is all text is a categorical feature, and says nothing about any column.
    voting = numeric.any(axis=1) & (2 * numeric.sum(axis=1) >= numeric.sum(axis=1).max(initial=0))
    by_content = words[voting].sum(axis=0) > numeric[voting].sum(axis=0)
    # Numbered columns are so because there was no header, and say nothing of what they hold.
    blank = ~(numeric | words).any(axis=0) & np.array([not name for name in names])
    if names[1] == "sample1" and not names[0] and len(names) > 2 and not numeric[:, 1].any():
        blank[1] = not any(row[1] for row in rows) or by_content[1]
    excluded = by_name | by_content | blank
    excluded[layout.id_column] = False
    for column in np.flatnonzero(excluded).tolist():
        if not names[column] or not request.is_sample(names[column]):
            continue
        if by_name[column] and not words[:, column].any():
            excluded[column] = False  # the sheet says that this is a sample
        elif not by_name[column] and by_content[column]:
            row = rows[int(np.argmax(words[:, column] & voting))]
            place = f"{head.file.name}, line {head.rows.index(row) + 1}"
            raise not_a_number(place, names[column], row[column], layout.dialect)
    return ~excluded
