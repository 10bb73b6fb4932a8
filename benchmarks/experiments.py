"""The published experiments: how to run one replicate of each, and what the paper reports."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import eccf_cli
from benchmarks import models
from benchmarks.harness import reference_data

Values = Sequence[float]


@dataclass(frozen=True)
class Experiment:
    """`paper` maps a label for each of a trial's values to the published figure.

    A label with † does not follow from the paper's own description, so it cannot fail the run.
    `theirs` is the paper's number of replicates; 100 is assumed where it gives none.
    """

    name: str
    trial: Callable[[Generator], Values]
    paper: dict[str, str]
    replicates: int = 1
    theirs: int = 100
    needs_data: bool = False


@cache
def _read(name: str, matrix: str, response: str | None = None) -> Any:
    folder = reference_data()
    assert folder is not None
    sheet = None if response else folder / name / "samples.tsv"
    return eccf_cli.read(folder / name / matrix, sheet, response=response)


def _rejections(
    sample: models.Sample, variants: Sequence[dict[str, Any]], level: float = 0.1
) -> Values:
    tables = (eccf_cli.test(*sample, permutations=199, threads=1, **own) for own in variants)
    return [table.p_value[0] <= level for table in tables]


def _found(table: pd.DataFrame, columns: Sequence[int]) -> list[bool]:
    selected = set(table.feature[table.selected])
    return [str(column) in selected for column in columns]


def _counts(x: Any, first: int) -> dict[str, Any]:
    return {"categorical": [str(k) for k in range(first, x.shape[1])], "threads": 1}


def leaf(rng: Generator) -> Values:
    data = _read("leaf", "leaf.tsv", "Class")
    plain, residuals = (
        eccf_cli.kanova(data, "Class", select="Elongation", residuals=r) for r in (False, True)
    )
    sigma = np.sqrt(np.median(_squared_gaps(data.features["Elongation"].to_numpy())))
    sums = plain.sum_sq[:2] / (sigma * np.sqrt(np.pi))
    return [plain.F[0], *sums, residuals.F[0], residuals.p_value[0]]


def _squared_gaps(x: Any) -> Any:
    return np.subtract.outer(x, x)[np.triu_indices(x.size, 1)] ** 2


def aircraft(rng: Generator) -> Values:
    designs = _read("aircraft", "aircraft.tsv", "Span").features.query("Period == 3")
    speed, span = np.log(designs.Speed), np.log(designs.Span)
    return [
        max(
            eccf_cli.test(speed, span, slices=count).p_value[0] for count in (2, 5, 10, 23, 46, 115)
        )
    ]


def ke_2_1(rng: Generator, n: int, degrees: int | None) -> Values:
    return _rejections(models.ke_2_1(rng, n, degrees), [{}, {"slices": 5}])


def _published_hsic(x: Any, y: Any, level: float = 0.1) -> Values:
    """The paper's HSIC has the median bandwidth on both sides.

    Here only several columns get that, and each column twice over has the same kernel matrix.
    """
    doubled = np.column_stack([x, x]), np.column_stack([y, y])
    return _rejections(doubled, [{"measure": "hsic", "scale": False, "continuous": "*"}], level)


def ke_2_2(rng: Generator, labels: Sequence[float]) -> Values:
    """The paper gives hsic and dcor the groups' labels as numbers."""
    x, groups = models.ke_2_2(rng, 1.0)
    y = np.take(labels, groups.astype(int))
    as_numbers = _rejections((x, y), [{"measure": "dcor", "continuous": "*"}])
    return [
        *_rejections((x, groups.astype(int).astype(str)), [{"categorical": "response"}]),
        *as_numbers,
        *_published_hsic(x, y),
    ]


def ke_2_3(rng: Generator) -> Values:
    """The genotypes form the groups, and the trait gets the kernel."""
    snps, y = models.ke_2_3(rng, 30)
    groups = [f"genotypes {code:g}" for code in snps @ [1, 3]]
    variants = [{}, {"kernel": "distance"}]
    dcor = _rejections((snps, y), [{"measure": "dcor"}], 0.05)
    return [
        *_rejections((y, np.array(groups)), variants, 0.05),
        *dcor,
        *_published_hsic(snps, y, 0.05),
    ]


def ke_2_5(rng: Generator) -> Values:
    sample = models.ke_2_5(rng, 10)
    return [
        *_rejections(sample, [{}, {"slices": 2}, {"measure": "dcor"}]),
        *_published_hsic(*sample),
    ]


def ke_2_6(rng: Generator) -> Values:
    sample = models.ke_2_6(rng, 30)
    return [*_rejections(sample, [{}, {"measure": "dcor"}]), *_published_hsic(*sample)]


def ke_2_7(rng: Generator, n: int, model: str) -> Values:
    x, y = models.ke_2_7(rng, n, model)
    variants: list[dict[str, Any]] = [{}, {"slices": 5 if n > 20 else 4}, {"measure": "dcor"}]
    return [*_rejections((x, y), variants), *_published_hsic(x, y)]


def ke_2_8(rng: Generator, n: int) -> Values:
    return _rejections(models.ke_2_8(rng, n), [{"weight": "density"}, {}, {"measure": "dcor"}])


def ke_2_9(rng: Generator, n: int) -> Values:
    series = (models.ke_2_9(rng, n, model) for model in "AB")
    return [
        eccf_cli.test(x, y, given=z, permutations=199, threads=1).p_value[0] <= 0.05
        for x, y, z in series
    ]


def ke_3_1(rng: Generator) -> Values:
    x, y = models.ke_3_1(rng)
    return [all(_found(eccf_cli.screen(x, y, null="none", top=38, threads=1), range(10)))]


def ke_3_2(rng: Generator) -> Values:
    x, y = models.ke_3_2(rng)
    options = {**_counts(x, 250), "rank_by": "score", "null": "none", "top": 22}
    tables = (eccf_cli.screen(x, y, measure=name, **options) for name in ("ech", "dcor"))
    return [all(_found(table, [0, 1, 250, 269])) for table in tables]


def ke_3_3(rng: Generator) -> Values:
    x, y = models.ke_3_3(rng)
    return _found(eccf_cli.svs(x, y, top=99, stage_two=4, **_counts(x, 480)), [4, 480])


def ke_3_4(rng: Generator) -> Values:
    x, y = models.ke_3_4(rng)
    table = eccf_cli.svs(x, y, top=99, stage_two=4, scale=False, **_counts(x, 450))
    return [all(_found(table, [2, 3, 4, 450, 451]))]


def _four_variants(sample: models.Sample, active: Sequence[int]) -> Values:
    """Whether Yang's DC1, DC2, HR1 and HR2 each find all the active features."""
    measures: list[dict[str, Any]] = [{"measure": "dcor"}, {"measure": "hsic", "mahalanobis": True}]
    return [
        all(_found(eccf_cli.svs(*sample, path=path, threads=1, **measure), active))
        for measure in measures
        for path in ("joint", "sliced")
    ]


def yang_1(rng: Generator, model: str) -> Values:
    return _four_variants(models.yang_1(rng, model), models.YANG_1_ACTIVE)


def yang_2(rng: Generator, model: str, r: float) -> Values:
    return _four_variants(models.yang_2(rng, model, r), range(4))


def cardiomyopathy(rng: Generator) -> Values:
    data = _read("cardiomyopathy", "expression.tsv")
    marginal = eccf_cli.screen(data, "Ro1", measure="dcor", null="none").feature[:8]
    sliced = eccf_cli.svs(data, "Ro1", measure="dcor", path="sliced", top=8).feature
    published = [f"Msa.{k}.0" for k in (2134, 2877, 26025, 5583, 1590, 1166, 2400, 15442)]
    return [np.sum(marginal == published), sliced[7] == "Msa.5618.0"]


def fang(rng: Generator, example: int, r: float, **options: Any) -> Values:
    """Whether all active features are selected, and the least model size that has them all."""
    table = eccf_cli.cmc_screen(*models.fang(rng, example, r), threads=1, **options)
    active = table[table.feature.astype(int).isin(models.FANG_ACTIVE[example])]
    return [active.selected.all(), active["rank"].max()]


def fang_given(rng: Generator) -> Values:
    table = eccf_cli.cmc_screen(*models.fang(rng, 2), given="0,4,9", threads=1)
    return _found(table, [14, 19, 24])


@cache
def _riboflavin_genes(rows: tuple[int, ...]) -> Any:
    data, chosen = _read("riboflavin", "expression.tsv.gz"), list(rows)
    x, y = data.features.to_numpy()[chosen], data.samples["y"].to_numpy()[chosen]
    table = eccf_cli.cmc_screen(x, y, conditioning=4, top=16, threads=1)
    return table.feature[table.selected].astype(int)


def riboflavin(rng: Generator) -> Values:
    from sklearn.ensemble import RandomForestRegressor

    data = _read("riboflavin", "expression.tsv.gz")
    x, y = data.features.to_numpy(), data.samples["y"].to_numpy()
    train, test = np.split(rng.permutation(len(y)), [60])
    errors = []
    for genes in (_riboflavin_genes(tuple(range(len(y)))), _riboflavin_genes(tuple(train))):
        forest = RandomForestRegressor(100, max_features=1 / 3, min_samples_split=6, random_state=0)
        forest.fit(x[train][:, genes], y[train])
        errors.append(float(np.mean((forest.predict(x[test][:, genes]) - y[test]) ** 2)))
    return errors


def _error(sample: models.Sample, truth: Any, **options: Any) -> Values:
    loadings = eccf_cli.sdr(*sample, dim=truth.shape[1], threads=1, **options).loadings
    return [models.subspace_distance(loadings.filter(like="dir").to_numpy(), truth)] * 2


def sheng(rng: Generator, model: int, n: int, is_drawn: bool = True) -> Values:
    return _error(models.sheng(rng, model, n, is_drawn), models.SHENG_BASES[model])


def sheng_dimension(rng: Generator) -> Values:
    return [
        eccf_cli.sdr(*models.sheng(rng, m), threads=1).dim == models.SHENG_BASES[m].shape[1]
        for m in (1, 2)
    ]


def ke_4_1(rng: Generator, n: int) -> Values:
    return _error(models.ke_2_7(rng, n, "B"), np.repeat([1.0, 0.0], 5)[:, None], kernel="gaussian")


def ke_4_2(rng: Generator, n: int) -> Values:
    return _error(models.ke_4_2(rng, n), models.KE_4_2_BASIS, kernel="gaussian")


def pen_digits(rng: Generator) -> Values:
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

    train, test = (
        _read("pendigits", f"pendigits_{part}.tsv", "digit") for part in ("train", "test")
    )
    fit = eccf_cli.sdr(train, "digit", where="digit=0,6,9", dim=3)
    new = test.features.query("digit in (0, 6, 9)")
    classifier = QuadraticDiscriminantAnalysis().fit(
        fit.scores.filter(like="dir"), fit.scores.digit.astype(int)
    )
    return [fit.criterion, classifier.score(fit.transform(new), new.digit)]


def _paper(labels: str, figures: str) -> dict[str, str]:
    return dict(zip(labels.split("; "), figures.split(), strict=True))


def _tests() -> Iterator[Experiment]:
    labels = "F; between ÷ σ√π; within ÷ σ√π; F of residuals; their p"
    yield Experiment(
        "Leaf", leaf, _paper(labels, "42.1277 445.1185 112.9461 1.6937 0.001"), needs_data=True
    )
    yield Experiment("Aircraft, 2 to 115 slices", aircraft, {"largest p": "0.001"}, needs_data=True)
    for n, degrees, figures in (
        (25, None, "0.102 0.101"),
        (50, 1, "0.094 0.098"),
        (100, 3, "0.102 0.102"),
    ):
        name = f"Ke 2.1, {f't({degrees})' if degrees else 'normal'}, n {n}: level"
        yield Experiment(
            name,
            partial(ke_2_1, n=n, degrees=degrees),
            _paper("smoothed; sliced", figures),
            400,
            10_000,
        )
    for name, trial, labels in (
        ("2.2, δ 1", partial(ke_2_2, labels=[1, 2, 3, 4]), "ech; dcor; hsic"),
        ("2.2, δ 1, relabelled", partial(ke_2_2, labels=[1, 8, 0.2, 2.5]), "ech; dcor; hsic"),
        ("2.3, n 30", ke_2_3, "ech; ech, distance kernel; dcor; hsic"),
        ("2.5, n 10", ke_2_5, "smoothed; sliced; dcor; hsic"),
        ("2.6, n 30", ke_2_6, "smoothed; dcor; hsic"),
    ):  # The paper has these as curves, without figures.
        yield Experiment(f"Ke {name}: power", trial, dict.fromkeys(labels.split("; "), "–"), 300)
    for model, n, figures in (
        ("A", 20, "0.385 0.146 0.274 0.229"),
        ("A", 50, "0.660 0.212 0.401 0.348"),
        ("B", 20, "0.336 0.117 0.258 0.217"),
        ("B", 50, "0.579 0.146 0.346 0.305"),
    ):
        paper = _paper("smoothed †; sliced; dcor; hsic", figures)
        yield Experiment(
            f"Ke 2.7 {model}(1), n {n}: power",
            partial(ke_2_7, n=n, model=model),
            paper,
            300,
            10_000,
        )
    for n, figures in ((20, "0.430 0.225 0.190"), (50, "0.845 0.443 0.631")):
        paper = _paper("density weight; plain; dcor", figures)
        yield Experiment(f"Ke 2.8, n {n}: power", partial(ke_2_8, n=n), paper, 300, 1000)
    for n, figures, replicates in ((100, "0.055 0.24", 400), (200, "0.035 0.49", 100)):
        yield Experiment(
            f"Ke 2.9, n {n}", partial(ke_2_9, n=n), _paper("level; power", figures), replicates, 200
        )


def _screens() -> Iterator[Experiment]:
    yield Experiment("Ke 3.1, 10 classes, t(2)", ke_3_1, {"all found": "0.95"}, 200, 500)
    yield Experiment("Ke 3.2: all found", ke_3_2, _paper("ech †; dcor †", "1.00 0.68"), 200, 500)
    yield Experiment(
        "Ke 3.3: found", ke_3_3, _paper("X₅; the hidden count †", "1.00 0.97"), 100, 500
    )
    yield Experiment("Ke 3.4, unscaled", ke_3_4, {"all found": "0.97"}, 200, 500)
    variants = "DC1; DC2; HR1; HR2"
    for model, figures in (
        ("a", "0.895 0.880 0.790 0.790"),
        ("b", "0.435 0.420 0.475 0.475"),
        ("c", "0.395 0.390 0.580 0.580"),
        ("d", "0.580 0.590 0.550 0.560"),
    ):
        name = f"Yang 1.{model}, r 0.5: all found"
        # In these two, the paper's figures fit only runs in which β₁ and β₂ have the same sign.
        labels = "DC1 †; DC2 †; HR1 †; HR2 †" if model in "ad" else variants
        yield Experiment(name, partial(yang_1, model=model), _paper(labels, figures), 200, 200)
    for model, r, figures in (
        ("a", 0.5, "0.905 0.905"),
        ("a", 0.8, "0.750 0.750"),
        ("b", 0.5, "0.920 0.980"),
        ("c", 0.5, "0.955 0.985"),
    ):
        paper = _paper(variants, f"{figures} – –")
        trial = partial(yang_2, model=model, r=r)
        yield Experiment(f"Yang 2.{model}, r {r}: all found", trial, paper, 200, 200)
    paper = _paper("of the top 8 in place; Msa.5618.0 by the sliced path †", "8 1")
    yield Experiment("Cardiomyopathy", cardiomyopathy, paper, needs_data=True)
    both = "all found; median size"
    yield Experiment(
        "Fang 1, r 0.5",
        partial(fang, example=1, r=0.5, scale=False),
        _paper(both, "0.72 17.5"),
        70,
    )
    yield Experiment(
        "Fang 2, r 0, S given: found", fang_given, _paper("X₁₅; X₂₀; X₂₅", "0.18 0.62 0.99"), 70
    )
    yield Experiment("Fang 2, r 0.9", partial(fang, example=2, r=0.9), _paper(both, "0.89 26"), 70)
    yield Experiment(
        "Fang 3, r 0.9, τ 0.5",
        partial(fang, example=3, r=0.9, quantile=0.5),
        {"all found": "0.90"},
        30,
    )
    yield Experiment(
        "Fang 4, unscaled", partial(fang, example=4, r=0, scale=False), {"all found": "0.52"}, 70
    )
    paper = _paper("screened on all samples; on the training set †", "0.292 0.292")
    yield Experiment("Riboflavin: test MSE of a forest", riboflavin, paper, 100, needs_data=True)


def _reductions() -> Iterator[Experiment]:
    for model, n, mean, figure in (
        (1, 200, "mean", "0.102"),
        (2, 200, "mean †", "0.122"),
        (3, 200, "mean", "0.156"),
        (3, 300, "mean", "0.113"),
    ):
        paper = {mean: figure} | ({"median": "–"} if (model, n) == (3, 200) else {})
        yield Experiment(
            f"Sheng {model}, n {n}: Δ", partial(sheng, model=model, n=n), paper, 200, 500
        )
    for n, figure in ((200, "0.122"), (500, "0.076")):
        trial = partial(sheng, model=2, n=n, is_drawn=False)
        yield Experiment(f"Sheng 2 by a threshold, n {n}: Δ", trial, {"mean": figure}, 100, 500)
    yield Experiment("Sheng: right d", sheng_dimension, _paper("Model 1; Model 2", "0.98 1.00"), 60)
    for n, figure in ((100, "0.228"), (200, "0.166")):
        yield Experiment(f"Ke 4.1, n {n}: Δ", partial(ke_4_1, n=n), {"mean": figure}, 100)
    for n, figure in ((100, "0.607"), (200, "0.466")):
        yield Experiment(f"Ke 4.2, n {n}: Δ", partial(ke_4_2, n=n), {"mean": figure}, 100)
    paper = _paper("ECD; test accuracy", "– –")
    yield Experiment("Pen digits 0, 6 and 9", pen_digits, paper, needs_data=True)


EXPERIMENTS = [*_tests(), *_screens(), *_reductions()]
