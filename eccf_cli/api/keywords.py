"""The keywords that the Python functions share. They are the command line's options."""

import inspect
from collections.abc import Callable, Sequence
from textwrap import indent
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import pandas as pd

from eccf_cli.inputs.reader import Location

F = TypeVar("F", bound=Callable[..., object])

NameList: TypeAlias = str | Sequence[str] | None
Level: TypeAlias = str | float
Features: TypeAlias = Any  # a DataFrame, array, sparse matrix or AnnData, or what `read` returns
Columns: TypeAlias = Any  # names, or values in any container
Measure: TypeAlias = Literal["ech", "dcor", "hsic", "mc"]

TransformName: TypeAlias = Literal[
    "none", "log", "log1p", "logcpm", "lognorm", "proportion", "clr", "rank", "tmm"
]


class Reading(TypedDict, total=False):
    """
    layer: Which of an AnnData's layers to use. By default it is `X`.
    use_raw: Use an AnnData's `raw`.
    annotation: A table about the features, or its file. It is joined by id.
    select: Use only these features: names or globs. On the command line this is `-x`.
    exclude: Leave these features out.
    where: Keep the samples that meet these conditions, such as `"site=gut,skin"` or `"age>=18"`.
    categorical: Treat these columns or features as groups.
    continuous: Treat these columns or features as numbers.
    transform: What to replace the features' values by.
    values: What the values are, in place of the guess.
    feature_type: Use one 10x feature type, such as `"Gene Expression"`.
    min_detected: Set aside features that are non-zero in fewer samples: a count, or a share.
    seed: For anything random.
    threads: By default, the CPUs that this job was given.
    max_memory: In bytes, or such as `"4G"`. Work that cannot fit is refused.
    """

    layer: str | None
    use_raw: bool
    annotation: pd.DataFrame | Location | None
    select: NameList
    exclude: NameList
    where: NameList
    categorical: NameList
    continuous: NameList
    transform: TransformName
    values: Literal["counts", "linear", "logs"] | None
    feature_type: str | None
    min_detected: float | None
    seed: int
    threads: int | None
    max_memory: int | str | None


class Shared(Reading, total=False):
    """
    event: Who had the event, if the response is a survival time: values, or `"COL[=VALUE]"`.
    time_if_censored: The time of those without the event, where the response is missing.
    order: The response's levels in their order; or True, for those of an ordered Categorical.
    match_depth: Drop reads at random from the deeper levels, so that depth says nothing.
    impute: Fill in missing values, and keep their features.
    kernel: How to tell how alike two values are. By default gaussian, and in `sdr` distance.
    """

    event: Columns
    time_if_censored: Columns
    order: Sequence[Level] | bool | None
    match_depth: bool
    impute: Literal["median"] | None
    kernel: (
        Literal["gaussian", "laplacian", "imq", "cauchy", "distance", "linear", "adaptive"] | None
    )


class Kernels(Shared, total=False):
    """
    bandwidth: The kernel's width. For ech, by default the median distance. Beside `reference`,
        "reference" takes it from that level alone.
    alpha: The distance kernel's exponent, up to 2. By default 1.
    scale: Give the features unit variance, or leave them as they are.
    """

    bandwidth: float | Literal["reference"] | None
    alpha: float | None
    scale: bool | None


class Inference(Kernels, total=False):
    """
    slices: Cut a continuous response into this many groups.
    null: How to get p-values.
    permutations: How many. By default 999, or up to 9,999 in a screen.
    covariates: Adjust for these: names or values, as for `response`.
    linear_covariates: Fit a number among them by a line, not by a curve.
    replicates: Count these as the evidence, not their rows: donors, subjects.
    strata: Permute within these groups: pairs, batches.
    units: Permute these groups whole: subjects with one response each.
    """

    slices: int | None
    null: Literal["auto", "moments", "permutation", "asymptotic", "bound", "none"]
    permutations: int | None
    covariates: Columns
    linear_covariates: bool
    replicates: Columns
    strata: Columns
    units: Columns


class Screening(Inference, total=False):
    """
    reference: Set each other level against this one.
    each: Repeat it all within each level of this column, such as a cell type.
    missing: Score a feature on the samples that have it, or count a missing value as a value.
    estimates: Add a fold change, a slope or a log hazard ratio, with its 95% interval.
    logged: The values' log base, for fold changes; False if they are not logged.
    share_variance: With few replicates, borrow strength across features.
    """

    reference: Level | None
    each: Columns
    missing: Literal["drop", "include"]
    estimates: bool
    logged: Literal["2", "e", "10", "no", 2, 10, False] | None
    share_variance: bool


def with_keywords(last: type) -> Callable[[F], F]:
    """Add to a docstring the shared keywords, up to those of `last`, so that `help` shows them."""
    kinds: list[type] = [Reading, Shared, Kernels, Inference, Screening]
    lines = "\n".join(inspect.getdoc(kind) or "" for kind in kinds[: kinds.index(last) + 1])

    def extend(function: F) -> F:
        function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:\n{indent(lines, '    ')}"
        return function

    return extend
