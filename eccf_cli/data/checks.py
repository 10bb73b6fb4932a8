"""Warnings about a matrix's names and values: the signs of a mistake that gives false hits."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.profile import Profile
from eccf_cli.data.transforms import LOG_BASES
from eccf_cli.data.variables import Variable, centred_ranks, sliced
from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(rf"^(?:\d\d?-{_MONTH}(?:-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d.*)$", re.I | re.M)
_NEARLY_EMPTY = 0.02  # of the median total
_UNEVEN_DEPTH = 1.2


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


def before_normalising(transform: str, profiles: Mapping[str, Profile], journal: Journal) -> None:
    """`profiles` are by feature type, with the main one first."""
    if len(profiles) > 1:
        journal.note(
            f"Each feature type ({examples(profiles, 6)}) is normalised by its own totals. "
            "--feature-type selects one."
        )
    main = next(iter(profiles.values()))
    if main.looks_logged:
        _warn_logged(transform, main, journal)
    elif main.looks_normalised and transform in ("logcpm", "lognorm"):
        journal.warn(
            f"--transform {transform} is for raw counts, and these values look normalised already: "
            "hardly any is a whole number. If they are, use --transform log1p."
        )


def _warn_logged(transform: str, profile: Profile, journal: Journal) -> None:
    journal.warn(
        f"The values look logged already (none is above {np.ceil(profile.largest):.0f}). If they "
        f"are, leave out --transform {transform}."
    )


def of_depths(depths: Floats, samples: Sequence[str], journal: Journal) -> None:
    low = [samples[i] for i in np.flatnonzero(depths < _NEARLY_EMPTY * np.median(depths)).tolist()]
    if low:
        journal.warn(
            f"{counted(len(low), 'sample')} nearly empty, with under {_NEARLY_EMPTY:.0%} of the "
            f"median total ({examples(low)}). Their zeros can look like a "
            f"difference. To drop one: --where 'sample!={low[0]}'"
        )


def of_unnormalised(
    transform: str, profile: Profile, response: Sequence[Variable], journal: Journal
) -> None:
    """For values whose transform, if any, leaves each sample's depth as it is."""
    if transform in LOG_BASES and profile.looks_logged:
        _warn_logged(transform, profile, journal)
    if not profile.looks_counted:
        return
    totals = profile.totals
    for variable in response:
        if (ratio := _depth_ratio(totals, variable)) >= _UNEVEN_DEPTH:
            journal.warn(
                f"The values look like raw counts, and their totals differ {ratio:.1f}-fold with "
                f"{variable.name}, which can make every feature a hit. Use --transform logcpm, "
                "lognorm for single cells, or clr."
            )
            return
    low, high = np.percentile(totals, [5, 95])
    if transform == "none" and profile.features >= 50 and high >= 500 and high > 1.5 * low:
        journal.note(
            f"The values look like raw counts of uneven depth ({totals.min():,.0f} to "
            f"{totals.max():,.0f} a sample). Consider --transform logcpm."
        )


def _depth_ratio(totals: Floats, variable: Variable) -> float:
    """The largest level's typical total over the smallest's; or 1, if chance could explain it."""
    codes, ranks = sliced(variable, 3).codes, centred_ranks(totals)
    sizes = np.bincount(codes)
    between, n = (np.bincount(codes, ranks) ** 2 / sizes).sum(), codes.size
    if not 1 < sizes.size < n or not between:
        return 1.0
    unexplained = max(0.0, 1 - between / (ranks @ ranks))  # an F test on the ranks
    if special.betainc((n - sizes.size) / 2, (sizes.size - 1) / 2, unexplained) > 0.025:
        return 1.0
    medians = pd.Series(totals).groupby(codes).median()[sizes >= 3]
    return float(medians.max() / max(medians.min(), 1)) if len(medians) else 1.0
