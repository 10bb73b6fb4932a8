"""Whether a matrix holds logarithms, which decides what a fold change is."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.features import Features
from eccf_cli.data.transforms import LOG_BASES, Transform
from eccf_cli.engine.basics.elementary import expm1
from eccf_cli.engine.compiled import floats
from eccf_cli.journal import Journal

BASES = {"2": 2.0, "e": np.e, "10": 10.0, "no": None}

_MOST_EXAMINED = 2000
_MOST_CELLS = 1 << 21
_SPARSE_BELOW = 0.6  # of the values are not zero


@dataclass(frozen=True)
class Scale:
    base: float | None
    is_sparse: bool = False  # whether they are log(1 + x) of counts with many zeros

    @property
    def name(self) -> str:
        """As `--logged` takes it."""
        return next((name for name, base in BASES.items() if base == self.base), f"{self.base}")

    @property
    def compares_means(self) -> bool:
        """A difference of mean logs would make a fourfold change in sparse counts look like 1.5."""
        return self.base is None or self.is_sparse

    def unlogged(self, values: Floats) -> Floats:
        if self.base is None:
            return values
        return expm1(floats(values).ravel(), float(np.log(self.base))).reshape(values.shape)


def scale_of(features: Features, logged: str | None, journal: Journal) -> Scale:
    """Return the scale of the values for fold changes: after the transform, or before `rank`.

    It looks at the file's first features, so that every shard decides alike.
    """
    transform = features.view.transform.name
    stated = features.source.log_base
    if transform in LOG_BASES or transform == "proportion":
        base = BASES[logged] if logged else LOG_BASES.get(transform)
        scale = Scale(base, transform in ("log1p", "lognorm"))
        why = ""
    else:
        values = first_values(features)
        base = guessed_base(values, journal)
        why = ", by their look; --logged corrects that"
        if logged:
            base = BASES[logged]
            why = ""
        elif stated and are_fractions(values).any():
            base = stated
            why = ", as the file's uns/log1p says"
        is_sparse = (
            not (values < 0).any() and np.count_nonzero(values) < _SPARSE_BELOW * values.size
        )
        scale = Scale(base, bool(is_sparse))
    how = "not logged" if base is None else f"logged in base {scale.name}"
    journal.note(f"For log2_fc, the values are taken as {how}{why}.")
    journal.record(logged=scale.name)
    return scale


def first_values(features: Features) -> Floats:
    """Return features × samples of the first values of the matrix."""
    most = int(np.clip(_MOST_CELLS // features.n_samples, 20, _MOST_EXAMINED))
    plain = replace(
        features, view=replace(features.view, transform=Transform(), only=lambda b: ~b.categorical)
    )
    found: list[Block] = []
    with closing(
        plain.map(lambda block: block.take(slice(most)), "Checking", local=True, reports=False)
    ) as blocks:
        for block in blocks:
            found.append(block)
            if sum(map(len, found)) >= most:
                break
    return concatenate(found, features.n_samples).take(slice(most)).dense()


def are_fractions(values: Floats) -> Bools:
    return values > np.floor(values)


def guessed_base(values: Floats, journal: Journal) -> float | None:
    values = values[np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)]
    if (
        not values.size
        or not are_fractions(values).any(axis=1).mean() > 0.5
        or np.nanmax(values) > 40
    ):
        return None
    lowest, highest, means = (
        summary(values, axis=1) for summary in (np.nanmin, np.nanmax, np.nanmean)
    )
    if (lowest < 0).mean() > 0.9 and (np.abs(means) < 0.1 * (highest - lowest)).mean() > 0.9:
        journal.note(
            "The features look centred or scaled, so means and percentages say little of "
            "abundance. An .h5ad file may have the values from before in --layer raw."
        )
    if lowest.min() < 0:
        return 2.0
    detected = (values > 0).mean()
    totals = np.nansum(values, axis=0)
    are_shares = highest.max() <= 2 or np.percentile(np.abs(totals - 100), 90) < 2
    if are_shares or highest.max() > 8 * means.mean() / detected:  # the long tail of abundances
        return None
    return np.e if detected < _SPARSE_BELOW else 2.0  # single cells use log1p
