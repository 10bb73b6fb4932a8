"""Choosing features and columns by name, symbol or glob."""

import fnmatch
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Texts
from eccf_cli.data.blocks import Block

# Annotation columns that give a feature another name.
_ALIAS_COLUMN = re.compile(
    r"symbol|(gene|feature|protein)[ _.]?(short[ _.])?names?$|^(name|gene|description)$"
    r"|(gene|entrez)[ _.]?(gene[ _.])?ids?$",
    re.IGNORECASE,
)
_ALIAS_SEPARATOR = re.compile(r"\s*(?:;|///)\s*")


@dataclass(frozen=True)
class Names:
    """Names or globs. Any text matches itself, even if it holds `[` or `*`."""

    patterns: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.patterns)

    @cached_property
    def _exact(self) -> frozenset[str]:
        return frozenset(self.patterns)

    @cached_property
    def _globs(self) -> dict[str, re.Pattern[str]]:
        globs = (pattern for pattern in self.patterns if re.search(r"[*?[]", pattern))
        return {glob: re.compile(fnmatch.translate(glob)) for glob in globs}

    def matching(self, name: str) -> list[str]:
        """Return the patterns that match a name."""
        patterns = [glob for glob, regex in self._globs.items() if regex.match(name)]
        return [name, *patterns] if name in self._exact else patterns

    def in_block(self, block: Block, used: set[str] | None = None) -> Bools:
        """Tell which features match by id or by annotation, and add the patterns to `used`."""
        mask = np.zeros(len(block), bool)
        if not self.patterns:
            return mask
        columns = [(block.names, False)]
        columns += [(column, is_alias(key)) for key, column in block.annotation.items()]
        for number, (column, is_list) in enumerate(columns):
            for row, text in enumerate(column):
                # Other annotation can be anything: only a glob that was aimed at it should match.
                for name in {text, *split_aliases(text)} if is_list else (text,):
                    patterns = self.matching(name) if name else []
                    if patterns and (number == 0 or is_list or not _is_plain_number(name)):
                        mask[row] = True
                        if used is not None:
                            used.update(patterns)
        return mask


def _is_plain_number(text: str) -> bool:
    return text.replace(".", "", 1).isdigit()


def is_type(types: Texts, wanted: str) -> Bools:
    """Tell which types match in any letter case, or by their start, as `antibody` does."""
    return np.array([name.casefold().startswith(wanted.casefold()) for name in types], bool)


def is_alias(column: str) -> bool:
    return _ALIAS_COLUMN.search(column) is not None


def split_aliases(text: str | None) -> list[str]:
    return [part for part in _ALIAS_SEPARATOR.split(text or "") if part]


def alias_columns(block: Block) -> list[Texts]:
    return [column for key, column in block.annotation.items() if is_alias(key)]


def split_names(text: str, known: Iterable[str] = (), separator: str = ",") -> tuple[str, ...]:
    """Split a list, keeping whole any `known` name that has the separator in it."""
    whole = sorted((name for name in known if separator in name), key=len, reverse=True)
    # A name may also be one side of an interaction, so either mark can stand beside it.
    kept = "".join(rf"(?<![^,: ]){re.escape(name)}(?= *(?:[,:]|$))|" for name in whole)
    pieces = re.findall(f"(?:{kept}[^{separator}])+", text, re.IGNORECASE)
    return tuple(filter(None, map(str.strip, pieces)))


def as_names(value: object, known: Iterable[str] = ()) -> tuple[str, ...]:
    if value is None:
        return ()
    if isinstance(value, str):
        return split_names(value, known)
    return tuple(map(str, value if isinstance(value, Iterable) else [value]))
