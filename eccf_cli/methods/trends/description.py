"""Trends in words and pictures: maps over two coordinates, and curves along one."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import names_at
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.result import Description
from eccf_cli.methods.trends.coordinates import SECTION
from eccf_cli.methods.trends.fitted import Levels, spread_rows
from eccf_cli.methods.trends.per_feature import Region
from eccf_cli.methods.trends.study import Tissue
from eccf_cli.plots import features as feature_plots
from eccf_cli.plots import positions as plots
from eccf_cli.plots.style import MOST_POINTS, Panel, Section, chance, label, some
from eccf_cli.settings import Settings
from eccf_cli.stats.trends.grids import in_bulk

_MOST_MODULES = 12
_MOST_IN_MODULE = 50  # The leading hits whose mean is drawn.
_MOST_IN_HEAT_MAP = 400
_MOST_MAPPED_ROWS = 300_000


@dataclass(frozen=True, eq=False, kw_only=True)
class _Shown:
    """The subset that the figure shows."""

    tissue: Tissue
    region: Region
    features: Block
    columns: dict[str, Column]
    order: Ints  # The tested features, best first.
    hits: Ints

    def levels(self, chosen: Ints, finer: int = 0) -> Levels:
        grids = self.columns["grid"][chosen] + finer
        return Levels.read(
            self.tissue.features, self.region, self.features.positions[chosen], grids
        )

    def names(self, chosen: Ints) -> list[str]:
        return names_at(self.features, chosen)

    def titles(self, chosen: Ints) -> list[str]:
        verdicts = ["" if k in self.hits else " (no hit)" for k in chosen]
        facts = zip(self.names(chosen), self.columns["q_value"][chosen], verdicts, strict=True)
        return [f"{label(name, 22)}\n{chance('q', q)}{verdict}" for name, q, verdict in facts]

    def modules(self, rows: Ints) -> Iterator[tuple[str, Floats]]:
        """Give each module's title, and the mean shape of its leading hits on these rows."""
        numbers = self.columns["module"][self.hits]
        for number in range(1, min(numbers.max(initial=0), _MOST_MODULES) + 1):
            members = self.hits[numbers == number]
            mean = self.levels(members[:_MOST_IN_MODULE]).shapes(rows).mean(axis=0)
            leading = label(", ".join(self.names(members[:2])), 26)
            yield f"Module {number}: {counted(members.size, 'hit')}\n{leading}", mean


def describe(
    tissue: Tissue,
    regions: Sequence[Region],
    results: FeatureResults,
    ranking: Ranking,
    settings: Settings,
) -> Description:
    """Describe the subset that has most hits, and count the hits of the others."""
    fdr = settings["fdr"] or 0.05
    counts = ranking.selected.sum(axis=1)
    is_tested = results.columns["p_value"] <= 1
    most = int(np.argmax(counts + 0.5 * is_tested.any(axis=1)))
    shown = _Shown(
        tissue=tissue,
        region=regions[most],
        features=results.features,
        columns={name: values[most] for name, values in results.columns.items()},
        order=ranking.order[most, : is_tested[most].sum()],
        hits=ranking.selected_in_order(most),
    )
    sections = list(_curves(shown) if len(tissue.coordinates.names) == 1 else _maps(shown))
    where = ""
    if regions[most].name is not None:
        where = f" in {regions[most].name}"
        hits = Counter({str(x.name): count for x, count in zip(regions, counts, strict=True)})
        panel = partial(feature_plots.hits_by_group, hits=hits, noun="subset", fdr=fdr)
        caption = f"The hits in each subset. The other panels show {regions[most].name}."
        sections.insert(0, Section(caption, 0.8 + 0.14 * min(len(regions), 40), [panel]))
    finding = (
        f"Of {counted(shown.order.size, 'feature')}, "
        f"{prose.how_many(counts[most], 'varies', 'vary')} "
        f"with {prose.response(settings)}{where} at a false discovery rate of {fdr:g}"
        f"{prose.led_by(shown.names(shown.hits[:3]), counts[most])}."
    )
    return Description(finding, list(_methods(settings, tissue.coordinates.are_computed)), sections)


def _maps(shown: _Shown) -> Iterator[Section]:
    tissue = shown.tissue
    rows, remark = _mapped_rows(shown)
    places = shown.region.smoother.positions[rows, :2]
    canvas = plots.Canvas(places, tissue.coordinates.runs_down)
    panels: list[Panel] = []
    if tissue.are_counts:
        depths = np.log2(shown.region.test.depths[rows])
        panels.append(
            partial(
                canvas.draw, title="Depth\nlog₂, over its mean", values=depths, colours="cividis"
            )
        )
    leading = shown.order[: 8 - len(panels)]
    levels = shown.levels(leading, finer=1).at(rows)
    for title, values in zip(shown.titles(leading), levels, strict=True):
        panels.append(partial(canvas.draw, title=title, values=values, colours="viridis"))
    unit = "as counts at the mean depth, beside the depth" if tissue.are_counts else "as they came"
    yield canvas.section(f"The leading features' smoothed levels, {unit}.{remark}", panels)
    panels = [
        partial(canvas.draw, title=title, values=mean, colours="RdBu_r", is_centred=True)
        for title, mean in shown.modules(rows)
    ]
    if panels:
        yield canvas.section("Each module's mean level, in standard deviations.", panels)


def _mapped_rows(shown: _Shown) -> tuple[Ints, str]:
    """Return the subset's rows that a map can show, and sentences on what it leaves out."""
    tissue = shown.tissue
    is_shown = in_bulk(shown.region.smoother.positions)
    remark = (
        "" if is_shown.all() else f" {counted((~is_shown).sum(), 'far-off row')} are not shown."
    )
    for name, variable in tissue.study.variables.items():
        if variable.levels and SECTION.fullmatch(name) and not tissue.coordinates.are_computed:
            codes = variable.codes[shown.region.rows]
            largest = np.bincount(codes[is_shown]).argmax()
            is_shown &= codes == largest
            remark += f" They show the {name} {variable.levels[largest]}."
    if len(tissue.coordinates.names) > 2:
        remark += f" They look along {tissue.coordinates.names[2]}."
    rows = np.flatnonzero(is_shown)
    return (
        rows if rows.size <= _MOST_MAPPED_ROWS else rows[some(rows.size, _MOST_MAPPED_ROWS)]
    ), remark


def _curves(shown: _Shown) -> Iterator[Section]:
    region = shown.region
    name = shown.tissue.coordinates.names[0]
    rows = spread_rows(region, MOST_POINTS)
    rows = rows[in_bulk(region.smoother.positions)[rows]]
    places = region.smoother.positions[rows, 0]
    strata = region.test.pyramid.strata[rows]
    leading = shown.order[:6]
    block = shown.tissue.features.at(shown.features.positions[leading])
    observed = block.on_samples(region.rows[rows]).dense() / region.test.depths[rows]
    unit = "Count at the mean depth" if shown.tissue.are_counts else "Value"
    draw = partial(plots.curve, places=places, strata=strata, x_name=name)
    panels: list[Panel] = [
        partial(draw, title=title, levels=levels, observed=values, y_name=unit)
        for title, levels, values in zip(
            shown.titles(leading), shown.levels(leading).at(rows), observed, strict=True
        )
    ]
    caption = "The leading features. Each point is a row, and the curve is the smoothed level."
    count = -(-len(panels) // 3)
    yield Section(caption, 1.65 * count, panels, (1, 1, 1), count)
    if shown.hits.size > 1:
        top = shown.hits[:_MOST_IN_HEAT_MAP]
        top = top[np.argsort(shown.columns["peak0"][top], kind="stable")]
        shapes = shown.levels(top).shapes(rows)
        caption = f"The {top.size:,} leading hits' smoothed levels, in the order of their peaks."
        heat = partial(
            plots.heat_map, places=places, shapes=shapes, names=shown.names(top), x_name=name
        )
        yield Section(caption, min(3.4, 0.9 + 0.1 * top.size), [heat])
    panels = [
        partial(draw, title=title, levels=mean, observed=None, y_name="Standard deviations")
        for title, mean in shown.modules(rows)
    ]
    if count := -(-len(panels) // 4):
        yield Section("Each module's mean level.", 1.4 * count, panels, (1, 1, 1, 1), count)


def _methods(settings: Settings, are_computed: bool) -> Iterator[str]:
    yield from prose.preparation(settings)
    if settings["are_counts"]:
        depth = settings["depth_column"] or "total"
        left_out = len(settings.get("left_out_of_totals", ()))
        without = f", without {counted(left_out, 'dominant feature')}" if left_out else ""
        yield f"Each count was set against its row's {depth}{without}."
    within = f", within each {settings['strata']}," if settings["strata"] else ""
    widths = settings["widths"]
    yield (
        f"Each feature was tested for a trend over {prose.response(settings)}{within} by a kernel "
        f"statistic, on grids from {widths[0]:.3g} to {widths[-1]:.3g} wide."
    )
    yield (
        "P-values came from a Pearson III approximation to each grid's null distribution, and were "
        "joined by their Cauchy combination (Liu and Xie 2020)."
    )
    yield prose.FALSE_DISCOVERY_RATE
    if settings["modules"]:
        yield "The hits were grouped into modules by k-means of their standardised smoothed levels."
    yield "The rows were the evidence, so the result is about these samples, and not other donors."
    if are_computed:
        yield "Where positions were computed from the same features, the p-values only rank them."
