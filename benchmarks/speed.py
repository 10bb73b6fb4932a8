"""Each method beside a peer, in the same run and on one thread each."""

import sys
from pathlib import Path
from typing import Any

import dcor
import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import pdist, squareform

import eccf_cli
from benchmarks.harness import ECCF, Row, Rows, best_time, cost, multiple, reference_data, versus
from tests import literal

GENERATOR = np.random.default_rng(0)


def screen(folder: Path) -> Rows:
    targets = {128: (10, 5, 2, 1), 1000: (15, 8, 4, 0.6), 10_000: (25, 10, 5, 0.4)}
    for n, (by_group, by_number, with_p, of_ranks) in targets.items():
        rows = GENERATOR.normal(size=(4_000_000 // n, n))
        groups, numbers = np.arange(n) % 4, GENERATOR.normal(size=n)
        tenth = rows[: len(rows) // 10]  # the peer's time is proportional to the features
        peer = 10 * best_time(
            dcor.rowwise, dcor.distance_correlation, tenth, np.tile(numbers, (len(tenth), 1))
        )
        ranks = best_time(stats.kruskal, *(rows[:, groups == g] for g in range(4)), axis=1)
        cases: list[tuple[str, Any, dict[str, Any], int]] = [
            ("scores, groups", groups, {"null": "none"}, by_group),
            ("scores, continuous", numbers, {"null": "none"}, by_number),
            ("p-values, groups", groups, {}, with_p),
            ("p-values, continuous", numbers, {}, with_p),
            ("dcor scores", numbers, {"null": "none", "measure": "dcor"}, 3),
        ]
        times = [best_time(eccf_cli.screen, rows.T, y, threads=1, **own) for _, y, own, _ in cases]
        for (name, *_, least), ours in zip(cases, times, strict=True):
            yield versus(f"`screen` {name}, n = {n:,}; `dcor.rowwise`", ours, peer, least)
        size = f"groups, n = {n:,}"
        yield multiple(f"`screen` scores, {size}; `kruskal`", times[0], ranks, 1.5)
        yield multiple(f"`screen` p-values, {size}; `kruskal`", times[2], ranks, of_ranks)
        adaptive = best_time(eccf_cli.screen, rows.T, groups, threads=1, kernel="adaptive")
        yield multiple(f"`--kernel adaptive`, {size}; the default", adaptive, times[2], 4)


def threads(folder: Path) -> Rows:
    x, y = GENERATOR.normal(size=(10_000, 1000)).T, np.arange(1000) % 4
    one, two = (best_time(eccf_cli.screen, x, y, threads=count) for count in (1, 2))
    yield versus("`screen` on two threads; on one", two, one, 1.7)


def command(folder: Path) -> Rows:
    if data := reference_data():
        matrix, sheet = (
            data / "all_leukemia" / name for name in ("expression.tsv.gz", "samples.tsv")
        )
        ours = [
            ECCF,
            "screen",
            matrix,
            "-s",
            sheet,
            "-y",
            "age",
            "-o",
            folder / "ranked.tsv",
            "--threads",
            1,
        ]
        theirs = [
            sys.executable,
            "-c",
            f"import pandas; pandas.read_table('{matrix}', index_col=0)",
        ]
        whole, reading = (min(cost(*words).seconds for _ in range(5)) for words in (ours, theirs))
        yield multiple("The whole command on all_leukemia; pandas reading it", whole, reading, 3)


def kanova(folder: Path) -> Rows:
    from skbio import DistanceMatrix
    from skbio.stats.distance import permanova

    for n in (1000, 3000):
        distances, groups = squareform(pdist(GENERATOR.normal(size=(n, 20)))), np.arange(n) % 4
        ours = best_time(
            eccf_cli.kanova, distances, groups, distances=True, kernel="linear", threads=1
        )
        theirs = best_time(permanova, DistanceMatrix(distances), groups, permutations=999)
        yield versus(f"`kanova`, 999 permutations, n = {n:,}; `permanova`", ours, theirs, 3)


def svs(folder: Path) -> Rows:
    x, y = GENERATOR.normal(size=(200, 2000)), GENERATOR.normal(size=200)

    def loop() -> None:
        """Over 10 of the 2,000 features, each of which costs the same."""
        for j in range(10):
            dcor.distance_correlation(x[:, j], y)
            dcor.distance_correlation(np.column_stack([y, np.delete(x, j, axis=1)]), x[:, j])

    ours = best_time(eccf_cli.svs, x, y, measure="dcor", threads=1)
    yield versus(
        "`svs --measure dcor`, 200 × 2,000; a loop over `dcor`", ours, 200 * best_time(loop), 100
    )


def cmc(folder: Path) -> Rows:
    x, y = literal.standardised(GENERATOR.normal(size=(200, 3000))), GENERATOR.normal(size=200)

    def plainly() -> None:
        """With all that does not depend on the feature done once."""
        outer = literal.outer(y)
        alone = literal.u_centred(outer)
        given = literal.u_centred(outer * literal.kernel(x[:, :6], variance=2))
        for column, left in zip(x.T, literal.residual(x, x[:, :6]).T, strict=True):
            squares = (column[:, None] - column) ** 2
            for h in (2, 6):
                literal.cosine(literal.u_centred(np.exp(-squares / h)), alone)
            literal.cosine(literal.u_centred(np.exp(-((left[:, None] - left) ** 2) / 2)), given)

    ours = best_time(eccf_cli.cmc_screen, x, y, threads=1)
    yield versus("`cmc-screen`, 200 × 3,000; literal NumPy", ours, best_time(plainly), 10)


def sdr(folder: Path) -> Rows:
    x = GENERATOR.normal(size=(500, 20))
    y = x[:, 0] ** 2 + x[:, 1] + 0.1 * GENERATOR.normal(size=500)
    weights = squareform(literal.group_weights(literal.slices(y, 10)), checks=False)
    covariance, start = np.cov(x.T), np.linalg.qr(GENERATOR.normal(size=(20, 2)))[0]
    reached = []

    def ecd(flat: Any) -> Any:
        return -2 * pdist(x @ flat.reshape(20, 2)) @ weights

    def whiteness(flat: Any) -> Any:
        beta = flat.reshape(20, 2)
        return (beta.T @ covariance @ beta - np.eye(2))[np.triu_indices(2)]

    def slsqp() -> None:
        """From as many starts as eccf has."""
        for first in [start, *np.linalg.qr(np.random.default_rng(1).normal(size=(7, 20, 2)))[0]]:
            equal = {"type": "eq", "fun": whiteness}
            found = optimize.minimize(
                lambda b: -ecd(b), first.ravel(), method="SLSQP", constraints=equal
            )
            reached.append(-found.fun)

    ours = best_time(eccf_cli.sdr, x, y, dim=2, threads=1)
    yield versus("`sdr`, 500 × 20, d = 2; SLSQP from eight starts", ours, best_time(slsqp), 20)
    value = ecd(eccf_cli.sdr(x, y, dim=2).loadings[["dir1", "dir2"]].to_numpy())
    measured = f"{value:.6f} against {max(reached):.6f}"
    yield Row("The objective that it reaches", measured, round(value / max(reached), 5), least=1)
