"""What `sdr` and `select` share: a fit that is checked on held-out samples, and scores new ones."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.options import OUTPUT, file, option

if TYPE_CHECKING:
    from eccf_cli.cli.job import Job

options = shared.together(
    file(OUTPUT, "--scores FILE", "Write each sample's scores under the fit."),
    option(OUTPUT, "--held-out", "With --cv, take each score from the fit that did not see it."),
    file(OUTPUT, "--project MATRIX", "Put the samples of this second matrix in --scores instead."),
    file(OUTPUT, "--save-model FILE.json", "Write all that `eccf predict` needs."),
)


def run(method: Callable[..., Any], kind: type, arguments: dict[str, Any]) -> None:
    """Run a method that returns a result and a `FittedModel`, and write what was asked for."""
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.reader import matrix_file, open_companion
    from eccf_cli.inputs.request import ReadOptions

    if arguments["project"] and not arguments["scores"]:
        raise click.UsageError(
            "--project needs --scores FILE, to write the new samples' scores to."
        )
    if arguments["held_out"] and (arguments["project"] or not arguments["scores"]):
        raise click.UsageError("--held-out needs --scores FILE, and cannot go with --project.")
    job = Job(arguments)
    reading = job.options(ReadOptions)
    second = arguments["project"] and matrix_file(arguments["project"], reading, job.journal)
    job.add_inputs([second] if second else [])
    result, fit = job.analyse(method, kind)
    if arguments["cv"]:
        _warn_if_chosen_here(job)
    if second:
        opened = open_companion(second, job.opened.sheets, reading, job.journal, fit.needed)
        job.add_inputs(opened.matrix.companions)
        scored = fit.apply(opened.dataset, job.options(kind).resources, job.journal)
        checked = {"validation": asdict(scored.validation)} if scored.validation else {}
        result = replace(result, samples=scored.projected, extras={**result.extras, **checked})
    elif arguments["scores"] and not arguments["held_out"]:
        job.journal.note(
            f"The scores in {arguments['scores']} are of the samples that the fit saw, which "
            "flatters it. For held-out ones, pass --cv 5 --held-out."
        )
    if arguments["scores"] and fit.projection is None:
        job.journal.note(f"A score is {fit.outcome.meaning}.")
    job.deliver(result, model=fit)


def _warn_if_chosen_here(job: Job) -> None:
    """Unless the run record beside a list of features shows that it came from another matrix."""
    from eccf_cli.outputs.record import describe_input, record_path

    for panel in job.panels:
        with suppress(OSError, ValueError, LookupError):
            inputs = json.loads(record_path(Path(panel.name)).read_text())["inputs"]
            if inputs[0]["sha256"] != describe_input(job.files[0])["sha256"]:
                continue
        job.journal.warn(
            f"{panel.name} is a result of eccf. If its features were chosen on these samples, the "
            "held-out score is too good. Leave out -x, so that --cv chooses again in each fold."
        )
