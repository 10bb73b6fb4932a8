"""Whether a matrix holds logarithms, which decides what a fold change is."""

from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import survey
from eccf_cli.data.profile import Profile
from eccf_cli.data.stray_values import checked_values
from eccf_cli.data.transforms import LOG_BASES
from eccf_cli.data.values import BASES, is_sparse
from eccf_cli.engine.basics.elementary import expm1
from eccf_cli.engine.compiled import floats
from eccf_cli.journal import Journal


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
    """Return the scale of the values for fold changes: after the transform, or before `rank`."""
    transform = features.view.transform.name
    why = ""
    if transform in LOG_BASES or transform == "proportion":
        base = BASES[logged] if logged else LOG_BASES.get(transform)
        scale = Scale(base, transform in ("log1p", "lognorm"))
    else:
        features = replace(features, view=features.view.untransformed(), journal=journal)
        surveyed = survey(features, "none")
        values = checked_values(features, surveyed, is_modelled=False)
        scale = Scale(values.base, is_sparse(surveyed.main.profile))
        if values.base == features.source.log_base is not None and not values.is_stated:
            why = f", {values.reason}"
        elif not (values.is_stated or logged):
            why = ", by their look; --logged corrects that"
        _note_if_centred(surveyed.main.profile, journal)
    how = "not logged" if scale.base is None else f"logged in base {scale.name}"
    journal.note(f"For log2_fc, the values are taken as {how}{why}.")
    journal.record(logged=scale.name)
    return scale


def _note_if_centred(profile: Profile, journal: Journal) -> None:
    mean = profile.totals.sum() / max(profile.non_zeros, 1)
    if profile.negatives > 0.3 * profile.non_zeros and abs(mean) < 0.02 * profile.quantile(0.99):
        journal.note(
            "The features look centred or scaled, so means and percentages say little of "
            "abundance. An .h5ad file may have the values from before in --layer raw."
        )
