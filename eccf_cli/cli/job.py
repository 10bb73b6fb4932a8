"""One run of a command: check the paths, open the inputs, and deliver the result."""

import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import click
import pandas as pd
import pyarrow as pa

from eccf_cli.data.selection import as_names
from eccf_cli.data.study import Roles, Selection, Study, prepare
from eccf_cli.engine.compiled import on_compile
from eccf_cli.inputs.files import File
from eccf_cli.inputs.lists import read_names
from eccf_cli.inputs.reader import Location, Opened, open_dataset
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.inputs.results import selected_in
from eccf_cli.methods.models.fitted import FittedModel
from eccf_cli.methods.options import COLUMN_LISTS, NAME_LISTS
from eccf_cli.methods.result import Result
from eccf_cli.outputs import atomic, record, tables
from eccf_cli.outputs import figure as plots
from eccf_cli.outputs.models import write_model
from eccf_cli.outputs.record import Record
from eccf_cli.outputs.report.page import load_jinja, render_report
from eccf_cli.outputs.tables import Table
from eccf_cli.outputs.terminal import TOP_ROWS, TerminalJournal, print_table
from eccf_cli.runtime import cache, scratch
from eccf_cli.runtime.resources import Resources

X = TypeVar("X")


class Job:
    """`arguments` are the command's, as click gives them."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._context = click.get_current_context()
        self._started = self._lap = time.perf_counter()
        self._timings: dict[str, float] = {}
        self.arguments = dict(arguments)
        self.journal = TerminalJournal(verbosity=arguments["verbose"] - arguments["quiet"])
        self.files: list[File] = []
        self.panels: list[File] = []  # results of our own that -x names
        self.opened: Opened
        self.output: Path | None = arguments.get("output")
        if self.output == Path("-"):
            self.output = None
        self._outputs = self._checked_outputs()
        for key in (key for key in (*COLUMN_LISTS, *NAME_LISTS) if key in arguments):
            self.arguments[key] = tuple(
                n for text in arguments[key] for n in self._expanded(text, key)
            )
        for key in (key for key in ("na", "not_missing") if key in arguments):
            self.arguments[key] = tuple(word for text in arguments[key] for word in as_names(text))
        for key in (key for key in ("order", "levels") if key in arguments):
            # Given once, it is a list. Repeated, each is a level, which may have a comma in it.
            given = arguments[key]
            self.arguments[key] = as_names(given[0]) if len(given) == 1 else given
        self._typed = arguments
        pa.set_cpu_count(1)
        on_compile(self._say_compiling)
        if reason := cache.objection(*cache.preferred()):
            self.journal.show(
                "note",
                f"The usual cache of compiled code is not used, since {reason}. Set "
                "ECCF_CACHE_DIR to a folder that you trust.",
            )

    def _checked_outputs(self) -> list[Path]:
        scores, fitted, plot, page = map(self.arguments.get, ("scores", "fitted", "plot", "report"))
        if self.output and not self.arguments.get("shard"):
            tables.check_format(self.output, "-o")
        if scores:
            tables.check_format(scores, "--scores")
        if summary := self.arguments.get("summary"):
            tables.check_format(summary, "--summary")
        if fitted:
            tables.check_format(fitted, "--fitted")
        if model := self.arguments.get("save_model"):
            atomic.suffix_of(model, (".json",), "--save-model")
        if plot:
            plots.plot_format(plot)
        if page:
            atomic.suffix_of(page, (".html", ".htm"), "--report")
            load_jinja()
        if plot or page:
            plots.load_matplotlib()
        beside = self.output and record.record_path(self.output)
        outputs = [
            path
            for path in (self.output, beside, scores, summary, fitted, model, plot, page)
            if path
        ]
        named = [
            self.arguments.get(key)
            for key in ("matrix", "project", "annotation", "model", "responses")
        ]
        atomic.check_distinct(outputs, filter(None, [*named, *self.arguments.get("samples", ())]))
        for path in outputs:
            atomic.check_writable(path)
        return outputs

    def _say_compiling(self) -> None:
        on_compile(None)
        self.journal.show("note", "Compiling what this analysis needs. Later runs reuse it.")

    def _expanded(self, text: str, key: str) -> tuple[str, ...]:
        if not text.startswith("@"):
            return as_names(text)
        file = self.input(text[1:])
        if (chosen := selected_in(file)) is None:
            return read_names(file)
        self.panels += [file] * (key == "features")
        return chosen

    def input(self, location: Location) -> File:
        """Open one more file, which is recorded and never overwritten."""
        self.add_inputs([File.at(location)])
        return self.files[-1]

    def add_inputs(self, files: Sequence[File]) -> None:
        atomic.check_distinct(
            self._outputs, (x for file in files for x in (file.path, *file.made_from))
        )
        self.files += files

    def options(self, kind: Callable[..., X], **others: Any) -> X:
        """The arguments that a dataclass of options has fields for."""
        wanted = {field.name for field in fields(kind)}  # type: ignore[arg-type]
        return kind(**{k: v for k, v in (self.arguments | others).items() if k in wanted})

    def open(self, wanted: Sequence[str] = ()) -> Opened:
        """Open the matrix and its sheets. `wanted` are names to look for, beside the options'."""
        arguments = self.arguments
        columns = [*wanted, *(name for key in COLUMN_LISTS for name in arguments.get(key, ()))]
        columns += [text for key in COLUMN_LISTS for text in self._typed.get(key, ())]
        columns += [part for term in arguments["response"] for part in term.split(":")]
        columns += [
            re.split("[=<>]", condition)[0].rstrip("! ") for condition in arguments.get("where", ())
        ]
        columns += [arguments["event"].partition("=")[0]] if arguments.get("event") else []
        columns += [
            arguments[key]
            for key in ("interaction", "depth", "proportions", "time_if_censored")
            if arguments.get(key)
        ]
        opened = open_dataset(
            arguments["matrix"],
            arguments["samples"],
            self.options(ReadOptions),
            self.journal,
            columns,
        )
        earlier = self.files
        self.files = []
        self.add_inputs([*opened.files, *earlier])
        self.lap("open")
        return opened

    def open_as_it_is(self) -> tuple[Opened, Study]:
        """For the commands that fit nothing: the samples keep the file's order."""
        resources = Resources.of(self.arguments["threads"], self.arguments["max_memory"])
        opened = self.open()
        response = self._columns("response", opened)
        selection = self.options(Selection)
        return opened, prepare(
            opened.dataset,
            selection,
            response,
            resources,
            self.journal,
            roles=Roles(response),
            by_id=False,
        )

    def analyse(self, method: Callable[..., X], kind: Callable[..., Any], **others: Any) -> X:
        """Check the options, and only then read the files."""
        options = self.options(kind, **others)
        self.opened = self.open()
        return method(self.opened.dataset, self._with_whole_names(options), self.journal)

    def _columns(self, key: str, opened: Opened) -> tuple[str, ...]:
        if any(text.startswith("@") for text in self._typed[key]):
            return self.arguments[key]
        known = opened.dataset.column_names
        return tuple(name for text in self._typed[key] for name in as_names(text, known))

    def _with_whole_names(self, options: Any) -> Any:
        """A column's own name may have a comma in it, which only the open files can tell."""
        whole = {
            key: names
            for key in COLUMN_LISTS
            if key in self._typed
            and (names := self._columns(key, self.opened)) != self.arguments[key]
        }
        self.arguments |= whole
        return replace(options, **whole) if whole else options

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self._timings[name] = now - self._lap
        self._lap = now
        self.journal.show("detail", f"{name}: {self._timings[name]:.2f} s")

    def record(self, extras: Mapping[str, object]) -> Record:
        inputs = [record.describe_input(file) for file in self.files]
        timings = self._timings | {"total": time.perf_counter() - self._started}
        return record.make_record(self._context.obj, inputs, self.journal, timings, extras)

    def deliver(
        self,
        result: Result,
        fitted: Callable[[], Iterator[pd.DataFrame]] | None = None,
        model: FittedModel | None = None,
    ) -> None:
        """Files first: a reader that closes standard output must not cost them."""
        self.write_files(result, fitted, model)
        if not self.output and sys.stdout.isatty():
            print_result(result)
        elif not self.output:
            tables.write_text(Table.of_parts(result.parts()), sys.stdout.buffer)

    def write_files(
        self,
        result: Result,
        fitted: Callable[[], Iterator[pd.DataFrame]] | None = None,
        model: FittedModel | None = None,
    ) -> None:
        """Write all the files that the options ask for, together or not at all."""
        self.lap("analyse")
        plot = self.arguments["plot"]
        page = self.arguments["report"]
        with atomic.Staging() as files:
            if path := self.output:
                files.write(path, partial(tables.write_table, Table.of_parts(result.parts()), path))
            if path := self.arguments.get("scores") or self.arguments.get("summary"):
                files.write(path, partial(tables.write_table, Table.of(result.samples), path))
            if fitted and (path := self.arguments["fitted"]):
                files.write(path, partial(tables.write_table, Table.of_parts(fitted()), path))
            if model and (path := self.arguments["save_model"]):
                files.write(path, partial(write_model, model))
            self.lap("write")
            about = self.record(result.extras) if self.output or page else {}
            if plot or page:
                description = result.describe()
                drawing = plots.Drawing(description.sections)
            if plot:
                files.write(plot, lambda out: out.write(drawing.image(plots.plot_format(plot))))
            if page:
                files.write(
                    page, lambda out: out.write(render_report(result, description, drawing, about))
                )
            self.commit(files, about)

    def commit(self, files: atomic.Staging, about: Record, what: str = "") -> None:
        """Add the run record, and put all the files in their places."""
        if self.output:
            files.write(record.record_path(self.output), partial(record.write_record, about))
        files.commit()
        if self.output:
            self.journal.show("note", f"Wrote {what}{self.output}.")

    def stream(self, table: Table) -> None:
        """Deliver a table that is made as it is written, and may yet fail halfway."""
        if self.output:
            with atomic.Staging() as files:
                files.write(self.output, partial(tables.write_table, table, self.output))
                self.lap("write")
                self.commit(files, self.record({}))
        elif sys.stdout.isatty():
            rows = list(islice(table.rows(), TOP_ROWS + 1))
            print_table(table.header, rows[:TOP_ROWS], None if len(rows) > TOP_ROWS else len(rows))
        else:
            with scratch.temporary_file().open("wb+") as spool:
                tables.write_text(table, spool)
                spool.seek(0)
                shutil.copyfileobj(spool, sys.stdout.buffer)


def print_result(result: Result) -> None:
    """Of a long table, the top few of each comparison, whose names come first."""
    table = next(result.parts())
    listing = result.listing
    total = listing.ranks.size if listing else len(table)
    if listing and total > 2 * TOP_ROWS:
        each = max(3, TOP_ROWS // len(listing.comparisons))
        table = table[listing.ranks[: len(table)] <= each].head(10 * TOP_ROWS)
    if listing and len(listing.comparisons) > 1:
        names = [
            key for key in ("subset", "level") if getattr(listing.comparisons[0], key) is not None
        ]
        table = table[[*names, *table.columns.drop(names)]]
    shown = Table.of(table)
    print_table(shown.header, list(shown.rows()), total, listing.spare if listing else ())
