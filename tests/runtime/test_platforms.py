"""Settings of other systems, and libraries' other versions."""

import os
import resource
import subprocess

import anndata
import numpy as np
import pandas as pd
import pytest

import eccf_cli
from eccf_cli.runtime import limits
from tests.conftest import ECCF, SIMULATED, eccf_process


@pytest.mark.parametrize("command", ["sdr", "cmc-screen"])
def test_help_can_be_piped_in_a_narrow_encoding(command):
    done = subprocess.run(
        [ECCF, command, "--help"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert done.returncode == 0 and b"--response" in done.stdout


def test_switching_off_numba_for_other_programs_does_no_harm():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert len(eccf_process("screen", *SIMULATED, "-y", "group", env=environment).table) > 10


def test_a_limit_on_virtual_memory_is_stated_as_it_was_set(monkeypatch):
    def limit_of(kind):
        return (900_000 * 1024 if kind == resource.RLIMIT_AS else -1), -1

    monkeypatch.setattr(resource, "getrlimit", limit_of)
    left, name = limits.memory_limit()
    assert "879 MB" in name and left < 900_000 * 1024


def test_x_may_be_listed_among_the_layers(rng):
    """From version 0.14, anndata lists it under None."""

    class Listed(anndata.AnnData):
        layers = property(lambda self: {None: self.X}, lambda self, value: None)

    obs = pd.DataFrame({"type": ["B", "T"] * 6}, [f"c{k}" for k in range(12)])
    data = anndata.AnnData(rng.poisson(20, (12, 30)).astype(np.float32), obs)
    data.__class__ = Listed
    assert len(eccf_cli.diff(data, "type")) == 30
