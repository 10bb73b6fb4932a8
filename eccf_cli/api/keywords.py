"""The keywords that the Python functions share. They are the command line's options."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias, TypedDict

import pandas as pd

NameList: TypeAlias = str | Sequence[str] | None


class Shared(TypedDict, total=False):
    """Keywords of every method. `select` is the command line's `-x`."""

    layer: str | None
    use_raw: bool
    annotation: pd.DataFrame | str | os.PathLike[str] | None
    event: Any
    order: NameList | bool
    select: NameList
    exclude: NameList
    where: NameList
    categorical: NameList
    continuous: NameList
    transform: str
    feature_type: str | None
    min_detected: float | None
    impute: str | None
    kernel: str | None
    seed: int
    threads: int | None
    max_memory: int | str | None


class Kernels(Shared, total=False):
    """And of all but `sdr`."""

    bandwidth: float | None
    alpha: float | None
    scale: bool | None


class Inference(Kernels, total=False):
    """And of those that give p-values. The last four take what `response` takes."""

    slices: int | None
    null: str
    permutations: int | None
    linear_covariates: bool
    covariates: Any
    replicates: Any
    strata: Any
    units: Any


class Screening(Inference, total=False):
    """And of `screen` and `markers`."""

    reference: Any
    each: Any
    missing: str
    logged: str | int | None
    share_variance: bool
