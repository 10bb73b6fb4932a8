"""Every shortcut of a screen gives what the routes after it would give."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eccf_cli.methods.scoring import routes
from tests.conftest import read_table

SHORTCUTS = [route.name for route in routes.ROUTES if route.is_shortcut]
REFERENCE = "markers m.tsv -y level --reference k0 --bandwidth reference --direction any"
# A run in which each route tests some feature.
RUNS = {
    "genotype sums": "screen m.tsv -y number -x call* --categorical call*",
    "reference sums": REFERENCE,
    "reference values": REFERENCE,
    "each level at once": "markers m.tsv -y level --direction any",
    "missing as a value": "screen m.tsv -y level --missing include",
    "categories together": "screen m.tsv -y number -x text* --covariates age",
    "categories one by one": "screen m.tsv -y number,age -x text",
    "complete": "screen m.tsv -y number -x whole*,counts*,rare --covariates age --estimates",
    "own level sizes": "screen m.tsv -y level --effects",
    "own weights": "screen m.tsv -y number -x partial* --covariates age",
    "literal": "screen m.tsv -y level -x sparse_partial --covariates age",
}


@pytest.fixture
def run(eccf, write, rng):
    n = 1000
    level = rng.integers(0, 4, n)
    number = rng.normal(size=n)

    def with_missing(values):
        return np.where(rng.random(n) < 0.1, np.nan, values)

    features = {"rare": 1.0 * (np.arange(n) % 400 == 0), "text": rng.choice(list("abc"), n)}
    features["text_partial"] = rng.choice(["a", "b", "NA"], n)
    features["sparse_partial"] = with_missing(rng.poisson(0.3, n) * rng.random(n))
    for k in range(3):
        features[f"whole{k}"] = rng.normal(size=n) + 0.1 * k * (level + number)
        features[f"partial{k}"] = with_missing(rng.normal(size=n) + 0.1 * k * (level + number))
        features[f"counts{k}"] = rng.poisson(0.5 + 0.1 * k * level) * rng.uniform(1, 2, n)
        features[f"call{k}"] = rng.binomial(2, 0.3 + 0.03 * k * np.tanh(number))
    write("m.tsv", **features)
    write("s.tsv", level=[f"k{k}" for k in level], number=number, age=rng.normal(size=n))

    def table_and_routes(line):
        outcome = eccf(line, "-s s.tsv -v -o out.tsv")
        assert outcome.code == 0, outcome.err
        counts = json.loads(Path("out.tsv.run.json").read_text())["settings"]["routes"]
        assert all(f"'{name}': {count}" in outcome.err for name, count in counts.items())
        return read_table("out.tsv"), counts

    return table_and_routes


@pytest.mark.parametrize("name", RUNS)
def test_each_test_is_counted_under_the_route_that_took_it(run, name):
    table, counts = run(RUNS[name])
    assert counts[name] > 0
    assert sum(counts.values()) == (table.status == "ok").sum()


@pytest.mark.parametrize("name", SHORTCUTS)
def test_the_table_is_the_same_without_a_shortcut(run, monkeypatch, name):
    fast, _ = run(RUNS[name])
    fewer = [replace(x, applies=lambda job: False) if x.name == name else x for x in routes.ROUTES]
    monkeypatch.setattr(routes, "ROUTES", fewer)
    slow, counts = run(RUNS[name])
    assert name not in counts
    chances = ["p_value", "q_value"]
    pd.testing.assert_frame_equal(fast.drop(columns=chances), slow.drop(columns=chances), rtol=1e-6)
    # The sums, and the skewness far from significance, are worked out to 2% of log p.
    logs = [np.log(table.p_value) for table in (fast, slow)]
    assert np.allclose(*logs, rtol=0.02, atol=0.02, equal_nan=True)
