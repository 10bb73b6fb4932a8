"""The compiled code: how long it takes to compile, and how near it runs to the machine's peak."""

import re
from pathlib import Path

import numba
import numpy as np

from benchmarks.harness import ECCF, Row, Rows, best_time, cost
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics import pairwise, shapes
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.single import spectral, sweep
from eccf_cli.engine.weights import Groups

SAMPLE_DATA = Path(__file__).parent.parent / "sample_data"


def compiling(folder: Path) -> Rows:
    inputs = [SAMPLE_DATA / "leukemia.tsv.gz", "-s", SAMPLE_DATA / "leukemia_samples.tsv"]
    commands = "screen -y lineage", "screen -y age", "diff -y lineage"
    for k, command in enumerate((*commands, "diff -y lineage --covariates sex")):
        words = "env", f"ECCF_CACHE_DIR={folder / str(k)}", ECCF, *command.split(), *inputs
        first, second = (cost(*words).seconds for _ in range(2))
        times = f"{first:.3g} s against {second:.3g} s"
        yield Row(f"The first `{command}`, less the second", times, first - second, " s", most=8)


def peak(folder: Path) -> Rows:
    """The peak is taken to be a large matrix product. Operations are counted from the loops."""
    generator, n = np.random.default_rng(0), 2000
    square = generator.normal(size=(n, n))
    top = 2 * n**3 / best_time(np.matmul, square, square)
    batch, groups = batches.from_dense(square[:200]), Groups.of(np.arange(n) % 4)
    scales, places, levels = (
        median_bandwidths(batch),
        batches.locate(batch),
        (groups.codes, groups.sizes),
    )
    frequencies = spectral.frequency_counts(batch, scales).sum()
    engines = {
        # 6.5 for each frequency's step and sum, and 48 for a sine and a cosine.
        "spectral": (
            n * (6.5 * frequencies + 48 * batch.size),
            best_time(spectral.with_groups, batch, scales, *levels),
        ),
        "sorted": (
            n * batch.size * (7 * 4 + 5),
            best_time(sweep.with_groups, batch, places, scales, shapes.DISTANCE, *levels),
        ),
        # All pairs, and again the quarter within groups; the exponential is 32 of each 36.
        "pairwise": (
            1.25 * n * n / 2 * batch.size * 36,
            best_time(pairwise.with_groups, batch, scales, shapes.GAUSSIAN, 1.0, *levels),
        ),
    }
    for name, (operations, seconds) in engines.items():
        rate = operations / seconds
        measured = f"{rate / 1e9:.3g} against {top / 1e9:.3g} GFLOP/s"
        yield Row(f"The {name} engine; a large matrix product", measured, 100 * rate / top, "%")

    # A cached function cannot be inspected, so compile the loop again.
    loop = shapes.dissimilate
    again = numba.jit(**loop.targetoptions)(loop.py_func)  # type: ignore[attr-defined]
    again(np.ones(1), shapes.GAUSSIAN, 1.0)
    packed = re.findall(r"vfn?m\w+pd|fmla\s+v", again.inspect_asm(again.signatures[0]))
    yield Row("Vector multiply-adds in the pairwise loop's assembly", "", len(packed), "", least=1)
