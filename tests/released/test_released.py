"""A program written against a release keeps working, and gets the same numbers."""

import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import read_table
from tests.released import calls

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in HERE.glob("[0-9]*[0-9].json")}
# Calls whose results the changelog lists as corrected, with what they give now.
CORRECTED = json.loads((HERE / "corrected.json").read_text())


def each(part):
    return [(version, key) for version in sorted(RELEASES) for key in RELEASES[version][part]]


def assert_same_table(found, stored, tolerance, version):
    found, stored = read_table(io.StringIO(found)), read_table(io.StringIO(stored))
    assert list(found) == list(stored)
    for name in stored:
        if name in ("p_value", "q_value") and version == "0.1.0":
            # Far from significance, later releases work out the skewness to 2% of the p-value.
            rtol = np.where(stored[name] > 0.05, 0.02, 1e-3)
            assert np.allclose(found[name], stored[name], rtol, atol=0, equal_nan=True), name
        elif name in ("p_value", "q_value"):
            assert np.allclose(found[name], stored[name], 1e-5, atol=0, equal_nan=True), name
        else:
            # An effect of exactly 0 comes out as rounding error, whose digits are no promise.
            noise = 1e-13 if name in ("log2_fc", "estimate", "score") else 1e-300
            pd.testing.assert_series_equal(found[name], stored[name], rtol=tolerance, atol=noise)


def assert_same_shape(found, stored):
    found, stored = read_table(io.StringIO(found)), read_table(io.StringIO(stored))
    assert list(found) == list(stored) and len(found) == len(stored)


def tolerance_of(text):
    """An optimiser's last digits depend on the processor."""
    return 1e-3 if text.startswith("sdr") else 1e-7


@pytest.mark.parametrize(("version", "line"), each("commands"))
def test_a_command_gives_what_it_gave(eccf, tmp_path, version, line):
    calls.write_inputs(tmp_path)
    code, out = RELEASES[version]["commands"][line]
    settings = RELEASES[version].get("settings", {}).get(line)
    run = eccf(shlex.split(line), "-o out.tsv" if settings else "")
    assert run.code == code, run.err
    if code or line.startswith("inspect"):
        assert re.sub(r"Taken as: .*\n", "", run.out) == out  # A line that no release had.
        return
    found = Path("out.tsv").read_text() if settings else run.out
    if line in CORRECTED:
        assert_same_shape(found, out)
        out, now = CORRECTED[line]["table"], CORRECTED[line]["settings"]
        settings = settings and json.dumps(json.loads(settings) | now)
    assert_same_table(found, out, tolerance_of(line), version)
    if settings:
        now = json.loads(calls.recorded_settings(Path("out.tsv.run.json")))
        expected = json.loads(settings, parse_float=lambda text: pytest.approx(float(text)))
        assert {key: now.get(key, "absent") for key in expected} == expected


@pytest.mark.parametrize(("version", "text"), each("python"))
def test_a_function_gives_what_it_gave(version, text):
    stored = RELEASES[version]["python"][text]
    if text in CORRECTED:
        assert_same_shape(CORRECTED[text]["table"], stored)
        stored = CORRECTED[text]["table"]
    assert_same_table(calls.call(text), stored, tolerance_of(text), version)


def test_the_shards_of_a_release_merge_to_its_table(eccf):
    run = eccf("merge --report report.html", sorted(HERE.glob("0.3.0-shard*.parquet")))
    assert_same_table(run.out, (HERE / "0.3.0-merged.tsv").read_text(), 1e-7, "0.3.0")


def test_a_run_record_keeps_all_that_a_release_wrote(eccf, tmp_path):
    calls.write_inputs(tmp_path)
    stored = json.loads((HERE / "0.3.0.run.json").read_text())
    assert eccf(shlex.split(calls.SHARDED), "-o out.tsv").code == 0
    now = json.loads(Path("out.tsv.run.json").read_text())
    assert {key: type(now[key]) for key in stored} == {key: type(x) for key, x in stored.items()}
    for part in ("settings", "versions", "timings"):
        assert now[part].keys() >= stored[part].keys()
    assert now["settings"]["p_values"] == stored["settings"]["p_values"]


@pytest.mark.parametrize("version", sorted(RELEASES))
def test_no_option_is_lost_and_no_default_changes(version):
    now = calls.flags()
    for command, options in RELEASES[version]["flags"].items():
        for flag, (default, choices) in options.items():
            # Before 8.3, click gives a flag that has no default the default False.
            is_plain_flag = (
                default is None and now[command][flag][0] is False and "scale" not in flag
            )
            assert is_plain_flag or now[command][flag][0] == default, (command, flag)
            assert set(now[command][flag][1]) >= set(choices), (command, flag)


@pytest.mark.parametrize("version", sorted(RELEASES))
def test_no_parameter_is_lost_or_moved(version):
    now = calls.parameters()
    for function, released in RELEASES[version]["parameters"].items():
        positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
        names_and_kinds = [each[:2] for each in now[function]]
        assert names_and_kinds[: len(positional)] == [each[:2] for each in positional]
        assert [each for each in released if each[:2] not in names_and_kinds] == []
        # A parameter that was required may gain a default.
        optional = [each for each in released if "_empty" not in each[2]]
        assert [each for each in optional if each not in now[function]] == []
