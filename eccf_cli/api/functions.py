"""The Python interface. Keywords are the command line's options, and `select` is its `-x`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from eccf_cli.api import scanpy_layout
from eccf_cli.api.call import Call, run_of
from eccf_cli.api.keywords import Inference, Kernels, NameList, Screening, Shared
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
from eccf_cli.methods.markers import MarkersOptions
from eccf_cli.methods.screen import run as screening
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.sdr import run as reduction
from eccf_cli.methods.sdr.projection import Projection
from eccf_cli.outputs.record import make_record
from eccf_cli.runtime.resources import Resources

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read(
    matrix: Location,
    samples: Location | Sequence[Location] | None = None,
    *,
    response: NameList = None,
    features_in: str = "auto",
    id_column: str | None = None,
    annotation: Location | None = None,
    layer: str | None = None,
    long: NameList = None,
    na: NameList = None,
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
        annotation=annotation,
        layer=layer,
        long=",".join(as_names(long)) or None,
        na=as_names(na),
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
    effects: bool = False,
    explain: bool = False,
    scheduler: str | None = None,
    **shared: Unpack[Screening],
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
    call = Call(features, response, shared, Screening)
    return call.table(
        "screen",
        screening.screen,
        ScreenOptions,
        measure=measure,
        top=top,
        fdr=fdr,
        rank_by=rank_by,
        sets=sets,
        one_vs_rest=one_vs_rest,
        explain=explain,
        effects=effects,
        scheduler=scheduler,
    )


def markers(
    features: Any,
    response: Any,
    *,
    levels: NameList = None,
    pool: Mapping[str, Sequence[str]] | NameList = None,
    fdr: float = 0.05,
    direction: str = "up",
    top: int | None = None,
    measure: str = "ech",
    explain: bool = False,
    scheduler: str | None = None,
    key_added: str | None = None,
    **shared: Unpack[Screening],
) -> pd.DataFrame:
    """Find the markers of each level of the response, with fold changes and AUCs.

    Each level is set against the rest, or against `reference`. `pool` maps a new name to the levels
    that it joins. With `key_added`, the result is also stored in an AnnData's `uns`, where scanpy's
    `rank_genes_groups` plots and tables find it. Other arguments are as for `screen`.

    >>> markers(adata, "cell_type", key_added="eccf")
    >>> scanpy.pl.rank_genes_groups_dotplot(adata, key="eccf", n_genes=3)
    """
    if isinstance(pool, Mapping):
        pool = [f"{name}={','.join(map(str, members))}" for name, members in pool.items()]
    if key_added is not None:
        scanpy_layout.check(features, response, bool(pool or shared.get("each")))
    table = Call(features, response, shared, Screening).table(
        "markers",
        screening.screen,
        MarkersOptions,
        levels=as_names(levels),
        pool=(pool,) if isinstance(pool, str) else tuple(pool or ()),
        fdr=fdr,
        direction=direction,
        top=top,
        measure=measure,
        explain=explain,
        scheduler=scheduler,
    )
    if key_added is not None:
        source = shared.get("layer"), bool(shared.get("use_raw"))
        features.uns[key_added] = scanpy_layout.of_markers(table, response, *source)
    return table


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
    call = Call(features, response, shared, Inference)
    return call.table(
        "test",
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
    call = Call(features, response, shared, Inference)
    return call.table(
        "kanova",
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
    call = Call(features, response, shared, Kernels)
    return call.table(
        "svs",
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
    call = Call(features, response, shared, Kernels)
    return call.table(
        "cmc-screen",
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
    replicates: Any = None,
    slices: int | None = None,
    **shared: Unpack[Shared],
) -> FittedDirections:
    """Directions β that maximise ⟨K(Xβ), W⟩ subject to βᵀΣβ = I (Sheng and Yuan 2023).

    >>> fit = sdr(train, labels, dim=2)
    >>> fit.transform(held_out)
    """
    call = Call(features, response, shared, Shared)
    result, projection = call.run(
        reduction.sdr,
        reduction.SdrOptions,
        dim=dim,
        top=top,
        cv=cv,
        replicates=replicates,
        slices=slices,
    )
    call.finish("sdr", result)
    return FittedDirections(
        result.table,
        result.samples,
        len(projection.columns),
        **result.extras["fit"],
        cv=result.extras.get("cv"),
        _projection=projection,
    )


def plot(result: pd.DataFrame | FittedDirections) -> Figure:
    """The matplotlib Figure that `--plot` would write, for what a method returned.

    Pass the result itself. A copy or a part of it has lost the way back to the data.
    """
    return run_of(getattr(result, "loadings", result)).pictures().figure


def report(result: pd.DataFrame | FittedDirections, path: Location) -> None:
    """Write the HTML page that `--report` would, for what a method returned."""
    run = run_of(getattr(result, "loadings", result))
    record = make_record((), [], run.journal, {}, run.result.extras)
    run.pictures().write_report(Path(path), run.command, record)
