"""Missing values for the methods that use features together."""

from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools
from eccf_cli.data.blocks import Block
from eccf_cli.data.study import Study
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal


def has_missing(block: Block) -> Bools:
    return np.isnan(np.asarray(block.values.sum(axis=1)).ravel())


def filled(block: Block, impute: str | None) -> Block:
    """Replace missing values by the feature's median, or by its commonest level."""
    incomplete = np.flatnonzero(has_missing(block)).tolist() if impute else []
    if not incomplete:
        return block
    values = block.dense().copy()
    for row in incomplete:
        missing = np.isnan(values[row])
        known = values[row, ~missing]
        if known.size and block.categorical[row]:
            distinct, counts = np.unique(known, return_counts=True)
            values[row, missing] = distinct[counts.argmax()]
        elif known.size:
            values[row, missing] = np.median(known)
    return replace(block, values=values)


def report_missing(before: int, dropped: list[str], journal: Journal) -> None:
    """Say that `before` features had missing values, and that the `dropped` still have them."""
    if before > len(dropped):
        journal.note(f"Filled missing values in {counted(before - len(dropped), 'feature')}.")
    if dropped:
        remedy = " To keep them, pass --impute median." if before == len(dropped) else ""
        journal.warn(
            f"Dropped {counted(len(dropped), 'feature')} with missing values "
            f"({examples(dropped)}).{remedy}"
        )


def complete(block: Block, impute: str | None, journal: Journal) -> Block:
    """Return the block without missing values, by filling them in or by dropping features."""
    before = int(has_missing(block).sum())
    if not before:
        return block
    block = filled(block, impute)
    incomplete = has_missing(block)
    if incomplete.all():
        raise DataError(
            f"Every feature has missing values ({examples(block.names)}). Pass --impute median, or "
            f"drop the samples that lack one with --where '{block.names[0]}!=NA'."
        )
    report_missing(before, block.names[incomplete].tolist(), journal)
    return block.take(~incomplete)


def load_complete(study: Study, impute: str | None, journal: Journal) -> Block:
    """Return all the selected features, dense and without missing values."""
    block = complete(study.features.collect(), impute, journal)
    if not len(block):
        raise DataError("No feature is detected in enough samples. Lower --min-detected.")
    study.features.resources.require(
        24.0 * len(block) * len(study.samples),
        f"Using {counted(len(block), 'feature')} together",
        "Choose fewer with -x, for example the best of a screen.",
    )
    journal.record(features=len(block))
    return replace(block, values=block.dense())


def varies(block: Block) -> Bools:
    """Tell which features vary, in a block without missing values."""
    low = block.values.min(axis=1)
    high = block.values.max(axis=1)
    return (low < high).toarray().ravel() if block.is_sparse else low < high
