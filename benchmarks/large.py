"""Whole commands on large files: time and peak memory, on two threads."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from benchmarks.harness import ECCF, Cost, Row, Rows, cost


def write_study(folder: Path, n: int, p: int) -> list[object]:
    """Noise with a feature a row, and a sheet of some responses; as arguments."""
    generator, ids = np.random.default_rng(0), [f"s{k}" for k in range(n)]
    y, age = generator.normal(size=(2, n))
    sheet = pd.DataFrame({"sample": ids, "group": np.arange(n) % 4, "y": y, "age": age})
    sheet = sheet.assign(time=np.exp(y), event=np.arange(n) % 2)
    sheet.to_csv(folder / "samples.csv", index=False)
    path = folder / "matrix.parquet"
    if n > p:  # as such a table would be stored: a sample a row
        pd.DataFrame(generator.normal(size=(n, p)), ids).add_prefix("g").to_parquet(path)
        return [path, "-s", folder / "samples.csv"]
    schema = pa.schema([("feature", pa.string()), *((name, pa.float64()) for name in ids)])
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for first in range(0, p, 20_000):
            names = [f"g{k}" for k in range(first, min(first + 20_000, p))]
            writer.write_table(
                pa.table([names, *generator.normal(size=(n, len(names)))], schema=schema)
            )
    return [path, "-s", folder / "samples.csv"]


def run(folder: Path, command: str, inputs: list[object], threads: int = 2) -> Cost:
    words = command.split()
    return cost(ECCF, words[0], *inputs, *words[1:], "--threads", threads, "-o", folder / "out.tsv")


def _row(folder: Path, command: str, inputs: list[object], shape: str, most: float) -> Row:
    spent = run(folder, command, inputs)
    return Row(f"`{command}`, {shape}", f"{spent.seconds:.3g} s", spent.gigabytes, " GB", most=most)


def memory(folder: Path) -> Rows:
    cases = {
        (100_000, 100): {
            "screen -y group": 1,
            "screen -y y": 1,
            "screen -y group --covariates age": 1,
            "test -x g0 -y group": 1,
        },
        (20_000, 50): {"kanova -y group": 2},
        (20_000, 20): {"sdr -y y --dim 2": 1},
        (500, 50_000): {"svs -y y": 1.5, "cmc-screen -y y": 1.5},
    }
    for (n, p), commands in cases.items():
        inputs = write_study(folder, n, p)
        for command, most in commands.items():
            yield _row(folder, command, inputs, f"{n:,} samples × {p:,}", most)


def million(folder: Path) -> Rows:
    inputs = write_study(folder, 500, 1_000_000)
    yield _row(folder, "screen -y group", inputs, "500 samples × 1,000,000", 1.5)
