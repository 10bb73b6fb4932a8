"""One self-contained page about a run."""

import base64
import shlex
from importlib import resources
from types import ModuleType

import numpy as np
import pandas as pd

from eccf_cli.errors import import_extra
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.outputs.figure import Drawing
from eccf_cli.outputs.record import Record, as_json
from eccf_cli.outputs.report.columns import ANNOTATION, key_of
from eccf_cli.outputs.report.references import cited_in
from eccf_cli.outputs.tables import Table
from eccf_cli.outputs.terminal import brief
from eccf_cli.plots.depth import depth_section

_USUAL_ROWS = 2000
_MOST_ROWS = 10_000
_MOST_CHARACTERS = 2_500_000
_LONGEST_TEXT = 200


def load_jinja() -> ModuleType:
    return import_extra("jinja2", "plots", "--report")


def render_report(result: Result, about: Description, drawing: Drawing, record: Record) -> bytes:
    table = result.table if about.table is None else about.table
    settings = record["settings"]
    listing = result.listing or Listing(np.arange(len(table)), np.zeros(len(table), bool))
    rows = _leading_rows(table, listing)
    subject = f"{settings['samples']:,} samples were" if "samples" in settings else "A table was"
    opening = f"{subject} analysed with eccf {record['versions']['eccf']}."
    methods = " ".join([opening, *about.methods])
    sections = [*about.sections]
    images = [*drawing.section_images()]
    if "depth" in settings:
        response = ", ".join(settings["response"])
        sections.append(depth_section(settings["depth"], response, "reads_kept" in settings))
        images += Drawing(sections[-1:]).section_images()
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = load_jinja().Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(template).render(
        title=": ".join(
            filter(None, [f"eccf {result.kind}", ", ".join(settings.get("response", ()))])
        ),
        finding=about.finding,
        keys={name: ANNOTATION if name in listing.annotation else key_of(name) for name in table},
        record=record,
        command=shlex.join(record["command"]),
        settings={
            key: (value if isinstance(value, str) else as_json(value, ensure_ascii=False))[:1000]
            for key, value in settings.items()
            if value is not None and not (isinstance(value, list | tuple) and not value)
        },
        figures=[
            (base64.b64encode(x).decode(), s.caption) for x, s in zip(images, sections, strict=True)
        ],
        header=list(table),
        rows=[rows[place] for place in sorted(rows)],
        total=len(table),
        hits=listing.hits.sum(),
        shown_hits=listing.hits[list(rows)].sum(),
        methods=methods,
        references=cited_in(methods),
    )
    return page.encode(errors="backslashreplace")


def _leading_rows(table: pd.DataFrame, listing: Listing) -> dict[int, list[tuple[str, str]]]:
    """By their places in the table: the hits, and then the best of each comparison, as fit."""
    most = np.clip(listing.hits.sum(), _USUAL_ROWS, _MOST_ROWS)
    places = np.lexsort([listing.ranks, ~listing.hits])[:most]
    rows = {}
    size = 0
    for place, row in zip(places.tolist(), Table.of(table.iloc[places]).rows(), strict=True):
        rows[place] = [_cell(value) for value in row]
        size += sum(len(text) + len(key) + 20 for text, key in rows[place])
        if size > _MOST_CHARACTERS:
            break
    return rows


def _cell(value: object) -> tuple[str, str]:
    """The text, and the number to sort by if it is one."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    text = brief(value)
    text = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"
    return text, f"{value:.10g}".replace("inf", "Infinity") if is_number else ""
