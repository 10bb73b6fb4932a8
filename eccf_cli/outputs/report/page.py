"""One self-contained page about a run."""

import base64
import shlex
from collections.abc import Sequence
from importlib import resources
from typing import Any

import pandas as pd

from eccf_cli.errors import import_extra
from eccf_cli.outputs.record import as_json
from eccf_cli.outputs.report.prose import methods_paragraph
from eccf_cli.outputs.report.wording import finding, key_of
from eccf_cli.outputs.tables import Table
from eccf_cli.outputs.terminal import brief

_MOST_ROWS = 2000
_MOST_CHARACTERS = 2_500_000
_LONGEST_TEXT = 200


def load_jinja() -> Any:
    return import_extra("jinja2", "plots", "--report")


def render_report(
    command: str, table: pd.DataFrame, figures: Sequence[tuple[bytes, str]], record: dict[str, Any]
) -> str:
    """`figures` are PNG images with their captions."""
    leading = table.nsmallest(_MOST_ROWS, "rank").sort_index() if "rank" in table else table
    rows, size = [], 0
    for row in Table.of(leading.head(_MOST_ROWS)).rows():
        rows.append([_cell(value) for value in row])
        size += sum(len(text) + len(key) + 20 for text, key in rows[-1])
        if size > _MOST_CHARACTERS:
            break
    methods, references = methods_paragraph(command, record)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = load_jinja().Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=f"eccf {command}: {', '.join(record['settings']['response'])}",
        finding=finding(table, record),
        keys={name: key_of(name) for name in table},
        record=record,
        command=shlex.join(record["command"]),
        settings={
            key: (value if isinstance(value, str) else as_json(value, ensure_ascii=False))[:1000]
            for key, value in record["settings"].items()
            if value not in (None, [], ())
        },
        figures=[(base64.b64encode(image).decode(), caption) for image, caption in figures],
        header=list(table),
        rows=rows,
        total=len(table),
        methods=methods,
        references=references,
    )


def _cell(value: Any) -> tuple[str, str]:
    """The text, and the number to sort by if it is one."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    text = brief(value)
    text = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"
    return text, f"{value:.10g}".replace("inf", "Infinity") if is_number else ""
