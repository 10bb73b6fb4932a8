"""Run an eccf command on workers that Slurm starts, and stop them afterwards.

    python dask_on_slurm.py svs expr.parquet -s samples.tsv -y outcome -o selected.tsv

The workers need this same eccf, and must see the matrix at the same path. Dask has no
authentication by default, so use it only on a network that you trust.
"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

if __name__ == "__main__":
    # The queue, account and network interface can go here, or in ~/.config/dask/jobqueue.yaml.
    with SLURMCluster(cores=2, processes=1, memory="4GB", walltime="01:00:00") as cluster:
        cluster.scale(jobs=2)
        done = subprocess.run(["eccf", *sys.argv[1:], "--scheduler", cluster.scheduler_address])
    sys.exit(done.returncode)
