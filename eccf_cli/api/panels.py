"""The Python function for stepwise selection."""

from collections.abc import Sequence
from typing import Literal, Unpack

import pandas as pd

from eccf_cli.api.call import call, raise_warnings, table_of
from eccf_cli.api.keywords import Columns, Features, Level, NameList, Reading, with_keywords
from eccf_cli.data.selection import as_names
from eccf_cli.inputs.objects import Assembly
from eccf_cli.methods.select import run as stepwise
from eccf_cli.runtime.resources import Resources


@with_keywords(Reading)
def select(
    features: Features,
    response: Columns,
    *,
    error_rate: float = 0.05,
    given: NameList = None,
    cv: int | None = None,
    held_out: bool = False,
    project: Features = None,
    covariates: Columns = None,
    linear_covariates: bool = False,
    replicates: Columns = None,
    event: Columns = None,
    time_if_censored: Columns = None,
    order: Sequence[Level] | bool | None = None,
    match_depth: bool = False,
    impute: Literal["median"] | None = None,
    **shared: Unpack[Reading],
) -> pd.DataFrame:
    """Choose the few features that together account for the response, and stop there.

    The table's `attrs` have the held-out score under `cv`. `pd.DataFrame(table.attrs["scores"])`
    is the table that `--scores` writes.

    Args:
        features: As for `screen`.
        response: As for `screen`: levels, a number, or a time with `event`.
        error_rate: How often noise may give any feature.
        given: The names of features that are always in the panel.
        cv: Repeat the whole selection in this many folds, and score the held-out samples.
        held_out: With `cv`, give each sample the score of the fit that did not see it.
        project: Score these samples instead. They need the same features and covariates, by name.
        covariates: Find what features add to these: names or values, as for `response`.
        linear_covariates: Fit a number among them by a line, not by a curve.
        replicates: Average the rows of each of these, which has one response: donors, subjects.
        event: Who had the event, if the response is a survival time: values, or `"COL[=VALUE]"`.
        time_if_censored: The time of those without the event, where the response is missing.
        order: The response's levels in their order, which are then taken as a number.
        match_depth: Drop reads at random from the deeper levels, so that depth says nothing.
        impute: Fill in missing values, and keep their features.
    """
    given = as_names(given)
    arguments = {key: value for key, value in locals().items() if key != "project"}
    (result, fit), journal = call(stepwise.select, stepwise.SelectOptions, Reading, arguments)
    scores = result.samples
    raised = len(journal.warnings)
    if project is not None:
        dataset = Assembly(
            project, journal, shared.get("layer"), shared.get("use_raw", False)
        ).dataset
        scores = fit.apply(dataset, Resources(), journal).reset_index()
        raise_warnings(journal.warnings[raised:])
    assert scores is not None
    table = table_of(result, journal)
    table.attrs |= {"cv": result.extras.get("cv"), "scores": scores.to_dict("list")}
    return table
