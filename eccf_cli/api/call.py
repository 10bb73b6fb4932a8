"""One call of a method from Python: its arguments in, and its table out."""

import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import as_names
from eccf_cli.errors import EccfWarning, UsageError
from eccf_cli.inputs.objects import Assembly
from eccf_cli.inputs.reader import Location, annotate
from eccf_cli.journal import Journal
from eccf_cli.methods.models.fitted import FittedModel
from eccf_cli.methods.options import COLUMN_LISTS, NAME_LISTS
from eccf_cli.methods.result import Result
from eccf_cli.outputs.atomic import Staging
from eccf_cli.outputs.models import write_model
from eccf_cli.runtime.resources import one_blas_thread

Y = TypeVar("Y")

# What `plot` and `report` need, by the table's identity, for as long as it lives. Its `attrs`
# cannot hold this, since pandas copies them at every step, and writes them into Parquet files.
_runs: dict[int, tuple[Result, Journal]] = {}


def run_of(table: object) -> tuple[Result, Journal]:
    if id(table) not in _runs:
        raise UsageError("Pass what a method of eccf returned, and not a copy or a part of it.")
    return _runs[id(table)]


def raise_warnings(messages: Sequence[str], depth: int = 1) -> None:
    """At the user's line, which is `depth` calls above the caller."""
    for message in messages:
        warnings.warn(message, EccfWarning, stacklevel=depth + 2)


def call(
    method: Callable[..., Y], kind: type, allowed: Any, arguments: Mapping[str, Any]
) -> tuple[Y, Journal]:
    """`arguments` are a public function's `locals()`. `allowed` is the type of its `shared`."""
    keywords = dict(arguments)
    journal = Journal()
    data = keywords.pop("features")
    shared = keywords.pop("shared")
    if unknown := shared.keys() - allowed.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if isinstance(data, Dataset):
        journal.notes = list(data.notes)
        journal.warnings = list(data.warnings)
    keywords |= shared
    raised = len(journal.warnings)  # by `read`
    assembly = Assembly(data, journal, keywords.pop("layer", None), keywords.pop("use_raw", False))
    _annotate(assembly.dataset, keywords.pop("annotation", None), journal)
    options = kind(**_as_options(keywords, assembly))
    with one_blas_thread():
        found = method(assembly.dataset, options, journal)
    raise_warnings(journal.warnings[raised:], depth=2)
    return found, journal


def save(model: FittedModel, path: Location | None) -> None:
    """Write a model's file, if a path is given."""
    if path is not None:
        with Staging() as files:
            files.write(Path(path), partial(write_model, model))
            files.commit()


def table_of(result: Result, journal: Journal) -> pd.DataFrame:
    """The user gets a copy, so that neither keeps the other alive."""
    table = result.table.copy(deep=False)
    table.attrs = {key: getattr(journal, key) for key in ("notes", "warnings", "settings")}
    _runs[id(table)] = result, journal
    weakref.finalize(table, _runs.pop, id(table), None)
    return table


def _annotate(
    dataset: Dataset, annotation: pd.DataFrame | Location | None, journal: Journal
) -> None:
    if isinstance(annotation, pd.DataFrame):
        has_ids = not isinstance(annotation.index, pd.RangeIndex)
        dataset.annotate(annotation.reset_index(drop=not has_ids), "The annotation")
    elif annotation is not None:
        annotate(dataset, annotation, journal)


def _as_options(keywords: dict[str, Any], assembly: Assembly) -> dict[str, Any]:
    """With values put into the dataset under names, and lists as the command line gives them."""
    keywords["features"] = keywords.pop("select", None)
    for key in (key for key in COLUMN_LISTS if key in keywords):
        keywords[key] = assembly.add(keywords[key], key)
    for key in NAME_LISTS:
        keywords[key] = as_names(keywords.get(key))
    where = keywords.get("where") or ()
    keywords["where"] = (where,) if isinstance(where, str) else tuple(where)
    for key in ("event", "time_if_censored", "interaction", "depth"):
        if not isinstance(keywords.get(key), str | None):
            keywords[key] = assembly.add(keywords[key], key)[0]
    for key in (key for key in ("reference", "logged") if keywords.get(key) is not None):
        keywords[key] = "no" if key == "logged" and keywords[key] is False else str(keywords[key])
    order = keywords.get("order")
    if order is True:
        kind = assembly.dataset.table.dtypes.get(keywords["response"][0])
        if not (isinstance(kind, pd.CategoricalDtype) and kind.ordered):
            raise UsageError("order=True needs an ordered Categorical. Otherwise, list the levels.")
        order = kind.categories
    keywords["order"] = () if order is False else as_names(order)
    return keywords
