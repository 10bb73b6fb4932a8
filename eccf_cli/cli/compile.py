"""`eccf compile`."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import RUNNING, option
from eccf_cli.errors import DataError
from eccf_cli.outputs.terminal import TerminalJournal
from eccf_cli.runtime import cache

_EXAMPLES = """
eccf compile
eccf compile diff select
ECCF_CACHE_DIR=/opt/eccf-cache eccf compile --portable
"""
_USUAL = "--portable --threads"
# The parts of `api.rehearsal` that each command can reach. The other commands compile nothing.
_SCREENING = "single features", "normalisation"
_TESTING = *_SCREENING, "joint tests"
_PARTS = {
    **dict.fromkeys(("trends", "spread"), ("normalisation",)),
    **dict.fromkeys(("diff", "markers", "select"), _SCREENING),
    **dict.fromkeys(("screen", "test", "kanova"), _TESTING),
    **dict.fromkeys(("svs", "cmc-screen", "sdr"), (*_TESTING, "searches")),
}


@click.command("compile", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@click.argument("commands", nargs=-1, type=click.Choice(list(_PARTS)), metavar="[COMMAND]...")
@option(RUNNING, "--portable", "Build code that any node of this architecture can run.")
@shared.together(shared.threads, shared.messages)
def command(
    commands: tuple[str, ...], portable: bool, threads: int | None, quiet: bool, verbose: bool
) -> None:
    """Compile the numerical code now, so that no job has to.

    It goes into the folder that ECCF_CACHE_DIR names, or else into ~/.cache/eccf. That folder may
    then be made read-only. Without this command, each part is compiled when it is first needed.
    Name commands to compile only what they can need.
    """
    from eccf_cli.runtime.resources import Resources

    journal = TerminalJournal(verbosity=verbose - quiet)
    resources = Resources.of(threads)
    folder = _writable(*cache.preferred())
    processors = cache.portable_processors() if portable else [""]
    journal.note(f"Compiling for {' and '.join(processors) or 'this machine'} into {folder}.")
    parts = list(dict.fromkeys(part for name in commands or _PARTS for part in _PARTS[name]))
    shares: list[float] = []
    with journal.progress("Compiling", 1) as advance:

        def count(share: float) -> None:
            """Move the bar, and say each quarter in words, which a log file shows too."""
            before = int(4 * sum(shares) + 1e-6)
            shares.append(share / len(processors))
            advance(shares[-1])
            if before < (now := int(4 * sum(shares) + 1e-6)):
                journal.note(f"{25 * now}% done.")

        list(resources.map(lambda name: _build(folder, name, parts, count), processors))


def _writable(folder: Path | None, is_named: bool) -> Path:
    if folder is None or (reason := cache.objection(folder, is_named)):
        cause = (
            f"Compiled code cannot be kept in {folder}: {reason}"
            if folder
            else "There is no home folder"
        )
        raise DataError(f"{cause}. Set ECCF_CACHE_DIR to a folder that only you can write to.")
    try:
        cache.make_folder(folder)
    except OSError as error:
        raise DataError(
            f"Cannot make {folder}: {error.strerror}. Set ECCF_CACHE_DIR to another folder."
        ) from error
    return folder


def _build(
    folder: Path, processor: str, parts: list[str], advance: Callable[[float], None]
) -> None:
    """In a process of its own, since numba fixes its processor as it loads."""
    settings = os.environ | {"ECCF_CACHE_DIR": str(folder)}
    if processor:
        settings |= {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    words = [sys.executable, "-m", "eccf_cli.api.rehearsal", *parts]
    last = ""
    with subprocess.Popen(
        words, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout or ():
            label, _, share = line.partition(" ")
            if label == "done":
                advance(float(share))
            else:
                last = line.strip()
    if process.returncode:
        raise DataError(f"Compiling into {folder} failed ({last or 'it was killed'}).")
