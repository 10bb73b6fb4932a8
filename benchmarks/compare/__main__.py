"""Run the comparison, and put its table and figure into the manual."""

import os
import re
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

# Before any library loads: every tool gets one thread.
os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
)

os.environ.update(LOGURU_LEVEL="ERROR", TQDM_DISABLE="1")  # illico's log and progress bar

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from benchmarks import panels
from benchmarks.compare import expression, positions, spread
from benchmarks.compare.studies import STUDIES, Study

PAGE = Path(__file__).parents[2] / "docs/comparison.md"
HEADER = """| Study | Tool | Hits | True changes found | Null: hits | Null: p ≤ 0.05 | Seconds |
|---|---|--:|---|--:|--:|--:|"""


@dataclass(frozen=True)
class Score:
    tool: str
    hits: int
    found: dict[str, tuple[int, int]]  # of each kind of true change: how many, and out of how many
    false_hits: float
    level: float
    seconds: float

    def __str__(self) -> str:
        found = "; ".join(f"{k} of {n} {kind}" for kind, (k, n) in self.found.items())
        null = f"{self.false_hits:.1f} | {self.level:.1%}"
        return f"{self.tool} | {self.hits:,} | {found} | {null} | {self.seconds:.2f}"


def score(study: Study, name: str) -> Score:
    tool = study.tools[name]
    nulls = [tool(sample) for sample in study.nulls]  # first, so that they are the warm-up
    start = time.perf_counter()
    hits = study.hits(tool(study.sample))
    seconds, p = time.perf_counter() - start, np.concatenate(nulls)
    found = {kind: (int(hits[own].sum()), own.size) for kind, own in study.truth.items()}
    false_hits = float(np.mean([study.hits(each).sum() for each in nulls]))
    level = float(np.mean(p[np.isfinite(p)] <= 0.05))
    return Score(name, int(hits.sum()), found, false_hits, level, seconds)


def draw(results: dict[str, list[Score]]) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    heights = list(map(len, results.values()))
    rows = figure.subplots(len(results), 3, sharex="col", sharey="row", height_ratios=heights)
    for (found, false, clock), (name, scores) in zip(rows, results.items(), strict=True):
        colours = ["#0072b2" if each.tool.startswith("eccf") else "#999999" for each in scores]
        tools = [each.tool for each in scores]
        counts = np.array([np.sum(list(each.found.values()), axis=0) for each in scores])
        found.barh(tools, 100 * counts[:, 0] / counts[:, 1], color=colours)
        false.barh(tools, [100 * each.level for each in scores], color=colours)
        false.axvline(5, color="black", linestyle=":", linewidth=1)
        clock.scatter([each.seconds for each in scores], tools, color=colours)
        clock.set_xscale("log")
        found.set_title(name, loc="left", fontsize=10, fontweight="bold")
        found.invert_yaxis()
    labels = "True changes found (%)", "p ≤ 0.05 with no true change (%)", "Seconds"
    for axes, label in zip(rows[-1], labels, strict=True):
        axes.set_xlabel(label)
    for axes in rows.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def studies() -> None:
    results, lines = {}, [HEADER]
    for make in STUDIES:
        study = make(np.random.default_rng(0))
        results[study.name] = [score(study, name) for name in study.tools]
        for k, each in enumerate(results[study.name]):
            lines.append(f"| {'' if k else study.name} | {each} |")
            print(lines[-1], flush=True)
    draw(results).savefig(PAGE.parent / "figures/comparison.png", dpi=110)
    table = "\n".join(lines) + "\n"
    PAGE.write_text(
        re.sub(r"(?m)^\| Study .*\n(\|.*\n)+", lambda _: table, PAGE.read_text(), count=1)
    )


def rewrite(lines: Iterable[str]) -> None:
    """Print a table, and put it in place of the page's table with the same header."""
    header, *rows = lines
    table = "\n".join([header, *rows, ""])
    print(table)
    pattern = rf"(?m)^{re.escape(header)}\n(\|.*\n)+"
    PAGE.write_text(re.sub(pattern, lambda _: table, PAGE.read_text(), count=1))


PARTS = {
    "studies": studies,
    "trends": lambda: rewrite(positions.table()),
    "spread": lambda: rewrite(spread.table()),
    "diff": expression.main,
    "select": panels.on_real_data,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' own, of convergence and of deprecation
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
