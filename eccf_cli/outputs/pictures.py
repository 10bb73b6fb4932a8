"""A result's plot and report, drawn once for both."""

from functools import cached_property
from pathlib import Path
from typing import Any

from eccf_cli.methods.result import Figures, Result
from eccf_cli.methods.screen import effects
from eccf_cli.outputs import atomic
from eccf_cli.outputs.plots import figure as drawing
from eccf_cli.outputs.plots.sections import sections_of
from eccf_cli.outputs.report.page import render_report

_EFFECTS = (*effects.NAMES, *effects.BETWEEN_GROUPS, *effects.GENOTYPES, "spearman", "concordance")


class Pictures:
    def __init__(self, result: Result, settings: dict[str, Any]) -> None:
        self._table = result.table
        self._figures = result.figures() if result.figures else Figures()
        self._sections = sections_of(result.table, self._figures, settings)
        self.figure = drawing.draw(self._sections)

    @cached_property
    def _png(self) -> bytes:
        return drawing.image_of(self.figure, "png")

    def write_plot(self, path: Path) -> None:
        kind = drawing.plot_format(path)
        image = self._png if kind == "png" else drawing.image_of(self.figure, kind)
        with atomic.replacing(path) as temporary:
            temporary.write_bytes(image)

    def write_report(self, path: Path, command: str, record: dict[str, Any]) -> None:
        table, full = self._table, self._figures.table
        if full is not None:  # a report shows the effects, whether or not the table has them
            table = table.assign(**{x: full[x] for x in _EFFECTS if x in full and x not in table})
        images = drawing.section_images(self.figure, self._png)
        figures = [(image, own.caption) for image, own in zip(images, self._sections, strict=True)]
        page = render_report(command, table, figures, record)
        with atomic.replacing(path) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
