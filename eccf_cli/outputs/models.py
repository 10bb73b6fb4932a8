"""The file of `--save-model`. It is plain JSON, and reading it runs no code.

Every format must open in all later releases. `docs/formats.md` describes this one.
"""

import json
from dataclasses import replace
from typing import IO, Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import texts
from eccf_cli.data.tmm import Baseline
from eccf_cli.data.transforms import Transform
from eccf_cli.data.variables import Variable
from eccf_cli.errors import DataError
from eccf_cli.methods.models.features import FittedFeatures
from eccf_cli.methods.models.fitted import FittedModel, Projection
from eccf_cli.methods.models.outcome import KINDS, Outcome
from eccf_cli.methods.models.predictor import Predictor
from eccf_cli.version import __version__

FORMAT = 1
_KEY = "eccf_model_format"
_MOST_SAMPLES = 10**8

Json = dict[str, Any]


def write_model(model: FittedModel, stream: IO[bytes]) -> None:
    """Write a model, with a line for each of its parts."""
    projection = model.projection
    inputs = projection.columns if projection else model.features.names.tolist()
    parts = {
        _KEY: FORMAT,
        "eccf": __version__,
        "command": model.command,
        "outcome": vars(model.outcome),
        **_features_as_json(model.features),
        "directions": projection and {key: x.tolist() for key, x in vars(projection).items()},
        "predictor": model.predictor and _predictor_as_json(model.predictor, inputs),
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(x, allow_nan=False)}" for key, x in parts.items())
    stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_model(content: bytes, name: str) -> FittedModel:
    """Return the model in a file of this name."""
    try:
        parts = json.loads(content)
        number = parts[_KEY]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise DataError(
            f"{name} is not a whole model of eccf. `select --save-model` and `sdr --save-model` "
            "write those, and the model comes before the matrix."
        ) from None
    if number != FORMAT:
        raise DataError(
            f"{name} has model format {number}, and eccf {__version__} reads format {FORMAT}. "
            "Upgrade eccf."
        )
    try:
        return _checked(_model_of(parts))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {cause}. Save the model again.") from None


def _tally(values: Floats) -> Json:
    """Return the distinct values and their counts, which say nothing of who had which."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return {"values": distinct.tolist(), "counts": counts.tolist()}


def _untallied(tally: Json) -> Floats:
    if not 0 < sum(tally["counts"]) <= _MOST_SAMPLES:
        raise ValueError("a count of values is out of range")
    return _numbers(tally["values"]).repeat(tally["counts"])


def _numbers(items: Any) -> Floats:
    numbers = np.array(items, float)
    if not np.isfinite(numbers).all():
        raise ValueError("a number is missing")
    return numbers


def _features_as_json(features: FittedFeatures) -> Json:
    transform = features.transform
    baselines = {
        kind: {"features": x.names.tolist(), "counts": x.counts.tolist(), "factor": x.factor}
        for kind, x in transform.baselines.items()
    }
    return {
        "features": features.names.tolist(),
        "ranges": features.extremes.T.tolist(),
        "medians": None if features.medians is None else features.medians.tolist(),
        "transform": {
            "name": transform.name,
            "pseudocount": transform.pseudocount,
            "features_in_totals": features.n_in_totals,
            "mean_logs_for_zeros": features.for_zeros,
            "ranks_among": None if features.ranked is None else [*map(_tally, features.ranked)],
            "tmm_references": baselines,
        },
    }


def _features_of(parts: Json) -> FittedFeatures:
    about = parts["transform"]
    baselines = {
        kind: Baseline(texts(x["features"]), _numbers(x["counts"]), float(x["factor"]))
        for kind, x in about["tmm_references"].items()
    }
    ranked = about["ranks_among"]
    return FittedFeatures(
        names=texts([*map(str, parts["features"])]),
        transform=Transform(about["name"], pseudocount=about["pseudocount"], baselines=baselines),
        extremes=_numbers(parts["ranges"]).reshape(len(parts["features"]), 2).T,
        medians=None if parts["medians"] is None else _numbers(parts["medians"]),
        n_in_totals=about["features_in_totals"],
        for_zeros=about["mean_logs_for_zeros"],
        ranked=None if ranked is None else [*map(_untallied, ranked)],
    )


def _predictor_as_json(predictor: Predictor, inputs: list[str]) -> Json:
    return {
        "terms": predictor.term_names(inputs),
        "coefficients": predictor.coefficients.tolist(),
        "means": predictor.means.tolist(),
        "deviations": predictor.deviations.tolist(),
        "curves_and_products": predictor.extras,
        "linear_covariates": predictor.as_lines,
        "covariates": [
            {"name": x.name, "levels": x.levels, **_tally(x.values)} for x in predictor.covariates
        ],
        "fitted_values": [*map(_tally, predictor.fitted_values)],
    }


def _predictor_of(parts: Json, outcome: Outcome) -> Predictor:
    return Predictor(
        means=_numbers(parts["means"]),
        deviations=_numbers(parts["deviations"]),
        fitted_values=[*map(_untallied, parts["fitted_values"])],
        extras=[*map(tuple, parts["curves_and_products"])],
        covariates=[
            Variable(x["name"], _untallied(x), x["levels"] and tuple(x["levels"]))
            for x in parts["covariates"]
        ],
        as_lines=bool(parts["linear_covariates"]),
        coefficients=_numbers(parts["coefficients"]),
        levels=outcome.levels if outcome.kind == "levels" else None,
    )


def _model_of(parts: Json) -> FittedModel:
    about = parts["outcome"]
    outcome = Outcome(
        kind=about["kind"], columns=tuple(about["columns"]), levels=tuple(about["levels"])
    )
    directions = parts["directions"]
    return FittedModel(
        features=_features_of(parts),
        outcome=outcome,
        projection=directions
        and Projection(_numbers(directions["mean"]), _numbers(directions["loadings"])),
        predictor=parts["predictor"] and _predictor_of(parts["predictor"], outcome),
    )


def _checked(model: FittedModel) -> FittedModel:
    """Raise a `ValueError` unless the model's parts fit each other."""
    features, projection, predictor = model.features, model.projection, model.predictor
    count = features.names.size
    optional = (features.medians, features.ranked)
    agrees = model.outcome.kind in KINDS and all(x is None or len(x) == count for x in optional)
    if projection is not None:
        agrees &= projection.mean.size == len(projection.loadings) == count
        count = projection.loadings.shape[1]
    if predictor is not None:
        agrees &= predictor.means.size == predictor.deviations.size == count
        agrees &= bool((predictor.deviations > 0).all())
        first = [replace(x, values=x.values[:1]) for x in predictor.covariates]
        outputs = len(predictor.levels or "1")
        agrees = agrees and predictor(np.zeros((count, 1)), first).shape == (1, outputs)
    if not (agrees and (projection or predictor)):
        raise ValueError("its parts do not fit each other")
    return model
