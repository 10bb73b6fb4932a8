"""Whatever eccf writes it reads back, and shards merge to the bytes of one run."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eccf_cli.inputs.files import File
from eccf_cli.inputs.results import selected_in
from eccf_cli.outputs import tables

AWKWARD = st.text("'\"=+-@,;#!|é gA1.", min_size=1, max_size=5).filter(lambda x: x == x.strip())


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
@settings(max_examples=12)
@given(names=st.lists(AWKWARD | st.sampled_from(["NA", "null", "1e5", "007"]), unique=True))
def test_the_selected_names_come_back(tmp_path, monkeypatch, suffix, names):
    monkeypatch.setattr(tables, "_CHUNK_ROWS", 3)
    names = ["first", *names, "last"]
    table = pd.DataFrame({"rank": range(len(names)), "feature": names, "selected": True})
    path = tmp_path / f"t{suffix}"
    with path.open("wb") as stream:
        tables.write_table(tables.Table.of(table), path, stream)
    assert selected_in(File.at(path)) == tuple(names)


@pytest.mark.parametrize("suffix", tables.SUFFIXES)
def test_a_converted_matrix_comes_back(eccf, rng, suffix):
    values = np.where(rng.random((300, 4)) < 0.05, np.nan, rng.normal(size=(300, 4)).round(9))
    names = ["-g", "=A1", "'+g", "a,b", 'c"d', *(f"g{k}" for k in range(295))]
    table = pd.DataFrame(values, pd.Index(names, name="feature"), ["+s", "s2", "s3", "@s"])
    table.to_csv("m.tsv", sep="\t", na_rep="NA")
    assert eccf(f"convert m.tsv -o back{suffix}").code == 0
    back = eccf(f"convert back{suffix}")
    assert back.code == 0 and back.out == eccf("convert m.tsv").out, back.err


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(2, 5), st.sampled_from(["m.tsv", "m.tsv.gz"]))
def test_shards_of_tied_features_merge_to_the_same_bytes(eccf, write, seed, count, name):
    counts = np.random.default_rng(seed).poisson(0.5, (9000, 8))
    ids = [f"{'g' * 600}{k}" for k in range(len(counts))]
    text = pd.DataFrame(counts, ids).add_prefix("s").to_csv(sep="\t", index_label="gene").encode()
    Path(name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    line = [
        "screen",
        name,
        "-s",
        write("s.tsv", y=list("ab") * 4),
        "-y y --effects",
    ]
    for k in range(1, count + 1):
        assert eccf(*line, f"--shard {k}/{count} -o {k}.parquet").code == 0
    merged = eccf("merge", [f"{k}.parquet" for k in range(1, count + 1)])
    assert merged.code == 0 and merged.out == eccf(*line).out
