"""From the scores of every block and arm to the unranked table, which is what a shard holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, texts
from eccf_cli.methods.screen.arms import Arm
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.ranking import (
    CATEGORICAL,
    GAPS,
    LEVEL_ORDER,
    POSITION,
    renamed_annotation,
)
from eccf_cli.methods.screen.scoring import STATUSES, Scores
from eccf_cli.stats import moderation
from eccf_cli.stats.nulls.base import WAYS

# A block without its values, and its scores in each arm.
Piece = tuple[Block, list[Scores]]


def unranked(pieces: list[Piece], arms: Sequence[Arm], options: ScreenOptions) -> pd.DataFrame:
    """All the features for the first problem, then all for the next, and so on."""
    if not pieces:  # a shard can be empty
        pieces = [(Block.of([], 0, None), [Scores(len(arm.labels), 0) for arm in arms])]
    blocks, labels = [block for block, _ in pieces], [x for arm in arms for x in arm.labels]
    size = sum(map(len, blocks))

    def by_feature(columns: Any) -> Any:
        return np.tile(np.concatenate(list(columns)), len(labels))

    def by_problem(pick: Any) -> Any:
        by_arm = zip(*(scores for _, scores in pieces), strict=True)
        return np.concatenate([np.hstack([pick(s) for s in own]).ravel() for own in by_arm])

    def field(name: str) -> Any:
        return by_problem(lambda scores: getattr(scores, name))

    def extra(name: str) -> Any:
        return by_problem(lambda scores: scores.extra(name))

    status = field("status")
    columns = {
        "feature": by_feature(block.names for block in blocks),
        **{name: field(name) for name in ("score", "adjusted", "p_value", "direction")},
        "n": by_problem(lambda scores: np.broadcast_to(scores.n, scores.score.shape)),
        "status": STATUSES[status],
        POSITION: by_feature(block.positions for block in blocks),
        GAPS: field("gap_p_value"),
        CATEGORICAL: by_feature(block.categorical for block in blocks),
    }
    if labels[0]:
        columns[LEVEL_ORDER] = np.arange(len(labels)).repeat(size)
        columns |= {key: texts([own[key] for own in labels]).repeat(size) for key in labels[0]}
    annotation = {
        key: by_feature(block.annotation[key] for block in blocks) for key in blocks[0].annotation
    }
    if options.sets is not None:
        columns["size"] = annotation.pop("size").astype(np.int64)
    if options.kernel == "adaptive":
        names = texts([kernel.label for kernel in arms[0].scorer.problems[0].measure.kernels()])
        columns["best_kernel"] = np.where(status == 0, names[field("best")], None)
    if options.explain:
        columns["pattern"] = np.full(status.size, None, object)
    if options.share_variance:
        columns |= {f".{name}": extra(f".{name}") for name in moderation.PARTS}
    effects = arms[0].scorer.effects
    sizes = {name: extra(name) for name in (effects.columns if effects else ())}
    annotation = renamed_annotation(annotation, {*columns, *sizes})
    parts = (sizes, annotation) if options.direction else (annotation, sizes)
    return pd.DataFrame(columns | parts[0] | parts[1], copy=False)


def count_ways(pieces: list[Piece]) -> dict[str, int]:
    """How many p-values were obtained in each way."""
    counts = np.zeros(len(WAYS), np.int64)
    for scores in (own for _, each in pieces for own in each):
        counts += np.bincount(scores.how[~np.isnan(scores.p_value)], minlength=len(WAYS))
    return {way: count for way, count in zip(WAYS, counts.tolist(), strict=True) if count}


def score_block(arms: Sequence[Arm], block: Block) -> Piece:
    head = replace(block, values=None, levels={}, detected=None)
    if block.is_sparse and arms[0].samples is not None:
        block = replace(block, values=block.values.tocsc())  # from which samples are cheap to take
    return head, [arm.scorer(arm.cut(block)) for arm in arms]
