"""Noticing repeated measures that the user did not declare.

Samples from one subject are alike, so a test that counts each as new evidence finds false hits. A
column is taken for subjects if its layout or its name says so, and the data agree.
"""

import re
import shlex
from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, centred_ranks, joint_codes
from eccf_cli.journal import Journal
from eccf_cli.stats.columns import covariate_columns, extend_basis
from eccf_cli.stats.responses import response_of

SUBJECT = re.compile(
    r"(.*[\W_])?(subj(ect)?|donor|patient|participant|individual|ind|person|volunteer|host|mouse|rat"
    r"|animal|replicate|rep|pair|twin|family|household|litter|cage|tank|cell.?line|sample|library"
    r"|orig.ident|specimen|pid)([\W_]?(id|no|num(ber)?|name|code|barcode))?",
    re.IGNORECASE,
)
# Kinds of sample are alike too, but they are what a study is about.
_KIND = re.compile(
    r"type|cluster|class|stage|grade|louvain|leiden|phase|state|label|annot|time|day|hour|week|year"
    r"|month|date|dose|site|tissue|snn",
    re.IGNORECASE,
)
_MOST_FEATURES = 200
_MOST_CELLS = 1 << 20
_LEAST_INFLATION = 1.3  # of the variance of a mean, by the likeness
_SHUFFLES = 199


@dataclass(frozen=True)
class _Suspect:
    name: str
    groups: Ints  # −1 for a sample without a value
    is_nested: bool


def warn_of_repeats(
    dataset: Dataset,
    study: Study,
    response: Sequence[Variable],
    adjusted: Sequence[Variable],
    journal: Journal,
) -> None:
    """Warn if a column of the sheet shows that samples repeat, given the `adjusted` covariates."""
    suspects = list(_suspects(dataset.table.iloc[study.rows], response, study.variables.keys()))
    if not suspects:
        return
    values = _some_features(study, [*response_of(response).as_numbers(), *adjusted])
    for suspect in sorted(suspects, key=lambda each: not SUBJECT.fullmatch(each.name)):
        if values.size and _are_alike(values, suspect, response):
            journal.warn(_advice(suspect, response))
            return


def _suspects(
    table: pd.DataFrame, response: Sequence[Variable], used: Container[str]
) -> Iterator[_Suspect]:
    outcomes = joint_codes(response)
    n = len(table)
    levels = outcomes.max() + 1
    for name, column in table.items():
        is_named = bool(SUBJECT.fullmatch(name))
        if name in used or (_KIND.search(name) and not is_named):
            continue
        groups, labels = pd.factorize(column.to_numpy())
        if labels.dtype == object and (is_blank := labels == "").any():
            groups = np.where(
                is_blank[groups] | (groups < 0), -1, groups - is_blank.cumsum()[groups]
            )
        sizes = np.bincount(groups[groups >= 0])
        if sizes.size < 3 or sizes.sum() < 0.9 * n or sizes[sizes > 1].sum() < 0.3 * n:
            continue
        n_cells = pd.unique((groups * levels + outcomes)[groups >= 0]).size
        is_even = sizes.size >= 6 and sizes.max() <= 3 * np.median(sizes)
        if n_cells == sizes.size:
            if (is_named or is_even) and (sizes.size > levels or (is_named and levels > 5)):
                yield _Suspect(name, groups, is_nested=True)
        elif is_named or (is_even and n_cells == sizes.sum() and sizes.min() == levels):
            yield _Suspect(name, groups, is_nested=False)


def _some_features(study: Study, explained: Sequence[Variable]) -> Floats:
    """Return samples × a few well-detected features, as ranks, less what these columns explain."""
    n = len(study.samples)
    most = int(np.clip(_MOST_CELLS // n, 8, _MOST_FEATURES))

    def best(block: Block) -> Floats:
        detected = np.asarray(block.detections().sum(axis=1)).ravel()
        return block.take(np.argsort(-detected, kind="stable")[:most]).dense()

    with closing(study.features.map(best, "Checking", local=True, reports=False)) as blocks:
        values = next(blocks, np.empty((0, n)))
        values = np.vstack([values, *islice(blocks, 0 if len(values) == most else 3)])[:most]
    values = np.array([centred_ranks(row) for row in values]).reshape(-1, n).T
    # The column with most levels is removed by its means, since it may have thousands.
    widest = max(explained, key=lambda each: len(each.levels or ()))
    codes = widest.codes if widest.is_categorical else np.zeros(n, int)
    others = [covariate_columns(x) for x in explained if x is not widest or not x.is_categorical]
    both = pd.DataFrame(np.hstack([values, *others]))
    values, columns = np.hsplit(
        (both - both.groupby(codes).transform("mean")).to_numpy(), [values.shape[1]]
    )
    basis = extend_basis(None, columns * (np.abs(columns).max(axis=0) > 1e-9))
    values = values - basis @ (basis.T @ values)
    norms = np.linalg.norm(values, axis=0)
    return values[:, norms > 1e-6] / norms[norms > 1e-6]


def _are_alike(values: Floats, suspect: _Suspect, response: Sequence[Variable]) -> bool:
    """Tell whether the groups' means vary more than those of random groups, over all features."""
    from scipy import sparse

    n = len(values)
    groups = np.where(suspect.groups < 0, -1 - np.arange(n), suspect.groups)
    groups = np.unique(groups, return_inverse=True)[1]
    lost = 0
    cells = joint_codes([Variable("", groups.astype(float)), *response])
    if suspect.is_nested or cells.max() < 0.7 * n:
        # The response has been removed, and with it some of the differences between these.
        groups = cells
        lost = sum(len(v.levels) - 1 if v.levels else 1 for v in response)
    sizes = np.bincount(groups)
    means = sparse.csr_matrix((sizes[groups] ** -0.5, (groups, np.arange(n))))
    if sizes.size - 1 <= lost:
        return False

    def between(order: Ints | slice, degrees: int) -> float:
        return float(((means @ values[order]) ** 2).sum() / degrees * (n - 1) / values.shape[1])

    observed = between(slice(None), sizes.size - 1 - lost)
    generator = np.random.default_rng(0)
    if observed < _LEAST_INFLATION:
        return False
    shuffles = _SHUFFLES if n < 2000 else 9
    drawn = np.array([between(generator.permutation(n), sizes.size - 1) for _ in range(shuffles)])
    return bool(observed > drawn.mean() + 3 * drawn.std())


def _advice(suspect: _Suspect, response: Sequence[Variable]) -> str:
    name = suspect.name
    count = suspect.groups.max() + 1
    outcome = ",".join(variable.name for variable in response)
    if suspect.is_nested:
        return (
            f"{outcome} is constant within each of {count:,} values of {name}, and samples with "
            f"the same {name} are alike. Counting them as independent gives false hits. Pass "
            f"--replicates {shlex.quote(name)}."
        )
    return (
        f"Each of {count:,} values of {name} has several samples, which are alike, so they are not "
        f"independent. Pass --replicates {shlex.quote(name)}, which compares {outcome} within each "
        f"{name}."
    )
