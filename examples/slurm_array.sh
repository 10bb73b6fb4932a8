#!/usr/bin/env bash
# A screen as a job array, and a merge that waits for all of it.
# Usage: [SHARDS=20] slurm_array.sh MATRIX -s SHEET -y RESPONSE [more options of eccf screen]
set -euo pipefail

shards=${SHARDS:-20}
mkdir -p results/shards results/logs

# One job compiles for all the shards, in a form that any node can run.
export ECCF_CACHE_DIR=${ECCF_CACHE_DIR:-$PWD/results/compiled}
compiled=$(sbatch --parsable --cpus-per-task=2 --mem=4G --output=results/logs/compile.log \
    --wrap='eccf compile --portable screen')

# eccf takes its number of threads from --cpus-per-task.
array=$(sbatch --parsable --array="1-$shards" --cpus-per-task=2 --mem=2G \
    --dependency="afterok:${compiled%%;*}" --kill-on-invalid-dep=yes \
    --output=results/logs/%A_%a.log /dev/stdin "$@" <<SCRIPT
#!/bin/sh
exec eccf screen "\$@" --max-memory 2G --shard \$SLURM_ARRAY_TASK_ID/$shards \
    -o results/shards/\$SLURM_ARRAY_TASK_ID.parquet
SCRIPT
)

sbatch --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes --mem=8G \
    --output=results/logs/merge.log \
    --wrap='eccf merge results/shards/*.parquet -o results/ranked.tsv'
