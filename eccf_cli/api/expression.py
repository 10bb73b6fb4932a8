"""The Python functions for differential expression, spread and gene sets."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, Unpack

import pandas as pd

from eccf_cli.api.call import call, raise_warnings, table_of
from eccf_cli.api.keywords import Columns, Features, Level, Reading, with_keywords
from eccf_cli.inputs.files import File
from eccf_cli.inputs.gene_sets import read_gene_sets
from eccf_cli.inputs.reader import Location
from eccf_cli.journal import Journal
from eccf_cli.methods.diff import run as differential
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.enrich import run as enrichment
from eccf_cli.methods.spread import run as in_spread
from eccf_cli.methods.spread.options import SpreadOptions


@with_keywords(Reading)
def diff(
    features: Features,
    response: Columns,
    *,
    reference: Level | None = None,
    contrast: str | Sequence[str] | None = None,
    interaction: Columns = None,
    each: Columns = None,
    overall: bool = False,
    min_fold: float | None = None,
    min_count: float = 10,
    sets: Location | Mapping[str, Sequence[str]] | None = None,
    min_size: int = 10,
    max_size: int = 500,
    fdr: float = 0.05,
    logged: Literal["2", "e", "10", "no", 2, 10, False] | None = None,
    normalise: Literal["median", "quantile"] | None = None,
    covariates: Columns = None,
    linear_covariates: bool = False,
    replicates: Columns = None,
    strata: Columns = None,
    units: Columns = None,
    scheduler: str | None = None,
    **shared: Unpack[Reading],
) -> pd.DataFrame:
    """Differential expression: limma-voom's test of means, joined to a test of distributions.

    Args:
        features: Raw counts or logged values, in any form that `screen` takes.
        response: As for `screen`: levels, or a number.
        reference: Set each other level against this one. By default a control, or the first.
        contrast: Comparisons of levels instead, such as `"A - (B + C)/2"`.
        interaction: Test whether the effect differs between this column's levels.
        each: Repeat it all within each level of this column, such as a cell type.
        overall: Make one test of all the levels, or of all the contrasts.
        min_fold: Test for a change of more than this many fold.
        min_count: The count that the filter asks for. 0 keeps every feature that is seen.
        sets: Give the table of `enrich` for these gene sets, with each one's own correlation.
        min_size: The fewest tested features that a set may have.
        max_size: The most.
        fdr: Select at this q-value or below.
        logged: The values' log base, if they are not counts; False if they are not logged.
        normalise: Equalise the samples in this way, if the values are not counts.
        covariates: Adjust for these: names or values, as for `response`.
        linear_covariates: Fit a number among them by a line, not by a curve.
        replicates: Sum the rows of each of these, such as a donor's cells, and count them once.
        strata: Compare within these groups: pairs, batches.
        units: Subjects with one response each, which count once.
        scheduler: A Dask cluster's address or scheduler file.
    """
    contrast = (contrast,) if isinstance(contrast, str) else tuple(contrast or ())
    sets = read_gene_sets(File.at(sets)) if isinstance(sets, str | os.PathLike) else sets
    return table_of(*call(differential.diff, DiffOptions, Reading, locals()))


@with_keywords(Reading)
def spread(
    features: Features,
    response: Columns,
    *,
    reference: Level | None = None,
    contrast: str | Sequence[str] | None = None,
    interaction: Columns = None,
    each: Columns = None,
    fdr: float = 0.05,
    logged: Literal["2", "e", "10", "no", 2, 10, False] | None = None,
    normalise: Literal["median", "quantile"] | None = None,
    covariates: Columns = None,
    linear_covariates: bool = False,
    replicates: Columns = None,
    strata: Columns = None,
    units: Columns = None,
    scheduler: str | None = None,
    **shared: Unpack[Reading],
) -> pd.DataFrame:
    """Find the features that vary more or less, and whether their mean explains that.

    Args:
        features: Raw counts, logged values or genotypes, in any form that `screen` takes.
        response: As for `screen`: levels, or a number.
        reference: Set each other level against this one. By default a control, or the first.
        contrast: Comparisons of levels instead, such as `"A - (B + C)/2"`.
        interaction: Test whether the effect differs between this column's levels.
        each: Repeat it all within each level of this column, such as a cell type.
        fdr: Select at this q-value or below.
        logged: The values' log base, if they are not counts; False if they are not logged.
        normalise: Equalise the samples in this way, if the values are not counts.
        covariates: Adjust for these: names or values, as for `response`.
        linear_covariates: Fit a number among them by a line, not by a curve.
        replicates: Compare the spread of the rows within each of these, such as a donor's cells.
        strata: Compare within these groups: pairs, batches.
        units: Sum the rows of each of these, and compare the spread between them.
        scheduler: A Dask cluster's address or scheduler file.
    """
    contrast = (contrast,) if isinstance(contrast, str) else tuple(contrast or ())
    return table_of(*call(in_spread.spread, SpreadOptions, Reading, locals()))


def enrich(
    result: pd.DataFrame,
    sets: Location | Mapping[str, Sequence[str]],
    *,
    min_size: int = 10,
    max_size: int = 500,
    rank_column: str | None = None,
) -> pd.DataFrame:
    """Find the gene sets whose members rank above or below the other features (Wu and Smyth 2012).

    Args:
        result: A whole table of ours, or of DESeq2, edgeR, limma, Seurat or scanpy.
        sets: A file of sets, or a mapping from names to members, which are ids or symbols.
        min_size: The fewest tested features that a set may have.
        max_size: The most.
        rank_column: Rank the genes by this column, if it is not found.
    """
    members = read_gene_sets(File.at(sets)) if isinstance(sets, str | os.PathLike) else sets
    options = enrichment.EnrichOptions(
        sets=members, min_size=min_size, max_size=max_size, rank_column=rank_column
    )
    journal = Journal()
    found = enrichment.enrich(result, "The table", options, journal)
    raise_warnings(journal.warnings)
    return table_of(found, journal)
