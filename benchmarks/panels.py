"""`select` on the papers' models, on shuffled responses and on real data, beside its peers."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import eccf_cli
from benchmarks import data, models
from benchmarks.harness import Rows, best_time, multiple
from eccf_cli.runtime.limits import default_threads

RUNS = 100
MODELS: dict[str, tuple[Callable[..., models.Sample], list[int]]] = {
    "Yang 2.a, r 0.5": (partial(models.yang_2a, r=0.5), [0, 1, 2, 3]),
    "Yang 2.a, r 0.8": (partial(models.yang_2a, r=0.8), [0, 1, 2, 3]),
    "Ke 3.2": (models.ke_3_2, [0, 1, 250, 269]),
    "Ke 3.4": (models.ke_3_4, [2, 3, 4, 450, 451]),
    **{
        f"Fang {k}, r {r:g}": (partial(models.fang, example=k, r=r), models.FANG_ACTIVE[k])
        for k, r in ((1, 0.5), (1, 0.9), (2, 0), (2, 0.9), (4, 0))
    },
}


def _selected(table: pd.DataFrame) -> set[int]:
    return set(table.feature[table.selected].astype(int))


def _lasso(x: Any, y: Any) -> Any:
    from sklearn.linear_model import LassoCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):  # about convergence
        lasso = LassoCV(alphas=20, eps=0.01, cv=5, tol=1e-3, max_iter=300)
        return make_pipeline(StandardScaler(), lasso).fit(x, y)


def _trial(name: str, seed: int) -> list[list[float]]:
    """For each tool: whether it found every true feature, and how many others."""
    x, y = MODELS[name][0](np.random.default_rng(seed))
    tools = eccf_cli.select, eccf_cli.svs, eccf_cli.cmc_screen
    found = [_selected(tool(x, y, threads=1)) for tool in tools]
    found.append(set(np.flatnonzero(_lasso(x, y)[-1].coef_).tolist()))
    true = set(MODELS[name][1])
    return [[true <= each, len(each - true)] for each in found]


def simulated() -> Iterator[list[str]]:
    with ProcessPoolExecutor(default_threads()) as pool:
        for name in MODELS:
            means = np.mean(list(pool.map(partial(_trial, name), range(RUNS))), axis=0)
            yield [name, *(f"{every:.2f}; {false:.2g}" for every, false in means)]


def _real() -> Iterator[tuple[str, Any, Any, Any]]:
    """A name, the features, the response and any events."""
    probes, sheet = data.table("all_leukemia")
    rows = sheet.BT.str.startswith("B") & sheet["mol.biol"].isin(["BCR/ABL", "NEG"])
    yield (
        "all_leukemia, BCR/ABL",
        probes[rows].to_numpy(),
        np.asarray(sheet["mol.biol"][rows] == "BCR/ABL"),
        None,
    )
    genes, sheet = data.table("riboflavin")
    yield "riboflavin", genes.to_numpy(), sheet.y.to_numpy(float), None
    genes, sheet = data.table("nki295")
    yield (
        "nki295, survival",
        genes.dropna(axis=1).to_numpy(),
        sheet.time.to_numpy(float),
        sheet.event.to_numpy(int),
    )


def _from_shuffled(x: Any, y: Any, event: Any, seed: int) -> bool:
    order = np.random.default_rng(seed).permutation(len(y))
    event = None if event is None else event[order]
    return bool(eccf_cli.select(x, y[order], event=event, threads=1).selected.any())


def shuffled(runs: int = 200) -> Iterator[list[str]]:
    """On the first 2,000 features of each data set."""
    studies = [(name, x[:, :2000], y, event) for name, x, y, event in _real()]
    studies.append(
        ("all_leukemia, three levels", studies[0][1], np.arange(len(studies[0][2])) % 3, None)
    )
    taxa = data.table("hmp_gingival", "counts.tsv.gz")[0].to_numpy()[:, :2000]
    studies.append(("hmp_gingival's sparse counts, 12 against 48", taxa, np.arange(60) < 12, None))
    with ProcessPoolExecutor(default_threads()) as pool:
        for name, *study in studies:
            found = list(pool.map(partial(_from_shuffled, *study), range(runs), chunksize=10))
            yield [name, f"{np.mean(found):.1%}"]


def _lasso_held_out(x: Any, y: Any, seed: int) -> tuple[float, float]:
    """Two levels are fitted as 0 and 1."""
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import KFold, StratifiedKFold

    found = []
    for train, test in (StratifiedKFold if y.dtype == bool else KFold)(
        5, shuffle=True, random_state=seed
    ).split(x, y):
        guess = (fit := _lasso(x[train], 1.0 * y[train])).predict(x[test])
        score = (
            roc_auc_score(y[test], guess)
            if y.dtype == bool
            else 1 - np.mean((guess - y[test]) ** 2) / y.var()
        )
        found.append([score, np.count_nonzero(fit[-1].coef_)])
    return tuple(np.mean(found, axis=0))


def held_out(repeats: int = 3) -> Iterator[list[str]]:
    noise = np.random.default_rng(0).normal(size=(100, 2000))
    for name, x, y, event in (*_real(), ("Noise, two levels", noise, np.arange(100) < 50, None)):
        ours = pd.DataFrame(
            [eccf_cli.select(x, y, event=event, cv=5, seed=k).attrs["cv"] for k in range(repeats)]
        )
        theirs = ""
        if event is None:
            theirs = "{:.2f} with {:.1f}".format(
                *np.mean([_lasso_held_out(x, y, k) for k in range(repeats)], axis=0)
            )
        yield [
            name,
            ours.metric[0],
            f"{ours.score.mean():.2f} with {ours.mean_size.mean():.1f}",
            theirs,
        ]


def select(folder: Path) -> Rows:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 200)).T
    y = x[:, :5].sum(axis=1) + rng.normal(size=200)
    size = len(_selected(eccf_cli.select(x, y)))
    ours, plain = (best_time(tool, x, y, threads=1) for tool in (eccf_cli.select, eccf_cli.screen))
    yield multiple(f"`select`, 200 × 20,000, {size} features chosen; one screen", ours, plain, 15)


def on_models() -> None:
    data.show("All found; false ones a run | `select` | `svs` | `cmc-screen` | Lasso", simulated())
    data.show("The response shuffled | Anything selected", shuffled())


def on_real_data() -> None:
    data.show("Held out, with how many features | Metric | `select` | Lasso", held_out())


if __name__ == "__main__":
    on_models()
