"""The errors that a user can cause, and helpers for wording them."""

import difflib
import importlib
import re
from collections.abc import Iterable
from itertools import islice
from types import ModuleType

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class DataError(ValueError):
    """The input cannot give a result. The command line exits with 1."""


class UsageError(ValueError):
    """The options do not make sense together. The command line exits with 2."""


class EccfWarning(UserWarning):
    """A sign that a result may mislead. It names the cause, and the option that mends it."""


def printable(text: str) -> str:
    """With control characters spelt out, so that a name cannot drive the terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def quoted(text: str) -> str:
    """As `repr`, but a Windows path keeps its single backslashes."""
    return repr(text).replace("\\\\", "\\")


def examples(items: Iterable[object], most: int = 3) -> str:
    """Quote the first few items: `'a', 'b', 'c', …`."""
    first = [str(item) for item in islice(items, most + 1)]
    shown = [quoted(text if len(text) <= 60 else text[:59] + "…") for text in first[:most]]
    return ", ".join(shown + ["…"] * (len(first) > most))


def counted(number: int, noun: str) -> str:
    """`1 sample`, `2,000 samples`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a misspelt one."""
    by_folded = {text.casefold(): text for text in islice(known, 200_000) if text != name}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    if nearest:
        return f"Did you mean {' or '.join(repr(by_folded[text]) for text in nearest)}?"
    return f"Known names include {examples(by_folded.values(), 6)}." if by_folded else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install it with: pip install 'eccf-cli[{extra}]'"
        ) from error
