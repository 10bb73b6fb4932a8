"""Which features the directions are fitted to: all that can be used, or the best of a screen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import first_pass
from eccf_cli.methods.common.first_pass import Marginal
from eccf_cli.methods.options import Options
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.testability import is_testable


def choose_features(
    study: Study,
    response: Sequence[Variable],
    folds: list[Ints],
    options: Options,
    journal: Journal,
) -> tuple[list[Ints], bool]:
    """Return the positions to fit on all samples and in each fold, and whether a screen chose."""
    whole = Hypothesis(tuple(response), Ech(resources=options.resources.serial), Design())
    hypotheses = [whole, *(whole.take(rows) for rows in folds)]
    if not all(is_testable(hypothesis) for hypothesis in hypotheses):
        raise DataError("Without one of the folds the response is constant. Leave out --cv.")
    n = whole.n
    known = study.features.source.n_features
    enough = options.top or n // 2
    # Scores are needed only to screen, which a first look can often rule out.
    needs_scores = known is not None and known > enough and not study.features.view.include
    tables = _tables(study, hypotheses if needs_scores else None, folds, options.impute, journal)
    usable = [table.index[table["status"] == "ok"].to_numpy() for table in tables]
    p = usable[0].size
    if constant := (tables[0]["status"] == "constant").sum():
        journal.note(f"Left out {counted(constant, 'constant feature')}.")
    size = min(p, options.top or (int(n / math.log(n)) if p > enough else p))
    if size > min(hypothesis.n for hypothesis in hypotheses) - 2:
        raise DataError(f"{size} features fit any response of so few samples. Lower --top.")
    journal.record(top=size if size < p else None)
    if size == p:
        return usable, False
    journal.note(f"Screened {p:,} features to the top {size} first, for {n:,} samples.")
    if not needs_scores:
        tables = _tables(study, hypotheses, folds, options.impute, journal)
    return [first_pass.best_first(table["score"])[:size] for table in tables], True


def _tables(
    study: Study,
    hypotheses: Sequence[Hypothesis] | None,
    folds: list[Ints],
    impute: str | None,
    journal: Journal,
) -> list[pd.DataFrame]:
    """Return the statuses on all samples and in each fold, and with `hypotheses` the scores."""
    job = partial(_on_each_subset, hypotheses or [None] * (len(folds) + 1), folds, impute)
    label = "Screening" if hypotheses else "Reading"
    pieces, text = zip(*study.features.map(job, label), strict=True)
    labels = [name for names in text for name in names]
    if labels:
        journal.warn(f"Left out {counted(len(labels), 'text feature')} ({examples(labels)}).")
        if not any(len(piece[0].rows) or piece[0].dropped for piece in pieces):
            raise DataError("Directions need features that are numbers, and all of these are text.")
    return [
        first_pass.gathered(of_fold, journal if k == 0 else Journal())
        for k, of_fold in enumerate(zip(*pieces, strict=True))
    ]


def _on_each_subset(
    hypotheses: Sequence[Hypothesis | None],
    subsets: Sequence[Ints],
    impute: str | None,
    block: Block,
) -> tuple[list[Marginal], list[str]]:
    """Return the block's rows on each subset of the samples, and the names of its text features."""
    is_text = block.is_text
    numbers = replace(block.take(~is_text), categorical=np.zeros((~is_text).sum(), bool))
    pieces = [Marginal.of(numbers, hypotheses[0], impute)]
    whole = first_pass.complete_features(numbers, impute)
    for hypothesis, rows in zip(hypotheses[1:], subsets, strict=True):
        pieces.append(Marginal.of(replace(whole, values=whole.values[:, rows]), hypothesis, None))
    return pieces, block.names[is_text].tolist()
