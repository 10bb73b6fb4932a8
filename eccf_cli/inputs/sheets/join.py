"""Joining sample sheets to a matrix, by id."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.missing_words import is_certain
from eccf_cli.data.variables import as_labels, is_missing
from eccf_cli.errors import DataError, counted, examples, quoted, suggestion
from eccf_cli.inputs.pedigrees import status_columns
from eccf_cli.inputs.request import is_id_word
from eccf_cli.inputs.sheets.ids import TCGA, match_ids
from eccf_cli.inputs.sheets.sheet import Sheet
from eccf_cli.journal import Journal


def join_sheets(
    dataset: Dataset, sheets: Sequence[Sheet], id_column: str | None, journal: Journal
) -> None:
    """Add each sheet's columns to the dataset's table, and mark the samples that any sheet has."""
    if id_column is not None and not any(id_column in sheet.table for sheet in sheets):
        known = [name for sheet in sheets for name in sheet.table]
        raise DataError(
            f"No sheet has the --id-column {id_column!r}. {suggestion(id_column, known)}"
        )
    dataset.matched = np.full(len(dataset.table), not sheets)
    unmatched = [sheet for sheet in sheets if not _join_by_id(dataset, sheet, id_column, journal)]
    for sheet in unmatched:
        if not _join_by_shared_column(dataset, sheet, journal):
            named = sheet.table.get(id_column)
            theirs = next(iter(sheet.id_candidates.values())) if named is None else named
            raise DataError(
                f"{dataset.name} and {sheet.file.name} have no sample id in common. The matrix has "
                f"{examples(dataset.source.samples)}; the sheet has {examples(theirs)}. "
                "Check --id-column and --features-in."
            )


def _join_by_id(dataset: Dataset, sheet: Sheet, id_column: str | None, journal: Journal) -> bool:
    samples = dataset.source.samples
    name = sheet.file.name
    if not sheet.has_ids:
        if len(sheet.table) != len(samples):
            raise DataError(
                f"{name} has {len(sheet.table):,} labels for {counted(len(samples), 'sample')}."
            )
        journal.note(f"{name} has no ids, so its labels are taken in the matrix's order.")
        _add(dataset, sheet, None, dict(enumerate(range(len(samples)))), journal)
        return True

    column, rows = _best_column(samples, sheet, id_column, journal)
    if id_column not in sheet.table and len(rows) < len(samples):
        across = match_ids(samples, list(sheet.table.columns[1:]))
        if len(across) > max(1, len(rows)):
            journal.note(f"{name} has its samples in columns.")
            return _join_by_id(dataset, sheet.transposed(), None, journal)
        if rows and column in sheet.table and not is_id_word(column):
            with_title = match_ids(samples, [column, *sheet.table[column]])
            if len(with_title) > len(rows):
                sheet = sheet.with_header_as_row()
                journal.note(
                    f"{name} has no header; its columns are called {examples(sheet.table, 4)}."
                )
                column, rows = _best_column(samples, sheet, None, journal)
    if not rows and id_column is None and sheet.is_numbered_as(samples):
        column = sheet.row_numbers
        rows = match_ids(samples, sheet.table[sheet.row_numbers].tolist())
        journal.warn(
            f"{name} matches the samples only by what look like its row numbers. If those are "
            f"the ids, --id-column {column} says so."
        )
    if not rows:
        return False
    ids = sheet.table[column].tolist() if column in sheet.table else sheet.id_candidates[column]
    _report(samples, ids, rows, f"{name} by its column {column!r}", journal)
    _add(dataset, _collapsed(dataset, sheet, ids, rows, journal), column, rows, journal)
    _say_if_shared(dataset, column, rows, journal)
    journal.record(id_columns=journal.settings.get("id_columns", {}) | {name: column})
    return True


def _best_column(
    samples: list[str], sheet: Sheet, id_column: str | None, journal: Journal
) -> tuple[str, dict[int, int]]:
    if id_column is not None and id_column in sheet.table:
        rows = match_ids(samples, sheet.table[id_column].tolist())
        joined = next(
            (
                x
                for x in sheet.id_candidates
                if x.endswith(f"_{id_column}") and x not in sheet.table
            ),
            None,
        )
        return (
            (joined, match_ids(samples, sheet.id_candidates[joined]))
            if joined and not rows
            else (id_column, rows)
        )
    candidates = sheet.id_candidates
    exact = {name: match_ids(samples, ids, loosely=False) for name, ids in candidates.items()}
    full = min(len(samples), max(len(set(ids)) for ids in candidates.values()))
    found = exact
    if max(map(len, exact.values())) < full:
        found = exact | {name: match_ids(samples, ids) for name, ids in sheet.likely_ids.items()}
    # R's row names, in an unnamed column, must not outdo a column of ids that has a name.
    ranked = sorted(
        found, key=lambda n: (-len(found[n]), -len(exact[n]), n == "column1", not is_id_word(n))
    )
    best = ranked[0]
    rivals = [
        n for n in ranked[1:] if len(exact[n]) == len(found[best]) > 0 and found[n] != found[best]
    ]
    if rivals:
        journal.warn(
            f"In {sheet.file.name}, both {best!r} and {rivals[0]!r} match the samples, "
            "differently. "
            f"Using {best!r}; --id-column chooses."
        )
    # A few ids can turn up by chance in a column of ages or counts.
    by_chance = (
        2 * len(found[best]) < full and not is_id_word(best) and best != sheet.table.columns[0]
    )
    by_chance &= all(samples[k].isdigit() for k in found[best])
    return best, {} if by_chance else found[best]


def _report(
    samples: list[str], ids: list[str], rows: dict[int, int], how: str, journal: Journal
) -> None:
    message = f"Matched {len(rows):,} of {counted(len(samples), 'sample')} to {how}."
    used = {ids[row] for row in rows.values()}
    only_ours = [sample for k, sample in enumerate(samples) if k not in rows]
    only_theirs = [text for text in dict.fromkeys(ids) if text and text not in used]
    if only_ours:
        message += f" Dropped {len(only_ours):,} that the sheet lacks ({examples(only_ours)})."
    if only_theirs:
        message += f" The sheet has {len(only_theirs):,} more ({examples(only_theirs)})."
    (journal.warn if 10 * len(only_ours) > len(samples) else journal.note)(message)
    altered = [(samples[k], ids[row]) for k, row in rows.items() if samples[k] != ids[row]]
    if altered:
        ours, theirs = altered[0]
        journal.note(
            f"{counted(len(altered), 'id')} matched in another spelling, such as {quoted(ours)} "
            f"to {quoted(theirs)}."
        )


def _collapsed(
    dataset: Dataset, sheet: Sheet, ids: list[str], rows: dict[int, int], journal: Journal
) -> Sheet:
    """With every row of a repeated id holding what they agree on. Other columns cannot be used."""
    keys = pd.Series(ids)
    repeated = keys.duplicated(keep=False) & keys.isin({ids[row] for row in rows.values()})
    if not repeated.any():
        return sheet
    table = sheet.table.copy()
    name = sheet.file.name
    for column, cells in sheet.table[repeated].items():
        is_gap = cells.map(lambda text: is_missing(text) or is_certain(text))
        by_id = cells.mask(is_gap).groupby(keys[repeated])
        differ = by_id.transform("nunique") > 1
        table.loc[repeated, column] = by_id.transform("first").fillna(cells).mask(differ, "")
        if differ.any():
            first = keys[differ.idxmax()]
            dataset.conflicts[column] = (
                f"{name} has a sample id more than once, and the rows of "
                f"{examples(keys[repeated][differ].unique())} disagree about {column} "
                f"({examples(cells[keys[repeated] == first].unique())}). Keep one row for each."
            )
    count = counted(keys[repeated].nunique(), "id")
    journal.note(f"{name} has several rows for {count}. They count once, where they agree.")
    return replace(sheet, table=table)


def _say_if_shared(dataset: Dataset, column: str, rows: dict[int, int], journal: Journal) -> None:
    """Where a donor's row serves several samples, say so, and give a way to choose."""
    samples = dataset.source.samples
    owners = Counter(rows.values())
    shared = [samples[k] for k, row in rows.items() if owners[row] > 1]
    if shared and not TCGA.match(shared[0]):
        journal.warn(
            f"{counted(sum(count > 1 for count in owners.values()), 'value')} of {column} each "
            f"start the ids of several samples ({examples(shared, 2)}), which all get that row. "
            "They are "
            f"not independent: pass --replicates {shlex.quote(column)}."
        )
    elif shared:
        codes = [match[1] if (match := TCGA.match(sample)) else None for sample in samples]
        kinds = [code and {"0": "tumour", "1": "normal"}.get(code[0], "other") for code in codes]
        dataset.table["tcga_type"] = kinds
        journal.warn(
            f"{counted(sum(count > 1 for count in owners.values()), 'patient')} with several "
            "samples "
            f"({examples(shared, 2)}), such as a tumour and a normal. Each gets the patient's row. "
            "To keep the tumours, pass --where tcga_type=tumour."
        )


def _join_by_shared_column(dataset: Dataset, sheet: Sheet, journal: Journal) -> bool:
    """A table of patients joins through the patient column of the table of samples."""
    ours = {name.casefold(): name for name in dataset.table}
    for name, ids in sheet.id_candidates.items():
        if name.casefold() in ours:
            keys = [label or "" for label in as_labels(dataset.table[ours[name.casefold()]])]
            rows = match_ids(keys, ids, loosely=False)
            if rows:
                journal.note(
                    f"Joined {sheet.file.name} to {counted(len(rows), 'sample')} through {name}."
                )
                whole = _collapsed(dataset, sheet, ids, rows, journal)
                _add(dataset, whole, name, rows, journal, is_key=True)
                return True
    return False


def _add(
    dataset: Dataset,
    sheet: Sheet,
    id_column: str | None,
    rows: dict[int, int],
    journal: Journal,
    is_key: bool = False,
) -> None:
    order = [rows.get(k, -1) for k in range(len(dataset.table))]
    table = sheet.values(id_column).reindex(order).set_axis(dataset.table.index)
    dataset.matched[list(rows)] = True
    for name in [name for name in table if name in dataset.table]:
        if name not in dataset.origins and not (is_key and name == id_column):
            dataset.table = dataset.table.drop(columns=name)  # a sheet overrides the file's own
            continue
        earlier = dataset.table[name]
        later = table.pop(name)
        pairs = zip(as_labels(earlier), as_labels(later), strict=True)
        if name != id_column and any(a and b and a != b for a, b in pairs):
            journal.warn(
                f"The sheets disagree about {name}; using that of {dataset.origins[name]}."
            )
        dataset.table[name] = earlier.astype(object).where(earlier.notna(), later)
    dataset.table = pd.concat([dataset.table, table], axis=1)
    for name in (x for x in table if sheet.is_plink and (sheet.table[x] == "NONE").any()):
        dataset.remarks[name] = f"As in PLINK 2, NONE in {name} is missing."
    dataset.literal |= sheet.literal
    dataset.plink_statuses |= status_columns(table) if sheet.is_plink else set()
    dataset.origins |= dict.fromkeys(table, sheet.file.name)
    dataset.declared |= {name: kind for name, kind in sheet.declared.items() if name in table}
