"""The test of means. Within each subset: filter, normalise, fit, and take each contrast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.variables import Variable
from eccf_cli.errors import DataError
from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.design import ContrastDesign, LinearModel, Skipped
from eccf_cli.methods.contrasts.parsing import Contrast
from eccf_cli.methods.contrasts.values import Summed, effective_depths
from eccf_cli.methods.diff import distributions
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.screen.pairs import against_level
from eccf_cli.stats import voom
from eccf_cli.stats.estimates import Estimates, joint_p_values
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
        cls, model: LinearModel, names: Texts, counts: Floats, in_totals: Bools, min_count: float
    ) -> MeansFit:
        """Filter as edgeR's `filterByExpr` does, normalise by TMM, and fit by voom."""
        kept, depths = effective_depths(model.smallest_level, names, counts, in_totals, min_count)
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
    def weights(self) -> Floats:
        """Kept features × samples of the values' weights."""
        weights = self.moderated.weights
        return np.ones(self.values.shape) if weights is None else weights

    @property
    def residuals(self) -> Floats:
        """Kept features × samples of the weighted residuals, with 0 for a missing value."""
        weights = self.weights
        return np.sqrt(weights) * self.model.regression.least_squares(self.values, weights)[1]

    def estimate(self, weights: Floats) -> tuple[Estimates, VariancePrior]:
        """Estimate a contrast of the model's columns for the kept features. Give its prior too."""
        regression = self.model.regression
        fit, prior = self.moderated.fit, self.moderated.prior
        estimates = Estimates(*fit.contrast(weights), fit.df)
        if (clusters := self.model.clusters) is not None:
            estimates, prior = voom.moderated_slopes(
                regression, self.values, self.weights, clusters, weights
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
    """One contrast in one subset, or several that are tested together."""

    name: str
    subset: Hypothesis
    samples: Ints  # The subset's pseudobulk samples, among all.
    means: MeansFit
    vectors: Sequence[Floats]  # The weights of the model's columns.
    estimates: Estimates  # Of the features that the fit kept. They are NaN for several contrasts.
    p_values: Floats
    prior: VariancePrior  # Of their errors.
    hypothesis: Hypothesis  # On the rows of the two levels, if the contrast has just two.
    is_tested_in_distribution: bool

    @property
    def rows(self) -> Ints:
        """The subset's rows, among the study's."""
        return self.subset.study_rows

    @property
    def replicates(self) -> Variable | None:
        """This variable gives the replicate or unit of each of the subset's rows."""
        return self.subset.design.replicates or self.subset.design.units

    @property
    def is_joint(self) -> bool:
        """Whether it tests several contrasts."""
        return len(self.vectors) > 1

    @property
    def label(self) -> str:
        """Messages name the test by its subset and its contrast."""
        return str(replace(self.hypothesis.comparison, level=self.name, reference=None))


def test_means(
    design: ContrastDesign, sums: Summed, are_counts: bool, options: DiffOptions, journal: Journal
) -> list[ContrastTest]:
    """Estimate every contrast in every subset, and warn of those that cannot be estimated."""
    tests: list[ContrastTest] = []
    skipped = Skipped()
    for subset in design.subsets:
        model, samples = design.model(subset)
        vectors = [(each, skipped.vectors(subset, model, each)) for each in design.contrasts]
        if not any(by_name for _, by_name in vectors):
            continue
        values = sums.values[:, samples]
        try:
            if are_counts:
                means = MeansFit.of_counts(
                    model, sums.features.names, values, sums.in_totals, options.min_count
                )
            else:
                means = MeansFit.of_logs(model, values)
        except DataError as error:
            skipped.add(subset, [each.name for each, by_name in vectors if by_name], str(error))
            continue
        own = [
            _contrast_test(subset, samples, means, contrast, name, vector, options)
            for contrast, by_name in vectors
            for name, vector in by_name.items()
        ]
        if options.overall:
            journal.record(overall=[test.name for test in own])
        tests += [_overall_test(own)] if options.overall else own
    skipped.report(bool(tests), journal)
    return tests


def _contrast_test(
    subset: Hypothesis,
    samples: Ints,
    means: MeansFit,
    contrast: Contrast,
    name: str,
    vector: Floats,
    options: DiffOptions,
) -> ContrastTest:
    estimates, prior = means.estimate(vector)
    hypothesis = _on_compared_rows(subset, contrast)
    is_simple = means.model.modifier is None and bool(contrast.pair or not contrast.weights)
    # The kernel test would find any change, however small.
    is_simple &= options.min_fold is None and not options.overall
    return ContrastTest(
        name=name,
        subset=subset,
        samples=samples,
        means=means,
        vectors=[vector],
        estimates=estimates,
        p_values=estimates.p_values_beyond(np.log2(options.min_fold))
        if options.min_fold
        else estimates.p_values,
        prior=prior,
        hypothesis=hypothesis,
        is_tested_in_distribution=is_simple and distributions.is_worth_testing(hypothesis),
    )


def _overall_test(tests: Sequence[ContrastTest]) -> ContrastTest:
    """Join one subset's contrasts in a moderated F test.

    As in limma, the t statistics' correlations come from the design without voom's weights. They do
    allow for missing values, and for the weights of unequal numbers of cells.
    """
    first = replace(tests[0], name="overall")
    if len(tests) == 1:
        return first
    means = first.means
    vectors = np.array([test.vectors[0] for test in tests])
    present = ~np.isnan(means.values)
    weights = 1.0 * (present[:1] if present.all() else present)
    if unequal_cells(means.model) is not None:
        weights = weights * means.weights
    covariances = vectors @ means.model.regression.normal_equations(weights)[1] @ vectors.T
    df = first.estimates.df if np.isfinite(first.prior.df) else np.inf
    unknown = np.full(len(present), np.nan)
    return replace(
        first,
        vectors=list(vectors),
        estimates=Estimates(unknown, unknown, first.estimates.df),
        p_values=joint_p_values(np.column_stack([x.estimates.t for x in tests]), covariances, df),
        hypothesis=first.subset,
    )


def _on_compared_rows(subset: Hypothesis, contrast: Contrast) -> Hypothesis:
    if not contrast.pair:
        return subset
    labels = subset.observed[0].labels()
    rows = np.flatnonzero(np.isin(labels, contrast.pair))
    return against_level(subset.take(rows), *contrast.pair, labels[rows] != contrast.pair[0])
