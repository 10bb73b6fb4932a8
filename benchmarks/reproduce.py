"""Run the published experiments whose names start with the arguments, or all of them.

Prints a Markdown table, and exits with 1 if a figure without † is off by more than chance allows.
"""

import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np

from benchmarks.experiments import EXPERIMENTS, Experiment, Values
from benchmarks.harness import reference_data
from eccf_cli.arrays import Floats
from eccf_cli.runtime.limits import default_threads

# In standard errors of the difference. Over 70 figures, chance exceeds it once in 30 runs.
LIMIT = 3.5


def replicate(experiment: Experiment, number: int) -> Values:
    return experiment.trial(np.random.default_rng([zlib.crc32(experiment.name.encode()), number]))


def summarise(values: Floats, is_median: bool) -> tuple[float, float]:
    """The figure, and its Monte Carlo standard error by the bootstrap."""
    average = np.median if is_median else np.mean
    resamples = np.random.default_rng(0).choice(values, (1000, values.size))
    return float(average(values)), float(average(resamples, axis=1).std())


def is_off(values: Floats, is_median: bool, published: str, theirs: int) -> bool:
    """The paper's figure has Monte Carlo error too, and was rounded."""
    ours, error = summarise(values, is_median)
    paper, n = float(published), values.size
    if n > 1 and np.isin(values, (0, 1)).all():
        pooled = (ours * n + paper * theirs) / (n + theirs)
        error = np.sqrt(pooled * (1 - pooled) / n)
    rounding = 0.5 * 10.0 ** -len(published.partition(".")[2]) + 1e-6 * paper
    return bool(abs(ours - paper) > LIMIT * error * np.sqrt(1 + n / theirs) + rounding)


def main(prefixes: tuple[str, ...]) -> int:
    print("| Experiment | Figure | Paper | Ours | Error | Replicates |\n|---|---|---|---|---|---|")
    failures = 0
    with ProcessPoolExecutor(default_threads()) as pool:
        for experiment in (each for each in EXPERIMENTS if each.name.startswith(prefixes)):
            if experiment.needs_data and not reference_data():
                print(f"| {experiment.name} | skipped: set ECCF_REFERENCE_DATA | | | | |")
                continue
            n = experiment.replicates
            results = np.array(
                list(pool.map(replicate, repeat(experiment), range(n), chunksize=5)), float
            )
            for k, (label, published) in enumerate(experiment.paper.items()):
                ours, error = summarise(results[:, k], "median" in label)
                off = published != "–" and is_off(
                    results[:, k], "median" in label, published, experiment.theirs
                )
                failures += off and "†" not in label
                shown = f"{ours:.3f} | {error:.3f}" if n > 1 else f"{round(ours, 4):.7g} |"
                verdict = " **differs**" if off else ""
                name = "" if k else experiment.name
                print(f"| {name} | {label}{verdict} | {published} | {shown} | {n} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(tuple(sys.argv[1:]) or ("",)))
