"""Messages, progress and tables on a terminal. `rich` is loaded only if there is one."""

import os
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from eccf_cli.errors import printable
from eccf_cli.journal import Journal

TOP_ROWS = 20

_COLOURS = {"warning": "33", "error": "1;31"}
_LONGEST_CELL = 28


def say(level: str, message: str) -> None:
    """On standard error: one line in a log, and whole words on a terminal.

    Losing it must not lose the result.
    """
    label = f"{level.capitalize()}: " if level in _COLOURS else ""
    text = label + printable(message)
    with suppress(OSError, AttributeError):
        if sys.stderr.isatty():
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
            if label and not os.environ.get("NO_COLOR"):
                text = f"\x1b[{_COLOURS[level]}m{text[: len(label)]}\x1b[0m{text[len(label) :]}"
        sys.stderr.write(f"{text}\n")
        sys.stderr.flush()


def brief(cell: object) -> str:
    """A cell as a person reads it."""
    if cell is None:
        return "NA"
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, float):
        return format(cell, ".2e" if 0 < abs(cell) < 1e-3 else ".4f" if abs(cell) < 1e3 else ".6g")
    return str(cell)


@dataclass
class TerminalJournal(Journal):
    """`verbosity` is −1 for warnings alone, 0 for notes too, and 1 for every setting."""

    verbosity: int = 0

    def show(self, level: str, message: str) -> None:
        if self.verbosity >= {"warning": -1, "note": 0, "detail": 1}[level]:
            say(level, message)

    @contextmanager
    def progress(self, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
        if self.verbosity < 0 or sys.stderr is None or not sys.stderr.isatty():
            yield lambda amount: None
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda amount: bar.advance(task, amount)


def restore_cursor() -> None:
    """For a signal that ends the run while a progress bar has hidden the cursor."""
    if os.isatty(2):
        os.write(2, b"\x1b[?25h\n")


def print_table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    total: int | None,
    spare: Sequence[str] = (),
) -> None:
    """As many whole columns as fit, giving up the `spare` ones in turn and then the last.

    `total` is the number of rows there are, if it is known.
    """
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def shortened(text: str) -> str:
        text = printable(text)
        return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…"

    console = Console(highlight=False)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    cells = [
        [shortened(text) for text in (name, *(brief(row[k]) for row in rows))]
        for k, name in enumerate(header[: console.width])
    ]
    widths = {k: max(map(cell_len, column)) + 1 for k, column in enumerate(cells)}
    for k in (
        *(header.index(name) for name in spare if name in header),
        *range(len(cells) - 1, 0, -1),
    ):
        if sum(widths.values()) > console.width + 1:
            widths.pop(k, None)
    for k in widths:
        is_text = any(isinstance(row[k], str | bool) for row in rows)
        table.add_column(Text(cells[k][0]), justify="left" if is_text else "right", no_wrap=True)
    if sum(widths.values()) + len(widths) <= console.width + 1:
        table.padding = (0, 1, 0, 0)
    for line in zip(*(cells[k][1:] for k in widths), strict=True):
        table.add_row(*map(Text, line))
    console.print(table)
    hidden = []
    if total is None or total > len(rows):
        hidden.append("more rows" if total is None else f"{total - len(rows):,} more rows")
    if rest := [name for k, name in enumerate(header) if k not in widths]:
        hidden.append(
            printable(", ".join(rest)) if len(rest) < 5 else f"{len(rest):,} more columns"
        )
    if hidden:
        console.print(Text(f"Not shown: {'; '.join(hidden)}. Use -o FILE for all.", "dim"))
