"""The values as a linear model takes them: sums of counts, or means of logarithms."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.features import Features
from eccf_cli.data.nesting import tiers_of
from eccf_cli.data.normalisation import all_numbers, group_sums
from eccf_cli.data.rescaling import Rescaling
from eccf_cli.data.study import Study
from eccf_cli.data.tmm import tmm_factors
from eccf_cli.data.transforms import LOG_BASES, Transform
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import without_values
from eccf_cli.stats import voom

_DEEP = 1e5  # reads in a row, below which a count of 1 in a million would dwarf all else


@dataclass(frozen=True, eq=False, kw_only=True)
class Summed:
    """All the features of one type, whichever of them the table lists."""

    features: Block  # Without values.
    values: Floats  # Features × pseudobulk samples: sums of counts, or means of log₂ values.
    totals: Floats  # Of each row.
    is_listed: Bools
    in_totals: Bools  # In a table with several ranks, only one rank is.
    lacks_counts: Bools  # Such a feature has sums of 0, so that it is not tested.

    @property
    def kind(self) -> str:
        """The features' type, such as Gene Expression."""
        return self.features.feature_types[0]


def prepared(
    study: Study, normalise: str | None, journal: Journal
) -> tuple[Features, float | None]:
    """Return the features as they are to be summed, and their log base. That is None for counts."""
    features = study.features
    values = features.values
    assert values is not None and study.survey is not None
    profile = study.survey.main.profile
    transform = features.view.transform.name
    if not profile.features:
        raise DataError("The features must be numbers. `eccf screen` takes categories.")
    if transform in LOG_BASES:
        return _normalised(features, normalise, journal), LOG_BASES[transform]
    taken = f"The values are taken as {values}."
    overrule = "" if values.is_stated else " --values overrules that."
    if values.are_counts:
        if normalise:
            raise DataError(
                f"{taken} Counts are normalised by TMM, so leave out --normalise, or else pass "
                "--values linear."
            )
        journal.note(f"{taken}{overrule}")
        return replace(features, layout=replace(features.layout, is_allowed_for=True)), None
    if values.base is None:
        pseudocount = 1.0 if profile.zeros and profile.largest > 100 else profile.pseudocount
        logarithm = f"log₂(x + {pseudocount:.3g})" if pseudocount else "log₂ x"
        taken += f" They are replaced by {logarithm}."
        journal.record(pseudocount=pseudocount)
        logs = Transform("log", pseudocount=pseudocount, floor=profile.smallest_positive)
        features = replace(features, view=replace(features.view, transform=logs))
    journal.note(f"{taken}{'' if normalise else ' They are not normalised.'}{overrule}")
    if layers := features.source.count_layers:
        journal.note(f"Counts give a better test. They are in --layer {layers[0]}.")
    return _normalised(features, normalise, journal), values.base or np.e


def _normalised(features: Features, method: str | None, journal: Journal) -> Features:
    if method is None:
        return features
    numbers = all_numbers(features)
    block = numbers.collect(numbers.view.only, keeps_rare=True)
    needed = 32.0 * len(block) * features.n_samples
    features.resources.require(needed, "--normalise", "Give the raw counts instead.")
    rescaling = Rescaling.of(method, block.dense())
    journal.note(
        f"Every sample is given the same {'median ratio' if method == 'median' else 'quantiles'}."
    )
    journal.record(normalise=method)
    return replace(features, view=replace(features.view, rescaling=rescaling))


def summed(
    study: Study, features: Features, codes: Ints, base: float | None, journal: Journal
) -> Summed:
    """Sum or average the rows of each pseudobulk sample, whose `codes` these are."""
    parts = []
    held = 0
    totals: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(codes.size))
    for part, own in features.unselected().map(partial(_sums, codes, base), "Summing"):
        parts.append(part)
        for key, sums in own.items():
            totals[key] += sums
        held += 6 * part.values.nbytes
        remedy = "For single cells, name the donors with --replicates."
        features.resources.require(held, "A test of each sample on its own", remedy)
    block = concatenate(parts, codes.max() + 1)
    if block.categorical.any():
        journal.note(f"Left out {counted(block.categorical.sum(), 'categorical feature')}.")
    is_listed = _listed_features(features, block)
    kind = _feature_type(block, is_listed, journal)
    is_kept = ~block.categorical & (block.feature_types == kind)
    tiers = tiers_of(block.names)
    summed_tiers = set(tiers[is_kept])
    nesting = study.survey.nesting if study.survey else None
    if nesting == "strata":
        summed_tiers = {""}
    elif nesting == "ranks":
        is_kept &= np.isin(tiers, tiers[is_listed])
        summed_tiers = {pd.Series(tiers[is_kept]).mode()[0]}
    block = block.take(is_kept)
    lacks_counts = np.isnan(block.values).any(axis=1) & (base is None)
    return Summed(
        features=without_values(block),
        values=np.where(lacks_counts[:, None], 0.0, block.values),
        totals=np.sum([totals[kind, tier] for tier in sorted(summed_tiers)], axis=0),
        is_listed=is_listed[is_kept],
        in_totals=np.isin(tiers[is_kept], [*summed_tiers]),
        lacks_counts=lacks_counts,
    )


def effective_depths(
    smallest_level: float, names: Texts, counts: Floats, in_totals: Bools, min_count: float = 10
) -> tuple[Bools, Floats]:
    """Return the features that edgeR's filter keeps, and their totals times the TMM factors."""
    totals = counts[in_totals].sum(axis=0)
    if not totals.all():
        raise DataError("a sample or replicate has no reads")
    kept = voom.is_expressed(counts, totals, smallest_level, min_count)
    summed = kept & in_totals
    if summed.sum() < 2:
        raise DataError("too few features have enough reads")
    depths = np.maximum(counts[summed].sum(axis=0), 1)
    return kept, depths * tmm_factors(names[summed], counts[summed])[0]


def logged_on_depths(features: Features, kind: str, depths: Floats) -> Features:
    """Return the features logged on these effective totals. `kind` is the features' type."""
    name = "tmm" if np.median(depths) > _DEEP else "lognorm"
    return replace(features, view=replace(features.view, transform=Transform(name, {kind: depths})))


def _listed_features(features: Features, block: Block) -> Bools:
    """Tell which features the table lists. The others still count in totals and in the prior."""
    view = features.view
    is_listed = ~block.categorical
    if view.include or view.exclude or view.min_detected:
        kept = features.map(lambda part: part.positions[~part.is_rare], "Choosing", local=True)
        is_listed &= np.isin(block.positions, np.concatenate(list(kept)))
    if not is_listed.any():
        raise DataError("No feature is left to test. Check -x, --exclude and --min-detected.")
    return is_listed


def _feature_type(block: Block, is_listed: Bools, journal: Journal) -> str:
    """Return the commonest type of which some feature is listed."""
    types = pd.Series(block.feature_types[~block.categorical]).value_counts().index
    kind = types[types.isin(block.feature_types[is_listed])][0]
    if len(types) > 1:
        journal.note(f"Using {kind!r} of the types {examples(types, 6)}; see --feature-type.")
    return str(kind)


def _sums(
    codes: Ints, base: float | None, block: Block
) -> tuple[Block, dict[tuple[str, str], Floats]]:
    """Return a block of sums or means, and the rows' totals by feature type and tier."""

    def dense(part: Block) -> Floats:
        sums = group_sums(part, codes)
        return sums if isinstance(sums, np.ndarray) else sums.toarray()

    sums = dense(block)
    sizes = np.bincount(codes)
    present = sizes + np.zeros((len(block), 1))
    if np.isnan(block.values.data if block.is_sparse else block.values).any():
        present -= dense(replace(block, values=1.0 * np.isnan(block.dense())))
    if base is None:
        sums[present < sizes] = np.nan
    else:
        sums = sums / np.where(present > 0, present, np.nan) * np.log2(base)
    is_counted = ~block.categorical & (present == sizes).all(axis=1)
    types = block.feature_types
    tiers = tiers_of(block.names)
    totals = {}
    for kind, tier in set(zip(types[is_counted], tiers[is_counted], strict=True)):
        rows = is_counted & (types == kind) & (tiers == tier)
        totals[kind, tier] = (block if rows.all() else block.take(rows)).sample_sums()
    return replace(without_values(block), values=sums, rare=None), totals
