"""Reading text, beside pandas."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks.harness import Row, Rows, best_time, cost, versus


def write_text(path: Path, n_rows: int, n_columns: int) -> Path:
    generator = np.random.default_rng(0)
    cells = np.array([f"{value:.4f}" for value in generator.normal(7, 2, 50_000)], object)
    with path.open("w") as stream:
        stream.write("\t".join(["id", *(f"c{k}" for k in range(n_columns))]) + "\n")
        for row in range(n_rows):
            stream.write(f"r{row}\t" + "\t".join(generator.choice(cells, n_columns)) + "\n")
    return path


def _load(path: Path, features_in: str = "rows") -> pd.DataFrame:
    return eccf_cli.read(path, features_in=features_in).features


def tall(folder: Path) -> Rows:
    path, small = (
        write_text(folder / "tall.tsv", 20_000, 1000),
        write_text(folder / "small.tsv", 9, 9),
    )
    theirs = best_time(pd.read_csv, path, sep="\t", index_col=0)
    yield versus(
        "Reading 20,000 × 1,000 text; `pandas.read_csv`", best_time(_load, path), theirs, 1
    )
    script = "import sys, eccf_cli; eccf_cli.read(sys.argv[1]).features"
    full, empty = (cost(sys.executable, "-c", script, each).gigabytes for each in (path, small))
    measured = f"{full - empty:.3g} GB above the libraries"
    yield Row("Its memory, as a multiple of the matrix", measured, (full - empty) / 0.16, most=2)


def wide(folder: Path) -> Rows:
    across = best_time(_load, write_text(folder / "wide.tsv", 50, 500_000), "columns")
    down = best_time(_load, write_text(folder / "long.tsv", 500_000, 50))
    work = "Reading 50 × 500,000 text; as a multiple of its transpose's time"
    yield Row(work, f"{across:.3g} s against {down:.3g} s", across / down, most=3)
