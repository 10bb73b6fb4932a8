"""The passes that come before an analysis of counts: totals, TMM factors and matching depth.

A total is over all the features of one kind, whichever of them are selected.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Matrix, Texts
from eccf_cli.data import checks, depth_checks
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.nesting import Nesting, nesting_of, tiers_of, total_keys
from eccf_cli.data.profile import Profile
from eccf_cli.data.thinning import Thinning
from eccf_cli.data.tmm import Baseline, tmm_factors
from eccf_cli.data.transforms import NORMALISING, Transform
from eccf_cli.data.values import LARGEST_COUNT
from eccf_cli.errors import DataError

_NOTES = {
    "ranks": "The table has several ranks. A total is over one rank, so each rank adds up alone.",
    "strata": "The table has stratified rows, with a | in their names. A total is over the others.",
}


@dataclass(frozen=True, eq=False)
class Census:
    """Of the continuous features that share a total."""

    profile: Profile
    names: list[Texts]
    sums: list[Matrix]  # features × groups of samples, if there are groups

    def __add__(self, other: Census) -> Census:
        return Census(
            self.profile + other.profile, self.names + other.names, self.sums + other.sums
        )

    def stacked(self) -> tuple[Texts, Matrix]:
        from scipy import sparse

        is_dense = all(isinstance(part, np.ndarray) for part in self.sums)
        sums = (
            np.vstack(self.sums)
            if is_dense
            else sparse.vstack([*map(sparse.csr_matrix, self.sums)], "csr")
        )
        return np.concatenate(self.names), sums


@dataclass(frozen=True, eq=False)
class Survey:
    """What a first pass finds. The kind of total that has most features comes first."""

    kinds: dict[str, Census]
    nesting: Nesting
    groups: Ints | None  # each sample's, in the sums

    @property
    def main(self) -> Census:
        return next(iter(self.kinds.values()))

    def on_samples(self, samples: Ints) -> Survey:
        """Keep some samples' totals. The counts of values still describe all the samples."""

        def taken(profile: Profile) -> Profile:
            names = "totals", "present", "detected"
            return replace(profile, **{name: getattr(profile, name)[samples] for name in names})

        kinds = {key: replace(x, profile=taken(x.profile)) for key, x in self.kinds.items()}
        return Survey(kinds, self.nesting, None if self.groups is None else self.groups[samples])


def survey(features: Features, transform: str) -> Survey:
    layout = features.layout
    n = features.n_samples
    groups = (
        layout.pseudobulk_codes(n) if transform == "tmm" else depth_checks.pools(layout, transform)
    )
    total: dict[tuple[str, str], Census] = {}
    held = 0
    for censuses in all_numbers(features).map(
        partial(_census, groups), "Summing samples", reports=False
    ):
        total |= {key: total[key] + new if key in total else new for key, new in censuses.items()}
        held += sum(x.size * 24 for census in censuses.values() for x in census.sums)
        features.resources.require(held, "--transform tmm", "Give --replicates, or use logcpm.")
    if not total:
        empty = Profile(totals=np.ones(n), present=np.zeros(n), detected=np.zeros(n))
        return Survey({"": Census(empty, [], [])}, None, None)
    names = np.concatenate([part for census in total.values() for part in census.names])
    nesting = nesting_of(
        names, {tier: census.profile.totals for (_, tier), census in total.items()}
    )
    kinds: dict[str, Census] = {}
    for (kind, tier), census in total.items():
        key = kind + tier if nesting == "ranks" else kind
        if nesting != "strata" or not tier:
            kinds[key] = kinds[key] + census if key in kinds else census
    return Survey(
        dict(sorted(kinds.items(), key=lambda x: -x[1].profile.features)), nesting, groups
    )


def normalised(
    features: Features,
    surveyed: Survey,
    transform: Transform,
    ties_zeros: bool = False,
    matching: tuple[Sequence[str], int] | None = None,
) -> Features:
    """Return the features with their transform. `matching` is the samples' ids and the seed."""
    journal = features.journal
    layout = features.layout
    name = transform.name
    main = surveyed.main.profile
    values = features.decide(main)
    profiles = {key: census.profile for key, census in surveyed.kinds.items()}
    if surveyed.nesting:
        journal.note(_NOTES[surveyed.nesting])
    if name in NORMALISING:
        checks.before_normalising(
            name, profiles if not surveyed.nesting else {"": main}, values, journal
        )
    factors, baselines = _factors(features, surveyed, transform) if name == "tmm" else ({}, {})
    totals = {key: profile.totals for key, profile in profiles.items()}
    depths = {key: total * factors.get(key, 1.0) for key, total in totals.items()}
    if matching is None:
        depth_checks.of_normalised(
            main, values, next(iter(depths.values())), layout, features.source, journal
        )
    else:
        if not any(profile.features for profile in profiles.values()) or any(
            p.fractions or p.negatives or p.largest >= LARGEST_COUNT for p in profiles.values()
        ):
            raise DataError(
                "--match-depth needs raw counts, and these values are not whole numbers from 0 "
                "to 1e11. " + depth_checks.where_counts_are(features.source)
            )
        thinning = Thinning.of(depths, layout, *matching, surveyed.nesting)
        features = replace(features, view=replace(features.view, thinning=thinning))
        depth_checks.of_matching(
            main.totals,
            next(iter(depths.values())),
            next(iter(thinning.chances.values())),
            layout,
            journal,
        )
    if name not in NORMALISING:
        return replace(features, view=replace(features.view, transform=transform))
    if name != "tmm" and surveyed.groups is not None and values.are_counts:
        depth_checks.of_composition(*surveyed.main.stacked(), surveyed.groups, layout, journal)
    transform = replace(transform, nesting=surveyed.nesting, baselines=baselines)
    if name == "clr" and not main.negatives:
        transform = _centred(features, surveyed, transform, ties_zeros)
    elif matching is not None:  # a sample that has lost every read is all zeros
        thinned = sample_totals(features, surveyed.nesting)
        transform = replace(
            transform,
            by_sample={k: np.maximum(thinned[k], 1) * factors.get(k, 1.0) for k in totals},
        )
    else:
        transform = replace(transform, by_sample=depths)
    assert transform.by_sample is not None
    by_sample = {
        k: np.where(totals[k] != 0, each, np.nan) for k, each in transform.by_sample.items()
    }
    return replace(
        features, view=replace(features.view, transform=replace(transform, by_sample=by_sample))
    )


def _factors(
    features: Features, surveyed: Survey, fitted: Transform
) -> tuple[dict[str, Floats], dict[str, Baseline]]:
    """Give each sample the TMM factor of its pseudobulk sample, among those of its subset."""
    factors: dict[str, Floats] = {}
    baselines = {}
    for key, census in surveyed.kinds.items() if surveyed.groups is not None else ():
        assert surveyed.groups is not None
        (names, sums) = census.stacked()
        factors[key] = np.ones(features.n_samples)
        for _, rows in features.layout.each_subset(features.n_samples):
            numbers, codes = np.unique(surveyed.groups[rows], return_inverse=True)
            if census.profile.totals[rows].any() and not census.profile.negatives:
                of_points, baselines[key] = tmm_factors(
                    names, sums[:, numbers], fitted.baselines.get(key)
                )
                factors[key][rows] = of_points[codes]
    main = next(iter(factors.values()), np.ones(1))
    features.journal.note(f"The TMM factors run from {main.min():.3g} to {main.max():.3g}.")
    return factors, baselines


def _centred(
    features: Features, surveyed: Survey, transform: Transform, ties_zeros: bool
) -> Transform:
    """Return the `clr` transform, with each sample's mean log."""
    pseudocount = transform.pseudocount
    if pseudocount is None:
        pseudocount = surveyed.main.profile.pseudocount if features.view.thinning is None else 1.0
    features.journal.record(pseudocount=pseudocount, tied_zeros=ties_zeros and pseudocount > 0)
    logs = sample_totals(
        replace(
            features, view=replace(features.view, transform=Transform("log", None, pseudocount))
        ),
        surveyed.nesting,
    )
    means = {
        k: logs[k] / np.maximum(census.profile.present, 1) for k, census in surveyed.kinds.items()
    }
    largest = {key: np.empty(features.n_samples) for key in means}
    for _, rows in features.layout.each_subset(features.n_samples):
        for key, mean in means.items():
            largest[key][rows] = mean[rows].max()
    return replace(
        transform,
        by_sample=means,
        pseudocount=pseudocount,
        for_zeros=largest if ties_zeros else None,
    )


def all_numbers(features: Features) -> Features:
    """Return all the continuous features, whichever the user has selected."""
    return replace(features, view=replace(features.unselected().view, only=is_continuous))


def is_continuous(block: Block) -> Bools:
    return ~block.categorical


def _census(groups: Ints | None, block: Block) -> dict[tuple[str, str], Census]:
    """Return a block's census, by feature type and tier."""
    types = block.feature_types
    tiers = tiers_of(block.names)
    censuses = {}
    for key in dict.fromkeys(zip(types, tiers, strict=True)):
        chosen = (types == key[0]) & (tiers == key[1])
        part = block if chosen.all() else block.take(chosen)
        censuses[key] = Census(
            Profile.of(part), [part.names], [] if groups is None else [group_sums(part, groups)]
        )
    return censuses


def group_sums(block: Block, groups: Ints) -> Matrix:
    """Return features × groups of sums. A missing value counts as 0."""
    from scipy import sparse

    members = sparse.csr_matrix((np.ones(groups.size), (np.arange(groups.size), groups)))
    if not block.is_sparse:
        return np.nan_to_num(block.values) @ members
    values = block.values
    if np.isnan(values.data).any():
        values = sparse.csr_matrix(
            (np.nan_to_num(values.data), values.indices, values.indptr), values.shape
        )
    return values @ (members.toarray() if members.shape[1] <= 16 else members)


def sample_totals(features: Features, nesting: Nesting) -> dict[str, Floats]:
    """Return, by feature type, each sample's total of the values as the view now gives them."""
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros(features.n_samples))
    for part in all_numbers(features).map(
        partial(_totals, nesting), "Summing samples", reports=False
    ):
        for key, totals in part.items():
            sums[key] += totals
    return sums


def _totals(nesting: Nesting, block: Block) -> dict[str, Floats]:
    if nesting == "strata":
        block = block.take(tiers_of(block.names) == "")
    keys = total_keys(block, nesting)
    kinds = pd.unique(keys)
    return {
        key: (block if kinds.size == 1 else block.take(keys == key)).sample_sums() for key in kinds
    }
