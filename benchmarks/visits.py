"""The level and the power of `--replicates` where a term varies within them, and of `--align`.

ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.visits
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks import confounding, data
from benchmarks.confounding import LEVELS, Study, measured
from benchmarks.data import inflation, screened, show
from benchmarks.studies import repeated
from benchmarks.studies.repeated import FEATURES

RUNS, JOINT_RUNS = 24, 1000


def own_curves(rng: Any, effect: float = 0.0) -> Study:
    """Each subject bends its own way over eight visits. The effect is a common bend."""
    subject, y = np.repeat(np.arange(20), 8), np.tile(np.linspace(-1.5, 1.5, 8), 20)
    bend = 0.4 * rng.normal(size=(20, FEATURES))[subject] + 2 * effect
    return {
        "x": bend * (y * y)[:, None] + rng.normal(size=(160, FEATURES)),
        "subject": subject,
        "y": y,
    }


def unequal_variances(rng: Any, effect: float = 0.0, few: int = 4, ratio: float = 3.0) -> Study:
    """Twelve donors against a few, who differ `ratio` times as much among themselves."""
    subject = np.repeat(np.arange(12 + few), 30)
    y = 1 * (subject >= 12)
    donors = 0.3 * rng.normal(size=(12 + few, FEATURES))[subject] * np.where(y, ratio, 1)[:, None]
    x = donors + 4 * effect * y[:, None] + rng.normal(size=donors.shape)
    return {"x": x, "subject": subject, "y": y}


def ours(study: Study) -> Any:
    return screened(
        study["x"], study["y"], replicates=study["subject"], covariates=study.get("tissue")
    )


def model(study: Study) -> Any:
    """A linear model of the rows, with the subject in it if the response varies in subjects."""
    columns = {name: study[name] for name in ("subject", "tissue") if name in study}
    if pd.Series(study["y"]).groupby(study["subject"]).nunique().max() == 1:
        columns = {"none": np.zeros(len(study["y"]))}
    return confounding.model({"x": study["x"], "y": study["y"], "covariates": columns})


def screens() -> Iterator[list[str]]:
    studies: dict[str, Callable[..., Study]] = {
        make.__name__: make for make in (*repeated.STUDIES, own_curves)
    }
    studies["12 against 4 donors who vary 3 times as much"] = unequal_variances
    studies["12 against 6 who vary twice as much"] = partial(unequal_variances, few=6, ratio=2)
    studies["12 against 4 who vary alike"] = partial(unequal_variances, ratio=1)
    for name, make in studies.items():
        yield [name.replace("_", " "), *measured(make, ours, RUNS), *measured(make, model, RUNS)]
    taxa, sheet = data.table("hmp2", "abundance.tsv")
    sheet = sheet.sort_values("collection", key=lambda column: column.astype(float))
    x, subjects = taxa.loc[sheet.index].to_numpy(), pd.factorize(sheet.subject)[0]
    found, rng = [], np.random.default_rng(0)
    for _ in range(100):
        y = sheet.dysbiosis.groupby(subjects).transform(lambda v: np.roll(v, rng.integers(len(v))))
        found.append(ours({"x": x, "y": y.to_numpy(float), "subject": subjects}))
    yield [
        "hmp2, each subject's visits rotated",
        ", ".join(inflation(np.concatenate(found), LEVELS)),
        "",
        "",
        "",
    ]


def joint() -> Iterator[list[str]]:
    def within(rng: Any, effect: float) -> float:
        study = repeated.two_terms_within(rng, 2 * effect)
        terms = pd.DataFrame({name: study[name] for name in ("tissue", "y")})
        return eccf_cli.kanova(study["x"][:, :5], terms, replicates=study["subject"]).p_value[1]

    def confounded(rng: Any, effect: float, method: Any) -> float:
        study = confounding.confounded.two_factors(rng, effect)
        covariates = pd.DataFrame(study["covariates"])
        return method(study["x"][:, :5], study["y"], covariates=covariates, null="moments").p_value[
            0
        ]

    def interaction(rng: Any, effect: float, **options: Any) -> float:
        a, b = np.arange(80) % 2, np.arange(80) // 40
        x = pd.DataFrame(rng.normal(size=(80, 10)) + (a + b + 3 * effect * a * b)[:, None])
        return eccf_cli.kanova(x.assign(a=a, b=b), "a,b,a:b", null="moments", **options).p_value[2]

    for name, test in {
        "`kanova`, two terms within subjects": within,
        "`test`, two confounding factors": partial(confounded, method=eccf_cli.test),
        "`kanova`, the same": partial(confounded, method=eccf_cli.kanova),
        "An interaction, where two shifts add up": interaction,
        "The same with `--align`": partial(interaction, align=True),
        "The same with `--kernel linear`": partial(interaction, kernel="linear"),
    }.items():
        null = np.array([test(np.random.default_rng(seed), 0.0) for seed in range(JOINT_RUNS)])
        true = np.array([test(np.random.default_rng(seed), 0.25) for seed in range(100)])
        yield [name, *inflation(null, (0.05,)), f"{np.mean(true <= 0.05):.2f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", eccf_cli.EccfWarning)
    show("Study | Level | Power | The linear model's level | Its power", screens())
    show("Several features jointly | Level at 0.05 | Power", joint())
