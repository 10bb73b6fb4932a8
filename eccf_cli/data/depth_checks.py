"""Noticing that depth or composition goes with the response, and recording by how much."""

import numpy as np

from eccf_cli.arrays import Floats, Ints, Matrix, Texts
from eccf_cli.data.blocks import Source
from eccf_cli.data.depth import DepthDesign, Trend
from eccf_cli.data.profile import Profile
from eccf_cli.data.tmm import tmm_factors
from eccf_cli.data.values import Values
from eccf_cli.data.variables import joint_codes
from eccf_cli.journal import Journal

_LEVEL = 0.01  # of the test that a ratio is more than chance, over all subsets
# The least ratios that matter. Detections rise more slowly than reads do.
_DEPTH = 1.1
_DETECTED = 1.07
_COMPOSITION = 1.2
_FEWEST_FEATURES = 100
_MOST_FEATURES = 2000
_POOLS = 6
_MOST_POOLED_GROUPS = 64
_MOST_RECORDED_LEVELS = 40
_WITHOUT_TRANSFORM = "Leave out --transform, and the counts are normalised and matched for depth."


def where_counts_are(source: Source) -> str:
    if source.count_layers:
        return f"The raw counts are in --layer {source.count_layers[0]}."
    return "Start from the raw counts, with --layer if the file has them. Round estimated counts."


def has_depths(profile: Profile) -> bool:
    """Tell whether counts are many and large enough for a sample's total to be its depth."""
    return profile.features >= 20 and profile.largest > 2


def of_normalised(
    profile: Profile,
    values: Values,
    depths: Floats,
    layout: DepthDesign,
    source: Source,
    journal: Journal,
) -> None:
    """Check the depth, before a transform that divides by the totals."""
    if not values.are_counts:
        of_detections(profile.detected, profile.features, layout, source, journal)
    elif profile.features >= 20 and (trend := _recorded(depths, "total", _DEPTH, layout, journal)):
        remedy = _WITHOUT_TRANSFORM if layout.normalises else "Pass --match-depth."
        _tell(f"Sequencing depth differs {_how(trend, layout)}", remedy, layout, journal)


def of_raw_counts(profile: Profile, transform: str, layout: DepthDesign, journal: Journal) -> None:
    """Check the depth of counts whose transform, if any, leaves each sample's total in them."""
    if layout.is_allowed_for:
        return
    totals = profile.totals
    low, high = np.percentile(totals, [5, 95])
    if trend := _recorded(totals, "total", 1.2, layout, journal):
        remedy = "Use --match-depth, and --transform logcpm, lognorm for single cells, or clr."
        journal.warn(
            f"The values look like raw counts, and their totals differ {_how(trend, layout)}, "
            "which can make every feature a hit. "
            + (_WITHOUT_TRANSFORM if layout.normalises else remedy)
        )
    elif transform == "none" and profile.features >= 50 and high >= 500 and high > 1.5 * low:
        journal.note(
            f"The values look like raw counts of uneven depth ({totals.min():,.0f} to "
            f"{totals.max():,.0f} a sample). Consider --transform logcpm."
        )


def of_detections(
    detected: Floats, features: int, layout: DepthDesign, source: Source, journal: Journal
) -> None:
    """Check the depth of values that were normalised already, whose zeros still show it."""
    if features < _FEWEST_FEATURES or detected.mean() > 0.95 * features:
        return
    if trend := _recorded(detected, "detected", _DETECTED, layout, journal):
        fact = f"The number of features detected differs {_how(trend, layout)}, as if depth did"
        remedy = (
            "Counts are matched for depth." if layout.normalises else "--match-depth corrects that."
        )
        _tell(fact, f"{remedy} {where_counts_are(source)}", layout, journal)


def record_depth(depths: Floats, layout: DepthDesign, journal: Journal) -> None:
    """Record how depth goes with the response, for an analysis that allows for it."""
    _recorded(depths, "total", _DEPTH, layout, journal)


def of_matching(
    totals: Floats, depths: Floats, chances: Floats, layout: DepthDesign, journal: Journal
) -> None:
    record_depth(depths, layout, journal)
    kept = float(totals @ chances / totals.sum())
    levels = layout.levels
    shares = np.bincount(levels.codes, totals * chances) / np.bincount(levels.codes, totals)
    most, least = ((levels.levels or ())[k] for k in (shares.argmax(), shares.argmin()))
    journal.note(
        f"--match-depth keeps {kept:.0%} of the reads: from {shares.min():.0%} where {levels.name} "
        f"is {least}, to {shares.max():.0%} where it is {most}."
    )
    journal.record(reads_kept=kept)


def pools(layout: DepthDesign, transform: str) -> Ints | None:
    """Put each level's samples in a few pools of whole replicates, for the check of composition.

    One cell has too few reads for a TMM factor, and several pools show how much factors vary.
    """
    if (
        transform not in ("logcpm", "lognorm", "proportion")
        or layout.is_biology
        or not layout.response
    ):
        return None
    groups = joint_codes([*layout.subsets, layout.levels])
    if groups.max() >= _MOST_POOLED_GROUPS:
        return None
    units = joint_codes(layout.replicates) if layout.replicates else np.arange(groups.size)
    codes = groups * _POOLS
    for rows in (np.flatnonzero(groups == code) for code in range(groups.max() + 1)):
        codes[rows] += np.unique(units[rows], return_inverse=True)[1] % _POOLS
    return np.unique(codes, return_inverse=True)[1]


def of_composition(
    names: Texts, sums: Matrix, groups: Ints, layout: DepthDesign, journal: Journal
) -> None:
    """Warn if a few features distort the totals. `sums` is features × `pools`."""
    if len(names) < _FEWEST_FEATURES:
        return
    firsts = np.unique(groups, return_index=True)[1]
    subsets = tuple(variable.take(firsts) for variable in layout.subsets)
    pooled = DepthDesign((layout.levels.take(firsts),), subsets)
    factors = np.ones(firsts.size)
    totals = np.asarray(sums.sum(axis=0)).ravel()
    # The commonest features are measured best, and their counts do not depend on being seen.
    common = np.argsort(-np.asarray(sums.sum(axis=1)).ravel(), kind="stable")[
        : min(_MOST_FEATURES, len(names) // 2)
    ]
    counts = sums[common] if isinstance(sums, np.ndarray) else sums[common].toarray()
    for _, rows in pooled.each_subset(firsts.size):
        factors[rows] = (
            tmm_factors(names[common], counts[:, rows])[0]
            * counts[:, rows].sum(axis=0)
            / totals[rows]
        )
    trend, matters = _strongest(factors, _COMPOSITION, pooled)
    journal.record(composition_ratio=trend.ratio if trend else None)
    if trend and matters:
        journal.warn(
            f"Composition differs: the TMM factors differ {_how(trend, layout)}. A few features "
            "take a larger share of the reads, which lowers all the others. Pass --transform tmm "
            "and --match-depth."
        )


def _strongest(measure: Floats, least: float, layout: DepthDesign) -> tuple[Trend | None, bool]:
    """Return the subsets' strongest trend, and whether it can give false hits.

    With many independent values, even a small ratio can.
    """
    trends = list(layout.trends(measure))

    def matters(trend: Trend) -> bool:
        is_large = np.log(trend.ratio) >= min(np.log(least), 4 / np.sqrt(trend.n_independent))
        return bool(is_large and trend.p_value * len(trends) < _LEVEL)

    strongest = max(trends, key=lambda trend: (matters(trend), trend.ratio), default=None)
    return strongest, strongest is not None and matters(strongest)


def _recorded(
    measure: Floats, name: str, least: float, layout: DepthDesign, journal: Journal
) -> Trend | None:
    """Put the figures into the run record. Returns the trend, if it matters."""
    trend, matters = _strongest(measure, least, layout)
    if trend is None:
        return None
    levels = layout.take(trend.rows).levels
    values = measure[trend.rows]
    largest = np.sort(np.argsort(-np.bincount(levels.codes), kind="stable")[:_MOST_RECORDED_LEVELS])
    percentiles = {
        (levels.levels or ())[code]: np.percentile(
            values[levels.codes == code], [5, 25, 50, 75, 95]
        ).tolist()
        for code in largest.tolist()
    }
    journal.record(
        depth={
            "measure": name,
            "ratio": trend.ratio,
            "p_value": trend.p_value,
            "subset": trend.subset,
            "percentiles": percentiles,
        }
    )
    return trend if matters else None


def _how(trend: Trend, layout: DepthDesign) -> str:
    where = "" if trend.subset is None else f" in {trend.subset}"
    response = ", ".join(variable.name for variable in layout.response)
    return f"{trend.ratio:.{2 if trend.ratio < 1.5 else 1}f}-fold with {response}{where}"


def _tell(fact: str, remedy: str, layout: DepthDesign, journal: Journal) -> None:
    if layout.is_biology:
        remedy = remedy[0].lower() + remedy[1:]
        journal.note(f"{fact}. Between kinds of cell that is usual. If it is technical, {remedy}")
    else:
        journal.warn(f"{fact}. Shallower samples have more zeros, which gives false hits. {remedy}")
