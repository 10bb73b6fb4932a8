"""From scores to a ranked table: the steps that need every feature, so that shards share them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Column
from eccf_cli.data.blocks import texts
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.ranked import Ranking, TableLayout, ranked_result
from eccf_cli.methods.common.tables import comparable, model_size
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.scoring.scores import OK, STATUSES
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.stats import moderation
from eccf_cli.stats.multiple import benjamini_hochberg

_ALLELE_FREQUENCIES = ("af", "af_in", "af_out")


def adjust(screened: Screened, journal: Journal) -> None:
    """Share the variances if that was asked for, and enter each comparison's q-values."""
    scores = screened.scores
    for k, p_values in enumerate(scores.p_value):
        terms = {name: values[k] for name, values in scores.variances.items()}
        if terms and not moderation.moderate_mean_tests(p_values, terms):
            journal.warn(
                f"--share-variance needs {moderation.FEWEST_FEATURES} features that vary and are "
                "neither rare nor skewed. There are fewer, so each keeps its own variance."
            )
        scores.q_value[k] = benjamini_hochberg(p_values)


def is_uneven(screened: Screened) -> bool:
    """Tell whether features differ in type or in n, so that their plain scores do not compare."""
    rows = zip(screened.scores.n, screened.scores.status == OK, strict=True)
    kinds = ((2 * n + screened.features.categorical)[usable] for n, usable in rows)
    return any((row != row[:1]).any() for row in kinds)


def rank(screened: Screened, journal: Journal) -> Ranking:
    """Order a screen's features, and select those that pass the FDR or else the top ranks."""
    scores = screened.scores
    outline = screened.outline
    by = outline.rank_by or ("adjusted" if is_uneven(screened) else "score")
    if by == "adjusted" and not outline.rank_by:
        journal.note("Ranked by the adjusted score, because features differ in type or in n.")
    eligible = scores.status == OK if outline.fdr is None else scores.q_value <= outline.fdr
    keys = [comparable(scores.p_value)] if by == "p" else []
    return select(screened, eligible, by, keys, journal)


def select(
    screened: Screened, eligible: Bools, by: str, keys: Sequence[Column], journal: Journal
) -> Ranking:
    """Order by `keys`, last to first, and then by score. Take the first that are eligible."""
    scores = screened.scores
    outline = screened.outline
    ok = scores.status == OK
    strength = scores.score if by == "score" else scores.adjusted
    order = np.empty(ok.shape, np.int64)
    selected = np.zeros(ok.shape, bool)
    for k, comparison in enumerate(outline.comparisons):
        order[k] = np.lexsort([-comparable(strength[k]), *(key[k] for key in keys), ~ok[k]])
        size = outline.top
        if outline.fdr is None:
            n = outline.n_samples if comparison.subset is None else scores.n[k].max()
            size = model_size(n, ok[k].sum(), outline.top, journal)
        selected[k, order[k, eligible[k, order[k]]][:size]] = True
    journal.record(rank_by=by, top=outline.top, fdr=outline.fdr, features=len(screened.features))
    return Ranking(order, selected)


def result_of(
    screened: Screened,
    ranking: Ranking,
    first: Sequence[str],
    last: Sequence[str] = (),
    describe: Callable[[], Description] | None = None,
) -> Result:
    """Return the table with the `first` columns, the optional ones, the user's, and the `last`."""
    scores = screened.scores
    outline = screened.outline
    columns = scores.arrays() | scores.effects
    annotation = dict(screened.features.annotation)
    optional = [*outline.labels]
    if outline.of_sets:
        sizes = annotation.pop("size").astype(np.int64)
        columns["size"] = np.broadcast_to(sizes, scores.n.shape)
        optional.append("size")
    if "pattern" in outline.descriptions:
        columns["pattern"] = np.where(ranking.selected, scores.pattern, texts([None]))
    optional += outline.descriptions
    optional += [name for name in outline.effects if name not in last]
    frequencies = [name for name in outline.effects if name in _ALLELE_FREQUENCIES]
    unused = [name for name in frequencies if np.isnan(columns[name]).all()]
    layout = TableLayout(
        first=[name for name in (*first, *optional) if name not in unused],
        last=[name for name in last if name not in unused],
        labels={name: [getattr(x, name) for x in outline.comparisons] for name in outline.labels},
        words={"status": STATUSES},
        reserved=unused,
        spare=_spare_columns(screened, ranking),
    )
    features = replace(screened.features, annotation=annotation)
    hits = ranking.selected
    if outline.direction is None:
        hits = hits | (scores.q_value <= outline.level)
    results = FeatureResults(features, columns, outline.comparisons)
    return ranked_result(outline.kind, results, ranking, layout, describe, hits)


def _spare_columns(screened: Screened, ranking: Ranking) -> list[str]:
    outline = screened.outline
    spare = ["adjusted", "n", "best_kernel", "mean_out", "mean_in", "sd_ratio", "reference"]
    if (screened.scores.status[0, ranking.order[0, :20]] == OK).all():
        spare.append("status")
    if len(outline.comparisons) == 1 and outline.direction is None:
        spare.append("level")
    return [*spare, "p_value", "score", "pct_out", "pct_in"]
