"""The test of spread for every contrast in every subset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.features import Features
from eccf_cli.errors import DataError
from eccf_cli.methods.contrasts.design import ContrastDesign, Skipped
from eccf_cli.methods.contrasts.parsing import Contrast
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.spread.evidence import Evidence
from eccf_cli.methods.spread.layout import Layout
from eccf_cli.methods.spread.replicates import within_replicates
from eccf_cli.methods.spread.subjects import between_subjects
from eccf_cli.runtime.chunks import CACHE_CELLS, chunks
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.spread.contrasts import SpreadContrast
from eccf_cli.stats.spread.errors import (
    Errors,
    ReplicateErrors,
    SubjectErrors,
    with_between_variance,
)
from eccf_cli.stats.spread.model import SpreadModel

STATUSES = ("ok", "low_count", "too_few", "off_in_one_level")
OK, LOW_COUNT, TOO_FEW, OFF = range(4)
DIRECTIONS = (None, "less", "more")
MORE = 2
NUMBERS = ("log2_ratio", "ci_low", "ci_high", "log2_fc", "p_any", "p_value")


def direction_codes(changes: Floats) -> Ints:
    """Return the codes of the `DIRECTIONS` for signed changes, which may be NaN."""
    return ~np.isnan(changes) * (1 + (changes > 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpreadTest:
    """One contrast in one subset, with its results for all the features."""

    name: str
    levels: Ints  # The layout's levels that it compares.
    layout: Layout
    model: SpreadModel
    evidence: Evidence
    columns: dict[str, Column]

    @property
    def label(self) -> str:
        """Messages name the test by its subset and its contrast."""
        return str(replace(self.layout.subset.comparison, level=self.name))


def test_spreads(
    design: ContrastDesign, sums: Summed, features: Features, are_counts: bool, skipped: Skipped
) -> list[SpreadTest]:
    """Test every contrast that has enough evidence, and enter the others in `skipped`."""
    resources = features.resources
    layouts = [Layout.of(design, subset) for subset in design.subsets]
    planned = [(layout, _testable(layout, design.contrasts, skipped)) for layout in layouts]
    planned = [(layout, vectors) for layout, vectors in planned if vectors]
    layouts = [layout for layout, _ in planned]
    found = _evidence(layouts, sums, features, are_counts)

    tests = []
    for (layout, vectors), evidence in zip(planned, found, strict=True):
        if isinstance(evidence, DataError) or not evidence.kept.size:
            reason = evidence if isinstance(evidence, DataError) else "no feature is seen enough"
            skipped.add(layout.subset, vectors, str(reason))
            continue
        model, errors = _model_and_errors(layout, evidence, resources)
        for name, vector in vectors.items():
            tested = SpreadContrast(model, vector, layout.model.response.is_categorical)
            columns = _columns(tested, layout, evidence, errors, are_counts, resources)
            columns["status"][sums.lacks_counts] = TOO_FEW
            tests.append(
                SpreadTest(
                    name=name,
                    levels=layout.levels_of(vector),
                    layout=layout,
                    model=model,
                    evidence=evidence,
                    columns=columns,
                )
            )
    return tests


def _testable(layout: Layout, contrasts: Sequence[Contrast], skipped: Skipped) -> dict[str, Floats]:
    """Return, by name, the tests that can be estimated and that have enough samples."""
    testable = {}
    for contrast in contrasts:
        for name, vector in skipped.vectors(layout.subset, layout.model, contrast).items():
            try:
                layout.check(vector)
            except DataError as error:
                skipped.add(layout.subset, [name], str(error))
            else:
                testable[name] = vector
    return testable


def _evidence(
    layouts: Sequence[Layout], sums: Summed, features: Features, are_counts: bool
) -> list[Evidence | DataError]:
    if layouts and layouts[0].is_within:
        return within_replicates(layouts, sums, features, are_counts)
    found: list[Evidence | DataError] = []
    with features.journal.progress("Fitting the means", None):
        for layout in layouts:
            try:
                found.append(between_subjects(layout, sums, are_counts, features.resources))
            except DataError as error:
                found.append(error)
    return found


def _model_and_errors(
    layout: Layout, evidence: Evidence, resources: Resources
) -> tuple[SpreadModel, Errors]:
    """Return a subset's model. For replicates, find what all the features say of their variance."""
    if not layout.is_within:
        return layout.spread_model, SubjectErrors(layout.model.clusters)
    model = with_between_variance(layout.spread_model, evidence.spreads)

    def summarise(rows: Ints) -> Floats:
        """Return the rows of the residual variances, their df and the total weights."""
        fit = model.fit(evidence.spreads.take(rows))
        return np.array([fit.variances, fit.step.df, fit.weights.sum(axis=1)])

    pieces = chunks(np.arange(evidence.kept.size), layout.samples.size, CACHE_CELLS)
    return model, ReplicateErrors.of(*np.hstack(list(resources.map(summarise, pieces))))


def _columns(
    tested: SpreadContrast,
    layout: Layout,
    evidence: Evidence,
    errors: Errors,
    are_counts: bool,
    resources: Resources,
) -> dict[str, Column]:
    """Return one contrast's columns, for all the features."""
    levels = layout.levels_of(tested.weights)
    is_seen = evidence.is_seen[:, levels]
    log_folds = evidence.coefficients @ tested.weights

    def results(rows: Ints) -> Floats:
        """Return the rows of the `NUMBERS` for some kept features, with `p_any` signed."""
        spreads = evidence.spreads.take(rows)
        own_errors = errors.take(rows)
        p_any = p_values = tested.test(spreads, own_errors)
        if are_counts:
            p_values = tested.beyond_mean(spreads, own_errors, p_any, log_folds[rows])
        if evidence.for_ratios is not None:
            spreads = evidence.for_ratios.take(rows)
        ratios = tested.log_ratios(spreads, tested.model.fit(spreads), own_errors)
        # A dispersion is a squared CV.
        changes = np.vstack([ratios / (2 if are_counts else 1), log_folds[rows]]) / np.log(2)
        is_known = tested.model.regression.is_estimable(spreads.sizes > 0, tested.weights)
        is_known &= ~np.isnan(p_any)
        return np.where(is_known, np.vstack([changes, p_any, np.abs(p_values)]), np.nan)

    numbers = np.full((len(NUMBERS), len(is_seen)), np.nan)
    wanted = np.flatnonzero(is_seen[evidence.kept].all(axis=1))
    pieces = list(chunks(wanted, layout.samples.size, CACHE_CELLS))
    for rows, values in zip(pieces, resources.map(results, pieces), strict=True):
        numbers[:, evidence.kept[rows]] = values
    columns: dict[str, Column] = dict(zip(NUMBERS, numbers, strict=True))

    columns["direction"] = direction_codes(columns["p_any"])
    columns["p_any"] = np.abs(columns["p_any"])

    status = np.where(is_seen.all(axis=1) | (not are_counts), TOO_FEW, LOW_COUNT)
    status[is_seen.any(axis=1) & evidence.is_off[:, levels].any(axis=1)] = OFF
    status[columns["p_value"] <= 1] = OK
    return columns | {"status": status}
