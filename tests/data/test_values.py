"""The decision on what the values are rests on their bulk."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eccf_cli
from eccf_cli.data.blocks import Block
from eccf_cli.data.rescaling import Rescaling
from eccf_cli.errors import DataError

GROUPS = np.arange(8) % 2


def matrix(form):
    rng = np.random.default_rng(1)
    counts = rng.poisson(rng.lognormal(4, 2, 1500) * rng.lognormal(0, 0.3, (8, 1500)))
    lengths = rng.lognormal(0.7, 0.6, 1500)
    rates = counts / lengths
    return {
        "counts": 1.0 * counts,
        "estimated": counts * np.where(np.arange(1500) % 2, 1, rng.uniform(0.9, 1.1, counts.shape)),
        "scaled": counts * rng.uniform(0.9, 1.1, counts.shape),
        "TPM": 1e6 * rates / rates.sum(axis=1, keepdims=True),
        "FPKM": rates / 30,
        "intensities": rng.lognormal(16, 2, 1500) * rng.lognormal(0, 0.3, counts.shape),
        "logs": np.log2(counts + 0.5),
        "ratios": rng.normal(size=counts.shape),
    }[form]


KINDS = {
    "counts": "counts",
    "estimated": "estimated counts",
    "scaled": "estimated counts",
    "TPM": "linear",
    "FPKM": "linear",
    "intensities": "linear",
    "logs": "logs",
    "ratios": "logs",
}


def decision(x, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        attrs = eccf_cli.diff(x, GROUPS, **options).attrs
    return attrs["settings"]["values"], attrs["warnings"]


@pytest.mark.parametrize("form", KINDS)
def test_each_kind_is_told_quietly_and_in_any_order(form):
    values = matrix(form)
    by_size = np.argsort(values.mean(axis=0))
    for order in (slice(None), by_size, by_size[::-1]):
        assert decision(values[:, order]) == (KINDS[form], [])


@settings(max_examples=120)
@given(
    st.sampled_from(list(KINDS)),
    st.integers(0, 7),
    st.integers(0, 1499),
    st.sampled_from([np.nan, -1, -0.01, -9999, 0, 0.5, 1e-9, 41, 999, 1e7, 1e15]),
)
def test_no_one_cell_changes_the_decision(form, sample, feature, value):
    values = matrix(form)
    values[sample, feature] = value
    try:
        assert decision(values)[0] == KINDS[form]
    except DataError as error:
        assert f"for {feature} in sample {sample})" in str(error)


def test_split_evidence_is_refused_until_the_user_settles_it():
    values = 100 * matrix("ratios")
    with pytest.raises(DataError, match="--values logs"):
        decision(values)
    assert decision(values, values="logs")[0] == "logs"


def test_every_command_takes_the_users_word(eccf, write):
    write("m.tsv", pd.DataFrame(matrix("logs") + 2).add_prefix("g"))
    write("s.tsv", y=GROUPS)
    assert "Taken as:    logarithms in base 2" in eccf("inspect m.tsv -s s.tsv").out
    for command in ("inspect", "diff -y y", "screen -y y --effects", "markers -y y"):
        run = eccf(command, "m.tsv -s s.tsv --values linear -v")
        assert run.code == 0 and "values = linear" in run.err
    assert eccf("diff m.tsv -s s.tsv -y y --values counts --logged 2").refused("contradict", code=2)


def test_kallistos_column_says_that_the_values_are_counts(eccf, write, tmp_path):
    for k, values in enumerate(matrix("FPKM")):
        (tmp_path / f"runs/s{k}").mkdir(parents=True)
        table = pd.DataFrame({"length": 9, "eff_length": 8, "est_counts": values, "tpm": 1.5})
        table = table.rename(index="g{}".format).rename_axis("target_id")
        table.to_csv(f"runs/s{k}/abundance.tsv", sep="\t")
    assert "estimated counts, by the name est_counts" in eccf("inspect runs").out


def test_quantile_normalisation_gives_every_sample_the_mean_quantiles(rng):
    logs = rng.normal(size=(40, 5)) * np.arange(1, 6)
    expected = np.sort(logs, axis=0).mean(axis=1)[logs.argsort(axis=0).argsort(axis=0)]
    block = Block.of([""] * 40, 0, logs)
    assert np.allclose(Rescaling.of("quantile", logs).apply(block).values, expected)


@pytest.mark.parametrize("n", [6, 60])
def test_a_fifth_of_the_features_rising_is_no_offset(rng, n):
    groups = np.arange(n) % 2
    logs = rng.normal(8, 0.3, (n, 500)) + 2 * np.outer(groups, np.arange(500) < 100)
    assert eccf_cli.diff(logs, groups).attrs["warnings"] == []
