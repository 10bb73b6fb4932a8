"""Hard nulls for `select`, for `kanova --replicates`, for unequal donors and for gene sets."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks.data import show
from benchmarks.studies import trust as studies

PANEL_STUDIES = (
    "follow_up", "cases_by_age", "noisy_site", "subtypes", "uneven_variances", "nearly_certain",
    "stages_by_age",
)  # fmt: skip
DONOR_STUDIES = {
    "One donor of 500 cells and three of 10, in each level": studies.unequal_donors,
    "The same, where donors differ little": partial(studies.unequal_donors, between=0.1),
    "Eight donors of 300 cells, against three of about 15": partial(
        studies.unequal_donors, first=(300,) * 8, second=(10, 15, 20), between=0.15
    ),
    "The first, where genes differ in how much donors do": studies.donors_of_all_kinds,
    "Six pairs, one with fifty times the cells": studies.unequal_pairs,
}


def title(study):
    return study.__doc__.split(". ")[0].rstrip(".")


def choose(name, seed):
    x, sheet = getattr(studies, name)(np.random.default_rng(seed))
    sheet = pd.DataFrame(sheet)
    y = sheet.pop("time" if "time" in sheet else "y")
    options = {"event": sheet.pop("event")} if "event" in sheet else {}
    if name == "stages_by_age":
        options["order"] = [*"0123"]
    return eccf_cli.select(x, y, covariates=sheet if sheet.size else None, threads=1, **options)


def panels():
    for name in PANEL_STUDIES:
        chosen = [choose(name, seed).selected.any() for seed in range(100)]
        yield [title(getattr(studies, name)), f"{np.mean(chosen):.0%}"]


def whole_samples(study, seed, **options):
    """Return the p-values of the terms."""
    x, sheet = study(np.random.default_rng(seed))
    sheet = pd.DataFrame(sheet)
    subjects = sheet.pop("subject")
    covariates = sheet.pop("age") if "age" in sheet else None
    table = eccf_cli.kanova(x, sheet, replicates=subjects, covariates=covariates, **options)
    return table.p_value.dropna().to_numpy()


def permanova(study, seed):
    from scipy.spatial.distance import pdist
    from skbio import DistanceMatrix
    from skbio.stats.distance import permanova

    x, sheet = study(np.random.default_rng(seed))
    means = pd.DataFrame(x).groupby([sheet["subject"], sheet["y"]]).mean()
    groups = list(means.index.get_level_values(1))
    return permanova(DistanceMatrix(pdist(means)), groups, seed=seed)["p-value"]


def visits():
    nulls = studies.visits, studies.uneven_visits, studies.visits_by_age, studies.two_terms_within
    for study in nulls:
        p_values = np.concatenate([whole_samples(study, seed) for seed in range(400)])
        yield [title(study), *(f"{np.mean(p_values <= a):.3f}" for a in (0.05, 0.5))]
    shifted = partial(studies.visits, shift=0.4)
    for name, test in (("`kanova`", whole_samples), ("PERMANOVA of the means", permanova)):
        p_values = np.ravel([test(shifted, seed) for seed in range(100)])
        yield [f"A shift: {name}", f"{np.mean(p_values <= 0.05):.2f}", ""]


def donor_p_values(study, seed):
    """Return those of `screen`, of a screen of one gene at a time, and of `diff`."""
    x, sheet = study(np.random.default_rng(seed))
    design = {"response": sheet["y"], "replicates": np.array(sheet["donor"])}
    logs = np.log1p(x / x.sum(axis=1, keepdims=True) * 1e4)
    few = [eccf_cli.screen(part, **design).p_value for part in np.hsplit(logs, 50)]
    tables = eccf_cli.screen(x, transform="lognorm", **design), eccf_cli.diff(x, **design)
    return [tables[0].p_value.dropna(), pd.concat(few).dropna(), tables[1].p_value.dropna()]


def donors():
    for name, study in DONOR_STUDIES.items():
        by_tool = zip(*(donor_p_values(study, seed) for seed in range(8)), strict=True)
        pooled = map(np.concatenate, by_tool)
        yield [name, *(f"{np.mean(p <= 0.05):.3f}, {np.mean(p <= 0.001):.4f}" for p in pooled)]


def set_p_values(study, seed):
    """Return those of `diff --sets` and of `enrich`."""
    x, sheet = study(np.random.default_rng(seed))
    sets = {
        f"set{k}": rows.astype(str) for k, rows in enumerate(np.split(np.arange(x.shape[1]), 80))
    }
    options = {"replicates": sheet.get("subject"), "values": "counts" if x.dtype == int else "logs"}
    ours = eccf_cli.diff(x, sheet["y"], sets=sets, **options)
    return ours.p_value, eccf_cli.enrich(eccf_cli.diff(x, sheet["y"], **options), sets).p_value


def gene_sets():
    for study in (studies.correlated_sets, studies.counted_sets, studies.paired_sets):
        p_values = np.hstack([set_p_values(study, seed) for seed in range(30)])
        yield [title(study), *(f"{np.mean(p <= 0.05):.3f}" for p in p_values)]


def guides():
    for name, run in (
        (
            "`markers`, with cells as the evidence",
            partial(eccf_cli.markers, transform="lognorm", bandwidth="reference", direction="any"),
        ),
        ("`diff --replicates guide`", eccf_cli.diff),
    ):
        found = false = 0
        for seed in range(5):
            x, sheet = studies.noisy_guides(np.random.default_rng(seed))
            design = {"replicates": sheet["guide"]} if run is eccf_cli.diff else {}
            hits = run(x, sheet["y"], reference="control", **design).query("selected")
            targets = (hits.contrast if design else hits.level).str.extract(r"t(\d+)")[0]
            found += (targets == hits.feature).sum()
            false += (targets != hits.feature).sum()
        yield [name, f"{found} of 100", f"{false} ({false / (found + false):.0%})"]


def is_warned_of(seed):
    x, sheet = studies.clean_study(np.random.default_rng(seed))
    table = eccf_cli.diff(x, sheet["y"], replicates=sheet["subject"])
    return any("--where" in warning for warning in table.attrs["warnings"])


def clean_studies():
    yield ["200", f"{np.mean([is_warned_of(seed) for seed in range(200)]):.1%}"]


PARTS = {
    "guides": ("Tool | True hits | False hits", guides),
    "samples": ("Clean studies | With a warning about a sample", clean_studies),
    "select": ("Null | Anything selected", panels),
    "kanova": ("Study | p ≤ 0.05 | p ≤ 0.5", visits),
    "donors": ("Null | `screen` | `screen` of 30 genes | `diff`", donors),
    "sets": ("Null | `diff --sets` | `enrich`", gene_sets),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        show(PARTS[part][0], PARTS[part][1]())
