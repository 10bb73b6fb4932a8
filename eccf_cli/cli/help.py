"""Help with the options under headings, and examples left unwrapped."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import click

HEADINGS = ("Input", "Method", "Design and p-values", "Reading the files", "Output", "Running")


class Option(click.Option):
    def __init__(self, *declarations: Any, heading: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.heading = heading


class Command(click.Command):
    """Its `epilog` is command lines to show as examples.

    It `refuses` some shared options, and values of --null. Those are parsed, so that the error can
    say what to do instead, but help leaves them out.
    """

    def __init__(self, name: str, refuses: Sequence[str] = (), **settings: Any) -> None:
        super().__init__(name, **settings)
        for option in (each for each in self.params if isinstance(each, Option)):
            option.hidden = option.opts[-1] in refuses
            for value in refuses if option.name == "null" else ():
                option.help = (option.help or "").replace(f", {value}", "")

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := isinstance(parameter, click.Option) and parameter.get_help_record(ctx):
                sections[getattr(parameter, "heading", HEADINGS[-1])].append(record)
        for heading in (heading for heading in HEADINGS if heading in sections):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for line in (self.epilog or "").strip().splitlines():
                formatter.write(f"  {line.strip()}\n")
