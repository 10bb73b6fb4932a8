"""One call of a method from Python: its arguments in, and its table out."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import as_names
from eccf_cli.errors import UsageError
from eccf_cli.inputs.objects import Assembly
from eccf_cli.inputs.reader import annotate
from eccf_cli.journal import Journal
from eccf_cli.methods.options import COLUMN_LISTS, NAME_LISTS
from eccf_cli.methods.result import Result
from eccf_cli.runtime.resources import one_blas_thread

if TYPE_CHECKING:
    from eccf_cli.outputs.pictures import Pictures

Y = TypeVar("Y")


@dataclass(frozen=True)
class Run:
    """What `plot` and `report` need besides the table."""

    command: str
    result: Result
    journal: Journal

    def pictures(self) -> Pictures:
        from eccf_cli.outputs.pictures import Pictures

        with one_blas_thread():
            return Pictures(self.result, self.journal.settings)


# By the table's identity, for as long as it lives. Its `attrs` cannot hold this, since pandas
# copies them at every step, and writes them into Parquet files.
_runs: dict[int, Run] = {}


def run_of(table: Any) -> Run:
    if id(table) not in _runs:
        raise UsageError("Pass what a method of eccf returned, and not a copy or a part of it.")
    return _runs[id(table)]


class Call:
    """`allowed` is the TypedDict that describes the `shared` keywords."""

    def __init__(self, data: Any, response: Any, shared: Mapping[str, Any], allowed: Any) -> None:
        if unknown := shared.keys() - allowed.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self._data, self._keywords = data, {"response": response, **shared}
        self.journal = Journal()
        if isinstance(data, Dataset):
            self.journal.notes, self.journal.warnings = list(data.notes), list(data.warnings)

    def run(self, method: Callable[[Dataset, Any, Journal], Y], kind: type, **own: Any) -> Y:
        keywords = self._keywords | own
        source = keywords.pop("layer", None), keywords.pop("use_raw", False)
        assembly = Assembly(self._data, self.journal, *source)
        _annotate(assembly.dataset, keywords.pop("annotation", None), self.journal)
        options = kind(**_as_options(keywords, assembly))
        with one_blas_thread():
            return method(assembly.dataset, options, self.journal)

    def table(
        self, command: str, method: Callable[..., Result], kind: type, **own: Any
    ) -> pd.DataFrame:
        return self.finish(command, self.run(method, kind, **own))

    def finish(self, command: str, result: Result) -> pd.DataFrame:
        table, journal = result.table, self.journal
        table.attrs = {key: getattr(journal, key) for key in ("notes", "warnings", "settings")}
        _runs[id(table)] = Run(command, replace(result, table=table.copy(deep=False)), journal)
        weakref.finalize(table, _runs.pop, id(table), None)
        return table


def _annotate(dataset: Dataset, annotation: Any, journal: Journal) -> None:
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
    if not isinstance(event := keywords.get("event"), str | None):
        keywords["event"] = assembly.add(event, "event")[0]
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
