"""Small analyses that between them call every compiled function. `eccf compile` runs this."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from eccf_cli.api.functions import cmc_screen, kanova, markers, screen, sdr, svs, test
from eccf_cli.api.positions import trends
from eccf_cli.runtime import cache


def analyses() -> dict[str, list[Callable[[], object]]]:
    """Return the analyses of each part of the code, by the part's name in `cli.compile`."""
    generator = np.random.default_rng(0)
    n = 420
    y, age = generator.normal(size=(2, n))
    groups = np.arange(n) % 3
    donors = np.arange(n) % 12
    x = generator.normal(size=(n, 4))
    x[:, 0] = np.exp(2 * x[:, 0])
    gaps = np.where(generator.random(x.shape) < 0.05, np.nan, x)
    # Seen in the samples of one group, or in those with the largest y: from one up to many.
    seen = np.array([1, 4, 9, 20, 60, 130])
    in_group = (np.arange(n)[:, None] < 3 * seen) & (groups == 0)[:, None]
    rare = sparse.csr_matrix(np.hstack([in_group, (-y).argsort().argsort()[:, None] < seen]))
    rare = rare.multiply(generator.uniform(1, 2, (n, 1))).tocsr()
    genotypes = generator.integers(0, 3, (n, 4))
    far_apart = np.exp(30 * x[:, 1:])
    few = x[:40], y[:40]
    single: list[Callable[[], object]] = [
        partial(screen, x, groups, effects=True, kernel="adaptive"),
        partial(screen, x, y, effects=True, kernel="adaptive"),
        partial(screen, x, y, covariates=age),
        partial(screen, far_apart, groups),
        partial(screen, gaps, y, covariates=age),
        partial(screen, x, groups, kernel="cauchy"),
        partial(screen, x, y, kernel="cauchy"),
        partial(screen, x, y, measure="dcor"),
        partial(screen, x, y, measure="mc"),
        partial(screen, x, np.exp(y), event=groups > 0, effects=True),
        partial(screen, x, groups, replicates=donors),
        partial(screen, x, groups, strata=donors % 2, permutations=20),
        partial(screen, *few, permutations=20),
        partial(screen, rare, groups),
        partial(screen, rare, y),
        partial(screen, genotypes, groups, match_depth=True),
        partial(screen, sparse.csr_matrix(genotypes), groups, match_depth=True),
        partial(screen, genotypes, y, categorical="*", covariates=age),
        partial(markers, rare, groups, logged="e"),
        partial(markers, rare, groups, reference="0"),
        partial(markers, rare, groups, reference="0", bandwidth="reference"),
        partial(screen, np.tile(genotypes, (3, 1)), np.tile(y, 3), categorical="*"),
    ]
    return {
        "single features": single,
        "joint tests": [
            partial(test, x, groups, replicates=donors),
            partial(test, x, groups, permutations=20),
            partial(kanova, x, groups, permutations=20),
        ],
        "normalisation": [partial(trends, genotypes, y), partial(trends, x, y)],
        "searches": [
            partial(svs, *few),
            partial(svs, *few, measure="dcor"),
            partial(cmc_screen, *few),
            partial(sdr, *few, dim=1),
        ],
    }


if __name__ == "__main__":
    cache.is_building = True
    warnings.simplefilter("ignore")  # They are about the made-up data.
    parts = analyses()
    steps = [step for name in sys.argv[1:] for step in parts[name]]
    for step in steps:
        step()
        print("done", 1 / len(steps), flush=True)
