"""Differential expression: a moderated test of means, joined to the test of distributions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data import depth_checks
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.study import Study
from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.design import note_curves, open_design
from eccf_cli.methods.contrasts.values import Summed, logged_on_depths, prepared, summed
from eccf_cli.methods.diff import distributions, table
from eccf_cli.methods.diff.checks import warn_of_filter, warn_of_samples
from eccf_cli.methods.diff.description import describe
from eccf_cli.methods.diff.gene_sets import test_gene_sets
from eccf_cli.methods.diff.means import ContrastTest, test_means, unequal_cells
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.result import Result


def diff(dataset: Dataset, options: DiffOptions, journal: Journal) -> Result:
    """Test each feature for a change in mean, and in distribution, under each contrast."""
    study, design = open_design(dataset, options, journal)
    if not design.contrasts[0].weights:
        journal.note(f"log2_fc is the change for each unit of {design.contrasts[0].name}.")
    features, log_base = prepared(study, options.normalise, journal)
    are_counts = log_base is None
    sums = summed(study, features, design.pseudobulk_codes, log_base, journal)

    tests = test_means(design, sums, are_counts, options, journal)
    _describe_fits(tests, are_counts, journal)
    warn_of_samples(tests, study, journal)
    if are_counts and options.min_count >= DiffOptions.min_count:
        warn_of_filter(tests, sums, study, journal)
    journal.record(
        are_counts=are_counts,
        contrasts=list(dict.fromkeys(test.name for test in tests)),
        interaction=options.interaction,
        min_fold=options.min_fold,
        min_count=options.min_count,
        each=options.each,
        features=int(sums.is_listed.sum()),
    )
    if options.sets is not None:
        return test_gene_sets(tests, sums, options, journal)

    factors = _normalisation_factors(tests, len(study.samples))
    shown = features
    if are_counts:
        shown = logged_on_depths(features, sums.kind, np.maximum(sums.totals, 1) * factors)
        depth_checks.record_depth(sums.totals * factors, study.features.layout, journal)
    if are_counts and any(test.is_tested_in_distribution for test in tests):
        features = _match_depth(study, sums, factors, options.seed, journal)
    p_distribution = _test_distributions(tests, features, sums, options.seed, journal)

    journal.record(
        fdr=options.fdr,
        tests_distributions=any(test.is_tested_in_distribution for test in tests),
    )
    results = table.combine_tests(tests, p_distribution, sums)
    ranking = table.rank(results, options.fdr)
    table.summarise(tests, results, ranking, options.fdr, journal)
    shown_study = replace(study, features=shown)
    in_words = partial(
        describe, tests, results, ranking, shown_study, sums.is_listed, journal.settings
    )
    return table.result_of(tests, results, ranking, are_counts, in_words)


def _normalisation_factors(tests: Sequence[ContrastTest], n: int) -> Floats:
    """Return each row's effective depth over its total, which is its pseudobulk sample's."""
    factors = np.ones(n)
    for test in tests:
        factors[test.rows] = test.means.factors[test.means.model.pseudobulk.codes]
    return factors


def _match_depth(
    study: Study, sums: Summed, factors: Floats, seed: int, journal: Journal
) -> Features:
    # A feature with a missing count is in no total, before the thinning or after it.
    view = study.features.view
    dropped = (*view.dropped, *sums.features.positions[sums.lacks_counts].tolist())
    study = replace(study, features=replace(study.features, view=replace(view, dropped=dropped)))
    features, kept = distributions.matched(study, sums.kind, sums.totals, factors, seed)
    journal.note(f"For p_distribution, depth is matched, which keeps {kept:.0%} of the reads.")
    journal.record(reads_kept=kept)
    return features


def _test_distributions(
    tests: Sequence[ContrastTest],
    features: Features,
    sums: Summed,
    seed: int,
    journal: Journal,
) -> Floats:
    """Return tests × features of the kernel test's p-values, and NaN where it is not run."""
    positions = sums.features.positions
    p_values = np.full((len(tests), positions.size), np.nan)
    testable = [k for k, test in enumerate(tests) if test.is_tested_in_distribution]
    if testable:
        is_kept = np.array([tests[k].means.kept for k in testable])
        wanted = positions[sums.is_listed & is_kept.any(axis=0)]
        hypotheses = [tests[k].hypothesis for k in testable]
        tested = distributions.p_values(features, hypotheses, positions, wanted, seed)
        p_values[testable] = np.where(is_kept, tested, np.nan)
    if untested := dict.fromkeys(x.label for x in tests if not x.is_tested_in_distribution):
        journal.note(
            f"Only means are tested for {examples(untested)}. p_distribution needs a number, or "
            f"two levels with {distributions.FEWEST_ROWS} rows each, and no --interaction, "
            "--overall or --min-fold."
        )
    return p_values


def _describe_fits(tests: Sequence[ContrastTest], are_counts: bool, journal: Journal) -> None:
    fits = list({id(test.means): test.means for test in tests}.values())

    counts = [fit.model.pseudobulk.count for fit in fits]
    if counts != [fit.model.pseudobulk.codes.size for fit in fits]:
        done = "Summed" if are_counts else "Averaged"
        journal.note(
            f"{done} the rows of each replicate and level, into {_span(counts)} pseudobulk samples."
        )
    if are_counts:
        kept = f"{_span([x.kept.sum() for x in fits])} of {counted(fits[0].kept.size, 'feature')}"
        journal.note(f"Kept {kept} with enough reads. Normalised by TMM, and weighted by voom.")
    model = fits[0].model
    priors = list({id(test.means): test.prior for test in tests}.values())
    prior_df = [prior.df for prior in priors]
    journal.note(f"Fitted {model.formula}. {_sharing(prior_df)}")
    note_curves((fit.model for fit in fits), journal)
    if any(fit.model.clusters is not None for fit in fits):
        journal.note("The slope is tested against how the replicates' own slopes differ.")
        journal.record(tests_slopes=True)
    if any(unequal_cells(fit.model) is not None for fit in fits):
        journal.note("The samples are also weighted for their unequal numbers of rows.")
        journal.record(weights_cells=True)
    journal.record(
        model=model.formula,
        prior_df=[min(df, 1e12) for df in prior_df],
        prior_variance=[float(np.median(prior.variances)) for prior in priors],
    )
    journal.record(replicate_layout="within" if model.pseudobulk.is_within else "between")


def _span(values: Sequence[float], form: str = ",.0f") -> str:
    return " to ".join(dict.fromkeys(format(x, form) for x in (min(values), max(values))))


def _sharing(prior_df: list[float]) -> str:
    """Say what the features' shared variance adds. An infinite prior replaces their own."""
    finite = [df for df in prior_df if np.isfinite(df)]
    replaced = "variances differ no more than by chance, so the shared one is used."
    if not finite:
        return f"The features' {replaced}"
    added = f"Sharing variance adds {_span(finite, '.3g')} degrees of freedom."
    return added if finite == prior_df else f"{added} In some comparisons the {replaced}"
