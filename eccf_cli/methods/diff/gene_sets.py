"""`diff --sets`: the test of `enrich`, with each set's correlation taken from the residuals."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.diff.description import methods_for_means
from eccf_cli.methods.diff.means import ContrastTest
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.enrich.run import EnrichOptions, compare_sets
from eccf_cli.methods.enrich.statistics import GeneStatistics
from eccf_cli.methods.result import Result
from eccf_cli.stats.regression import sums_by


def test_gene_sets(
    tests: Sequence[ContrastTest], sums: Summed, options: DiffOptions, journal: Journal
) -> Result:
    """Test each set against the other listed features, for each contrast."""
    assert options.sets is not None
    sizes = EnrichOptions(sets=options.sets, min_size=options.min_size, max_size=options.max_size)
    comparisons = [_statistics(test, sums) for test in tests]
    return compare_sets(
        comparisons, sizes, journal, list(methods_for_means(journal.settings)), options.fdr
    )


def _statistics(test: ContrastTest, sums: Summed) -> GeneStatistics:
    """Return the normal scores of the moderated t statistics, and the residuals."""
    t = test.estimates.t
    is_used = sums.is_listed[test.means.kept] & ~np.isnan(test.estimates.p_values)
    scores = -np.sign(t) * special.ndtri(test.estimates.p_values / 2)
    model = test.means.model
    df = (
        model.pseudobulk.count
        - model.regression.normal_equations(np.ones((1, model.pseudobulk.count)))[2][0]
    )
    residuals = test.means.residuals[is_used]
    if model.clusters is not None:  # What varies by chance is each replicate's slope.
        values = model.regression.centred(model.response.values, np.ones(model.pseudobulk.count))
        residuals = sums_by(model.clusters, residuals * values)
        df = residuals.shape[1] - 1
    subset = test.hypothesis.comparison.subset
    return GeneStatistics(
        labels=({} if subset is None else {"subset": subset}) | {"contrast": test.name},
        features=sums.features.take(np.flatnonzero(test.means.kept)[is_used]),
        statistics=scores[is_used],
        source="their moderated t statistics",
        is_signed=True,
        residuals=residuals,
        untested=sums.features.take(sums.is_listed & ~test.means.kept),
        residual_df=float(df),
    )
