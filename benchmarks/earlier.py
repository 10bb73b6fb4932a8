"""Whole commands beside version 0.1.0, which is taken from the git history."""

import subprocess
import sys
from pathlib import Path

from benchmarks.engines import SAMPLE_DATA
from benchmarks.harness import Rows, cost, multiple, reference_data
from benchmarks.large import write_study

_COMMIT = "fedea9e"
_MAIN = "from eccf_cli.cli.main import main; main()"


def earlier(folder: Path) -> Rows:
    root, old = SAMPLE_DATA.parent, folder / "old"
    old.mkdir()
    archive = subprocess.check_output(["git", "archive", _COMMIT, "eccf_cli"], cwd=root)
    subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)

    def both(command: str, inputs: list[object], runs: int = 1) -> tuple[float, float]:
        def seconds(code: Path) -> float:
            settings = f"PYTHONPATH={code}", f"NUMBA_CACHE_DIR={folder / 'cache'}"
            python = ["env", "-u", "ECCF_CACHE_DIR", *settings, sys.executable, "-P", "-c", _MAIN]
            words = [*command.split(), *inputs, "--threads", 2, "-o", folder / "out.tsv"]
            return min(cost(*python, *words).seconds for _ in range(runs))

        return seconds(root), seconds(old)

    leukemia = [SAMPLE_DATA / "leukemia.tsv.gz", "-s", SAMPLE_DATA / "leukemia_samples.tsv"]
    times = both("screen -y lineage", leukemia)
    yield multiple("The first `screen`, which compiles; version 0.1.0", *times, 0.5)
    if data := reference_data():
        for response in ("condition", "cell_type"):
            times = both(
                f"screen --transform logcpm -y {response}", [data / "kang8/counts.h5ad"], 3
            )
            yield multiple(f"`screen` of kang8 by {response}; version 0.1.0", *times, 1.3)
    for command, n, p, most in (
        ("svs -y y", 500, 50_000, 0.33),
        ("kanova -y group", 20_000, 50, 0.5),
    ):
        both(command, write_study(folder, 500, 30))  # to compile
        times = both(command, write_study(folder, n, p))
        yield multiple(f"`{command}`, {n:,} samples × {p:,}; version 0.1.0", *times, most)
