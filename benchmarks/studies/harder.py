"""More studies like those of `confounded`, where its assumptions are weakest."""

import numpy as np
from scipy.special import expit

from benchmarks.studies import confounded
from benchmarks.studies.confounded import FEATURES, features


def rare_variants(rng, effect=0.0, n=600, is_number=False, categorical=False):
    """Five to twenty carriers each, most of them in one population, which differs in the trait."""
    population, age = rng.choice(3, n, p=[0.7, 0.2, 0.1]), rng.normal(size=n)
    own = rng.logistic(size=n)
    trait = np.array([-3.0, -1.5, 0.5])[population] + 0.5 * age + own
    keenness = (
        2.5 * (population[:, None] == rng.integers(3, size=FEATURES)) + 2 * effect * own[:, None]
    )
    order = (-keenness - rng.gumbel(size=(n, FEATURES))).argsort(axis=0).argsort(axis=0)
    x = 1.0 * (order < rng.integers(5, 21, FEATURES))
    y = trait * (1 + population) if is_number else (trait > 0).astype(int)
    options = {"categorical": [str(k) for k in range(FEATURES)]} if categorical else {}
    return {"x": x, "y": y, "covariates": {"population": population, "age": age}, **options}


def rare_variants_and_a_number(rng, effect=0.0):
    return rare_variants(rng, effect, is_number=True)


def rare_genotypes_and_a_number(rng, effect=0.0):
    return rare_variants(rng, effect, is_number=True, categorical=True)


def ancestry_as_genotypes(rng, effect=0.0):
    return confounded.ancestry(rng, effect) | {"categorical": [str(k) for k in range(FEATURES)]}


def stages(rng, effect=0.0, n=200):
    """Four ordered levels, which follow two factors."""
    batch, sex = rng.integers(2, size=(2, n))
    own = rng.logistic(size=n)
    y = np.digitize(2.5 * batch + 2.5 * sex + own, [1, 2.5, 4])
    x = features(rng, 2 * batch, 2 * sex, signal=own, effect=effect)
    return {"x": x, "y": y, "covariates": {"batch": batch, "sex": sex}, "order": [0, 1, 2, 3]}


def sparse_counts_in_batches(rng, effect=0.0, n=400):
    batch = np.arange(n) % 10
    y = (rng.random(n) < expit(np.linspace(-2, 2, 10))[batch]).astype(int)
    rates = rng.lognormal(-1.5, 1, FEATURES) * rng.lognormal(0, 0.8, (10, FEATURES))[batch]
    x = np.log1p(rng.poisson(rates * np.exp(2 * effect * y)[:, None]))
    return {"x": x, "y": y, "covariates": {"batch": batch}}


def gaps_that_follow_the_batch(rng, effect=0.0):
    study = confounded.two_factors(rng, effect)
    chances = 0.05 + 0.4 * study["covariates"]["batch"][:, None]
    return study | {"x": np.where(rng.random(study["x"].shape) < chances, np.nan, study["x"])}


def gaps_as_values(rng, effect=0.0):
    return gaps_that_follow_the_batch(rng, effect) | {"missing": "include"}


def heavy_tails(rng, effect=0.0, n=200):
    study = confounded.two_numbers(rng, effect, n)
    return study | {"x": study["x"] + rng.standard_t(2, (n, FEATURES))}


STUDIES = [
    rare_variants,
    rare_variants_and_a_number,
    rare_genotypes_and_a_number,
    ancestry_as_genotypes,
    stages,
    sparse_counts_in_batches,
    gaps_that_follow_the_batch,
    gaps_as_values,
    heavy_tails,
]
