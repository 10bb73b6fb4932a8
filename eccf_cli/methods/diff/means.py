"""The test of means. Within each subset: filter, normalise, fit, and take each contrast."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.errors import DataError
from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.design import ContrastDesign, LinearModel, Skipped, rows_of
from eccf_cli.methods.contrasts.parsing import Contrast
from eccf_cli.methods.contrasts.values import Summed, effective_depths
from eccf_cli.methods.diff import distributions
from eccf_cli.methods.screen.pairs import against_level
from eccf_cli.stats import voom
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.moderation import VariancePrior

_FEWEST_CELLS = 10  # Fewer rows in every replicate are lanes or visits of a bulk study.


@dataclass(frozen=True, eq=False)
class MeansFit:
    """The moderated fit of one subset's model, to the features that pass the filter."""

    model: LinearModel
    kept: Bools  # Among all the features.
    values: Floats  # Kept features × pseudobulk samples, in log₂ units.
    factors: Floats  # Each pseudobulk sample's effective depth over its total.
    moderated: voom.ModeratedFit

    @classmethod
    def of_counts(
        cls, model: LinearModel, names: Texts, counts: Floats, in_totals: Bools
    ) -> MeansFit:
        """Filter as edgeR's `filterByExpr` does, normalise by TMM, and fit by voom."""
        kept, depths = effective_depths(model, names, counts, in_totals)
        logs = voom.log_cpm(counts[kept], depths)
        moderated = voom.fit_counts(model.regression, logs, depths, unequal_cells(model))
        return cls(model, kept, logs, depths / counts[in_totals].sum(axis=0), moderated)

    @classmethod
    def of_logs(cls, model: LinearModel, logs: Floats) -> MeansFit:
        """Fit the features that vary and have three values, as limma-trend does."""
        kept = np.fmin.reduce(logs, axis=1) < np.fmax.reduce(logs, axis=1)
        kept &= (~np.isnan(logs)).sum(axis=1) > 2
        if not kept.any():
            raise DataError("no feature varies")
        moderated = voom.fit_logs(model.regression, logs[kept], unequal_cells(model))
        return cls(model, kept, logs[kept], np.ones(logs.shape[1]), moderated)

    @property
    def _weights(self) -> Floats:
        weights = self.moderated.weights
        return np.ones(self.values.shape) if weights is None else weights

    @property
    def residuals(self) -> Floats:
        """Kept features × samples of the weighted residuals, with 0 for a missing value."""
        weights = self._weights
        return np.sqrt(weights) * self.model.regression.least_squares(self.values, weights)[1]

    def estimate(self, weights: Floats) -> tuple[Estimates, VariancePrior]:
        """Estimate a contrast of the model's columns for the kept features. Give its prior too."""
        regression = self.model.regression
        fit, prior = self.moderated.fit, self.moderated.prior
        estimates = Estimates(*fit.contrast(weights), fit.df)
        if (clusters := self.model.clusters) is not None:
            estimates, prior = voom.moderated_slopes(
                regression, self.values, self._weights, clusters, weights
            )
        present = ~np.isnan(self.values)
        incomplete = np.flatnonzero(~present.all(axis=1))
        if incomplete.size:
            is_known = regression.is_estimable(present[incomplete], weights)
            estimates.estimate[incomplete[~is_known]] = np.nan
        return estimates, prior


def unequal_cells(model: LinearModel) -> Floats | None:
    """Return the pseudobulk samples' numbers of rows, if those are cells and they differ."""
    sizes = model.pseudobulk.sizes
    return sizes if model.pseudobulk.has_unequal_sizes and sizes.max() >= _FEWEST_CELLS else None


@dataclass(frozen=True, eq=False, kw_only=True)
class ContrastTest:
    """One contrast in one subset."""

    name: str
    rows: Ints  # The subset's, among the study's.
    means: MeansFit
    estimates: Estimates  # Of the features that the fit kept.
    prior: VariancePrior  # Of their errors.
    hypothesis: Hypothesis  # On the rows of the two levels, if the contrast has just two.
    is_tested_in_distribution: bool

    @property
    def label(self) -> str:
        """Its subset and its name."""
        return str(replace(self.hypothesis.comparison, level=self.name, reference=None))


def test_means(
    design: ContrastDesign, sums: Summed, are_counts: bool, journal: Journal
) -> list[ContrastTest]:
    """Estimate every contrast in every subset, and warn of those that cannot be estimated."""
    tests: list[ContrastTest] = []
    skipped = Skipped()
    for subset in design.subsets:
        model, columns = design.model(subset)
        means = None
        for contrast in design.contrasts:
            if not (vectors := skipped.vectors(subset, model, contrast)):
                continue
            try:
                if means is None and are_counts:
                    means = MeansFit.of_counts(
                        model, sums.features.names, sums.values[:, columns], sums.in_totals
                    )
                elif means is None:
                    means = MeansFit.of_logs(model, sums.values[:, columns])
            except DataError as error:
                skipped.add(subset, [contrast.name], str(error))
                continue
            hypothesis = _on_compared_rows(subset, contrast)
            is_simple = design.modifier is None and bool(contrast.pair or not contrast.weights)
            estimated = {name: means.estimate(vector) for name, vector in vectors.items()}
            tests += [
                ContrastTest(
                    name=name,
                    rows=rows_of(subset),
                    means=means,
                    estimates=estimates,
                    prior=prior,
                    hypothesis=hypothesis,
                    is_tested_in_distribution=is_simple
                    and distributions.is_worth_testing(hypothesis),
                )
                for name, (estimates, prior) in estimated.items()
            ]
    skipped.report(bool(tests), journal)
    return tests


def _on_compared_rows(subset: Hypothesis, contrast: Contrast) -> Hypothesis:
    if not contrast.pair:
        return subset
    labels = subset.observed[0].labels()
    rows = np.flatnonzero(np.isin(labels, contrast.pair))
    return against_level(subset.take(rows), *contrast.pair, labels[rows] != contrast.pair[0])
