"""The Python interface. Keywords are the command line's options, and `select` is its `-x`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Unpack

import pandas as pd

from eccf_cli.api import scanpy_layout
from eccf_cli.api.call import call, raise_warnings, run_of, save, table_of
from eccf_cli.api.keywords import (
    Columns,
    Features,
    Inference,
    Kernels,
    Level,
    Measure,
    NameList,
    Screening,
    Shared,
    TransformName,
    with_keywords,
)
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import as_names
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.gene_sets import read_gene_sets
from eccf_cli.inputs.objects import Assembly
from eccf_cli.inputs.reader import Location, open_dataset
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.journal import Journal
from eccf_cli.methods import cmc_screen as cmc
from eccf_cli.methods import markers as marking
from eccf_cli.methods.kanova import run as anova
from eccf_cli.methods.models.fitted import FittedModel
from eccf_cli.methods.pairs.run import screen_pairs
from eccf_cli.methods.result import Result
from eccf_cli.methods.screen import run as screening
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.sdr import run as reduction
from eccf_cli.methods.svs import run as selection
from eccf_cli.methods.test import IndependenceOptions, independence
from eccf_cli.outputs.atomic import Staging
from eccf_cli.outputs.figure import Drawing
from eccf_cli.outputs.record import make_record
from eccf_cli.outputs.report.page import render_report
from eccf_cli.runtime.resources import Resources, one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read(
    matrix: Location,
    samples: Location | Sequence[Location] | None = None,
    *,
    response: NameList = None,
    features_in: Literal["auto", "rows", "columns"] = "auto",
    id_column: str | None = None,
    feature_id: str | None = None,
    annotation: Location | None = None,
    layer: str | None = None,
    long: NameList = None,
    na: NameList = None,
    not_missing: NameList = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    categorical: NameList = None,
) -> Dataset:
    """Open a matrix in any format that the command line reads, and join sample sheets to it.

    Pass the result to a method, which streams it, or use its DataFrames: `features`, `samples`
    and `annotation`. Its `notes` and `warnings` say what was inferred.

    Args:
        matrix: A file, a 10x folder, or a folder with a file of counts for each sample.
        samples: One sample sheet or several, joined by id.
        response: Only helps to tell the orientation of a file that holds its own response.
        features_in: Where the features are.
        id_column: The sheet's ids. By default the column that matches best.
        feature_id: The matrix's column of feature ids, if it is not found.
        annotation: A file about the features, such as symbols or taxonomy, joined by id.
        layer: Which matrix in the file: a layer, raw, DS, a worksheet, a block of columns.
        long: Read a long table, by its columns of features, samples and values.
        na: More words that mean a missing value.
        not_missing: Words such as `null` that are levels, and not missing values.
        sep: The separator, if it is not detected.
        decimal: The decimal mark, if it is not detected.
        encoding: The text encoding, if it is not detected.
        categorical: Treat these columns or features as groups.
    """
    sheets = [samples] if isinstance(samples, str | os.PathLike) else list(samples or ())
    options = ReadOptions(
        features_in=features_in,
        id_column=id_column,
        feature_id=feature_id,
        annotation=annotation,
        layer=layer,
        long=",".join(as_names(long)) or None,
        na=as_names(na),
        not_missing=as_names(not_missing),
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        categorical=as_names(categorical),
    )
    journal = Journal()
    dataset = open_dataset(matrix, sheets, options, journal, as_names(response)).dataset
    dataset.notes = journal.notes
    dataset.warnings = journal.warnings
    raise_warnings(journal.warnings)
    return dataset


@with_keywords(Screening)
def screen(
    features: Features,
    response: Columns = None,
    *,
    measure: Measure = "ech",
    top: int | None = None,
    fdr: float | None = None,
    each_response: bool = False,
    responses: Features = None,
    response_transform: TransformName = "none",
    window: int | None = None,
    write_below: float | None = None,
    summary: bool = False,
    rank_by: Literal["score", "adjusted", "p"] | None = None,
    sets: Location | Mapping[str, Sequence[str]] | None = None,
    proportions: str | None = None,
    one_vs_rest: bool = False,
    effects: bool = False,
    explain: bool = False,
    scheduler: str | None = None,
    **shared: Unpack[Screening],
) -> pd.DataFrame:
    """Rank every feature by how much its distribution depends on the response.

    The default score is ρ = ⟨K, W⟩/T (Ke and Yin 2020), with a p-value from the exact moments of
    its permutation distribution. The table's `attrs` hold the `notes`, `warnings` and `settings`.

    Args:
        features: A DataFrame, array, sparse matrix or AnnData with samples in rows, or what
            `read` returns.
        response: Names of columns, or values. pandas objects are aligned by index, and anything
            else by position.
        measure: What to score by.
        top: How many features to select. By default n/ln n.
        fdr: Select the features with at most this q-value instead.
        rank_by: The order of the table.
        each_response: Test each column of `response` alone. Its names may then be globs.
        responses: Test each feature of this second matrix as a response. It is joined by sample id.
        response_transform: The transform of that matrix.
        window: Test only the pairs within this many bases, by the matrices' annotation.
        write_below: Return only the pairs with such a p-value. q-values still count all.
        summary: Put one p-value for each response in `table.attrs["summary"]`, as columns.
        sets: Test each gene set jointly: a GMT file, or a mapping from names to members.
        proportions: In place of the features, test the shares of this column's levels.
        one_vs_rest: Set each level against the rest.
        effects: Add effect sizes: fold change and AUC, or a rank correlation.
        explain: Name the pattern of each selected feature: shift, spread and so on.
        scheduler: A Dask cluster's address or scheduler file.
    """
    if isinstance(sets, str | os.PathLike):
        sets = read_gene_sets(File.at(sets))
    if not each_response and responses is None:
        return table_of(*call(screening.screen, ScreenOptions, Screening, locals()))
    result, journal = call(_screen_pairs, ScreenOptions, Screening, locals())
    table = table_of(result, journal)
    if summary and result.samples is not None:
        table.attrs["summary"] = result.samples.to_dict("list")
    return table


def _screen_pairs(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Result:
    second = None
    if options.responses is not None:
        assembly = Assembly(options.responses, journal)
        second = assembly.dataset
        if not assembly.has_ids and len(second.table) != len(dataset.table):
            raise DataError(
                f"The responses have {len(second.table):,} rows, and the features have "
                f"{len(dataset.table):,}."
            )
        if not assembly.has_ids:  # An array is paired by position.
            second.source.samples = dataset.source.samples
            second.table = second.table.set_axis(dataset.table.index)
        second = replace(second, name="the responses", joined=second.joined or dataset.joined)
    return screen_pairs(dataset, second, options, journal)


@with_keywords(Screening)
def markers(
    features: Features,
    response: Columns,
    *,
    levels: Level | Sequence[Level] | None = None,
    pool: Mapping[str, Sequence[Level]] | NameList = None,
    fdr: float = 0.05,
    direction: Literal["up", "down", "any"] = "up",
    top: int | None = None,
    measure: Measure = "ech",
    explain: bool = False,
    scheduler: str | None = None,
    key_added: str | None = None,
    **shared: Unpack[Screening],
) -> pd.DataFrame:
    """Find the markers of each level, against the rest or a `reference`, with effect sizes.

    Args:
        features: As for `screen`.
        response: As for `screen`.
        levels: Find markers of these levels only. The rest is still all the others.
        pool: Join levels first: a mapping from a new name to those that it replaces.
        fdr: Select at this q-value or below.
        direction: Which way a marker must differ.
        top: Select at most this many markers of each level.
        measure: What to score by.
        explain: Name the pattern of each marker: shift, spread and so on.
        scheduler: A Dask cluster's address or scheduler file.
        key_added: Also store the result under this key of an AnnData's `uns`, where scanpy's
            `rank_genes_groups` plots and tables find it.
    """
    if isinstance(pool, Mapping):
        pool = [f"{name}={','.join(map(str, members))}" for name, members in pool.items()]
    levels = as_names(levels)
    pool = (pool,) if isinstance(pool, str) else tuple(pool or ())
    if key_added is not None:
        scanpy_layout.check(features, response, bool(pool) or shared.get("each") is not None)
    arguments = {key: value for key, value in locals().items() if key != "key_added"}
    table = table_of(*call(marking.markers, marking.MarkersOptions, Screening, arguments))
    if key_added is not None:
        source = shared.get("layer"), bool(shared.get("use_raw"))
        features.uns[key_added] = scanpy_layout.of_markers(table, response, *source)
    return table


@with_keywords(Inference)
def test(
    features: Features,
    response: Columns,
    *,
    measure: Measure | Literal["cmc"] | Sequence[str] = "ech",
    given: Columns = None,
    weight: Literal["none", "density"] = "none",
    unbiased: bool = False,
    symmetric: bool = False,
    **shared: Unpack[Inference],
) -> pd.DataFrame:
    """Test whether the features, taken together, are independent of the response.

    p = (1 + #{T* ≥ T})/(B + 1) over B permutations, or is exact up to 20,000 arrangements.

    Args:
        features: As for `screen`.
        response: As for `screen`.
        measure: One or several. There is a row for each.
        given: Test for dependence beyond what these columns explain.
        weight: Weight by the response's density.
        unbiased: Use the unbiased estimator of the density-weighted criterion.
        symmetric: Add the criterion with features and response swapped.
    """
    measure = as_names(measure)
    return table_of(*call(independence, IndependenceOptions, Inference, locals()))


test.__test__ = False  # type: ignore[attr-defined]  # so that importing it does not alert pytest


@with_keywords(Inference)
def kanova(
    features: Features,
    response: Columns,
    *,
    by: Literal["terms", "margin"] = "terms",
    pairwise: bool = False,
    dispersion: bool = False,
    residuals: bool = False,
    align: bool = False,
    metric: str | None = None,
    distances: bool = False,
    **shared: Unpack[Inference],
) -> pd.DataFrame:
    """The kernel ANOVA table. With `kernel="linear"` it is classical ANOVA, or PERMANOVA.

    Args:
        features: As for `screen`.
        response: Each column is a term. `"A,B,A:B"` names an interaction of the data's columns.
        by: Test the terms in turn, or each given the others.
        pairwise: Also compare each pair of levels, with q-values.
        dispersion: Test spread alone, as PERMDISP does.
        residuals: Remove each level's mean first, and test what is left.
        align: Test each interaction after removing the effects that it contains.
        metric: A SciPy distance, such as braycurtis or jaccard. By default euclidean.
        distances: `features` holds the distances between the samples.
    """
    return table_of(*call(anova.kanova, anova.KanovaOptions, Inference, locals()))


@with_keywords(Kernels)
def svs(
    features: Features,
    response: Columns,
    *,
    measure: Literal["ech", "dcor", "hsic"] = "ech",
    path: Literal["joint", "sliced"] | None = None,
    top: int | None = None,
    stage_two: int | None = None,
    mahalanobis: bool = False,
    slices: int | None = None,
    scheduler: str | None = None,
    **shared: Unpack[Kernels],
) -> pd.DataFrame:
    """Sufficient variable selection (Yang, Yin and Zhang 2019): a screen, and then a second stage.

    Args:
        features: As for `screen`.
        response: As for `screen`.
        measure: What to score by.
        path: How stage two looks for dependence on the response and the other features together.
        top: How many features to select. By default n/ln n.
        stage_two: How many of them stage two picks. By default 5%.
        mahalanobis: With `hsic`, give stage two the Mahalanobis kernel of a shrunken covariance.
        slices: Cut a continuous response into this many groups.
        scheduler: A Dask cluster's address or scheduler file.
    """
    return table_of(*call(selection.svs, selection.SvsOptions, Kernels, locals()))


@with_keywords(Kernels)
def cmc_screen(
    features: Features,
    response: Columns,
    *,
    given: Columns = None,
    conditioning: int | None = None,
    quantile: float | None = None,
    top: int | None = None,
    scheduler: str | None = None,
    **shared: Unpack[Kernels],
) -> pd.DataFrame:
    """Rank features by their effect on the response's mean, alone or given others (S-CMC).

    Args:
        features: As for `screen`.
        response: As for `screen`.
        given: Condition on these: names of features or columns, or values.
        conditioning: Or on this many of the best features. By default √(n/ln n).
        quantile: Screen for effects on this quantile, not the mean.
        top: How many features to select. By default n/ln n.
        scheduler: A Dask cluster's address or scheduler file.
    """
    return table_of(*call(cmc.cmc_screen, cmc.CmcOptions, Kernels, locals()))


@dataclass(frozen=True, eq=False)
class FittedDirections:
    """What `sdr` returns. `loadings` and `scores` are the command's two tables."""

    loadings: pd.DataFrame
    scores: pd.DataFrame
    dim: int
    criterion: float
    converged: bool
    eigenvalues: list[float] | None
    cv: Mapping[str, str | float] | None
    _model: FittedModel = field(repr=False)

    def transform(self, features: Features) -> pd.DataFrame:
        """The scores of other samples, a column a direction. Features are matched by name."""
        journal = Journal()
        dataset = Assembly(features, journal).dataset
        scores = self._model.apply(dataset, Resources(), journal).scores
        if isinstance(features, pd.DataFrame):
            scores.index = features.index
        scores.attrs["warnings"] = journal.warnings
        raise_warnings(journal.warnings)
        return scores


@with_keywords(Shared)
def sdr(
    features: Features,
    response: Columns,
    *,
    dim: int | Literal["auto"] = "auto",
    top: int | None = None,
    cv: int | None = None,
    held_out: bool = False,
    replicates: Columns = None,
    slices: int | None = None,
    save_model: Location | None = None,
    **shared: Unpack[Shared],
) -> FittedDirections:
    """Directions β that maximise ⟨K(Xβ), W⟩ subject to βᵀΣβ = I (Sheng and Yuan 2023).

    Args:
        features: As for `screen`.
        response: As for `screen`.
        dim: How many directions.
        top: Screen to this many features first. By default n/ln n, if there are over n/2.
        cv: Repeat the screen and the fit in this many folds, and score the held-out samples.
        held_out: With `cv`, give each sample the `scores` of the fit that did not see it.
        replicates: Keep these together in the folds: donors, subjects.
        slices: Cut a continuous response into this many groups.
        save_model: Write the directions to this JSON file, for `predict`.
    """
    arguments = {key: value for key, value in locals().items() if key != "save_model"}
    (result, model), journal = call(reduction.sdr, reduction.SdrOptions, Shared, arguments)
    save(model, save_model)
    tables = (table_of(result, journal), result.samples)
    fit = result.extras["fit"]
    dim = journal.settings["dim"]
    checked = result.extras.get("cv")
    return FittedDirections(*tables, dim, **fit, cv=checked, _model=model)


def plot(result: pd.DataFrame | FittedDirections) -> Figure:
    """The matplotlib Figure that `--plot` would write.

    Args:
        result: What a method returned. A copy or a part of it has lost the way back to the data.
    """
    with one_blas_thread():
        return Drawing(run_of(getattr(result, "loadings", result))[0].describe().sections).figure


def report(result: pd.DataFrame | FittedDirections, path: Location) -> None:
    """Write the HTML page that `--report` would.

    Args:
        result: As for `plot`.
        path: The file to write.
    """
    found, journal = run_of(getattr(result, "loadings", result))
    with one_blas_thread(), Staging() as files:
        about = found.describe()
        record = make_record((), [], journal, {}, found.extras)
        page = render_report(found, about, Drawing(about.sections), record)
        files.write(Path(path), lambda out: out.write(page))
        files.commit()
