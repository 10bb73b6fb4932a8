"""`eccf kanova`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import eccf_cli
from tests import literal
from tests.conftest import genes, study
from tests.methods.test_screen import CHECK


def test_check_values(eccf, write):
    table = eccf("kanova -x x -y g", write("t.tsv", **CHECK)).table
    assert " ".join(table) == "source df sum_sq mean_sq F r2 p_value q_value"
    assert list(table.source) == ["g", "Residual", "Total"]
    assert list(table.df) == [1, 6, 7]
    assert (table.F[0], table.p_value[0]) == pytest.approx((59.13171223, 2 / 70))
    assert table.sum_sq[2] == pytest.approx(8 * 0.4055392235)


def test_the_leaf_table(eccf, reference):
    leaf = [reference / "data/leaf/leaf.tsv", "-x", "Elongation", "-y", "Class"]
    assert round(eccf("kanova", leaf).table.F[0], 4) == 42.1277
    residuals = eccf("kanova --residuals", leaf).table
    assert round(residuals.F[0], 4) == 1.6937 and residuals.p_value[0] < 0.005


@pytest.mark.parametrize(
    ("options", "sums"),
    [
        ("-y Management --kernel distance", [31.52808, 89.51536]),
        ("-y Management,Use --kernel linear --metric braycurtis", [1.4685918, 0.3757461, 2.454684]),
        (
            "-y Management,Use --kernel linear --metric bray --by margin",
            [1.2911871, 0.3757461, 2.454684],
        ),
    ],
)
def test_dune_as_disco_and_adonis2(eccf, reference, options, sums):
    table = eccf("kanova", study(reference, "dune", "abundance.tsv"), options).table
    assert list(table.sum_sq[:-1]) == pytest.approx(sums, rel=3e-7)


def test_the_linear_kernel_is_classical_anova(rng):
    groups = np.arange(90) % 3
    x = 1e3 * rng.normal(size=90) + 250 * groups
    classical = stats.f_oneway(*(x[groups == g] for g in range(3)))
    row = eccf_cli.kanova(x, groups, kernel="linear", permutations=9999).iloc[0]
    assert pytest.approx(classical.statistic) == row.F
    assert row.p_value == pytest.approx(classical.pvalue, abs=0.02)


@pytest.fixture
def two_way(rng):
    a, b = rng.choice(list("pqr"), 45), rng.choice(list("uv"), 45)
    return genes(rng.normal(size=(45, 3)) + (a == "p")[:, None]).assign(
        a=a, b=b, z=rng.normal(size=45)
    )


@pytest.mark.parametrize("by", ["terms", "margin"])
@pytest.mark.parametrize("covariates", [None, "z"])
def test_sums_of_squares_are_traces_of_projections(two_way, by, covariates):
    k = literal.centred(literal.kernel(two_way.filter(like="g")))
    a, b, cells = map(literal.indicators, (two_way.a, two_way.b, two_way.a + two_way.b))
    fixed = literal.cubic(two_way.z) if covariates else np.empty((45, 0))

    def explained(*columns):
        return np.vdot(k, literal.projection(np.hstack([fixed, *columns])))

    first = explained(a) - explained() if by == "terms" else explained(a, b) - explained(b)
    expected = [first, explained(a, b) - explained(a), explained(cells) - explained(a, b)]
    expected += [np.trace(k) - explained(cells), np.trace(k) - explained()]
    table = eccf_cli.kanova(two_way, "a,b,a:b", select="g*", by=by, covariates=covariates)
    assert list(table.sum_sq) == pytest.approx(expected)
    assert list(table.df) == [2, 1, 2, 39 - fixed.shape[1], 44 - fixed.shape[1]]
    assert list(table.F[:3]) == pytest.approx(list(table.mean_sq[:3] / table.mean_sq[3]))


def test_p_values_permute_the_residuals_of_the_reduced_model(two_way, rng):
    k = literal.centred(literal.kernel(two_way.filter(like="g")))
    a, b = literal.indicators(two_way.a), literal.indicators(two_way.b)
    reduced, full = literal.projection(a), literal.projection(np.hstack([a, b]))
    left = (np.eye(45) - reduced) @ k @ (np.eye(45) - reduced)
    orders = [np.arange(45), *(rng.permutation(45) for _ in range(4000))]
    shuffled = [left[order][:, order] for order in orders]
    ratios = np.array(
        [np.vdot(m, full - reduced) / np.vdot(m, np.eye(45) - full) for m in shuffled]
    )
    for options in ({"permutations": 4000}, {"null": "moments"}):
        table = eccf_cli.kanova(two_way, "a,b", select="g*", **options)
        assert table.p_value[1] == pytest.approx(np.mean(ratios >= ratios[0]), abs=0.04)


def test_a_continuous_term_is_a_slope_or_slices(two_way):
    slope = eccf_cli.kanova(two_way, "z", select="g0", continuous="z", kernel="linear")
    assert slope.r2[0] == pytest.approx(two_way.z.corr(two_way.g0) ** 2)
    assert eccf_cli.kanova(two_way, "z", select="g0", slices=5).df[0] == 4


def test_pairwise_rows_are_analyses_of_two_levels(eccf, write, two_way):
    path = write("t.tsv", two_way)
    table = eccf("kanova -y a -x g* --pairwise", path).table
    assert list(table.source[3:]) == ["p vs q", "p vs r", "q vs r"]
    assert table.q_value[:3].isna().all()
    assert list(table.q_value[3:]) == pytest.approx(
        stats.false_discovery_control(table.p_value[3:])
    )
    alone = eccf("kanova -y a -x g* --where a!=p", path).table
    assert (table.F[5], table.p_value[5]) == (alone.F[0], alone.p_value[0])
    both = eccf("kanova -y a,b -x g* --pairwise", path).table
    assert list(both.term[4:]) == ["a", "a", "a", "b"]


def test_dispersion_compares_distances_to_centroids(rng):
    groups = np.repeat([0, 1, 2], [10, 15, 25])
    x = rng.normal(size=(50, 4)) + 5 * groups[:, None]
    spread = [
        np.linalg.norm(x[groups == g] - x[groups == g].mean(axis=0), axis=1) for g in range(3)
    ]
    row = eccf_cli.kanova(x, groups, dispersion=True, kernel="linear").iloc[0]
    assert pytest.approx(stats.f_oneway(*spread).statistic) == row.F
    together = eccf_cli.kanova(x - 5 * groups[:, None], groups, dispersion=True, kernel="linear")
    assert row.p_value == together.p_value[0]
    x[groups == 1] *= 3
    assert eccf_cli.kanova(x, groups, dispersion=True).p_value[0] == 0.001


def test_dispersion_holds_its_level_with_a_small_group(rng):
    groups = np.arange(40) < 6
    tables = [
        eccf_cli.kanova(rng.normal(size=(40, 100)), groups, dispersion=True, permutations=99)
        for _ in range(100)
    ]
    assert np.mean([table.p_value[0] <= 0.05 for table in tables]) < 0.12


@pytest.mark.parametrize("metric", ["braycurtis", "jaccard", "cityblock", "seuclidean"])
def test_a_metric_equals_its_distance_matrix(eccf, write, rng, metric):
    counts, ids = rng.poisson(1, (150, 12)) + np.eye(150, 12), [f"s{k}" for k in range(150)]
    sheet = ["-s", write("sheet.tsv", y=rng.choice(list("abc"), 150)), "-y", "y"]
    distances = squareform(pdist(counts != 0 if metric == "jaccard" else counts, metric))
    square = write("d.tsv", pd.DataFrame(distances, ids, ids).iloc[::-1])
    given = eccf("kanova --distances", square, sheet).table
    computed = eccf("kanova --metric", metric, write("t.tsv", genes(counts)), sheet).table
    pd.testing.assert_frame_equal(given, computed)


def test_distances_and_data_are_not_mistaken_for_each_other(eccf, write, rng):
    x, ids = rng.random((12, 12)), [f"s{k}" for k in range(12)]
    sheet = ["-s", write("sheet.tsv", y=list("ab") * 6), "-y", "y"]
    numbered = pd.DataFrame(squareform(pdist(x)), [*range(1, 13)], [*range(1, 13)])
    assert "--distances" in eccf("convert", write("numbered.tsv", numbered)).err
    square = write("d.tsv", pd.DataFrame(squareform(pdist(x)), ids, ids))
    for command in ("kanova", "test", "screen"):
        assert "--distances" in eccf(command, square, sheet).err
    for frame, cause in (
        (genes(x[:, :5]), "not square"),
        (genes(x), "differ in name"),
        (pd.DataFrame(x, ids, ids), "diagonal"),
        (pd.DataFrame(x * (1 - np.eye(12)), ids, ids), "symmetric"),
    ):
        assert eccf("kanova --distances", write("t.tsv", frame), sheet).refused(cause)


def test_models_that_cannot_work(eccf, write, two_way):
    path = write("t.tsv", two_way, twin=two_way.a)
    repeated = eccf("kanova -y a,twin -x g*", path)
    assert repeated.table.df[1] == 0 and "adds nothing" in repeated.err
    assert eccf("kanova -y z -x g*", path).refused("--continuous z")
    assert eccf("kanova -y a -x g* --metric braycurtis", path).refused("negative")
    assert eccf("kanova -y a --metric jacard", path).refused("jaccard", code=2)
    cells = write("cells.tsv", x=np.arange(6), a=list("aabbcc"), b=list("uvuvuv"))
    assert eccf("kanova -y a,b,a:b", cells).refused("degrees of freedom")
