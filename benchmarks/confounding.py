"""The level and the power under `--covariates`, beside a linear or Cox model with the same ones.

python -m benchmarks.confounding
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import eccf_cli
from benchmarks.data import inflation, screened, show
from benchmarks.studies import confounded, harder

NULL_RUNS, POWER_RUNS, EFFECT = 24, 3, 0.25
LEVELS = (0.05, 0.005)
Study = dict[str, Any]


def ours(study: Study, **options: Any) -> Any:
    given = {key: value for key, value in study.items() if key not in ("x", "y", "covariates")}
    return screened(
        study["x"], study["y"], covariates=pd.DataFrame(study["covariates"]), **given, **options
    )


def model(study: Study) -> Any:
    """Each feature on the response and the covariates; for survival, Cox's score test."""
    table = pd.DataFrame(study["covariates"])
    z = pd.get_dummies(table, columns=list(table.select_dtypes(int)), drop_first=True).to_numpy(
        float
    )
    if "event" in study:
        return _cox_scores(study["x"], z, study["y"], study["event"])
    y, x = study["y"], study["x"]
    tested = (
        pd.get_dummies(y).to_numpy(float)
        if y.dtype.kind == "i" and "order" not in study
        else y[:, None]
    )
    reduced = np.column_stack([np.ones(len(y)), z])

    def f_test(columns: Any, rows: Any) -> Any:
        designs = reduced[rows], np.hstack([reduced, tested])[rows]
        before, after = (
            ((columns - d @ np.linalg.lstsq(d, columns)[0]) ** 2).sum(axis=0) for d in designs
        )
        low, high = map(np.linalg.matrix_rank, designs)
        with np.errstate(invalid="ignore", divide="ignore"):
            return stats.f.sf(
                (before - after) / (high - low) / after * (len(columns) - high),
                high - low,
                len(columns) - high,
            )

    if not np.isnan(x).any():
        return f_test(x, slice(None))
    return np.array(
        [f_test(column[rows], rows) for column, rows in zip(x.T, ~np.isnan(x.T), strict=True)]
    )


def _cox_scores(x: Any, z: Any, times: Any, events: Any) -> Any:
    from lifelines import CoxPHFitter

    fit = CoxPHFitter().fit(pd.DataFrame(z).assign(t=times, e=events), "t", "e")
    shares = (times >= times[events, None]) * np.exp(z @ fit.params_.to_numpy())
    shares /= shares.sum(axis=1, keepdims=True)
    information = np.diag(shares.sum(axis=0)) - shares.T @ shares
    left = x - z @ np.linalg.solve(z.T @ information @ z, z.T @ information @ x)
    scores = (events - shares.sum(axis=0)) @ x
    with np.errstate(invalid="ignore", divide="ignore"):
        return stats.chi2.sf(scores**2 / np.einsum("if,if->f", left, information @ left), 1)


def measured(make: Callable[..., Study], test: Callable[[Study], Any], runs: int) -> list[str]:
    null = np.concatenate([test(make(np.random.default_rng(seed))) for seed in range(runs)])
    true = np.concatenate(
        [test(make(np.random.default_rng(seed), EFFECT)) for seed in range(POWER_RUNS)]
    )
    return [", ".join(inflation(null, LEVELS)), f"{np.mean(true <= 0.05):.2f}"]


def rows(
    studies: list[Callable[..., Study]], runs: int, peer: bool = True, **options: Any
) -> Iterator[list[str]]:
    for make in studies:
        row = measured(make, lambda study: ours(study, **options), runs)
        yield [
            make.__name__.replace("_", " "),
            *row,
            *(measured(make, model, runs) if peer else ()),
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", eccf_cli.EccfWarning)
    parts = sys.argv[1:] or ["default", "harder", "adaptive", "permutation"]
    for part in parts:
        studies = harder.STUDIES if part == "harder" else confounded.STUDIES
        if part in ("default", "harder"):
            show("Study | Level | Power | The model's level | Its power", rows(studies, NULL_RUNS))
        else:
            options = {"kernel": "adaptive"} if part == "adaptive" else {"permutations": 999}
            show(f"Study | Level, {part} | Power", rows(studies, NULL_RUNS // 2, False, **options))
