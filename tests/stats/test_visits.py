"""`--replicates` where a term varies within them, or their variances differ; and `--align`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import spatial, stats

import eccf_cli
from benchmarks import visits
from benchmarks.studies import repeated
from tests import literal
from tests.conftest import genes


@pytest.mark.parametrize(
    ("kernel", "p"), [("gaussian", 0.006603923150), ("linear", 0.004372063591)]
)
def test_check_values(kernel, p):
    x = np.array([1, 2, 3, 4, 11, 12, 13, 14, 3, 9, 5, 16.0])
    y = [0.5, 1.9, 1.1, 3.2, 2.8, 6, 4.4, 7.5, 2.2, 3.9, 0.7, 5.1]
    for method in (eccf_cli.screen, eccf_cli.test, eccf_cli.kanova):
        options = {"replicates": np.arange(12) // 3, "kernel": kernel, "continuous": "response"}
        assert method(x, y, **options).p_value[0] == pytest.approx(p)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["gaussian", "linear", "laplacian"]), st.booleans())
def test_slopes_against_the_literal_formula(seed, kernel, has_covariate):
    rng = np.random.default_rng(seed)
    subjects = np.repeat(np.arange(9), [3, 4, 4, 4, 4, 4, 6, 8, 9])
    x, y, z = rng.normal(size=(3, subjects.size))
    x, z = x + rng.normal(0.3, 0.5, 9)[subjects] * y, z if has_covariate else None
    found = eccf_cli.screen(x, y, replicates=subjects, covariates=z, kernel=kernel).p_value[0]
    assert found == pytest.approx(literal.slopes_p(x, y, subjects, kernel, z), rel=1e-5)


@pytest.mark.parametrize("make", [*repeated.STUDIES, visits.own_curves, visits.unequal_variances])
def test_the_level_holds(make):
    null = np.concatenate([visits.ours(make(np.random.default_rng(seed))) for seed in range(6)])
    assert 0.02 < np.mean(null <= 0.05) < 0.065 and np.mean(null <= 0.005) < 0.011
    assert np.mean(visits.ours(make(np.random.default_rng(0), 0.8)) <= 0.05) > 0.4


def test_where_few_subjects_vary_each_is_one_point(rng):
    study = repeated.few_subjects_vary(rng, 0.3, subjects=14 + 10, visits=4)
    means = pd.Series(study["y"]).groupby(study["subject"]).transform("mean").to_numpy()
    assert visits.ours(study) == pytest.approx(visits.ours(study | {"y": means}))


def test_unequal_numbers_of_replicates_are_no_more_liberal_than_welch_or_student(rng):
    y = 1 * (np.arange(16) >= 12)
    x = rng.normal(size=(16, 200)) * np.where(y[:, None], rng.lognormal(size=200), 1)
    table = eccf_cli.screen(x, y, replicates=np.arange(16), kernel="linear")
    found = table.set_index(table.feature.astype(int)).p_value.sort_index()
    student, welch = (stats.ttest_ind(x[:12], x[12:], equal_var=e) for e in (True, False))
    is_exact = welch.df < 5
    assert (found >= 0.99999 * np.maximum(student.pvalue, welch.pvalue)).all()
    assert list(found[is_exact]) == pytest.approx(
        np.maximum(student.pvalue, welch.pvalue)[is_exact]
    )


def test_each_term_within_subjects_has_its_own_error(rng):
    """In a balanced design, a term of two levels gets the t-test of the subjects' differences."""
    subject, a, b = np.indices((12, 2, 2)).reshape(3, -1)
    x, group = rng.normal(size=48) + rng.normal(size=12)[subject] * a + b, subject % 2
    data = pd.DataFrame({"x": x, "a": a, "b": b, "g": group, "id": subject})
    table = eccf_cli.kanova(
        data, "a,b,a:b", replicates="id", select="x", kernel="linear"
    ).set_index("source")
    signs = {"a": 2 * a - 1, "b": 2 * b - 1, "a:b": (2 * a - 1) * (2 * b - 1)}
    for name, sign in signs.items():
        assert table.p_value[name] == pytest.approx(
            stats.ttest_1samp(np.bincount(subject, x * sign), 0).pvalue
        )
    assert list(table.index[3:]) == ["Residual (id:a)", "Residual (id:b)", "Residual", "Total"]
    assert table.sum_sq["b"] == pytest.approx((x @ signs["b"]) ** 2 / 48)
    table = eccf_cli.kanova(data, "g,a,b,g:a", replicates="id", select="x", kernel="linear")
    changes = np.bincount(subject, x * signs["a"])
    assert table.p_value[3] == pytest.approx(stats.ttest_ind(changes[::2], changes[1::2]).pvalue)


@pytest.mark.parametrize("as_distances", [False, True])
def test_alignment_tells_an_interaction_from_two_shifts(eccf, write, rng, as_distances):
    a, b = np.arange(80) % 2, np.arange(80) // 40
    write("s.tsv", a=a, b=b)

    def run(x, *options):
        table = genes(
            spatial.distance.cdist(x, x) if as_distances else x, "s" if as_distances else "g"
        )
        write("m.tsv", table.add_prefix("s", axis=0).T)
        return eccf(
            "kanova m.tsv -s s.tsv -y a,b,a:b --null moments",
            "--distances" * as_distances,
            *options,
        )

    x = rng.normal(size=(80, 10)) + 1.5 * (a + b)[:, None]
    plain, aligned = run(x), run(x, "--align")
    assert plain.table.p_value[2] < 0.01 and "only before alignment" in plain.err
    assert aligned.table.p_value[2] > 0.05 and "Warning" not in aligned.err
    pd.testing.assert_frame_equal(plain.table.drop(2), aligned.table.drop(2))
    by_hand = run(literal.residual(x, np.column_stack([a, b])))
    pd.testing.assert_series_equal(aligned.table.iloc[2], by_hand.table.iloc[2], rtol=1e-6)
    true = run(x + 1.5 * (a * b)[:, None])
    assert (
        "Warning" not in true.err
        and run(x + 1.5 * (a * b)[:, None], "--align").table.p_value[2] < 0.01
    )
    assert eccf("kanova m.tsv -s s.tsv -y a,b --align").refused("interaction", code=2)
