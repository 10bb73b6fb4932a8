"""A program written against a release keeps working, and gets the same numbers."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import read_table
from tests.released import calls

RELEASED = json.loads(Path(__file__).with_name("0.1.0.json").read_text())


def assert_same_table(found, stored, tolerance):
    found, stored = read_table(io.StringIO(found)), read_table(io.StringIO(stored))
    assert list(found) == list(stored)
    for name in stored:
        if name in ("p_value", "q_value"):
            # Far from significance, the skewness is only worked out to 2% of the p-value.
            rtol = np.where(stored[name] > 0.05, 0.02, 1e-3)
            assert np.allclose(found[name], stored[name], rtol, atol=0, equal_nan=True), name
        else:
            pd.testing.assert_series_equal(found[name], stored[name], rtol=tolerance, atol=1e-300)


def tolerance_of(text):
    """An optimiser's last digits depend on the processor."""
    return 1e-3 if text.startswith("sdr") else 1e-7


@pytest.mark.parametrize("line", RELEASED["commands"])
def test_a_command_gives_what_it_gave(eccf, tmp_path, line):
    calls.write_inputs(tmp_path)
    run, (code, out) = eccf(shlex.split(line)), RELEASED["commands"][line]
    assert run.code == code, run.err
    if code or line.startswith("inspect"):
        assert run.out == out
    else:
        assert_same_table(run.out, out, tolerance_of(line))


@pytest.mark.parametrize("text", RELEASED["python"])
def test_a_function_gives_what_it_gave(text):
    assert_same_table(calls.call(text), RELEASED["python"][text], tolerance_of(text))


def test_no_option_is_lost_and_no_default_changes():
    now = calls.flags()
    for command, options in RELEASED["flags"].items():
        for flag, (default, choices) in options.items():
            assert now[command][flag][0] == default, (command, flag)
            assert set(now[command][flag][1]) >= set(choices), (command, flag)


def test_no_parameter_is_lost_or_moved():
    now = calls.parameters()
    for function, released in RELEASED["parameters"].items():
        positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
        assert now[function][: len(positional)] == positional
        assert [each for each in released if each not in now[function]] == []
