"""What `diff` makes of a matrix: counts, logarithms, or abundances to log; and their sums."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import group_sums, survey
from eccf_cli.data.scale import BASES, are_fractions, first_values, guessed_base
from eccf_cli.data.transforms import LOG_BASES, Transform
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal

_LEAST_WHOLE = 0.25  # of the values: Salmon and RSEM leave most genes with a whole number
_TPM_TOTAL = 1e6


@dataclass(frozen=True, eq=False)
class Summed:
    """All the features of the main type, whichever are selected."""

    features: Block  # without values
    values: Floats  # features × pseudobulk samples: sums of counts, or means of log₂ values
    totals: Floats  # of each row

    @property
    def kind(self) -> str:
        """The features' type, such as Gene Expression."""
        return self.features.feature_types[0]


def prepared(
    features: Features, logged: str | None, journal: Journal
) -> tuple[Features, float | None]:
    """Return the features as they are to be summed, and their log base. That is None for counts."""
    transform = features.view.transform.name
    base = BASES[logged] if logged else None
    if transform in LOG_BASES:
        return features, LOG_BASES[transform]
    values = first_values(features.unselected())
    if not values.size:
        raise DataError("diff needs features that are numbers. `eccf screen` takes categories.")
    positive = values[values > 0]
    is_whole = positive.size == 0 or 1 - are_fractions(positive).mean() >= _LEAST_WHOLE
    if not logged and transform == "none" and are_fractions(positive).any():
        base = features.source.log_base or guessed_base(values, journal)
    if base is None and (values < 0).any():
        base = 2.0
    if base is not None:
        how = "" if logged else " If they are not, pass --logged."
        journal.note(
            f"The values are taken as logarithms in base {base:.3g}, and are not normalised.{how}"
        )
        if features.source.count_layers:
            journal.note(
                f"Counts give a better test. They are in --layer {features.source.count_layers[0]}."
            )
        return features, base
    could_be_counts = transform == "none" and not np.isnan(values).any()
    if could_be_counts and is_whole:
        return features, None
    profile = survey(features, "none").main.profile
    if (
        could_be_counts
        and np.median(profile.totals) > 2 * _TPM_TOTAL
        and profile.smallest_positive < 2
    ):
        journal.note("The values are taken as estimated counts.")
        return features, None
    pseudocount = 1.0 if profile.zeros and profile.largest > 100 else profile.pseudocount
    journal.note(
        f"The values look normalised, as TPM or intensities are, so they are replaced by "
        f"log₂(x + {pseudocount:.3g}), and not normalised again. Raw counts give a better test."
    )
    journal.record(pseudocount=pseudocount)
    view = replace(features.view, transform=Transform("log", None, pseudocount))
    return replace(features, view=view), np.e


def summed(features: Features, codes: Ints, base: float | None, journal: Journal) -> Summed:
    parts = []
    held = 0
    totals: dict[str, Floats] = defaultdict(lambda: np.zeros(codes.size))
    for part, own in features.unselected().map(partial(_sums, codes, base), "Summing"):
        parts.append(part)
        for kind, sums in own.items():
            totals[kind] += sums
        held += 6 * part.values.nbytes
        features.resources.require(
            held,
            "A test of each sample on its own",
            "For single cells, name the donors with --replicates.",
        )
    block = concatenate(parts, codes.max() + 1)
    types = pd.Series(block.feature_types[~block.categorical]).value_counts()
    if len(types) > 1:
        journal.note(
            f"Using the first of the types {examples(types.index, 6)}; see --feature-type."
        )
    if block.categorical.any():
        journal.note(f"Left out {counted(block.categorical.sum(), 'categorical feature')}.")
    block = block.take(~block.categorical & (block.feature_types == types.index[0]))
    if base is None and not (block.values >= 0).all():
        raise DataError("Some of the counts are negative or missing. Pass --transform or --logged.")
    return Summed(
        replace(block, values=np.empty((len(block), 0))), block.values, totals[types.index[0]]
    )


def _sums(codes: Ints, base: float | None, block: Block) -> tuple[Block, dict[str, Floats]]:
    def dense(part: Block) -> Floats:
        sums = group_sums(part, codes)
        return sums if isinstance(sums, np.ndarray) else sums.toarray()

    sums = dense(block)
    stored = block.values.data if block.is_sparse else block.values
    counts = np.bincount(codes) + np.zeros((len(block), 1))
    if np.isnan(stored).any():
        counts -= dense(replace(block, values=1.0 * np.isnan(block.dense())))
    if base is None:
        sums[counts < np.bincount(codes)] = np.nan
    else:
        sums = sums / np.where(counts > 0, counts, np.nan) * np.log2(base)
    types = block.feature_types
    numbers = ~block.categorical
    kinds = pd.unique(types[numbers])
    totals = {
        k: (block if (rows := numbers & (types == k)).all() else block.take(rows)).sample_sums()
        for k in kinds
    }
    return replace(block, values=sums, detected=None, levels={}, rare=None), totals
