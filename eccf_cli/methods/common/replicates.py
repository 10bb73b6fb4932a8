"""From `--replicates` to a design: saying how the response lies across them, or why that fails."""

import shlex

import numpy as np

from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, from_numbers, is_number, joint_codes
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.options import Options
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.replicate_model import replicate_models

_FEW_REPLICATES = 5
_FEW_ROWS = 5
_USUAL_ROWS = 20


def replicates_of(study: Study, options: Options) -> Variable | None:
    """Return each sample's replicate. With several columns, that is a combination of values."""
    columns = [study.variables[name] for name in dict.fromkeys(options.replicates)]
    levels = [v if v.is_categorical else from_numbers(v.name, v.values) for v in columns]
    return crossed(levels) if levels else None


def replicates_by_level(hypothesis: Hypothesis) -> dict[str, int]:
    """Count each level's replicates. The result is empty for a response without levels."""
    if not hypothesis.is_categorical:
        return {}
    assert hypothesis.design.replicates is not None
    return _counts(hypothesis.levels, hypothesis.design.replicates)


def _counts(levels: Variable, replicates: Variable) -> dict[str, int]:
    firsts = np.unique(joint_codes([levels, replicates]), return_index=True)[1]
    return dict(zip(levels.levels or (), np.bincount(levels.codes[firsts]).tolist(), strict=True))


def why_untestable(hypothesis: Hypothesis) -> str | None:
    replicates = hypothesis.design.replicates
    assert replicates is not None
    if lone := [level for level, count in replicates_by_level(hypothesis).items() if count < 2]:
        return (
            f"{examples(lone)} of {hypothesis.levels.name} has only one {replicates.name}, so a "
            f"difference there cannot be told from that {replicates.name}'s own peculiarities"
        )
    if not replicate_models(hypothesis)[0].df:
        return f"the covariates leave no difference in the response among the {replicates.name}s"
    if replicate_models(hypothesis)[0].residual_df < 1:
        return f"there are too few {replicates.name}s to measure how much they vary"
    return None


def check_replicates(hypothesis: Hypothesis, journal: Journal, could_share: bool = False) -> None:
    replicates = hypothesis.design.replicates
    if replicates is None:
        return
    if reason := why_untestable(hypothesis):
        coded = [v.name for v in hypothesis.response if v.levels and all(map(is_number, v.levels))]
        remedy = "--where drops a level."
        if coded:
            remedy = f"if {coded[0]} is a number, pass --continuous {shlex.quote(coded[0])}."
        raise DataError(
            f"--replicates cannot work: {reason}. Each level needs at least two replicates; "
            f"{remedy}"
        )
    describe_replicates(hypothesis, journal, could_share)


def describe_replicates(hypothesis: Hypothesis, journal: Journal, could_share: bool) -> None:
    """Say how the response lies across replicates. With `could_share`, offer --share-variance."""
    assert hypothesis.design.replicates is not None
    name = hypothesis.design.replicates.name
    pseudobulk = replicate_models(hypothesis)[0].pseudobulk
    outcome = ", ".join(variable.name for variable in hypothesis.response)
    total = pseudobulk.replicates.max() + 1
    by_level = replicates_by_level(hypothesis)
    if hypothesis.response[0].is_ordered:
        by_level = _counts(hypothesis.levels, hypothesis.design.replicates)
    lone = total - pseudobulk.n_paired
    if not pseudobulk.n_paired:
        layout = "between"
        how = "between them"
        if joint_codes([hypothesis.design.replicates, *hypothesis.response]).max() >= total:
            how += (
                ". Too few have several values for a test within them, so each counts at its mean"
            )
    elif not pseudobulk.is_within:
        layout = "between"
        how = (
            f"between them. Only {pseudobulk.n_paired} have several values, which count separately"
        )
    elif lone:
        layout = "both"
        how = (
            f"within {pseudobulk.n_paired} of them and between the other {lone}. The test is within"
        )
    else:
        layout = "within"
        how = "within them"
    how += ", by each one's slope" * replicate_models(hypothesis)[0].is_of_slopes
    shown = [f"{level} ({count})" for level, count in by_level.items()]
    counts = f": {', '.join(shown[:10] + ['…'] * (len(shown) > 10))}" if shown else ""
    journal.note(f"{counted(total, 'replicate')} of {name}{counts}; {outcome} varies {how}.")
    journal.record(replicate_layout=layout, replicates_by_level=by_level or None)
    if (
        min(by_level.values(), default=total) <= _FEW_REPLICATES
        and hypothesis.measure.kernel != "linear"
    ):
        better = ", best with --share-variance; or `eccf diff`" if could_share else ""
        journal.note(
            f"With {_FEW_REPLICATES} replicates or fewer in a level, a test of means will find "
            f"more. That is --kernel linear{better}."
        )
    few = (
        0
        if replicate_models(hypothesis)[0].is_of_slopes
        else int((pseudobulk.sizes < _FEW_ROWS).sum())
    )
    if few and np.median(pseudobulk.sizes) >= _USUAL_ROWS:
        journal.note(
            f"{few:,} of the {pseudobulk.sizes.size:,} pseudobulk samples (a {name} at one value "
            f"of {outcome}) "
            f"have under {_FEW_ROWS} rows. They get less weight."
        )
