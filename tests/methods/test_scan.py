"""Genotypes against a number: sums settle the plain variants, and the full test all others."""

import json
from pathlib import Path

import bed_reader
import numpy as np
import pandas as pd
import pgenlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eccf_cli
from eccf_cli.data.calls import Calls
from eccf_cli.engine.basics.calls import class_sums
from eccf_cli.methods.scoring import genotypes
from tests import literal

N = 1201


def study(rng, p=150, missing=0.01):
    """Ancestry moves the frequencies and the response. Variant 0 changes its spread alone."""
    z = rng.normal(size=(N, 2))
    logits = rng.uniform(-2.5, 2.5, p) + z[:, :1] * rng.normal(0, 0.2, p)
    logits[:, 0], logits[:, 1:4] = 0, [-7, -5, -30]
    x = 1.0 * rng.binomial(2, 1 / (1 + np.exp(-logits)))
    y = z[:, 0] + rng.normal(size=N) * (1 + 0.6 * x[:, 0])
    return np.where(rng.random(x.shape) < missing, np.nan, x), y, z


def scan(x, y, **options):
    table = eccf_cli.screen(x, y, categorical="*", **options)
    return table.set_index(table.feature.astype(int)).sort_index()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 70))
def test_sums_come_straight_from_the_packed_calls(seed, n):
    rng = np.random.default_rng(seed)
    x = np.array([rng.choice([0, 1, 2, np.nan], n, p=rng.dirichlet([0.5] * 4)) for _ in range(5)])
    calls, are_calls = Calls.of(np.vstack([x, np.full(n, 0.5)]))
    assert list(are_calls) == [True] * 5 + [False]
    assert np.array_equal(calls.unpacked()[:5], x, equal_nan=True)
    table = np.pad(rng.normal(size=(n, 3)), ((0, -n % 4), (0, 0)))
    expected = (np.nan_to_num(x, nan=3)[:, None] == np.arange(4)[:, None]) @ table[:n]
    assert np.allclose(class_sums(calls.packed[:5], table, table.sum(axis=0)), expected)


def test_without_gaps_or_covariates_the_sums_are_the_literal_test(rng):
    x, y, _ = study(rng, 7, missing=0)
    table, k = scan(x, y), literal.kernel(y)
    for j in (0, 4, 5, 6):
        w = literal.group_weights(x[:, j])
        assert table.score[j] == pytest.approx(literal.rho(k, w), rel=1e-7)
        assert np.log(table.p_value[j]) == pytest.approx(np.log(literal.moment_p(k, w)), rel=1e-4)
    assert table.status[3] == "constant"


@pytest.mark.parametrize("has_covariates", [False, True])
def test_small_p_values_are_the_full_tests_and_the_others_are_close(
    rng, monkeypatch, has_covariates
):
    x, y, z = study(rng)
    options = {"covariates": pd.DataFrame(z)} if has_covariates else {}
    fast = scan(x, y, **options)
    monkeypatch.setattr(genotypes, "FEWEST_SAMPLES", N + 1)
    full = scan(x, y, **options)
    assert list(fast.status) == list(full.status) and list(fast.n) == list(full.n)
    small, gaps = full.p_value < 0.005, np.abs(np.log(fast.p_value / full.p_value)).dropna()
    assert small[0] and np.allclose(fast.p_value[small], full.p_value[small], 1e-6, 0)
    assert 1e-6 < gaps.median() < 0.03 and gaps.quantile(0.95) < 0.25
    assert (fast.direction == full.direction).mean() > 0.95


def test_bed_and_pgen_give_one_scan_with_its_plot_and_inflation(eccf, write, rng):
    x, y, z = study(rng)
    ids, names = [f"s{k}" for k in range(N)], [f"v{k}" for k in range(150)]
    about = {"chromosome": 1 + np.arange(150) // 50, "bp_position": 1000 * np.arange(1, 151)}
    bed_reader.to_bed("g.bed", x, {"iid": ids, "sid": names, **about})
    with pgenlib.PgenWriter(b"g.pgen", N, 150, False) as writer:
        writer.append_biallelic_batch(np.nan_to_num(x.T, nan=-9).astype(np.int8, order="C"))
    kept = rng.permutation(N)[:1100]
    sheet = pd.DataFrame({"y": y, "pc1": z[:, 0]}, pd.Index(ids, name="IID")).iloc[kept]
    sheet.to_csv("s.tsv", sep="\t")
    line = "-s s.tsv -y y --covariates pc1 --exclude v9"
    bed, pgen = (eccf(f"screen g.{kind}", line).table for kind in ("bed", "pgen"))
    frame = pd.DataFrame(x, ids, names).drop(columns="v9")
    expected = eccf_cli.screen(frame.iloc[kept], sheet.y, covariates=sheet.pc1, categorical="*")
    for table in (bed, pgen):
        assert list(table.feature) == list(expected.feature) and table.p_value[0] < 5e-8
        assert np.allclose(table.p_value, expected.p_value, 1e-6, 0, equal_nan=True)
    run = eccf("screen g.bed", line, "-o t.tsv --report r.html")
    assert "1 reach p ≤ 5e-8" in run.err and "along the genome" in Path("r.html").read_text()
    assert 0.6 < json.loads(Path("t.tsv.run.json").read_text())["settings"]["inflation"] < 1.5


@pytest.mark.parametrize(
    ("chromosome", "count"), [("X", 2), ("chrY", 2), ("MT", 2), ("contig1", 1)]
)
def test_a_haploid_call_counts_as_in_plinks_files(eccf, chromosome, count):
    Path("g.vcf").write_text(
        f"##fileformat=VCFv4.2\n##contig=<ID={chromosome}>\n"
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n'
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\n"
        f"{chromosome}\t5\tv\tA\tG\t.\tPASS\t.\tGT\t0\t1\n"
    )
    assert eccf("convert g.vcf").table.loc[0, ["a", "b"]].tolist() == [0, count]
