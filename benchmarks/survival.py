"""Survival beside Cox's score test: agreement, hits, power and level.

ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.survival
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import data
from benchmarks.data import discoveries, inflation, screened, show
from eccf_cli.stats.responses.survival import Survival, SurvivalTimes

GENERATOR = np.random.default_rng(0)
LEVELS = (0.05, 0.01, 1e-3, 1e-4)
KERNELS = ("gaussian", "adaptive")
Table = Iterator[list[Any]]


def cox_scores(x: Any, time: Any, event: Any) -> tuple[Any, Any]:
    """The score of each column at β = 0, and its variance, with Breslow's rule for ties."""
    at_risk = time >= time[event == 1, None]
    shares = at_risk / at_risk.sum(axis=1, keepdims=True)
    means = shares @ x
    return (x[event == 1] - means).sum(axis=0), (shares @ x**2 - means**2).sum(axis=0)


def cox(x: Any, time: Any, event: Any) -> Any:
    score, variance = cox_scores(x, time, event)
    return stats.chi2.sf(score**2 / variance, 1)


def study(name: str) -> tuple[Any, Any, Any, pd.DataFrame]:
    x, sheet = data.table(name)
    return x.to_numpy(), sheet.time.to_numpy(float), sheet.event.to_numpy(int), sheet


def agreement() -> Table:
    from lifelines import CoxPHFitter
    from lifelines.statistics import logrank_test

    x, time, event, _ = study("nki295")
    x, time = x[:, :50], time + 1e-9 * np.arange(time.size)  # without ties, all rules agree
    high = 1.0 * (x > np.median(x, axis=0))
    numerators, variances = cox_scores(high, time, event)
    ours = (
        Survival((SurvivalTimes("time", time, events=event == 1, event_name="event"),)).residuals
        @ high
    )
    theirs = [
        logrank_test(time[g], time[~g], event[g], event[~g]).test_statistic for g in high.T == 1
    ]
    yield ["Our residuals give the log-rank numerator", f"{np.abs(ours - numerators).max():.0e}"]
    gap = np.abs(numerators**2 / variances - theirs).max()
    yield ["The score test of two groups is lifelines' log-rank test", f"{gap:.0e}"]
    frames = (pd.DataFrame({"x": column, "t": time, "e": event}) for column in x.T)
    fits = [CoxPHFitter().fit(f, "t", "e").log_likelihood_ratio_test().p_value for f in frames]
    alike = np.corrcoef(np.log(fits), np.log(cox(x, time, event)))[0, 1]
    yield ["Its log p correlates with that of lifelines' Cox fit", f"{alike:.3f}"]


def hits() -> Table:
    for name, by_cohort in (("nki295", False), ("dlbcl_lenz", False), ("dlbcl_lenz", True)):
        x, time, event, sheet = study(name)
        cohorts = sheet.cohort.to_numpy() if by_cohort else np.zeros(time.size)
        parts = [
            cox_scores(x[own], time[own], event[own])
            for own in cohorts == np.unique(cohorts)[:, None]
        ]
        score, variance = np.sum(parts, axis=0)
        more = {"covariates": cohorts} if by_cohort else {}
        tests = [stats.chi2.sf(score**2 / variance, 1)]
        tests += [screened(x, time, event=event, kernel=k, **more) for k in KERNELS]
        yield [
            name + ", adjusted for cohort" * by_cohort,
            *(f"{discoveries(p).sum():,}" for p in tests),
        ]


def censored(times: Any, share: float) -> tuple[Any, Any]:
    """Follow-up ends at random, for about this share of the patients before their event."""
    ends = GENERATOR.exponential(size=times.size)
    ends *= np.quantile(times / ends, 1 - share)
    return np.minimum(times, ends), (times <= ends).astype(int)


def power(n: int = 150, trials: int = 400) -> Table:
    hazards = {
        "Linear": lambda x, e: e * np.exp(-0.27 * x),
        "U-shaped": lambda x, e: e * np.exp(-0.25 * x**2),
        "Crossing": lambda x, e: e ** np.exp(0.22 * x),
    }
    for name, times in hazards.items():
        found = []
        for _ in range(trials):
            x = GENERATOR.normal(size=(n, 1))
            time, event = censored(times(x[:, 0], GENERATOR.exponential(size=n)), 0.3)
            ours = [screened(x, time, event=event, kernel=k) for k in KERNELS]
            found.append([cox(x, time, event), *ours])
        yield [name, *(f"{share:.2f}" for share in np.mean(np.hstack(found) <= 0.05, axis=1))]


def level(rounds: int = 40) -> Table:
    x, time, event, _ = study("nki295")

    def shuffled(kind: str) -> tuple[Any, Any, dict[str, Any]]:
        genes = GENERATOR.permuted(x, axis=0)
        if kind == "With 90% censored":
            times, events = censored(GENERATOR.exponential(size=time.size), 0.9)
            return genes, times, {"event": events}
        if kind == "With a confounder, under `--covariates`":
            age = GENERATOR.normal(size=time.size)
            times, events = censored(GENERATOR.exponential(np.exp(-0.7 * age)), 0.3)
            return (
                genes + 0.5 * x.std(axis=0) * age[:, None],
                times,
                {"event": events, "covariates": age},
            )
        return genes, np.ceil(time / 3) if "ties" in kind else time, {"event": event}

    for kind in (
        "The real outcomes",
        "With 90% censored",
        "With ties: times rounded to 3 years",
        "With a confounder, under `--covariates`",
    ):
        studies = (shuffled(kind) for _ in range(rounds))
        found = [[screened(g, y, kernel=k, **more) for k in KERNELS] for g, y, more in studies]
        yield [kind, *(", ".join(inflation(p, LEVELS)) for p in np.hstack(found))]


if __name__ == "__main__":
    show("On 50 genes of nki295 | Largest gap, or correlation", agreement())
    show("Data | Cox score test | gaussian | adaptive", hits())
    show("Hazard | Cox score test | gaussian | adaptive", power())
    show("nki295, each gene shuffled | gaussian | adaptive", level())
