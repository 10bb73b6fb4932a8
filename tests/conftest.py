import io
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import hypothesis
import numpy as np
import pandas as pd
import pytest

from eccf_cli.cli.main import run
from eccf_cli.runtime.resources import one_blas_thread

ROOT = Path(__file__).parent.parent
SAMPLE_DATA = ROOT / "sample_data"
LEUKEMIA = [SAMPLE_DATA / "leukemia.tsv.gz", "-s", SAMPLE_DATA / "leukemia_samples.tsv"]
SIMULATED = [SAMPLE_DATA / "simulated.tsv", "-s", SAMPLE_DATA / "simulated_samples.tsv"]
PROGRAMS = Path(sys.executable).parent
ECCF = PROGRAMS / "eccf"

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def table(self):
        assert self.code == 0, self.err
        return read_table(io.StringIO(self.out))

    def warned(self, *words):
        """Whether it succeeded, with a warning that has these words."""
        warnings = [line for line in self.err.splitlines() if line.startswith("Warning")]
        assert self.code == 0 and any(all(x in line for x in words) for line in warnings), self.err
        return True

    def refused(self, *words, code=1):
        """Whether it ended with a clear error that has these words, and no result."""
        last = self.err.splitlines()[-1] if self.err else ""
        assert (self.code, self.out) == (code, ""), self.err
        assert last.startswith("Error: ") and "fault in eccf" not in last, self.err
        assert all(word in last for word in words), last
        return True


def read_table(source, sep="\t"):
    text = dict.fromkeys(("feature", "sample", "source", "direction", "level"), str)
    return pd.read_csv(
        source,
        sep=sep,
        dtype=text,
        keep_default_na=False,
        na_values=["NA"],
        float_precision="round_trip",
    )


def eccf_process(*arguments, timeout=200, **settings):
    """The installed program, in a process of its own."""
    done = subprocess.run(
        [ECCF, *map(str, arguments)], capture_output=True, timeout=timeout, **settings
    )
    return Outcome(done.returncode, done.stdout.decode(), done.stderr.decode())


def shell(script, folder):
    environment = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


@pytest.fixture(autouse=True, scope="session")
def _leave_the_cores_to_the_test_workers():
    with one_blas_thread():
        yield


@pytest.fixture
def eccf(capfd, tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder. Text is split at its spaces."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        words = []
        for argument in arguments:
            if isinstance(argument, str):
                words += argument.split()
            else:
                words += map(str, argument if isinstance(argument, list) else [argument])
        capfd.readouterr()
        code = run(words)
        return Outcome(code, *capfd.readouterr())

    return invoke


@pytest.fixture
def case(request, tmp_path):
    """Copy in the folder of `cases` that is named like the test, up to any double underscore."""
    name = request.node.originalname.removeprefix("test_").partition("__")[0].replace("_", "-")
    shutil.copytree(Path(__file__).with_name("cases") / name, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def write(tmp_path):
    """Write columns as a table with a sample a row; or text, or bytes, as they are."""

    def written(name, content=None, **columns):
        path = tmp_path / name
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            return path
        frame = pd.DataFrame(columns) if content is None else content.assign(**columns)
        if isinstance(frame.index, pd.RangeIndex):
            frame = frame.rename(index=lambda k: f"s{k}").rename_axis("sample")
        frame.to_csv(path, sep="\t", na_rep="NA")
        return path

    return written


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("ECCF_REFERENCE_DATA")
    if not folder:
        pytest.skip("ECCF_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder).absolute()


def study(reference, name, matrix="expression.tsv.gz"):
    folder = reference / "data" / name
    return [folder / matrix, "-s", folder / "samples.tsv"]


def genes(values, prefix="g"):
    return pd.DataFrame(values).add_prefix(prefix)
