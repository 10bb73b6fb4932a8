"""Fold changes, which wait for all the features: those tell whether the values are logarithms."""

import numpy as np
import pandas as pd

from eccf_cli.journal import Journal
from eccf_cli.methods.scoring.scores import Scores

BASES = {"2": 2.0, "e": np.e, "10": 10.0, "no": None}


def enter_fold_changes(scores: Scores, logged: str | None, journal: Journal) -> None:
    """`logged` is a key of `BASES`, or None to tell from the values."""
    guess = "" if logged else ", by their look; --logged corrects that"
    logged = logged or _guess_base(scores, journal)
    base, inside, outside = BASES[logged], scores.effects["mean_in"], scores.effects["mean_out"]
    with np.errstate(divide="ignore", invalid="ignore"):
        if base is None:
            change = np.where((inside >= 0) & (outside >= 0), np.log2(inside / outside), np.nan)
        else:
            change = (inside - outside) * np.log2(base)
    how = "not logged" if base is None else f"logged in base {logged}"
    journal.note(f"For log2_fc, the values are taken as {how}{guess}.")
    journal.record(logged=logged)
    scores.effects["log2_fc"] = change


def _guess_base(scores: Scores, journal: Journal) -> str:
    names = ("lowest", "highest", "mean_out", "fractional", "pct_out")
    lowest, highest, middle, fractional, seen = (
        pd.Series(scores.effects[x].ravel()) for x in names
    )
    if not fractional.mean() > 0.5 or highest.max() > 40:
        return "no"
    if (lowest < 0).mean() > 0.9 and (middle.abs() < 0.1 * (highest - lowest)).mean() > 0.9:
        journal.note(
            "The features look centred or scaled, so means and percentages say little of "
            "abundance. An .h5ad file may have the values from before in --layer raw."
        )
    detected = seen.mean() / 100
    if lowest.min() >= 0 and not 2 < highest.max() < 8 * middle.mean() / detected:
        return "no"  # shares, or the long tail of abundances
    return "e" if lowest.min() >= 0 and detected < 0.6 else "2"  # single cells use log1p
