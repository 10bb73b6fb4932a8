"""What a run was asked to do and what it inferred. The run record stores these under `settings`."""

from collections.abc import Sequence
from typing import TypedDict


class Event(TypedDict):
    column: str
    values: list[str]
    events: int


class Depth(TypedDict):
    """How depth goes with the response before any matching, in the subset where it does most."""

    measure: str  # each sample's `total`, or the number of features `detected` in it
    ratio: float
    p_value: float
    subset: str | None
    percentiles: dict[str, list[float]]  # by level: the 5th, 25th, 50th, 75th and 95th


class Settings(TypedDict, total=False):
    """A key that was released keeps its name and its meaning. Most are the options of that name."""

    # The files
    format: str
    features_in: str
    layer: str | None
    separator: str
    decimal: str
    header_line: int
    id_columns: dict[str, str]  # by sheet
    # The samples and the features
    samples: int
    features: int
    unmatched: list[str]  # the names in -x and --exclude that a shard did not meet
    feature_type: str | None
    proportions: str
    min_detected: float | None
    transform: str
    pseudocount: float
    tied_zeros: bool
    match_depth: bool
    reads_kept: float
    depth: Depth
    composition_ratio: float | None
    values: str  # counts, estimated counts, linear or logs
    normalise: str
    logged: str
    missing: str
    # The response and the design
    response: dict[str, dict[str, str | Sequence[str]]]  # each column's type and levels
    event: Event
    time_if_censored: str
    order: Sequence[str] | None
    slices: int | None
    pool: list[str]
    covariates: list[str]
    models_response: bool  # on the covariates; 0.2.0 projected them out instead
    linear_covariates: bool
    strata: str | None
    units: str | None
    replicates: str | None
    replicate_layout: str  # between, within or both
    replicates_by_level: dict[str, int] | None
    # The measure and the p-values
    measure: str | list[str]
    kernel: str | list[str]
    bandwidth: float | str | None
    alpha: float | None
    scale: bool
    given: Sequence[str]
    null: str
    null_in_full: str
    nulls: dict[str, int]  # how many comparisons each served
    layouts: dict[str, int]  # how many comparisons were between replicates, and how many within
    permutations: int | None
    joins_linear: bool
    share_variance: bool
    inflation: float
    p_values: dict[str, int]  # how many were obtained in each way
    routes: dict[str, int]  # how many tests took each of `methods.scoring.routes`
    seed: int
    threads: int
    # screen and markers
    sets: int | None
    one_vs_rest: bool
    reference: str | None
    each: Sequence[str]
    direction: str | None
    rank_by: str
    top: int | None
    fdr: float | None
    # diff and enrich
    are_counts: bool
    model: str
    contrasts: list[str]
    interaction: str | None
    prior_df: list[float]  # of each subset
    prior_variance: list[float]
    tests_distributions: bool
    statistic: str  # the columns that enrich ranks by
    min_size: int
    max_size: int
    curved_covariates: list[str]
    tests_slopes: bool
    overall: list[str]  # the contrasts that are tested together
    min_fold: float | None
    min_count: float
    weights_cells: bool
    # many responses
    responses: int
    response_transform: str
    window: int | None
    write_below: float | None
    pairs: int
    # spread
    spread_of: str  # rows, subjects or trait
    # trends
    depth_column: str | None
    left_out_of_totals: list[str]
    widths: list[float]
    modules: int | None
    # test and kanova
    weight: str
    unbiased: bool
    symmetric: bool
    metric: str
    terms: list[str]
    by: str
    align: bool
    pairwise: bool
    dispersion: bool
    residuals: bool
    # select, svs, cmc-screen and sdr
    error_rate: float
    scored_level: str  # whose chance the scores are
    path: str
    stage_two: int
    mahalanobis: bool
    quantile: float | None
    dim: int
    dim_estimated: bool
    default_slices: int | None
    screened: bool
    neighbours: int
