"""Saying what the values were taken to be, and naming the first cell that contradicts that."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data import values as kinds
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import Survey, all_numbers
from eccf_cli.data.profile import Profile
from eccf_cli.data.values import LARGEST_COUNT, LARGEST_LOG, MOST_STRAY, Values
from eccf_cli.errors import DataError, counted
from eccf_cli.runtime.chunks import DENSE_CELLS, slices

_LEAST_MEASURED_LOG = 8  # If all the other logs are above this, a 0 was not measured.


def checked_values(features: Features, surveyed: Survey, is_modelled: bool) -> Values:
    """Decide what the values are, and object to the cells that disagree.

    If the test `is_modelled` on the decision, split evidence and impossible counts are errors.
    Otherwise only fold changes depend on it.
    """
    profile = surveyed.main.profile
    values = kinds.decide(profile, features.stated, features.source)
    features.journal.record(values=values.kind)
    if values.doubt and is_modelled:
        raise DataError(values.doubt)
    if values.are_counts:
        _check_counts(features, profile, values, is_modelled)
    elif values.kind == "logs":
        _check_logs(features, profile)
    elif profile.negatives and is_modelled:
        stray = _describe(features, profile.negatives, "negative value", lambda x: x < 0)
        if profile.negatives > 0.1 * profile.non_zeros:
            raise DataError(
                f"There are {stray}, so the values have no logarithms. To compare them as they "
                "are, pass --values logs."
            )
        features.journal.warn(
            f"The values are taken as linear, but have {stray}. Those are raised to the least "
            "positive value. If these are logarithms, pass --values logs."
        )
    return values


def _check_counts(features: Features, profile: Profile, values: Values, is_modelled: bool) -> None:
    journal = features.journal
    impossible = None
    if profile.negatives:
        impossible = _describe(features, profile.negatives, "negative value", lambda x: x < 0)
    elif profile.largest >= LARGEST_COUNT:
        count = max(1, profile.count_between(LARGEST_COUNT))
        impossible = _describe(features, count, "huge value", lambda x: x >= LARGEST_COUNT)
    if impossible:
        message = (
            f"The values are taken as counts, but have {impossible}. Correct that, or name it with "
            "--na if it means missing. If these are no counts, say what they are with --values."
        )
        if is_modelled:
            raise DataError(message)
        journal.warn(message)
    if is_modelled and profile.missing:
        stray = _describe(features, profile.missing, "missing value", np.isnan)
        journal.warn(
            f"The counts have {stray}. A feature with one is not tested. If these are no counts, "
            "pass --values linear."
        )
    if values.kind == "counts" and profile.fractions and not values.is_stated:
        stray = _describe(features, profile.fractions, "fraction", lambda x: x > np.floor(x))
        remedy = "If these are no counts, say what they are with --values."
        if kinds.may_have_thousands_points(profile):
            remedy = "If the point separates thousands, pass --decimal ','."
        journal.warn(f"The values are taken as counts, but have {stray}. {remedy}")


def _check_logs(features: Features, profile: Profile) -> None:
    large = profile.count_between(LARGEST_LOG)
    if 0 < large <= max(kinds.few(profile), MOST_STRAY * profile.non_zeros):
        stray = _describe(features, large, "large value", lambda x: np.abs(x) >= LARGEST_LOG)
        features.journal.warn(
            f"The values are taken as logarithms, but have {stray}. Correct that, or name it with "
            "--na if it means missing. If these are no logarithms, pass --values linear."
        )
    near_zero = profile.count_between(0, _LEAST_MEASURED_LOG)
    if profile.zeros and profile.positives >= 100 and near_zero <= kinds.few(profile):
        stray = _describe(features, profile.zeros, "zero", lambda x: x == 0)
        features.journal.warn(
            f"The logarithms are {profile.quantile(0.01):.3g} and more, apart from {stray}. Those "
            "look like missing values, and would distort the means. If they are, pass --na 0."
        )


def _describe(
    features: Features, count: int, noun: str, is_stray: Callable[[Floats], Bools]
) -> str:
    """Return words such as `2 zeros (the first is 0, for g1 in sample s6)`."""
    plain = all_numbers(features)
    plain = replace(plain, view=plain.view.untransformed())
    search = plain.map(partial(_first_in, is_stray), "Checking", local=True, reports=False)
    with closing(search) as blocks:
        name, column, value = next(filter(None, blocks))
    places = features.view.samples
    sample = features.source.samples[column if places is None else places[column]]
    what = "NA" if np.isnan(value) else f"{value:.6g}"
    first = "the first is " if count > 1 else ""
    return f"{counted(count, noun)} ({first}{what}, for {name} in sample {sample})"


def _first_in(is_stray: Callable[[Floats], Bools], block: Block) -> tuple[str, int, float] | None:
    for rows in slices(len(block), block.values.shape[1], DENSE_CELLS):
        values = block.take(rows).dense()
        if (places := np.argwhere(is_stray(values))).size:
            row, column = places[0]
            return block.names[rows][row], int(column), float(values[row, column])
    return None
