"""Matching the members of gene sets to features, whose ids may be written in another way."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Ints, Matrix, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.selection import is_alias, split_aliases
from eccf_cli.journal import Journal

Item = TypeVar("Item")

_ID_COLUMN = re.compile(r"entrez|ncbi.*gene|ensembl|gene.stable.id|^genes$", re.IGNORECASE)
_VERSIONED = re.compile(r"(ENS[A-Z]*\d+|[NX][MRP]_\d+)\.\d+|(\d+)\.0")
_JOINED = re.compile(r"(ENS[A-Z]*\d+(?:\.\d+)?)[_:](.+)")


class GeneSets(dict[str, list[str]]):
    """Each set's members by its name. A description may turn out to be a first member."""

    def __init__(self, members: Mapping[str, list[str]] | None = None) -> None:
        super().__init__(members or {})
        self.descriptions: dict[str, str] = {}


def _loosened(name: str) -> str:
    """Return an id without its version or its letter case."""
    match = _VERSIONED.fullmatch(name)
    return (match[1] or match[2] if match else name).casefold()


def _spellings(text: str | None) -> list[str]:
    """Return a cell and the ids in it, as in `A; B` or `ENSG01|TP53`. A lineage stays whole."""
    names = [text, *split_aliases(text)] if text else []
    for name in names[1:]:
        if "|" in name and "__" not in name:
            names += filter(None, name.split("|"))
        elif joined := _JOINED.fullmatch(name):
            names += joined.groups()
    return list(dict.fromkeys(names))


def _id_columns(block: Block) -> Iterator[Texts]:
    yield block.names
    yield from (x for key, x in block.annotation.items() if is_alias(key) or _ID_COLUMN.search(key))


def possible_members(sets: Mapping[str, Sequence[str]]) -> frozenset[str]:
    """Return the ids that `may_be_member` looks for."""
    descriptions = getattr(sets, "descriptions", {}).values()
    return frozenset(_loosened(name) for names in (*sets.values(), descriptions) for name in names)


def may_be_member(wanted: frozenset[str], block: Block) -> Bools:
    """Tell which features have one of the `possible_members` among their ids."""
    by_feature = zip(*_id_columns(block), strict=True)
    ids = ((_loosened(name) for cell in cells for name in _spellings(cell)) for cells in by_feature)
    return np.array([not wanted.isdisjoint(names) for names in ids], bool)


@dataclass(frozen=True)
class Matching:
    """Which features the genes of some sets are."""

    members: dict[str, Ints]  # Each set's rows.
    wanted: set[str]  # The sets' genes.
    matched: set[str]
    respelt: dict[str, str]  # Genes that match only in another spelling, and that spelling.
    has_no_descriptions: bool
    genes: Ints  # A code for each row, which rows of the same gene share.

    @classmethod
    def of(cls, sets: Mapping[str, Sequence[str]], block: Block) -> Matching:
        """Match each gene exactly, or else without its letter case and its version."""
        return cls.of_each(sets, [block])[0]

    @classmethod
    def of_each(cls, sets: Mapping[str, Sequence[str]], blocks: Sequence[Block]) -> list[Matching]:
        """Match the sets to each block, going through them only once."""
        descriptions = getattr(sets, "descriptions", {})
        tables: dict[bool, tuple[Matrix, list[str]]] = {}
        matchings = []
        for block in blocks:
            index = _Index(block)
            are_members = _are_genes(descriptions, sets, index)
            if are_members not in tables:
                firsts = {name: [text] for name, text in descriptions.items() if are_members}
                tables[are_members] = _incidence([*firsts.get(k, ()), *x] for k, x in sets.items())
            in_sets, wanted = tables[are_members]
            spellings = [index.spellings_of(gene) for gene in wanted]
            by_gene, rows = _incidence(index.rows_of(names) for names in spellings)
            found = in_sets @ by_gene
            found.indices = np.array(rows, found.indices.dtype)[found.indices]
            found.has_sorted_indices = False
            found.sort_indices()
            matched = {
                gene: names[0] for gene, names in zip(wanted, spellings, strict=True) if names
            }
            matchings.append(
                cls(
                    members=dict(
                        zip(sets, np.split(found.indices, found.indptr[1:-1]), strict=False)
                    ),
                    wanted=set(wanted),
                    matched=set(matched),
                    respelt={gene: name for gene, name in matched.items() if name != gene},
                    has_no_descriptions=are_members,
                    genes=index.gene_codes(name for names in spellings for name in names),
                )
            )
        return matchings

    def report(self, journal: Journal) -> None:
        """Say what was assumed about the ids."""
        if self.has_no_descriptions:
            journal.note("The sets have no descriptions: each one's second field is a member too.")
        if self.respelt:
            gene = min(self.respelt)
            journal.note(
                f"{len(self.respelt):,} of the sets' genes match only in another letter case or "
                f"version, as {gene!r} matches {self.respelt[gene]!r}."
            )


def _incidence(lists: Iterable[Collection[Item]]) -> tuple[Matrix, list[Item]]:
    """Return a sparse matrix of lists × their distinct items, and those items."""
    from scipy import sparse

    lists = list(lists)
    starts = np.cumsum([0, *map(len, lists)])
    codes, items = pd.factorize(np.fromiter(chain.from_iterable(lists), object, starts[-1]))
    shape = len(lists), items.size
    return sparse.csr_matrix((np.ones(codes.size, bool), codes, starts), shape), items.tolist()


def _are_genes(
    descriptions: Mapping[str, str], sets: Mapping[str, Sequence[str]], index: _Index
) -> bool:
    """Tell whether descriptions name features about as often as members do.

    A set of a gene's targets may be described by that gene, and a set may be described by its size.
    """
    texts = [
        text
        for name, text in descriptions.items()
        if text and text not in name and text != str(len(sets[name]))
    ]
    if 2 * len(texts) <= len(descriptions) or (len(set(texts)) == 1 and len(texts) > 2):
        return False
    firsts = [genes[0] for genes in sets.values() if genes]
    known, usual = (sum(bool(index.spellings_of(x)) for x in each) for each in (texts, firsts))
    return known > usual / 2


class _Index:
    """The rows that have each id, and the column in which they have it."""

    def __init__(self, block: Block) -> None:
        self._columns = list(_id_columns(block))
        self._rows: dict[str, set[int]] = defaultdict(set)
        self._columns_with: dict[str, set[int]] = defaultdict(set)
        for number, column in enumerate(self._columns):
            for row, cell in enumerate(column):
                for name in _spellings(cell):
                    self._rows[name].add(row)
                    self._columns_with[name].add(number)
        self._by_loose: dict[str, list[str]] = defaultdict(list)
        for name in self._rows:
            self._by_loose[_loosened(name)].append(name)

    def spellings_of(self, gene: str) -> list[str]:
        return [gene] if gene in self._rows else self._by_loose.get(_loosened(gene), [])

    def rows_of(self, names: Iterable[str]) -> set[int]:
        return set().union(*(self._rows[name] for name in names))

    def gene_codes(self, matched: Iterable[str]) -> Ints:
        """Code the rows by the column that matches best. A row without an id there stands alone."""
        votes = Counter(number for name in matched for number in self._columns_with[name])
        column = self._columns[max(sorted(votes), key=votes.__getitem__, default=0)]
        codes: dict[object, int] = {}
        keys = (cell if cell and cell.strip("-") else row for row, cell in enumerate(column))
        return np.array([codes.setdefault(key, len(codes)) for key in keys], int)
