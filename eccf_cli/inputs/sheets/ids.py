"""Matching sample ids that tools have altered."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from eccf_cli.errors import DataError, examples

_FILE_ENDINGS = re.compile(
    r"([._-]?aligned(\.\w+)?\.out|[._-](sorted|sort|dedup|markdup|rmdup|trimmed))*"
    r"\.(bam|sam|cram|cel|fastq|fq|txt|tsv|counts?|sf|bw|raw|mzml|idat)(\.gz)?$"
)


def _file_name(text: str) -> str:
    return _FILE_ENDINGS.sub("", re.split(r"[/\\]", text.casefold())[-1])


def _punctuation(text: str) -> str:
    """R's make.names turns punctuation into dots, and puts X before a digit."""
    return re.sub(r"^x(?=[\d.])", "", re.sub(r"[\W_]", ".", text.casefold()))


def _zeros(text: str) -> str:
    """An id that passed through a column of numbers loses leading zeros, or gains `.0`."""
    return re.sub(r"^0+(?=\d)", "", _punctuation(re.sub(r"^(\d+)\.0$", r"\1", text)))


def _spacing(text: str) -> str:
    """Punctuation between digits is kept: 1-11 is not 11-1."""
    return re.sub(r"(?<!\d)\.+|\.+(?!\d)", "", _zeros(text))


def loosest(text: str) -> str:
    return _spacing(_file_name(text))


# From the smallest change to the largest.
_KEYS: tuple[Callable[[str], str], ...] = (
    str.casefold,
    _file_name,
    _punctuation,
    _zeros,
    _spacing,
    loosest,
)


def match_ids(ours: Sequence[str], theirs: Sequence[str], loosely: bool = True) -> dict[int, int]:
    """For each of our ids that they have, its index among theirs.

    What does not match exactly is matched on ever looser keys, but only on a key that one id has
    on each side.
    """
    index = {text: k for k, text in enumerate(theirs) if text}
    found = {k: index[text] for k, text in enumerate(ours) if text in index}
    for key in _KEYS if loosely else ():
        if len(found) >= min(len(ours), len(index)):
            break
        our_keys, their_keys = list(map(key, ours)), {k: key(text) for text, k in index.items()}
        counts, taken = Counter([*our_keys, *their_keys.values()]), set(found.values())
        free = {text: k for k, text in their_keys.items() if k not in taken and counts[text] == 2}
        found |= {k: free[t] for k, t in enumerate(our_keys) if t and k not in found and t in free}
    return found


def check_unique(ids: Sequence[str], owner: str) -> None:
    if len(set(ids)) < len(ids):
        repeated = [text for text, count in Counter(ids).items() if count > 1]
        raise DataError(
            f"{owner} has a sample id more than once: {examples(repeated)}. Rename or remove one."
        )
