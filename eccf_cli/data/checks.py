"""Warnings about a matrix's names and values: the signs of a mistake that gives false hits."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.profile import Profile
from eccf_cli.data.transforms import LOG_BASES
from eccf_cli.data.values import Values
from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(rf"^(?:\d\d?-{_MONTH}(?:-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d.*)$", re.I | re.M)
_FEWEST_VALUES = 100
_NEARLY_EMPTY = 0.02  # of the median total


def warn_about_names(names: Texts, journal: Journal) -> None:
    repeated = pd.unique(names[pd.Index(names, dtype=object).duplicated()])
    if repeated.size:
        is_long = 2 * pd.unique(names).size <= names.size
        hint = " If this is a long table, pass --long FEATURE,SAMPLE,VALUE." if is_long else ""
        journal.warn(
            f"{counted(repeated.size, 'feature name')} found more than once "
            f"({examples(repeated)}). Every row is kept.{hint}"
        )
    dates = _DATE.findall("\n".join(name for name in names if "-" in name))
    if dates:
        journal.warn(
            f"{counted(len(dates), 'feature name')} in the form of a date ({examples(dates)}), "
            "as when a spreadsheet has changed gene symbols. They are kept as they are."
        )


def before_normalising(
    transform: str, profiles: Mapping[str, Profile], values: Values, journal: Journal
) -> None:
    """Check that the values can be normalised. `profiles` are by type, with the main one first."""
    if len(profiles) > 1:
        journal.note(
            f"Each feature type ({examples(profiles, 6)}) is normalised by its own totals. "
            "--feature-type selects one."
        )
    main = next(iter(profiles.values()))
    before_logging(transform, main, values, journal)
    is_guessed_linear = values.kind == "linear" and not values.is_stated
    has_no_whole = main.fractions > 0.98 * main.positives and main.positives >= _FEWEST_VALUES
    if is_guessed_linear and has_no_whole and transform in ("logcpm", "lognorm", "tmm"):
        journal.warn(
            f"--transform {transform} is for raw counts, and these values look normalised already: "
            "hardly any is a whole number. If they are, use --transform log1p."
        )


def of_depths(depths: Floats, samples: Sequence[str], journal: Journal) -> None:
    low = [samples[i] for i in np.flatnonzero(depths < _NEARLY_EMPTY * np.median(depths)).tolist()]
    if low:
        journal.warn(
            f"{counted(len(low), 'sample')} nearly empty, with under {_NEARLY_EMPTY:.0%} of the "
            f"median total ({examples(low)}). Their zeros can look like a "
            f"difference. To drop one: --where 'sample!={low[0]}'"
        )


def before_logging(transform: str, profile: Profile, values: Values, journal: Journal) -> None:
    """Warn if a transform is about to log or normalise what are logarithms already."""
    is_clear = values.is_stated or (profile.positives >= _FEWEST_VALUES and not profile.negatives)
    if values.kind == "logs" and is_clear and transform in (*LOG_BASES, "proportion"):
        journal.warn(
            f"The values look logged already (none is above {np.ceil(profile.largest):.0f}). If "
            f"they are, leave out --transform {transform}."
        )
