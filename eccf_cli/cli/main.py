"""The `eccf` program: its commands, and the one place where errors become exit codes."""

import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from eccf_cli.cli import (
    cmc_screen,
    compile,
    convert,
    diff,
    enrich,
    inspect,
    kanova,
    markers,
    merge,
    predict,
    screen,
    sdr,
    select,
    spread,
    svs,
    test,
    trends,
)
from eccf_cli.cli.help import write_unwrapped
from eccf_cli.errors import DataError, UsageError
from eccf_cli.outputs.terminal import restore_cursor, say
from eccf_cli.runtime import scratch
from eccf_cli.version import __version__

QUESTIONS = {
    "Which genes vary across a tissue?": "trends visium/outs --plot maps.png",
    "Which genes differ between conditions?": "diff counts.tsv -s samples.tsv -y condition",
    "Which vary more, cell to cell?": "spread cells.h5ad -y condition --replicates donor",
    "Which mark each cluster?": "markers cells.h5ad -y cluster --transform lognorm",
    "Which go with survival?": "screen expr.tsv -s patients.tsv -y months --event dead --fdr 0.05",
    "Do whole samples differ?": "kanova taxa.tsv -s samples.tsv -y diet --transform clr",
    "Which few predict the outcome?": "select expr.tsv -s samples.tsv -y outcome --cv 5",
}

PURPOSES = {
    "Test each feature": (trends, spread, diff, markers),
    "Build on the results": (enrich, select, predict),
    "The papers' methods": (screen, test, kanova, svs, cmc_screen, sdr),
    "Files and pipelines": (inspect, convert, merge, compile),
}


class Program(click.Group):
    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_help_text(ctx, formatter)
        lines = [x for question, words in QUESTIONS.items() for x in (question, f"  eccf {words}")]
        write_unwrapped(formatter, "Start from your question", lines)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for purpose, modules in PURPOSES.items():
            commands = [module.command for module in modules]
            with formatter.section(purpose):
                formatter.write_dl(
                    [(x.name.ljust(width), x.get_short_help_str(99)) for x in commands]
                )

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands grouped by their purpose, and not in alphabetical order."""
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> None:
        with suppress(BrokenPipeError):  # `| head` has all it wants, which click calls a failure
            super().invoke(ctx)


@click.group(
    cls=Program,
    commands=[module.command for modules in PURPOSES.values() for module in modules],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="eccf", message="%(prog)s %(version)s")
@click.option("--debug", is_flag=True, expose_value=False, help="Show a traceback on an error.")
def program() -> None:
    """Find the features that depend on an outcome in any way: in mean, spread or shape.

    `eccf inspect FILE` shows how a file is read, and `eccf COMMAND -h` a command's usual options.
    """


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and give its exit code."""
    try:
        program.main(list(arguments), "eccf", standalone_mode=False, obj=["eccf", *arguments])
        sys.stdout.flush()
    except SystemExit as stop:  # click's, after shell completion
        return int(stop.code or 0)
    except BrokenPipeError:
        return 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "eccf"
        say("error", f"{error.format_message()} See `{path} --help`.")
        return 2
    except Exception as error:
        if "--debug" in arguments:
            sys.excepthook(type(error), error, error.__traceback__)
        say("error", _explain(error))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, DataError | UsageError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'Reading or writing failed'}: {error.strerror or error}."
    if isinstance(error, MemoryError):
        return "Out of memory. Set --max-memory, or use fewer --threads, features or samples."
    return (
        f"This is a fault in eccf ({type(error).__name__}: {str(error)[:300]}). "
        "Please report it, with the traceback that --debug prints."
    )


def _leave(code: int) -> NoReturn:
    """At once: a thread may be deep in compiled code, and tearing down numba takes a while."""
    with scratch.UNINTERRUPTED:
        scratch.remove_all()
        os._exit(code)


def _on_signal(number: int, frame: object) -> None:
    with suppress(OSError):
        restore_cursor()
    _leave(128 + number)


def main() -> NoReturn:
    # These libraries start their own threads as they load. All parallelism is to be the pool's.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"
    # A pipe on Windows has an encoding without Greek letters, which the help and the notes use.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace" if stream is sys.stderr else "replace")
    # It is set to debug other programs, and the engines cannot run uncompiled.
    os.environ.pop("NUMBA_DISABLE_JIT", None)
    # Loading the libraries makes millions of objects that stay, and collections keep visiting them.
    gc.set_threshold(200_000, 50, 50)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, _on_signal)
    # Python handles a signal only on the main thread, between calls, so that thread stays idle.
    codes: list[int] = []
    threading.stack_size(16 << 20)
    worker = threading.Thread(target=lambda: codes.append(run(sys.argv[1:])), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.2)
    _leave(codes[0] if codes else 1)
