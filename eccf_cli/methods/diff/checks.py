"""Warnings about single samples, and about features that the filter should not have dropped."""

import shlex
from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.names import names_at
from eccf_cli.data.study import Study
from eccf_cli.data.variables import indicators
from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.diff.means import ContrastTest, MeansFit
from eccf_cli.stats.mislabelling import LabelCheck, far_samples

_FEWEST_FEATURES = 50
_MOST_FEATURES = 2000
_MOST_SAMPLES = 2000
_MOST_CHECKED = 40  # Comparisons.
_WELL_SEEN = 0.4  # The share of a level's cells.
_LEAST_KEPT = 0.05


def sample_names(test: ContrastTest, study: Study) -> list[str]:
    """Return the id of each pseudobulk sample's row, or its replicate's if it has several rows."""
    pseudobulk = test.means.model.pseudobulk
    rows = test.rows[pseudobulk.first_rows]
    replicates = test.replicates
    if replicates is None or pseudobulk.sizes.max() == 1:
        return [study.samples[row] for row in rows.tolist()]
    return replicates.labels()[pseudobulk.first_rows].tolist()


def warn_of_samples(tests: Sequence[ContrastTest], study: Study, journal: Journal) -> None:
    """Warn once of each sample that lies far from all others, or that fits another level."""
    seen: set[tuple[int, int]] = set()
    fits: dict[int, tuple[Floats, Floats]] = {}
    for test in tests[:_MOST_CHECKED]:
        model = test.means.model
        if len(test.means.values) < _FEWEST_FEATURES or model.pseudobulk.count > _MOST_SAMPLES:
            continue
        findings = []
        if (key := id(test.means)) not in fits:
            fits[key] = _most_variable(test.means)
            far = far_samples(
                *fits[key], model.groups.codes if model.groups else 0 * model.regression.blocks
            )
            findings.append((far, "lies far from all the others", "lie far from all the others"))
        values, variances = fits[key]
        is_complete = ~np.isnan(values).any(axis=1)
        for vector in test.vectors if model.response.is_categorical else ():
            if sorted(vector[vector != 0]) == [-1, 1] and is_complete.sum() >= _FEWEST_FEATURES:
                scaled = (values / np.sqrt(variances.mean(axis=1, keepdims=True)))[is_complete]
                misfits = LabelCheck(model.regression, scaled, vector).misfits()
                words = f"another level of {model.response.name} far better than"
                findings.append((misfits, f"fits {words} its own", f"fit {words} their own"))
        for samples, singular, plural in findings:
            if fresh := [k for k in samples.tolist() if (key, k) not in seen]:
                seen.update((key, k) for k in fresh)
                journal.warn(_advice(test, study, fresh, singular if len(fresh) == 1 else plural))


def _most_variable(means: MeansFit) -> tuple[Floats, Floats]:
    """Return the values and the relative variances of the features that vary most beyond those."""
    variances = 1 / means.weights  # Not the prior's, which a wrong label swells.
    excess = np.nanvar(means.values, axis=1) / variances.mean(axis=1)
    rows = np.argsort(-excess, kind="stable")[:_MOST_FEATURES]
    return means.values[rows], variances[rows]


def _advice(test: ContrastTest, study: Study, samples: list[int], finding: str) -> str:
    model = test.means.model
    samples = sorted(samples, key=lambda k: model.pseudobulk.first_rows[k])
    names = np.array(sample_names(test, study), object)[samples].tolist()
    shown = [*names]
    if model.response.is_categorical:
        shown = [
            f"{x} ({level})"
            for x, level in zip(names, model.response.labels()[samples], strict=True)
        ]
    is_single = test.replicates is None or model.pseudobulk.sizes.max() == 1
    column = "sample" if is_single or test.replicates is None else test.replicates.name
    where = f"In {subset}, " if (subset := test.hypothesis.comparison.subset) else ""
    remedy = shlex.quote(f"{column}!={','.join(dict.fromkeys(names))}")
    return (
        f"{where}{' and '.join(shown[:6])}{' and more' * (len(shown) > 6)} {finding}. Check the "
        f"labels and `eccf inspect --report`. To do without: --where {remedy}"
    )


def warn_of_filter(
    tests: Sequence[ContrastTest], sums: Summed, study: Study, journal: Journal
) -> None:
    """Warn if the filter drops a feature that many of a level's cells have, or nearly all."""
    fits = list({id(test.means): test for test in tests}.values())
    well_seen = _well_seen(fits, sums, study)
    remedy = "--min-count 1, or any other count below the usual 10, tests more."
    if well_seen:
        journal.warn(
            f"The filter dropped {counted(len(well_seen), 'feature')} that {_WELL_SEEN:.0%} or "
            f"more of one level's cells have ({examples(well_seen)}). {remedy}"
        )
    elif max(test.means.kept.sum() for test in fits) < _LEAST_KEPT * sums.values.any(axis=1).sum():
        journal.warn(f"The filter dropped over {1 - _LEAST_KEPT:.0%} of the features. {remedy}")


def _well_seen(fits: Sequence[ContrastTest], sums: Summed, study: Study) -> list[str]:
    """Return the names of the dropped features that are well seen in a level, the best first."""
    doubts: list[tuple[ContrastTest, Ints, Floats]] = []
    for test in fits:
        model = test.means.model
        if model.groups is None or np.median(model.pseudobulk.sizes) < 5:
            continue
        members = indicators(model.groups)
        cells = model.pseudobulk.sizes @ members
        shares = members / np.where(cells >= 50, cells, np.inf)
        # No more cells can have a feature than it has reads.
        is_doubt = (sums.values[:, test.samples] @ shares).max(axis=1) >= _WELL_SEEN
        if (rows := np.flatnonzero(is_doubt & ~test.means.kept & sums.is_listed)).size:
            doubts.append((test, rows, shares[model.pseudobulk.codes]))
    if not doubts:
        return []
    numbers = np.unique(np.concatenate([rows for _, rows, _ in doubts]))
    block = study.features.unselected().at(sums.features.positions[numbers])
    best = np.zeros(numbers.size)
    for test, doubted, by_row in doubts:
        places = np.searchsorted(numbers, doubted)
        seen = block.take(places).on_samples(test.rows).detections() @ by_row
        best[places] = np.maximum(best[places], seen.max(axis=1))
    return names_at(block, np.argsort(-best, kind="stable")[: (best >= _WELL_SEEN).sum()])
