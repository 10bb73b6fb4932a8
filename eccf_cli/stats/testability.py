"""Whether a hypothesis can be tested at all, and how small its p-value could be."""

import math

import numpy as np

from eccf_cli.stats.covariates import CovariateBasis
from eccf_cli.stats.hypothesis import Hypothesis, once_per_hypothesis
from eccf_cli.stats.replicate_model import replicate_models

FEWEST_SAMPLES = 6


@once_per_hypothesis
def is_testable(hypothesis: Hypothesis) -> bool:
    """Tell whether there are enough samples, and the covariates leave some of the response."""
    design = hypothesis.design
    if hypothesis.n < max(FEWEST_SAMPLES, design.rank + 3):
        return False
    if all(variable.is_constant for variable in hypothesis.response):
        return False
    if design.replicates is not None and not replicate_models(hypothesis)[0].is_testable:
        return False
    if design.basis is None:
        return True
    if hypothesis.is_categorical:
        return len(confounded_levels(hypothesis)) < hypothesis.level_sizes.size
    residuals = hypothesis.kind.residual_variables(CovariateBasis.of(design.basis))
    return not all(variable.is_constant for variable in residuals)


@once_per_hypothesis
def confounded_levels(hypothesis: Hypothesis) -> list[int]:
    """Return the levels whose indicators the covariates explain fully, as a batch can."""
    basis = hypothesis.design.basis
    if basis is None or not hypothesis.is_categorical:
        return []
    codes = hypothesis.levels.codes
    sizes = hypothesis.level_sizes
    explained = np.sum([np.bincount(codes, column) ** 2 for column in basis.T], axis=0)
    total = sizes * (1 - sizes / hypothesis.n)
    return np.flatnonzero(explained > (1 - 1e-9) * total).tolist()


def smallest_permutation_p(hypothesis: Hypothesis) -> float:
    """Return the least p-value that an exact permutation test can give.

    That is one permutation in all of them. Levels of equal size can trade names without changing
    the statistic, and each such trade counts too.
    """
    arrangements = hypothesis.arrangements
    relabellings = 1
    if hypothesis.is_categorical:
        codes = hypothesis.levels.codes
        strata = hypothesis.design.strata
        stratum_codes = np.zeros_like(codes) if strata is None else strata.codes
        shape = (codes.max() + 1, stratum_codes.max() + 1)
        cells = (codes * shape[1] + stratum_codes)[arrangements.exchangeable]
        table = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
        alike = np.unique(table, axis=0, return_counts=True)[1]
        relabellings = math.prod(map(math.factorial, alike.tolist()))
    return math.exp(min(0.0, math.log(relabellings) - arrangements.log_count))
