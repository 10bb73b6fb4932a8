"""Names as a reader takes them: a gene by its symbol, a taxon by its rank, levels in order."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.variables import is_number

# Best first.
_COLUMNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r".*symbols?",
        r"(gene|feature)[ _.]?(short[ _.])?names?|genes?|name",
        r"taxon(omy)?|lineage",
        r"genus",
        r"family",
        r"description",
    )
]
_RANK_PREFIX = re.compile(r"^(?:[a-z]|D_\d+)__")
_BASELINE = re.compile(
    r"control|ctrl|ctl|healthy|normal|w(ild)?[ _-]?t(ype)?|untreated|unstim\w*|baseline|mock"
    r"|vehicle|placebo|dmso|ref(erence)?|naive|pre|before|neg(ative)?",
    re.IGNORECASE,
)
# Each is a word of its own: in `siControl`, `NT_1` or `sham-operated`, but not in `uncontrolled`.
_CONTROL = re.compile(
    r"(?:si|sh|sg)?(?:control|ctrl|ctl|ntc?|scr(?:ambled?)?|non.?targeting|luc)|wt|wild.?type|sham"
    r"|veh(?:icle)?|dmso|pbs|saline|mock|placebo|untreated|uninfected|unstim\w*|healthy|parental"
    r"|empty.?vector",
    re.IGNORECASE,
)
_EMPTY = {"", "na", "nan", "none", "unclassified", "uncultured", "unassigned", "unknown", "---"}


def readable_names(ids: Sequence[str] | Any, annotation: Mapping[str, Any]) -> list[str]:
    """Return each feature's symbol, or else its id. Those that share a name keep their ids too."""
    keys = [key for pattern in _COLUMNS for key in annotation if pattern.fullmatch(key)]
    columns = [(key, list(annotation[key])) for key in keys]
    symbols = [
        next(filter(None, (_name_in(key, cells[row]) for key, cells in columns)), None)
        or _last_rank(name, "|;")
        or name
        for row, name in enumerate(ids)
    ]
    owners: dict[str, set[str]] = {}
    for name, identifier in zip(symbols, ids, strict=True):
        owners.setdefault(name, set()).add(identifier)
    return [
        name
        if len(owners[name]) == 1
        else f"{name} ({identifier if len(identifier) <= 16 else identifier[:6]})"
        for name, identifier in zip(symbols, ids, strict=True)
    ]


def names_at(features: Block, rows: Ints) -> list[str]:
    """Return the readable names of these rows of a block."""
    chosen = features.take(rows)
    return readable_names(chosen.names, chosen.annotation)


def _name_in(key: str, cell: object) -> str | None:
    if not isinstance(cell, str) or cell.casefold() in _EMPTY:
        return None
    if _COLUMNS[2].fullmatch(key):
        return _last_rank(cell, ";|") or (None if "__" in cell else cell)
    first = _RANK_PREFIX.sub("", re.split(r"\s*(?:;|///)", cell)[0])
    return first if len(first) <= 30 else None


def _last_rank(lineage: str, separators: str) -> str | None:
    """Return the last named rank of a text such as `k__Bacteria; g__Prevotella; s__copri`."""
    if "__" not in lineage and lineage.count(";") < 2:
        return None
    parts = [part.strip() for part in re.split(f"[{separators}]", lineage)]
    named = [x for part in parts if (x := _RANK_PREFIX.sub("", part)).casefold() not in _EMPTY]
    if len(named) > 1 and named[-1].islower() and named[-1].isalpha():
        return " ".join(named[-2:])  # a species' epithet needs its genus
    return named[-1].replace("_", " ") if named else None


def is_baseline(level: str) -> bool:
    """Tell whether a level's name marks it as the one that others are compared with."""
    return _BASELINE.fullmatch(level) is not None


def names_a_control(level: str) -> bool:
    """Tell whether a level's name has a word for a control in it."""
    words = re.split(r"[^a-zA-Z]+|(?<=[a-z])(?=[A-Z])", level)
    return any(_CONTROL.fullmatch(word) for word in (level, *words))


def natural_key(name: str) -> tuple[float, str]:
    """Return a key for sorting by which 2 comes before 10, alone or within a text."""
    if is_number(name):
        return float(name), ""
    return math.inf, re.sub(r"\d+", lambda match: match[0].zfill(20), name)
