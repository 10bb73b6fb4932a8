"""Reading gene sets: GMT, GMX, and tables with a row for each set and gene."""

import csv
import re
from collections import defaultdict
from itertools import zip_longest

from eccf_cli.data.gene_ids import GeneSets
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.lists import lines_of, unquoted

_SET_COLUMN = re.compile(
    r"(gene[ _.]?)?set([ _.]?(name|id))?|gs_name|(term|pathway|go)([ _.]?(name|id))?|source|ont",
    re.IGNORECASE,
)
_GENE_COLUMN = re.compile(
    r"(gene[ _.]?)?symbol|gene([ _.]?(name|id))?|entrez([ _.]?(gene|id))*|target|feature|member",
    re.IGNORECASE,
)
_NO_GENE = re.compile(r"|na|null|https?://.*|.+ .+", re.IGNORECASE)


def read_gene_sets(file: File) -> GeneSets:
    """Read a file of gene sets, whose layout is told from its content and its name."""
    lines = list(lines_of(file))
    if not lines:
        raise DataError(f"{file.name} has no gene sets in it.")
    first = lines[0][1]
    sep = next((mark for mark in "\t,;" if mark in first), "\t")
    if sep == "\t":
        rows = [_cells_of(line) for _, line in lines]
    else:
        records = csv.reader((line for _, line in lines), delimiter=sep)
        rows = [[cell.strip() for cell in row] for row in records]
    for top, header in enumerate(rows[:5]):  # A title may stand above it.
        columns = _named_columns(header)
        if columns and all(len(row) > max(columns) for row in rows[top:] if any(row)):
            return _from_pairs([row for row in rows[top + 1 :] if any(row)], *columns)
    if all(len(row) == 2 for row in rows) and not _has_suffix(file, "gmx"):
        distinct = [len(set(column)) for column in zip(*rows, strict=True)]
        if min(distinct) < len(rows):
            return _from_pairs(rows, *((0, 1) if distinct[0] <= distinct[1] else (1, 0)))
    if _is_in_columns(file, rows):
        by_column = [list(column) for column in zip_longest(*rows, fillvalue="") if column[0]]
        return _from_lists(by_column, [f"column {k + 1}" for k in range(len(by_column))], file)
    return _from_lists(rows, [f"line {number}" for number, _ in lines], file)


def _cells_of(line: str) -> list[str]:
    return list(map(unquoted if '"' in line else str.strip, line.split("\t")))


def _has_suffix(file: File, suffix: str) -> bool:
    return suffix in file.name.lower().split(".")[1:]


def _named_columns(header: list[str]) -> tuple[int, int] | None:
    """Return the places of the sets' names and of the genes, if this is a header with both."""
    sets = [k for k, name in enumerate(header) if _SET_COLUMN.fullmatch(name)]
    genes = [k for k, name in enumerate(header) if _GENE_COLUMN.fullmatch(name)]
    return (sets[0], genes[0]) if sets and genes else None


def _is_in_columns(file: File, rows: list[list[str]]) -> bool:
    """Tell GMX, whose second line has the descriptions, from GMT, whose second column has them."""
    if len(rows) < 3:
        return False

    def share_described(cells: list[str]) -> float:
        return sum(bool(_NO_GENE.fullmatch(cell)) for cell in cells) / max(1, len(cells))

    in_line = share_described([cell for cell in rows[1][2:] if cell])
    in_column = share_described([row[1] for row in rows[2:] if len(row) > 1 and row[1]])
    if max(in_line, in_column) > 0.5:
        return in_line > in_column
    return _has_suffix(file, "gmx")


def _from_pairs(rows: list[list[str]], set_column: int, gene_column: int) -> GeneSets:
    members = defaultdict(list)
    for row in rows:
        if row[set_column] and row[gene_column]:
            members[row[set_column]].append(row[gene_column])
    return GeneSets(members)


def _from_lists(lists: list[list[str]], places: list[str], file: File) -> GeneSets:
    """Take each list as a name, a description and the members."""
    sets = GeneSets()
    for (name, *rest), place in zip(lists, places, strict=True):
        if not rest:
            raise DataError(
                f"{file.name}, {place}: a GMT line has a name, a description and genes, with tabs "
                "between them."
            )
        if name in sets:
            raise DataError(f"{file.name}, {place}: the set {name!r} is there twice.")
        sets[name] = [member for member in rest[1:] if member]
        sets.descriptions[name] = rest[0]
    return sets
