"""A differential expression analysis in words and pictures."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools
from eccf_cli.data.names import names_at
from eccf_cli.data.study import Study
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.figures import PLOTTED_FEATURES
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.diff import figures
from eccf_cli.methods.diff.means import ContrastTest
from eccf_cli.methods.diff.table import found_by_distribution
from eccf_cli.methods.result import Description
from eccf_cli.methods.spread.support import changes_in_spread
from eccf_cli.plots import features as plots
from eccf_cli.plots.style import Section
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES

_MOST_IN_HEAT_MAP = 40


def describe(
    tests: Sequence[ContrastTest],
    results: FeatureResults,
    ranking: Ranking,
    study: Study,
    is_listed: Bools,
    settings: Settings,
) -> Description:
    """Describe the comparison that has most hits, and count the hits of the others."""
    fdr = settings["fdr"] or 0.05
    hit_counts = ranking.selected.sum(axis=1)
    most = int(hit_counts.argmax())
    test = tests[most]
    features = results.features
    columns = {name: values[most] for name, values in results.columns.items()}
    columns["selected"] = ranking.selected[most]
    in_spread = found_by_distribution(results, ranking, fdr)[most]
    in_spread[in_spread] = changes_in_spread(
        study, test.hypothesis, features.positions[in_spread], fdr
    )
    columns["in_spread"] = in_spread
    unit = "log₂ CPM" if settings["are_counts"] else "log₂ value"
    order = ranking.order[most]
    best = order[columns["p_value"][order] <= 1]

    if test.is_joint:
        top = best[:_MOST_IN_HEAT_MAP]
        numbers = np.flatnonzero(is_listed)[top]
        sections = [figures.by_level(test, numbers, features.take(top), columns["p_value"][best])]
    else:
        sections = [figures.changes(test, columns, features, fdr, unit)]
    sections += figures.quality(test, study, unit)
    for rows, words in (
        (best[~in_spread[best]][:PLOTTED_FEATURES], "The leading features"),
        (best[in_spread[best]][:3], "Features that differ in spread"),
    ):
        q_values = columns["q_value"][rows]
        sections += figures.leading(test, study, features.positions[rows], q_values, fdr, words)
    others = ""
    if len(tests) > 1:
        hits = Counter(dict(zip((x.label for x in tests), hit_counts.tolist(), strict=True)))
        caption = f"The hits in each comparison. The other panels show {test.label}."
        panel = partial(plots.hits_by_group, hits=hits, noun="comparison", fdr=fdr)
        sections.insert(0, Section(caption, 0.8 + 0.14 * min(len(tests), 40), [panel]))
        others = f" That is the most of {len(tests):,} comparisons."

    first = best[columns["selected"][best]][:3]
    led_by = prose.led_by(names_at(features, first), hit_counts[most])
    count = prose.how_many(hit_counts[most], "changes", "change")
    subject = test.means.model.formula.split(" + ")[0] if test.is_joint else test.label
    finding = (
        f"Of {counted(best.size, 'feature')}, {count} with {subject} "
        f"at a false discovery rate of {fdr:g}{led_by}.{others}"
    )
    return Description(finding, list(_methods(settings)), sections)


def methods_for_means(settings: Settings) -> Iterator[str]:
    """Give the sentences on the linear model and its test."""
    yield from prose.preparation(settings)
    yield from prose.normalisation(settings)
    if settings.get("replicates"):
        done = "summed" if settings["are_counts"] else "averaged"
        yield f"Values were {done} for each {settings['replicates']} at each value of the response."
    within = f" within each {', '.join(settings['each'])}" if settings["each"] else ""
    if settings["are_counts"]:
        yield (
            "Features with few reads were removed, and library sizes were scaled by TMM (Robinson "
            f"and Oshlack 2010). The model {settings['model']} was fitted{within} to log₂ counts "
            "per million, with voom's precision weights (Law et al. 2014)."
        )
    else:
        yield f"The model {settings['model']} was fitted{within} to the log₂ values."
    if curved := settings.get("curved_covariates"):
        yield f"In it, {' and '.join(curved)} entered with a cubic in the ranks."
    if settings.get("weights_cells"):
        yield "The weights also allowed for each sample's number of cells."
    trend = "" if settings["are_counts"] else ", with a prior variance that follows the mean"
    contrasts = "; ".join(settings["contrasts"])
    if joined := settings.get("overall"):
        yield f"The contrasts ({'; '.join(joined)}) had one moderated F test (Smyth 2004){trend}."
    else:
        yield f"The contrasts ({contrasts}) had moderated t-tests (Smyth 2004){trend}."
    if fold := settings.get("min_fold"):
        yield f"They were tested against a {fold:g}-fold change (McCarthy and Smyth 2009)."
    if settings.get("tests_slopes"):
        yield "What was moderated was a cluster-robust variance, from the replicates' own slopes."


def _methods(settings: Settings) -> Iterator[str]:
    yield from methods_for_means(settings)
    if settings["tests_distributions"]:
        matched = ", after thinning the reads to equal depth" if settings["are_counts"] else ""
        yield (
            f"Whole distributions were compared by {MEASURES['ech'].title} with the Gaussian "
            f"kernel{matched}. The two p-values were joined by their Cauchy combination (Liu and "
            "Xie 2020), with weights of 3 and 1."
        )
    yield prose.FALSE_DISCOVERY_RATE
