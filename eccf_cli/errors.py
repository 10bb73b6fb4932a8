"""The errors that a user can cause, and helpers for wording them."""

import difflib
import importlib
from collections.abc import Iterable
from itertools import islice
from types import ModuleType


class DataError(ValueError):
    """The input cannot give a result. The command line exits with 1."""


class UsageError(ValueError):
    """The options do not make sense together. The command line exits with 2."""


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
    by_folded = {text.casefold(): text for text in islice(known, 200_000)}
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
