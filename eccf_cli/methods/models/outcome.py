"""What a model predicts, and how good its predictions are for samples whose outcome is known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats
from eccf_cli.data.names import is_baseline
from eccf_cli.data.variables import as_labels, crossed, infer, is_number
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.events import is_event
from eccf_cli.stats import validation
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.survival import Survival
from eccf_cli.stats.validation import Score

KINDS = ("number", "levels", "ordered", "survival")
METRICS = {"auc": "AUC", "r2": "R²", "accuracy": "accuracy", "concordance": "concordance"}
_FEWEST_KNOWN = 4


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The response of a fit."""

    kind: str  # One of the `KINDS`.
    columns: tuple[str, ...]  # For survival, the time and then the event.
    levels: tuple[str, ...] = ()  # For survival, the values that are events.

    @classmethod
    def of(cls, response: Response, events: Sequence[str] = ()) -> Outcome:
        """Describe a response. `events` are the values of its event column that were taken so."""
        columns = tuple(dict.fromkeys(response.column_names))
        variable = response.as_variable
        if isinstance(response, Survival):
            return cls(kind="survival", columns=columns, levels=tuple(events))
        if not response.is_grouped and not variable.is_ordered:
            return cls(kind="number", columns=columns)
        kind = "levels" if response.is_grouped else "ordered"
        return cls(kind=kind, columns=columns, levels=variable.levels or ())

    @property
    def scored_level(self) -> int:
        """With two levels, the score is the predicted probability of the level with this index.

        That is the second level, unless it alone is named like a control.
        """
        return int(is_baseline(self.levels[0]) or not is_baseline(self.levels[1]))

    @property
    def meaning(self) -> str:
        """What a score is, as the end of a sentence."""
        if self.kind == "levels":
            is_pair = len(self.levels) == 2
            return f"the chance of {self.levels[self.scored_level] if is_pair else 'each level'}"
        return {
            "number": f"the predicted {self.columns[0]}",
            "ordered": f"the predicted place among the levels of {self.columns[0]}, from 0",
            "survival": "the log relative hazard",
        }[self.kind]

    def scores(self, predicted: Floats) -> pd.DataFrame:
        """Return the table's columns of scores, from what a `Predictor` gives."""
        if self.kind == "levels" and len(self.levels) > 2:
            return pd.DataFrame(predicted, columns=[f"score_{level}" for level in self.levels])
        return pd.DataFrame(
            {"score": predicted[:, self.scored_level if self.kind == "levels" else 0]}
        )

    def verdicts(self, predicted: Floats) -> dict[str, Column]:
        """Return the predicted level and its probability, or the predicted number."""
        if self.kind == "survival":
            return {}
        if self.kind == "number":
            return {"predicted": predicted[:, 0]}
        known = np.nan_to_num(predicted)
        places = known.argmax(axis=1) if self.kind == "levels" else known[:, 0].round()
        places = np.where(np.isnan(predicted[:, 0]), -1, places.clip(0, len(self.levels) - 1))
        names = {"predicted": np.array([*self.levels, None], object)[places.astype(int)]}
        return names | ({"probability": predicted.max(axis=1)} if self.kind == "levels" else {})

    def validate(
        self, predicted: Floats, columns: Mapping[str, pd.Series], journal: Journal
    ) -> Score | None:
        """Judge the predictions of the samples whose outcome is in these columns, in its order."""
        try:
            truth = self.truth(list(columns.values()), journal)
        except DataError as error:
            journal.warn(f"The predictions were not checked. {error}")
            return None
        known = ~np.isnan(truth).any(axis=1) & ~np.isnan(predicted[:, 0])
        if known.sum() < _FEWEST_KNOWN:
            return None
        score = self._score(predicted[known], truth[known])
        if score is None:
            journal.note("The predictions were not checked, since the outcome does not vary.")
        else:
            journal.note(f"In {counted(score.n, 'new sample')}, {in_words(score)}.")
        return score

    def truth(self, columns: Sequence[pd.Series], journal: Journal) -> Floats:
        """Return samples × the number, the level's place, or the time and the event."""
        if self.kind in ("levels", "ordered"):
            variables = [infer(column, categorical=True) for column in columns]
            is_known = ~np.isnan([x.values for x in variables]).any(axis=0)
            labels = np.full(is_known.size, None, object)
            if is_known.any():
                labels[is_known] = crossed(
                    [x.take(np.flatnonzero(is_known)) for x in variables]
                ).labels()
            places = pd.Index(self.levels).get_indexer(labels)
            if (is_unseen := is_known & (places < 0)).any():
                journal.warn(
                    f"The model knows {examples(self.levels, 6)}, so {is_unseen.sum():,} samples "
                    f"of {examples(sorted(set(labels[is_unseen])))} are left out of its check."
                )
            return np.where(places < 0, np.nan, places)[:, None]
        texts = as_labels(columns[0])
        if words := [text for text in texts if text is not None and not is_number(text)]:
            raise DataError(f"{columns[0].name} must hold numbers, and it has {examples(words)}.")
        numbers = np.array([np.nan if text is None else float(text) for text in texts])
        if self.kind == "number":
            return numbers[:, None]
        events = [np.nan if x is None else is_event(x, self.levels) for x in as_labels(columns[1])]
        return np.column_stack([numbers, events])

    def _score(self, predicted: Floats, truth: Floats) -> Score | None:
        predicted = np.round(predicted, 12)  # Equal scores must stay tied.
        if self.kind == "survival":
            return validation.concordance(predicted[:, 0], truth[:, 0], truth[:, 1] > 0)
        if self.kind == "levels" and len(self.levels) > 2:
            return validation.accuracy(predicted.argmax(axis=1) == truth[:, 0])
        if not np.ptp(truth):
            return None
        if self.kind == "levels":
            return validation.auc(predicted[:, 1], truth[:, 0] == 1)
        return validation.r_squared(predicted[:, 0], truth[:, 0])


def in_words(score: Score) -> str:
    """Return a metric with its interval, as part of a sentence."""
    interval = f"95% interval {score.ci_low:z.2f} to {score.ci_high:z.2f}"
    return f"the {METRICS[score.metric]} is {score.score:z.2f} ({interval})"
