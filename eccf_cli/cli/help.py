"""Two kinds of help: -h with the usual options, and --help with all of them under headings."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import click

HEADINGS = ("Input", "Method", "Design and p-values", "Reading the files", "Output", "Running")

_WIDEST_FLAGS = 26


class Option(click.Option):
    def __init__(self, *declarations: Any, heading: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.heading = heading


class Command(click.Command):
    """Its `epilog` is command lines to show as examples, and `usual` the flags that -h shows.

    It `refuses` some shared options, or values of them, as in `--null bound`. Those are parsed, so
    that the error can say what to do instead, but help leaves them out.
    """

    def __init__(self, name: str, usual: str, refuses: Sequence[str] = (), **settings: Any) -> None:
        super().__init__(name, context_settings={"help_option_names": ["--help"]}, **settings)
        by_flag = {flag: x for x in self.params if isinstance(x, Option) for flag in x.opts}
        self.usual = [by_flag[flag] for flag in usual.split()]
        for flag, _, value in (each.partition(" ") for each in refuses):
            if value:
                by_flag[flag].help = (by_flag[flag].help or "").replace(f", {value}", "")
            else:
                by_flag[flag].hidden = True
        self._short_help = click.Option(
            ["-h"],
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=self._show_usual,
            help="Show only the usual options, and exit.",
        )

    @property
    def examples(self) -> list[str]:
        return (self.epilog or "").strip().splitlines()

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), self._short_help]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := isinstance(parameter, click.Option) and parameter.get_help_record(ctx):
                sections[getattr(parameter, "heading", HEADINGS[-1])].append(record)
        for heading in (heading for heading in HEADINGS if heading in sections):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=_WIDEST_FLAGS)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_unwrapped(formatter, "Examples", self.examples)

    def _show_usual(self, ctx: click.Context, _: click.Parameter, is_asked: bool) -> None:
        if not is_asked or ctx.resilient_parsing:
            return
        formatter = ctx.make_formatter()
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        write_unwrapped(formatter, "Examples", self.examples[:2])
        with formatter.section(f"Usual options (`{ctx.command_path} --help` has them all)"):
            records = (option.get_help_record(ctx) for option in self.usual)
            formatter.write_dl(list(filter(None, records)), col_max=_WIDEST_FLAGS)
        click.echo(formatter.getvalue(), nl=False)
        ctx.exit()


def write_unwrapped(formatter: click.HelpFormatter, heading: str, lines: Sequence[str]) -> None:
    """So that a command line can be copied whole."""
    with formatter.section(heading):
        for line in lines:
            formatter.write(f"  {line}\n")
