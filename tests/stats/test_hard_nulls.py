"""`select`, `kanova --replicates`, unequal donors and gene sets, where they are hardest."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import eccf_cli
from benchmarks import trust
from benchmarks.studies import trust as studies
from eccf_cli.data.variables import Variable
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.response_models import fit_response
from eccf_cli.stats.responses import response_of
from tests import literal
from tests.conftest import genes, read_table


@pytest.mark.parametrize("name", trust.PANEL_STUDIES)
def test_select_takes_no_noise(name):
    assert sum(trust.choose(name, seed).selected.any() for seed in range(20)) <= 3


@pytest.mark.parametrize("levels", [2, 3])
def test_a_logistic_candidate_has_the_larger_of_the_score_and_the_ratio_test(rng, levels):
    z, x = rng.normal(size=(2, 400))
    y = np.digitize(z + 0.6 * x + rng.logistic(size=400), [0, 1.5][: levels - 1])
    response = response_of([Variable("y", 1.0 * y, tuple("abc"[:levels]))])
    model = fit_response(response, extend_basis(None, z[:, None]))
    both = sm.add_constant(np.column_stack([z, x]))
    small, full = (sm.MNLogit(y, each).fit(disp=0) for each in (both[:, :2], both))
    at = np.vstack([small.params, np.zeros(levels - 1)]).ravel("F")
    score = full.model.score(at)
    statistics = score @ np.linalg.solve(-full.model.hessian(at), score), 2 * (full.llf - small.llf)
    expected = stats.chi2.sf(min(statistics), levels - 1)
    assert expected < 0.002 and model.p_value(x[:, None]) == pytest.approx(expected, 0.02)


def test_the_form_and_the_p_value_are_those_of_coxs_model(rng):
    x = genes(rng.normal(size=(400, 50)))
    time = rng.exponential(np.exp(-0.6 * x.g0 - 0.5 * x.g1**2))
    end = rng.exponential(2, 400)
    time, event = np.minimum(time, end), time < end
    table = eccf_cli.select(x, time, event=event).set_index("feature")
    assert table.form[table.selected].to_dict() == {"g0": "line", "g1": "curve"}
    fit = sm.PHReg(time, np.column_stack([x.g0, x.g1, x.g1**2]), event).fit()
    assert np.log(table.p_value["g0"]) == pytest.approx(np.log(fit.pvalues[0]), 0.25)


def test_kanova_replicates_conservative(eccf, case):
    for command in ("kanova", "test"):
        table = eccf(command, "x.tsv -s s.tsv -y group --replicates subject").table
        assert table.p_value[0] <= 0.015


def test_kanova_is_permanova_of_the_subjects_means(rng):
    x, sheet = studies.visits(rng, shift=0.25, subjects=10, features=40)
    means = pd.DataFrame(x).groupby(sheet["subject"]).mean().to_numpy()
    between = [
        ((means[list(cases)].mean(axis=0) - means.mean(axis=0)) ** 2).sum()
        for cases in itertools.combinations(range(10), 5)
    ]
    table = eccf_cli.kanova(x, sheet["y"], replicates=np.array(sheet["subject"]), kernel="linear")
    assert table.p_value[0] == pytest.approx(np.mean(between >= between[0] * (1 - 1e-9)))


def test_a_term_within_subjects_flips_their_signs(rng):
    x, sheet = studies.two_terms_within(rng, subjects=8, features=20)
    x += 0.3 * sheet["y"][:, None]
    changes = np.diff(x.reshape(8, 2, 2, 20).mean(axis=2), axis=1)[:, 0]
    sums = ((np.array([*itertools.product([1, -1], repeat=8)]) @ changes) ** 2).sum(axis=1)
    terms = pd.DataFrame(sheet).drop(columns="subject")
    table = eccf_cli.kanova(x, terms, replicates=sheet["subject"], kernel="linear")
    assert table.p_value[0] == pytest.approx(np.mean(sums >= sums[0] * (1 - 1e-9)))


@pytest.mark.parametrize("study", [studies.uneven_visits, studies.visits_by_age])
def test_kanovas_p_values_are_uniform(study):
    study = partial(study, features=60)
    p_values = [trust.whole_samples(study, seed, permutations=199)[0] for seed in range(100)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_too_few_replicates_to_permute_get_a_warning(eccf, write, rng):
    x, sheet = studies.visits(rng, shift=2, subjects=6, features=20)
    path = write("t.tsv", genes(x), **sheet)
    for command in ("kanova", "test"):
        assert eccf(command, path, "-x g* -y y --replicates subject").warned("below 0.1")


@pytest.mark.parametrize("name", trust.DONOR_STUDIES)
def test_unequal_donors_hold_the_level(name):
    for p_values in trust.donor_p_values(trust.DONOR_STUDIES[name], 0):
        assert 0.003 < np.mean(p_values <= 0.05) <= 0.07 and np.sum(p_values <= 0.001) <= 5


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_unequal_donors_against_the_literal_formula(rng, kernel):
    donor = np.repeat(np.arange(8), [60, 5, 8, 6] * 2)
    y = donor // 4
    x = rng.normal(size=(donor.size, 150)) + 0.4 * rng.normal(size=(8, 150))[donor]
    cells = pd.DataFrame(x).groupby(donor)
    within = ((x - cells.transform("mean")) ** 2).sum() / (donor.size - 8)
    means = cells.mean()
    between = ((means - means.groupby(np.arange(8) // 4).transform("mean")) ** 2).sum() / 6
    ratios = between / within - np.mean(1 / cells.size())
    ratios = ratios.clip(*ratios.quantile([0.01, 0.99]))
    shared = ratios.mean() + ratios.std(ddof=0) / np.sqrt(150)
    together, alone = (
        eccf_cli.screen(part, y, replicates=donor, kernel=kernel).set_index("feature").p_value
        for part in (x, x[:, :5])
    )
    for k in range(5):
        at = partial(literal.replicates_p, x[:, k], y, donor, kernel)
        assert together[str(k)] == pytest.approx(at(ratio=shared), 1e-5)
        assert alone[str(k)] == pytest.approx(max(at(), at(ratio=1e12)), 1e-5)


def test_unequal_donors_do_not_depend_on_shards_threads_or_selection(eccf, write, rng):
    x, sheet = studies.unequal_donors(rng, (90, 10, 10), (90, 10, 10), genes=120)
    files = [write("x.tsv", genes(x).add_prefix("s", axis=0).T), "-s", write("s.tsv", **sheet)]
    command = ["screen", *files, "-y", "y", "--replicates", "donor", "--transform", "lognorm"]
    whole = eccf(command, "--threads 1")
    for k in (1, 2):
        assert eccf(command, f"--shard {k}/2 -o {k}.parquet --threads 2").code == 0
    assert eccf("merge 1.parquet 2.parquet").out == whole.out
    one = eccf(command, "-x g7").table
    assert one.p_value[0] == whole.table.set_index("feature").p_value["g7"]


@pytest.mark.parametrize("study", [studies.correlated_sets, studies.counted_sets])
def test_correlated_sets_hold_the_level(study):
    ours, assumed = np.hstack([trust.set_p_values(study, seed) for seed in range(6)])
    assert 0.01 < np.mean(ours <= 0.05) <= 0.07 and np.mean(assumed <= 0.05) > 0.3


def test_diff_sets_gives_each_sets_correlation(eccf, write, rng):
    x, sheet = studies.correlated_sets(rng, sets=10, size=20)
    x[sheet["y"] == "case", :20] += 1.5
    write(
        "s.gmt",
        "".join(
            f"s{k}\t\t" + "\t".join(f"g{20 * k + j}" for j in range(20)) + "\n" for k in range(10)
        ),
    )
    path = write("t.tsv", genes(x), **sheet)
    table = eccf("diff -y y --logged 2 --sets s.gmt --report r.html", path).table.set_index("set")
    assert (table.index[0], table.direction.iloc[0]) == ("s0", "up") and table.q_value.iloc[
        0
    ] < 0.05
    residuals = genes(x) - genes(x).groupby(sheet["y"]).transform("mean")
    expected = (residuals.iloc[:, 20:40].corr().to_numpy().sum() - 20) / (20 * 19)
    assert table.correlation["s1"] == pytest.approx(expected)
    assert "estimated from the residuals" in Path("r.html").read_text()
    assert eccf("diff -y y --logged 2 -o d.tsv", path).code == 0
    run = eccf("enrich d.tsv --sets s.gmt")
    assert "diff --sets" in run.err
    assert set(table.reset_index()) == {*run.table, "correlation"}


def test_cox_infinite_ratio(eccf, case):
    table = eccf("screen e.tsv -s p.tsv -y t --event dead --covariates age --estimates").table
    limits = table.set_index("feature")[["estimate", "ci_low", "ci_high"]]
    assert (
        limits.loc["g7"].isna().all() and (limits.ci_low < limits.ci_high).sum() == len(limits) - 1
    )


def test_diff_time_course(eccf, case):
    run = eccf("diff tc.tsv -s tcs.tsv -y day --continuous day --replicates don --report r.html")
    assert 44 <= run.table.selected.sum() <= 53 and "replicates' own slopes" in run.err
    assert "cluster-robust" in Path("r.html").read_text()


def test_slopes_of_few_subjects_hold_the_level(rng):
    subject, day = np.divmod(np.arange(4 * 6), 6)
    slopes = rng.normal(size=(4, 4000)) * rng.lognormal(-1.5, 0.7, 4000)
    x = 8 + slopes[subject] * day[:, None] + 0.3 * rng.normal(size=(24, 4000))
    table = eccf_cli.diff(x, 1.5 * day, replicates=subject, continuous="response", values="logs")
    assert 0.03 < (table.p_mean <= 0.05).mean() < 0.07 and (table.p_mean <= 0.001).mean() < 0.003


def test_diff_numeric_covariate(eccf, case):
    command = "diff x.tsv -s s.tsv -y g --covariates age"
    assert "age is a curve in that model. --linear-covariates" in eccf(command).err
    run = eccf(command, "--linear-covariates")
    limma = read_table("limma.tsv")
    assert "curve" not in run.err and (limma["adj.P.Val"] <= 0.05).sum() == 9
    assert sorted(run.table.p_mean.dropna()) == pytest.approx(sorted(limma["P.Value"]), 1e-4)
