"""What tables with a row a feature share: their size, their ties, and the user's columns."""

import math
import re
from collections.abc import Container, Mapping, Sequence

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.errors import counted
from eccf_cli.journal import Journal

# Names that are ours in every table, so that a pipeline can rely on what they mean.
_RESERVED = re.compile(
    r"rank|feature|score|adjusted|n|[pq]_value|direction|selected|status|subset|level|reference"
    r"|log2_fc|size|best_kernel|pattern|source|measure|stage|conditional_score|role|c?mc|dir\d+"
    r"|contrast|p_mean"
)


def renamed_annotation(
    annotation: Mapping[str, Column], taken: Container[str] = ()
) -> dict[str, Column]:
    """Rename a file's own `score` or `p_value` column, so that it cannot be mistaken for ours."""
    return {
        f"file_{key}" if _RESERVED.fullmatch(key) or key in taken else key: column
        for key, column in annotation.items()
    }


def model_size(n: int, p: int, top: int | None, journal: Journal) -> int:
    """Return how many features to select: `top`, or m/ln m for m = min(n, p), and at most p."""
    if top is None:
        least = min(n, p)
        return min(p, int(least / math.log(least))) if least > 1 else p
    if top > p:
        journal.note(
            f"--top {top} is more than the {counted(p, 'usable feature')}: all are selected."
        )
    return min(top, p)


def comparable(values: Floats) -> Floats:
    """Round to 40 bits, so that values that are equal but for rounding keep the file's order."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)


def samples_table(
    dataset: Dataset, study: Study, scores: pd.DataFrame, response: Sequence[str]
) -> pd.DataFrame:
    """Return the study's samples in the file's order, with their scores and then their response."""
    table = scores.assign(**{name: study.variables[name].labels() for name in response})
    table.index = pd.Index(study.samples, name="sample")
    return table.loc[[name for name in dataset.source.samples if name in table.index]].reset_index()
