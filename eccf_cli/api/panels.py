"""The Python functions for stepwise selection, and for saved models."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Literal, Unpack

import pandas as pd

from eccf_cli.api.call import call, raise_warnings, save, table_of
from eccf_cli.api.keywords import Columns, Features, Level, NameList, Reading, with_keywords
from eccf_cli.data.selection import as_names
from eccf_cli.inputs.files import File
from eccf_cli.inputs.objects import Assembly
from eccf_cli.inputs.reader import Location
from eccf_cli.journal import Journal
from eccf_cli.methods import predict as prediction
from eccf_cli.methods.select import run as stepwise
from eccf_cli.outputs.models import read_model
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
    save_model: Location | None = None,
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
        save_model: Write the model to this JSON file, for `predict`.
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
    arguments = {
        key: value for key, value in locals().items() if key not in ("project", "save_model")
    }
    (result, fit), journal = call(stepwise.select, stepwise.SelectOptions, Reading, arguments)
    save(fit, save_model)
    scores, checked = result.samples, None
    raised = len(journal.warnings)
    if project is not None:
        dataset = Assembly(
            project, journal, shared.get("layer"), shared.get("use_raw", False)
        ).dataset
        scored = fit.apply(dataset, Resources(), journal)
        scores, checked = scored.projected, scored.validation
        raise_warnings(journal.warnings[raised:])
    assert scores is not None
    table = table_of(result, journal)
    table.attrs |= {"cv": result.extras.get("cv"), "scores": scores.to_dict("list")}
    table.attrs["validation"] = checked and asdict(checked)
    return table


def predict(
    model: Location,
    features: Features,
    response: Columns = None,
    *,
    covariates: Columns = None,
    layer: str | None = None,
    use_raw: bool = False,
) -> pd.DataFrame:
    """Score new samples with a model that `select` or `sdr` saved.

    If the outcomes are known, `attrs["validation"]` has the AUC, R² or the like, with its interval.

    Args:
        model: The file of `save_model`.
        features: The new samples, as the training ones were given. Features are matched by name.
        response: The outcomes, as values or as names. For survival, the time and then the event.
        covariates: The model's covariates, under their names, if `features` does not hold them.
        layer: Which of an AnnData's layers to use.
        use_raw: Use an AnnData's `raw`.
    """
    file = File.at(model)
    with file.open() as stream:
        fitted = read_model(stream.read(), file.name)
    journal = Journal()
    assembly = Assembly(features, journal, layer, use_raw)
    assembly.add(covariates, "covariates")
    names = assembly.add(response, "response")
    result = prediction.predict(fitted, assembly.dataset, names, Resources(), journal)
    raise_warnings(journal.warnings)
    table = table_of(result, journal)
    table.attrs["validation"] = result.extras.get("validation")
    return table
