"""Run the benchmarks that are named, or all of them, and print a table and the missed targets."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

# Before any library loads: a peer gets one thread unless its benchmark gives it more.
os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
)
os.environ.update(LOGURU_LEVEL="ERROR", TQDM_DISABLE="1")  # illico's log and progress bar

from benchmarks import (
    cells,
    designs,
    engines,
    expression,
    genotypes,
    harness,
    large,
    pairs,
    panels,
    reading,
    scaling,
    speed,
    trends,
)

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(speed.screen, speed.threads, speed.command, cells.markers, cells.depth),
        *(expression.diff, expression.spread, trends.trends, trends.million_positions),
        *(cells.perturbations, cells.genome_wide, genotypes.qtl, panels.select),
        *(pairs.pairs, pairs.pairs_of_numbers),
        *(designs.replicates, designs.survival, designs.covariates, designs.gaps),
        *(designs.wide_sheet, designs.small_scan, expression.enrich),
        *(speed.kanova, speed.svs, speed.cmc, speed.sdr, reading.tall, reading.wide),
        *(large.memory, large.million, cells.atlas),
        *(scaling.growth, scaling.workers, engines.compiling, engines.peak),
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"There is no benchmark {min(unknown)}. Choose from: {' '.join(BENCHMARKS)}")
    warnings.simplefilter("ignore", UserWarning)  # they are about the made-up data
    peers = "dcor", "scikit-bio", "scanpy", "illico"
    print(harness.machine("numpy", "scipy", "numba", "pandas", *peers))
    print("\n| Work; peer | Measured | Figure |\n|---|---|---|")
    missed = []
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for row in BENCHMARKS[name](Path(folder)):
                print(row, flush=True)
                missed += [] if row.met else [row.shortfall]
    print("\nMissed:" if missed else "\nEvery target is met.", *missed, sep="\n- ")
