"""A folder with a file of counts for each sample, joined into one table."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eccf_cli.data.names import natural_key
from eccf_cli.data.variables import is_number
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.inputs.files import File
from eccf_cli.inputs.formats.workbook import as_text_file
from eccf_cli.inputs.request import ReadOptions, check_unique
from eccf_cli.inputs.text.cells import not_a_number, tokenise
from eccf_cli.inputs.text.descriptions import Description, describe, fits
from eccf_cli.inputs.text.dialect import as_plain_text, decode, detect_decimal
from eccf_cli.inputs.text.head import Head, find_header
from eccf_cli.journal import Journal

# Best first, where a sample has several files.
_USUAL = (
    r"quant\.sf", r"abundance\.tsv", r".*genes\.results", r".*ReadsPerGene\.out\.tab",
    r"genes\.fpkm_tracking", r".*star_gene_counts\.tsv", r".*\.bracken", r".*counts?(\.txt|\.tsv)?",
)  # fmt: skip
_STRANDS = ["gene", "unstranded", "forward", "reverse"]


def joined(folder: Path, options: ReadOptions, journal: Journal) -> File:
    paths = _files(folder, journal)
    read = [_column(File.at(path), options) for path in paths.values()]
    description = read[0][0]
    ids = read[0][1].index
    if description.name == "Bracken abundance":  # it lists only the taxa that it found
        ids = pd.Index(dict.fromkeys(name for _, column in read for name in column.index))
        read = [(kind, column.reindex(ids, fill_value=0)) for kind, column in read]
    for path, (_, column) in zip(paths.values(), read, strict=True):
        if not column.index.sort_values().equals(ids.sort_values()) or not (
            ids.is_unique or column.index.equals(ids)
        ):
            raise DataError(
                f"{path} does not list the same features as {next(iter(paths.values()))}. It may "
                "be cut short, or be counted on another annotation."
            )
    columns = [x.tolist() if x.index.equals(ids) else x[ids].tolist() for _, x in read]
    what = f"{description.name} files, by their {read[0][1].name}" if description.value else "files"
    journal.note(f"Joined {len(paths):,} {what}, a sample each, from {folder}.")
    file = as_text_file(
        File(str(folder), folder), [["feature", *paths], *zip(ids, *columns, strict=True)]
    )
    return replace(file, made_from=tuple(paths.values()), column=str(read[0][1].name))


def _files(folder: Path, journal: Journal) -> dict[str, Path]:
    """By sample, which is named by its sub-folder, or by what its file's name has of its own."""
    entries = sorted(
        (x for x in folder.iterdir() if x.name[0] != "."), key=lambda x: natural_key(x.name)
    )
    inner = [x for entry in entries if entry.is_dir() for x in sorted(entry.iterdir())]
    outer = [x for x in entries if x.is_file()]
    for pattern, paths in ((p, each) for p in _USUAL for each in (inner, outer)):
        if len(found := [x for x in paths if fits(pattern + r"(\.gz)?", x.name)]) > 1:
            break
    else:
        endings = Counter(x.suffix for x in outer)
        found = [x for x in outer if x.suffix == endings.most_common(1)[0][0]]
    if len(found) < 2:
        raise DataError(
            f"{folder} is a folder, but it has no matrix.mtx, and no file of counts for each "
            "sample."
        )
    if found[0].parent == folder:
        tails = (found[0].name[mark.start() :] for mark in re.finditer("[._]", found[0].name))
        ending = next((tail for tail in tails if all(x.name.endswith(tail) for x in found)), "")
        names = [x.name.removesuffix(ending) for x in found]
    else:
        names = [x.parent.name for x in found]
    check_unique(names, str(folder))
    if others := [x.name for x in entries if x not in found and x.name not in names]:
        is_odd = found[0].parent != folder and any((folder / name).is_dir() for name in others)
        (journal.warn if is_odd else journal.note)(f"In {folder}, passed over {examples(others)}.")
    return dict(zip(names, found, strict=True))


def _column(file: File, options: ReadOptions) -> tuple[Description, pd.Series]:
    head = Head(as_plain_text(file, options), options.separator)
    header = find_header(head)
    description = describe(header.names or head.rows[header.body])
    names = header.names or [""] * header.width
    body = header.body
    if header.names and is_number(names[-1]):  # no title is a number
        names = [""] * header.width
        body = body - 1
    names = _STRANDS if description.name == "STAR ReadsPerGene" else names
    with head.file.open() as stream:
        text = decode(stream.read()[head.offsets[body] :], file.name, [])
    cells = tokenise(
        text, head.sep, len(names), lambda line: f"{file.name}, line {body + line + 1}"
    )
    if wanted := options.layer or description.value:
        places = [k for k, name in enumerate(names) if name.casefold() == wanted.casefold()]
        if not places:
            raise DataError(
                f"{file.name} has no column {wanted!r}. --layer can be {examples(names[1:], 12)}."
            )
    else:
        places = [k for k in range(1, len(names)) if len(cells) and is_number(cells.column(k)[0])]
        places = places[-1:] if description.name == "featureCounts" and len(names) == 7 else places
    if len(places) != 1:
        raise DataError(
            f"{file.name} has {counted(len(places), 'column')} of numbers, and a sample's file "
            "needs one. Name it with --layer."
        )
    first = (text for row in head.rows[body : body + 100] for text in row[1:])
    dialect = detect_decimal(first, head.sep, options, file.name)
    dialect = dialect.with_words(options)
    title = names[places[0]]
    column = cells.column(places[0])
    values, words = cells.numbers(np.array(places), dialect)
    if words is not None and words.any():
        row = int(words.argmax())
        place = f"{file.name}, line {body + cells.lines[row] + 1}"
        raise not_a_number(place, title, column[row], dialect)
    # The joined table is read under --decimal too. Without it, each file has its own mark.
    return description, pd.Series(
        column if options.decimal else values[:, 0], cells.column(0), name=title
    )
