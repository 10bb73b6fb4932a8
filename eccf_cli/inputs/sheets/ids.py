"""Matching sample ids that tools have altered."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

_FILE_ENDINGS = re.compile(
    r"([._-]?aligned(\.\w+)?\.out|[._-](sorted|sort|dedup|markdup|rmdup|trimmed))*"
    r"\.(bam|sam|cram|cel|fastq|fq|txt|tsv|counts?|sf|bw|raw|mzx?ml|idat|d|wiff2?|dia|htrms|mgf|fcs)(\.gz)?$"
)


TCGA = re.compile(r"tcga[-._]\w\w[-._]\w{4}(?:[-._](\d\d))?", re.IGNORECASE)


def _file_name(text: str) -> str:
    return _FILE_ENDINGS.sub("", re.split(r"[/\\]", text.casefold().rstrip("/\\"))[-1])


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
        our_keys = list(map(key, ours))
        their_keys = {k: key(text) for text, k in index.items()}
        counts = Counter([*our_keys, *their_keys.values()])
        taken = set(found.values())
        free = {text: k for k, text in their_keys.items() if k not in taken and counts[text] == 2}
        found |= {k: free[t] for k, t in enumerate(our_keys) if t and k not in found and t in free}
    return found | match_starts(ours, theirs, found) if loosely else found


def match_starts(
    ours: Sequence[str], theirs: Sequence[str], done: dict[int, int]
) -> dict[int, int]:
    """For our ids that are not `done`, theirs that they start with: `s1` for `s1_L001_R1`.

    Each must start one of ours alone, unless theirs are donors: TCGA's patients, or ids that
    between them start all of ours, and of which none is one of ours.
    """
    if len(done) == len(ours):
        return {}
    index = {_punctuation(text): k for k, text in enumerate(theirs) if _is_telling(text)}
    claims: dict[int, int] = {}
    for k, text in enumerate(ours):
        key = _punctuation(_file_name(text))
        ends = [mark.start() for mark in re.finditer(r"\.", key)] + [15] * bool(TCGA.match(key))
        starts = (key[:end] for end in sorted(ends, reverse=True))
        if k not in done and (start := next((s for s in starts if s in index), None)):
            claims[k] = index[start]
    owners = Counter([*claims.values(), *done.values()])
    are_donors = not done and len(owners) > 2 and len(claims) >= 0.9 * len(ours)
    found = {
        k: row
        for k, row in claims.items()
        if owners[row] == 1 or are_donors or TCGA.match(theirs[row])
    }
    short = {_punctuation(t): k for k, t in enumerate(ours) if k not in done and TCGA.match(t)}
    longer = [
        (short[key], row)
        for text, row in index.items()
        for key in {text[:12], text[:15], text[:16]}
        if key in short
    ]
    once = Counter(k for k, _ in longer)
    return {k: row for k, row in longer if once[k] == 1} | found


def _is_telling(text: str) -> bool:
    """A small number or a letter would start many ids by chance."""
    return len(text) >= (4 if text.isdigit() else 2)
