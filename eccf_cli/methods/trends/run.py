"""Trends over positions: lay the grids, find the depths, test, rank, and smooth the hits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.depth_checks import where_counts_are
from eccf_cli.data.study import fewest_detected
from eccf_cli.data.variables import renumbered
from eccf_cli.errors import DataError, counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import FeatureResults, apply_test
from eccf_cli.methods.common.ranked import Ranking, TableLayout, enter_q_values, ranked_result
from eccf_cli.methods.common.tables import comparable
from eccf_cli.methods.result import Result
from eccf_cli.methods.scoring.scores import FILTERED, OK, STATUSES
from eccf_cli.methods.trends.depths import depths_of
from eccf_cli.methods.trends.description import describe
from eccf_cli.methods.trends.fitted import Levels, fitted_tables, modules_of
from eccf_cli.methods.trends.options import TrendsOptions
from eccf_cli.methods.trends.per_feature import Region, columns_in
from eccf_cli.methods.trends.study import Tissue, open_tissue
from eccf_cli.stats.hypothesis import Comparison
from eccf_cli.stats.trends.smoothing import Smoother
from eccf_cli.stats.trends.statistic import Pyramid, TrendTest

Fitted = Callable[[], Iterator[pd.DataFrame]]

_BYTES_PER_ROW = 700  # For each coordinate.


def trends(dataset: Dataset, options: TrendsOptions, journal: Journal) -> tuple[Result, Fitted]:
    """Test each feature for a trend. The second result makes the table of the hits' levels."""
    tissue = open_tissue(dataset, options, journal)
    reserved = _BYTES_PER_ROW * tissue.positions.size
    options.resources.require(reserved, "The grids", "Keep fewer rows, with --where.")
    regions = _regions(tissue, options, journal)
    if not tissue.are_counts:
        _warn_if_detection_varies(tissue, regions, journal)

    results = apply_test(
        partial(columns_in, regions),
        tissue.features,
        "Testing",
        comparisons=[Comparison(region.name) for region in regions],
        reserved=reserved,
    )
    enter_q_values(results)
    # The logarithms keep their order where the p-values underflow.
    order = np.lexsort([comparable(results.columns["log_p"])])
    ranking = Ranking(order, results.columns["q_value"] <= options.fdr)
    _summarise(tissue, regions, results, ranking, options, journal)
    results.columns["module"] = _modules(tissue, regions, results, ranking, options, journal)

    in_words = partial(describe, tissue, regions, results, ranking, journal.settings)
    result = ranked_result("trends", *_with_layout(results, ranking, tissue), in_words)
    return result, partial(_fitted, tissue, regions, results, ranking)


def _regions(tissue: Tissue, options: TrendsOptions, journal: Journal) -> list[Region]:
    """Lay each subset's grids, and work out its null distribution from the depths."""
    subsets = dict(tissue.subsets(options.each, journal))
    parts = [
        (rows, Pyramid.of(tissue.positions[rows], renumbered(tissue.strata[rows])))
        for rows in subsets.values()
    ]
    depths = depths_of(tissue, parts, options.depth, journal)
    with journal.progress("Laying the grids", None):
        return [
            Region(
                name=name,
                rows=rows,
                test=TrendTest(pyramid, depths[rows], tissue.are_counts).prepared(),
                smoother=Smoother(pyramid, depths[rows], tissue.positions[rows]),
                min_detected=fewest_detected(options.min_detected, rows.size),
            )
            for name, (rows, pyramid) in zip(subsets, parts, strict=True)
        ]


def _warn_if_detection_varies(tissue: Tissue, regions: Sequence[Region], journal: Journal) -> None:
    """Normalised counts keep their depth in their zeros, so test that as if it were a feature."""
    assert tissue.study.survey is not None
    profile = tissue.study.survey.main.profile
    if profile.features < 50 or profile.zeros < 0.05 * profile.non_zeros or profile.negatives:
        return
    columns = columns_in(regions, Block.of([""], 0, profile.detected[None]))
    if (columns["p_value"] * len(regions) < 0.001).any():
        journal.warn(
            "The number of features detected follows the position, as if depth did. In normalised "
            f"values that gives false hits. {where_counts_are(tissue.features.source)}"
        )


def _summarise(
    tissue: Tissue,
    regions: Sequence[Region],
    results: FeatureResults,
    ranking: Ranking,
    options: TrendsOptions,
    journal: Journal,
) -> None:
    status = results.columns["status"]
    if not (status == OK).any():
        raise DataError("No feature varies and is detected in enough rows. See --min-detected.")
    names = tissue.coordinates.names
    widths = np.concatenate([region.test.pyramid.widths for region in regions])
    strata = [*options.strata, *options.covariates]
    within = f", within each {', '.join(strata)}" if strata else ""
    journal.note(
        f"{counted(len(tissue.strata), 'row')} over {', '.join(names)}{within}; grids from "
        f"{widths.max():.3g} down to {widths.min():.3g} wide."
    )
    where = f" in {len(regions):,} subsets" if len(regions) > 1 else ""
    summary = (
        f"Tested {counted((status == OK).any(axis=0).sum(), 'feature')}{where}; "
        f"{ranking.selected.sum():,} at q ≤ {options.fdr:g} vary with position."
    )
    if rare := (status == FILTERED).all(axis=0).sum():
        summary += f" {rare:,} are detected in too few rows, and are listed last."
    journal.note(summary)
    if tissue.coordinates.are_computed:
        journal.note(
            "If these positions were computed from the same features, the p-values rank the "
            "features, but prove no trend."
        )
    journal.record(
        response={name: {"type": "continuous"} for name in names},
        samples=len(tissue.strata),
        features=len(results.features),
        feature_type=tissue.features.view.feature_type,
        are_counts=tissue.are_counts,
        depth_column=options.depth,
        widths=sorted(set(widths.tolist()), reverse=True),
        strata=", ".join(strata) or None,
        each=options.each,
        min_detected=options.min_detected,
        modules=options.modules,
        fdr=options.fdr,
        seed=options.seed,
        threads=options.resources.threads,
    )


def _modules(
    tissue: Tissue,
    regions: Sequence[Region],
    results: FeatureResults,
    ranking: Ranking,
    options: TrendsOptions,
    journal: Journal,
) -> Ints:
    """Return subsets × features of each hit's module, and 0 for the others."""
    modules = np.zeros(ranking.order.shape, np.int64)
    for k, region in enumerate(regions):
        hits = ranking.selected_in_order(k)
        if not options.modules or not hits.size:
            continue
        # On one grid for all, or else the features would group by how much they were smoothed.
        grids = np.full(hits.size, np.ceil(np.median(results.columns["grid"][k, hits])), int)
        levels = Levels.read(tissue.features, region, results.features.positions[hits], grids)
        modules[k, hits] = modules_of(levels, options.modules, options.seed)
        sizes = ", ".join(f"{size:,}" for size in np.bincount(modules[k])[1:])
        journal.note(
            f"{f'In {region.name}, the' if region.name else 'The'} modules have {sizes} hits."
        )
    return modules


def _with_layout(
    results: FeatureResults, ranking: Ranking, tissue: Tissue
) -> tuple[FeatureResults, Ranking, TableLayout]:
    """Name the peaks' columns after the coordinates, and lay out the table."""
    peaks = {
        f"peak_{x}": results.columns[f"peak{k}"] for k, x in enumerate(tissue.coordinates.names)
    }
    first = ["rank", "feature", "score", "scale", *peaks, "detected", "p_value", "q_value"]
    first += ["module", "selected", "status"]
    subsets = [comparison.subset for comparison in results.comparisons]
    count = results.columns["module"].max()
    layout = TableLayout(
        first=first if subsets[0] is None else [*first, "subset"],
        labels={"subset": subsets},
        words={"status": STATUSES, "module": pd.array([None, *range(1, count + 1)], "Int64")},
        spare=["status", "selected", *([] if count else ["module"]), "p_value", "detected"],
    )
    return replace(results, columns=results.columns | peaks), ranking, layout


def _fitted(
    tissue: Tissue, regions: Sequence[Region], results: FeatureResults, ranking: Ranking
) -> Iterator[pd.DataFrame]:
    hits = [ranking.selected_in_order(k) for k in range(len(regions))]
    levels = [
        Levels.read(tissue.features, region, results.features.positions[own], grids[own])
        for region, own, grids in zip(regions, hits, results.columns["grid"], strict=True)
    ]
    return fitted_tables(levels, hits, results.features.names.tolist(), tissue.study.samples)
