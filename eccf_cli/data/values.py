"""The one decision on what a matrix's values are: counts, estimated counts, linear or logs.

It rests on what the user and the file say, and otherwise on shares of all the values. So no single
cell can sway it, and neither can the order of the rows.
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eccf_cli.data.blocks import Source
from eccf_cli.data.profile import Profile
from eccf_cli.errors import UsageError

Kind = Literal["counts", "estimated counts", "linear", "logs"]

STATED_KINDS = ("counts", "linear", "logs")
BASES = {"2": 2.0, "e": np.e, "10": 10.0, "no": None}

LARGEST_LOG = 40.0
LARGEST_COUNT = 1e11
LEAST_WHOLE = 0.25  # Salmon and RSEM leave many genes with a whole number.
MOST_STRAY = 0.01  # The share of the values that may contradict a decision.

_SPARSE_BELOW = 0.6  # Of the values are not zero.
_LONG_TAIL = 5  # The 99th percentile of abundances is over this many times their mean.
_TPM_TOTAL = 1e6
_NAMES_COUNTS = re.compile(r"count|num_?reads|est_reads", re.IGNORECASE)
_NAMES_ABUNDANCES = re.compile(r"tpm|[rf]pkm|cpm|intensit|lfq", re.IGNORECASE)
_NAMES_PROCESSING = re.compile(r"norm|log|vst", re.IGNORECASE)


@dataclass(frozen=True)
class Stated:
    """What `--values` and `--logged` say."""

    kind: str | None = None
    logged: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in (None, *STATED_KINDS):
            raise UsageError(f"--values is one of {', '.join(STATED_KINDS)}; not {self.kind!r}.")
        if self.logged not in (None, *BASES):
            raise UsageError(f"--logged is one of {', '.join(BASES)}; not {self.logged!r}.")
        if self.kind and self.logged and (self.kind == "logs") == (self.logged == "no"):
            raise UsageError(f"--values {self.kind} and --logged {self.logged} contradict.")


@dataclass(frozen=True)
class Values:
    """What the values are taken to be, and why."""

    kind: Kind
    reason: str  # It completes "The values are taken as counts, …".
    base: float | None = None  # Of logs.
    is_stated: bool = False
    doubt: str | None = None  # Sentences, if the evidence is split.

    @property
    def are_counts(self) -> bool:
        """Whether they are counts, whole or estimated."""
        return self.kind in ("counts", "estimated counts")

    def __str__(self) -> str:
        if self.base is not None:
            return f"logarithms in base {self.base:.3g}, {self.reason}"
        return f"{self.kind}, {self.reason}"


def few(profile: Profile) -> float:
    """Return how many cells are too few to be a property of the matrix."""
    return max(min(3, 0.01 * profile.non_zeros), 1e-4 * profile.non_zeros)


def is_sparse(profile: Profile) -> bool:
    """Tell whether many values are zero and hardly any is negative, as in single cells."""
    has_many_zeros = profile.non_zeros < _SPARSE_BELOW * (profile.non_zeros + profile.zeros)
    return has_many_zeros and profile.negatives <= few(profile)


def decide(profile: Profile, stated: Stated, source: Source) -> Values:
    """Decide what the values are, from the user's word, then the file's, and then their look."""
    usual_base = np.e if is_sparse(profile) else 2.0  # Single cells use log1p.
    has_fractions = profile.fractions > few(profile)
    if stated.logged not in (None, "no"):
        return Values("logs", "as --logged says", BASES[stated.logged], is_stated=True)
    if stated.kind == "logs":
        return Values("logs", "as --values says", source.log_base or usual_base, is_stated=True)
    if stated.kind == "counts":
        kind: Kind = "estimated counts" if has_fractions else "counts"
        return Values(kind, "as --values says", is_stated=True)
    if stated.kind == "linear":
        return Values("linear", "as --values says", is_stated=True)
    if stated.logged is None and source.log_base and has_fractions:
        return Values("logs", "as the file's uns/log1p says", source.log_base)
    if stated.logged is None and _look_logged(profile):
        return Values("logs", "since they are small and have no long tail", usual_base)
    if profile.negatives > 0.1 * profile.non_zeros:
        doubt = (
            f"{profile.negatives / profile.non_zeros:.0%} of the values are negative, so they are "
            "no counts or abundances, and they are not taken for logarithms. To compare them as "
            "they are, pass --values logs; log2_fc is then a plain difference."
        )
        return Values("linear", "since many are large or negative", doubt=doubt)
    if profile.fractions <= (1 - LEAST_WHOLE) * profile.non_zeros:
        return _of_whole_numbers(profile, has_fractions)
    return _of_fractions(profile, source.measure)


def _look_logged(profile: Profile) -> bool:
    """Tell whether the values are small, not all whole, and lack the long tail of abundances."""
    count = profile.non_zeros
    is_fractional = profile.fractions > (1 - LEAST_WHOLE) * count
    # Sparse counts are nearly all small too, so among whole numbers a rare large one is telling.
    if profile.count_between(LARGEST_LOG) > max(few(profile), MOST_STRAY * count * is_fractional):
        return False
    if profile.negatives > max(few(profile), MOST_STRAY * count):
        return True
    # log₂(1 + count) is whole for counts of 1, 3 and 7, which are most of a sparse matrix.
    if profile.fractions <= max(few(profile), 0.02 * count):
        return False
    are_shares = profile.count_between(2.5) <= few(profile) or _totals_are(profile, 100)
    top = profile.quantile(0.99)
    return not are_shares and top <= _LONG_TAIL * profile.winsorised_mean(top)


def _totals_are(profile: Profile, total: float, tolerance: float = 0.02) -> bool:
    """Tell whether nearly every sample adds up to this total, as shares and TPM do."""
    deviations = np.sort(np.abs(profile.totals - total))
    return bool(deviations[int(0.8 * (deviations.size - 1))] < tolerance * total)


def _of_whole_numbers(profile: Profile, has_fractions: bool) -> Values:
    """Tell counts from intensities that were rounded, which are large and often missing."""
    present = profile.non_zeros + profile.zeros
    if profile.count_between(LARGEST_COUNT) > MOST_STRAY * profile.non_zeros:
        return Values("linear", "since they are too large to be counts")
    has_small = profile.zeros + profile.count_between(0, 10) > 0.005 * present
    if profile.missing > max(few(profile), 0.005 * present) and not has_small:
        return Values("linear", "since none is small, and some are missing")
    doubt = None
    if profile.missing > max(few(profile), 0.02 * present):
        doubt = (
            f"The values are whole numbers, as counts are, but {profile.missing:,} are missing, as "
            "intensities may be. Pass --values linear; or --values counts, which leaves out every "
            "feature with a missing value."
        )
    if may_have_thousands_points(profile) and has_fractions:
        doubt = (
            "The whole numbers stop at 999, and the others look like 1.184, so the point may "
            "separate thousands. If it does, pass --decimal ','. If not, pass --values counts."
        )
    if has_fractions:
        return Values("estimated counts", "since many are whole numbers", doubt=doubt)
    return Values("counts", "since they are whole numbers", doubt=doubt)


def may_have_thousands_points(profile: Profile) -> bool:
    """Tell whether values crowd up to 999 and stop, as if 1.184 had been written for 1,184."""
    in_hundreds = profile.count_between(512, 1024)
    stops_short = profile.largest < 1000 and in_hundreds >= max(10, 0.01 * profile.non_zeros)
    return stops_short and profile.fractions > 0 and profile.smallest_positive >= 1


def _of_fractions(profile: Profile, measure: str) -> Values:
    """Tell estimated counts, whose totals are depths, from values that were normalised."""
    if _NAMES_ABUNDANCES.search(measure):
        return Values("linear", f"by the name {measure}")
    depth = float(np.median(profile.totals))
    if _totals_are(profile, _TPM_TOTAL) or _totals_are(profile, depth, tolerance=1e-3):
        return Values("linear", "since they look normalised to one total")
    if profile.missing <= max(few(profile), 0.005 * profile.non_zeros):
        if _NAMES_COUNTS.search(measure) and not _NAMES_PROCESSING.search(measure):
            return Values("estimated counts", f"by the name {measure}")
        if depth > 2 * _TPM_TOTAL and profile.count_between(0, 2) > few(profile):
            return Values("estimated counts", "since they run from about 1 and add up to millions")
        if _have_counting_noise(profile):
            return Values("estimated counts", "since the low ones vary as counts do")
    return Values("linear", "since they look normalised, as TPM or intensities are")


def _have_counting_noise(profile: Profile) -> bool:
    """Tell whether low features have a count's variance, and step from 0 to about 1."""
    is_noisy = profile.low_features >= 3 and 2 * profile.noisy_low_features > profile.low_features
    has_step = profile.count_between(0, 0.5) < 0.5 * profile.zeros
    return is_noisy and has_step and profile.quantile(0.99) >= 100
