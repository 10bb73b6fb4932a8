"""`predict`: the scores of new samples under a saved model."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.variables import Variable
from eccf_cli.errors import UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.models.fitted import FittedModel, Scored
from eccf_cli.methods.models.outcome import in_words
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.plots.responses import draw_feature
from eccf_cli.plots.style import BLUE, Axes, Section, label
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.survival import SurvivalTimes


def predict(
    model: FittedModel,
    dataset: Dataset,
    response: Sequence[str],
    resources: Resources,
    journal: Journal,
) -> Result:
    """Score the samples, and judge the scores if the outcome is known."""
    columns = model.outcome.columns
    if response and len(response) != len(columns):
        raise UsageError(
            f"The model's outcome is {examples(columns)}, so -y must name as many columns."
        )
    transform = model.features.transform.name
    after = "" if transform == "none" else f", after --transform {transform}"
    meaning = "" if model.projection else f" A score is {model.outcome.meaning}."
    journal.note(f"The model has {counted(model.features.names.size, 'feature')}{after}.{meaning}")
    scored = model.apply(dataset, resources, journal, response)
    if scored.outcomes.columns.empty:
        journal.note(
            f"To check the predictions, give a sheet with {', '.join(columns)}, or name it with -y."
        )
    journal.record(
        samples=len(scored.scores), transform=transform, features=model.features.names.size
    )

    table = scored.scores.join(scored.verdicts)
    outcomes = scored.outcomes.rename(
        columns=lambda name: f"file_{name}" if name in table else name
    )
    table = table.join(outcomes).reset_index()
    listing = Listing(np.arange(1, len(table) + 1), np.zeros(len(table), bool), [*outcomes])
    extras = {"validation": asdict(scored.validation)} if scored.validation else {}
    return Result("predict", table, partial(_describe, model, scored), listing, extras=extras)


def _describe(model: FittedModel, scored: Scored) -> Description:
    finding = f"{counted(len(scored.scores), 'sample')} got a score."
    if scored.validation:
        checked = scored.validation
        finding += f" Among the {checked.n:,} with a known outcome, {in_words(checked)}."
    methods = [
        f"They were scored by a model of {counted(model.features.names.size, 'feature')} that "
        f"`eccf {model.command}` had fitted before."
    ]
    first = scored.scores.columns[0]
    caption = f"Each sample's {first}" + (", against its outcome." if scored.validation else ".")
    return Description(
        finding, methods, [Section(caption, 2.8, [partial(_draw, model, scored)], (1.4, 0.6))]
    )


def _draw(model: FittedModel, scored: Scored, axes: Axes) -> None:
    """Draw the first column of scores, against the outcome if it was checked."""
    scores = scored.scores.iloc[:, 0]
    if scored.validation is None:
        axes.hist(scores.dropna(), 30, color=BLUE)
        axes.set(xlabel=label(str(scores.name)), ylabel="Samples")
        return
    outcome = model.outcome
    truth = outcome.truth([column for _, column in scored.outcomes.items()], Journal())
    known = ~np.isnan(truth).any(axis=1) & scores.notna().to_numpy()
    name = ", ".join(scored.outcomes)
    response = Variable(name, truth[known, 0], None if outcome.kind == "number" else outcome.levels)
    if outcome.kind == "survival":
        events = truth[known, 1] > 0
        response = SurvivalTimes(
            scored.outcomes.columns[0], truth[known, 0], events=events, event_name=""
        )
    axes.set(ylabel=label(str(scores.name)), title=in_words(scored.validation).removeprefix("the "))
    draw_feature(
        axes, Variable("score", scores.to_numpy()[known]), response_of([response.take(slice(None))])
    )
