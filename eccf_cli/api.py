"""The Python interface. Keywords are the command line's options, and `select` is its `-x`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypedDict, TypeVar, Unpack

import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import as_names
from eccf_cli.inputs.files import File
from eccf_cli.inputs.lists import read_gene_sets
from eccf_cli.inputs.objects import Assembly
from eccf_cli.inputs.reader import Location, open_dataset
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.journal import Journal
from eccf_cli.methods import cmc_screen as cmc
from eccf_cli.methods import svs as selection
from eccf_cli.methods import test as independence
from eccf_cli.methods.kanova import run as anova
from eccf_cli.methods.options import COLUMN_LISTS, NAME_LISTS
from eccf_cli.methods.result import Result
from eccf_cli.methods.screen import run as screening
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.sdr import run as reduction
from eccf_cli.methods.sdr.projection import Projection
from eccf_cli.runtime.resources import Resources, one_blas_thread

Y = TypeVar("Y")
NameList: TypeAlias = str | Sequence[str] | None


class Shared(TypedDict, total=False):
    """Keywords of every method."""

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
    """And of those that give p-values. The last three take what `response` takes."""

    slices: int | None
    null: str
    permutations: int | None
    covariates: Any
    strata: Any
    units: Any


def read(
    matrix: Location,
    samples: Location | Sequence[Location] | None = None,
    *,
    response: NameList = None,
    features_in: str = "auto",
    id_column: str | None = None,
    layer: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    categorical: NameList = None,
) -> Dataset:
    """Open a matrix in any format that the command line reads, and join sample sheets to it.

    Pass the result to a method, which streams it, or use its DataFrames: `features`, `samples`
    and `annotation`. Its `notes` and `warnings` say what was inferred. `response` only helps to
    tell the orientation of a file that holds its own response.

    >>> data = read("expression.tsv.gz", "samples.tsv")
    >>> screen(data, "age")
    """
    sheets = [samples] if isinstance(samples, str | os.PathLike) else list(samples or ())
    options = ReadOptions(
        features_in=features_in,
        id_column=id_column,
        layer=layer,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        categorical=as_names(categorical),
    )
    journal = Journal()
    dataset = open_dataset(matrix, sheets, options, journal, as_names(response)).dataset
    dataset.notes, dataset.warnings = journal.notes, journal.warnings
    return dataset


def screen(
    features: Any,
    response: Any,
    *,
    measure: str = "ech",
    top: int | None = None,
    fdr: float | None = None,
    rank_by: str | None = None,
    sets: Location | Mapping[str, Sequence[str]] | None = None,
    one_vs_rest: bool = False,
    explain: bool = False,
    missing: str = "drop",
    scheduler: str | None = None,
    **shared: Unpack[Inference],
) -> pd.DataFrame:
    """Rank every feature by how much its distribution depends on the response.

    `features` is a DataFrame, array, sparse matrix or AnnData with samples in rows, or the result
    of `read`. `response` is column names, or values: pandas objects are aligned by index, and
    anything else by position. `sets` is a GMT file, or a mapping from names to members.

    The default score is ρ = ⟨K, W⟩/T (Ke and Yin 2020), with a p-value from the exact moments of
    its permutation distribution. The table's `attrs` hold the `notes`, `warnings` and `settings`.
    """
    if isinstance(sets, str | os.PathLike):
        sets = read_gene_sets(File.at(sets))
    call = _Call(features, response, shared, Inference)
    return call.table(
        screening.screen,
        ScreenOptions,
        measure=measure,
        top=top,
        fdr=fdr,
        rank_by=rank_by,
        sets=sets,
        one_vs_rest=one_vs_rest,
        explain=explain,
        missing=missing,
        scheduler=scheduler,
    )


def test(
    features: Any,
    response: Any,
    *,
    measure: str | Sequence[str] = "ech",
    given: Any = None,
    weight: str = "none",
    unbiased: bool = False,
    symmetric: bool = False,
    **shared: Unpack[Inference],
) -> pd.DataFrame:
    """Test whether the features, taken together, are independent of the response.

    There is a row for each measure. p = (1 + #{T* ≥ T})/(B + 1) over B permutations, or is exact
    where the design has at most 20,000 arrangements. Arguments are as for `screen`.
    """
    call = _Call(features, response, shared, Inference)
    return call.table(
        independence.independence,
        independence.IndependenceOptions,
        measure=as_names(measure),
        given=given,
        weight=weight,
        unbiased=unbiased,
        symmetric=symmetric,
    )


test.__test__ = False  # type: ignore[attr-defined]  # so that importing it does not alert pytest


def kanova(
    features: Any,
    response: Any,
    *,
    by: str = "terms",
    pairwise: bool = False,
    dispersion: bool = False,
    residuals: bool = False,
    metric: str | None = None,
    distances: bool = False,
    **shared: Unpack[Inference],
) -> pd.DataFrame:
    """The kernel ANOVA table. A term's sum of squares is tr(K̃·(P_with − P_without)).

    Each column of `response` is a term. `"A,B,A:B"` names an interaction of the data's own
    columns. With `kernel="linear"` this is classical ANOVA, or PERMANOVA under a `metric`.
    """
    call = _Call(features, response, shared, Inference)
    return call.table(
        anova.kanova,
        anova.KanovaOptions,
        by=by,
        pairwise=pairwise,
        dispersion=dispersion,
        residuals=residuals,
        metric=metric,
        distances=distances,
    )


def svs(
    features: Any,
    response: Any,
    *,
    measure: str = "ech",
    path: str | None = None,
    top: int | None = None,
    stage_two: int | None = None,
    slices: int | None = None,
    scheduler: str | None = None,
    **shared: Unpack[Kernels],
) -> pd.DataFrame:
    """Sufficient variable selection (Yang, Yin and Zhang 2019).

    Stage one is a screen. Stage two adds the features that depend most on the response and the
    other features together. Arguments are as for `screen`.
    """
    call = _Call(features, response, shared, Kernels)
    return call.table(
        selection.svs,
        selection.SvsOptions,
        measure=measure,
        path=path,
        top=top,
        stage_two=stage_two,
        slices=slices,
        scheduler=scheduler,
    )


def cmc_screen(
    features: Any,
    response: Any,
    *,
    given: Any = None,
    conditioning: int | None = None,
    quantile: float | None = None,
    top: int | None = None,
    scheduler: str | None = None,
    **shared: Unpack[Kernels],
) -> pd.DataFrame:
    """Rank features by their effect on the response's mean, alone or given others (S-CMC).

    `given` is names of features or columns, or values. Without it, the conditioning set is the
    best `conditioning` features by their marginal score.
    """
    call = _Call(features, response, shared, Kernels)
    return call.table(
        cmc.cmc_screen,
        cmc.CmcOptions,
        given=given,
        conditioning=conditioning,
        quantile=quantile,
        top=top,
        scheduler=scheduler,
    )


@dataclass(frozen=True, eq=False)
class FittedDirections:
    """What `sdr` returns. `loadings` and `scores` are the command's two tables."""

    loadings: pd.DataFrame
    scores: pd.DataFrame
    dim: int
    criterion: float
    converged: bool
    eigenvalues: list[float] | None
    cv: dict[str, Any] | None
    _projection: Projection = field(repr=False)

    def transform(self, features: Any) -> pd.DataFrame:
        """The scores of other samples, a column a direction. Features are matched by name."""
        journal = Journal()
        dataset = Assembly(features, journal).dataset
        scores = self._projection.apply(dataset, Resources(), journal)[self._projection.columns]
        if isinstance(features, pd.DataFrame):
            scores.index = features.index
        scores.attrs["warnings"] = journal.warnings
        return scores


def sdr(
    features: Any,
    response: Any,
    *,
    dim: int | str = "auto",
    top: int | None = None,
    cv: int | None = None,
    slices: int | None = None,
    **shared: Unpack[Shared],
) -> FittedDirections:
    """Directions β that maximise ⟨K(Xβ), W⟩ subject to βᵀΣβ = I (Sheng and Yuan 2023).

    >>> fit = sdr(train, labels, dim=2)
    >>> fit.transform(held_out)
    """
    call = _Call(features, response, shared, Shared)
    result, projection = call.run(
        reduction.sdr, reduction.SdrOptions, dim=dim, top=top, cv=cv, slices=slices
    )
    result.table.attrs = call.attrs
    return FittedDirections(
        result.table,
        result.samples,
        len(projection.columns),
        **result.extras["fit"],
        cv=result.extras.get("cv"),
        _projection=projection,
    )


class _Call:
    """One call of a method. `allowed` is the TypedDict that describes its `shared` keywords."""

    def __init__(self, data: Any, response: Any, shared: Mapping[str, Any], allowed: Any) -> None:
        if unknown := shared.keys() - allowed.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self._data, self._keywords = data, {"response": response, **shared}
        self.journal = Journal()
        if isinstance(data, Dataset):
            self.journal.notes, self.journal.warnings = list(data.notes), list(data.warnings)

    @property
    def attrs(self) -> dict[str, Any]:
        return {key: getattr(self.journal, key) for key in ("notes", "warnings", "settings")}

    def run(self, method: Callable[[Dataset, Any, Journal], Y], kind: type, **own: Any) -> Y:
        keywords = self._keywords | own
        keywords["features"] = keywords.pop("select", None)
        assembly = Assembly(self._data, self.journal)
        for key in (key for key in COLUMN_LISTS if key in keywords):
            keywords[key] = assembly.add(keywords[key], key)
        for key in NAME_LISTS:
            keywords[key] = as_names(keywords.get(key))
        where = keywords.get("where") or ()
        keywords["where"] = (where,) if isinstance(where, str) else tuple(where)
        with one_blas_thread():
            return method(assembly.dataset, kind(**keywords), self.journal)

    def table(
        self, method: Callable[[Dataset, Any, Journal], Result], kind: type, **own: Any
    ) -> pd.DataFrame:
        table = self.run(method, kind, **own).table
        table.attrs = self.attrs
        return table
