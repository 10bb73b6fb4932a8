"""What `screen` and `markers` share: most of their options, and running whole or as a shard."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.options import DESIGN, METHOD, RUNNING, choice, option
from eccf_cli.stats.measures import SCREEN_MEASURES

if TYPE_CHECKING:
    from eccf_cli.methods.result import Result

REFUSED = ("--null asymptotic", "--null bound")
# What may differ between the shards of one run. Files are compared by their contents instead.
_INCIDENTAL = (
    "matrix", "samples", "sets", "annotation", "shard", "output", "plot", "report", "threads",
    "max_memory", "scheduler", "quiet", "verbose",
)  # fmt: skip


def _shard(context: click.Context, _: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text, re.ASCII)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"it is K/N with K from 1 to N, not {text!r}.")
    return int(match[1]), int(match[2])


def _number_or_reference(text: str) -> float | str:
    return text if text == "reference" else float(text)


options = shared.together(
    shared.reference,
    shared.each,
    choice(METHOD, "--measure", SCREEN_MEASURES, "What to score by.", default="ech"),
    shared.kernel(*shared.KERNELS, "adaptive"),
    choice(
        METHOD,
        "--missing",
        ("drop", "include"),
        "Score a feature on the samples that have it, or count a missing value as a value.",
        default="drop",
    ),
    option(
        METHOD, "--explain", "Name the pattern of each selected feature: shift, spread and so on."
    ),
    option(
        METHOD, "--estimates", "Add a fold change, slope or log hazard ratio, with its interval."
    ),
    shared.logged,
    option(
        METHOD,
        "--bandwidth SIGMA",
        "The kernel's width; for ech, by default the median distance. With --reference, the word "
        "reference takes it from that level alone, which is far faster for many levels.",
        type=_number_or_reference,
    ),
    shared.scale,
    shared.alpha,
    shared.slices,
    shared.inference,
    option(DESIGN, "--share-variance", "With few --replicates, borrow strength across features."),
    option(
        RUNNING, "--shard K/N", "Do one of N shares, for `eccf merge`. Needs -o.", callback=_shard
    ),
    shared.scheduler,
    shared.analysis,
)


def run(method: Callable[..., Result], kind: type, arguments: dict[str, Any]) -> None:
    """`kind` is the dataclass of the command's options."""
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.gene_sets import read_gene_sets
    from eccf_cli.methods.screen.run import score
    from eccf_cli.outputs.atomic import Staging

    job = Job(arguments)
    shard = arguments["shard"]
    if shard and (not job.output or arguments["plot"] or arguments["report"]):
        raise click.UsageError("--shard needs -o. Give --plot and --report to `eccf merge`.")
    sets = read_gene_sets(job.input(arguments["sets"])) if arguments.get("sets") else None
    if not shard or not job.output:
        job.deliver(job.analyse(method, kind, sets=sets))
        return

    from eccf_cli.outputs.shards import write_shard

    screened, _ = job.analyse(score, kind, sets=sets)
    job.lap("analyse")
    record = job.record({"shard": shard})
    given = {
        f"--{k.replace('_', '-')}": v for k, v in job.arguments.items() if k not in _INCIDENTAL
    }
    with Staging() as files:
        files.write(
            job.output, partial(write_shard, screened, shard, given, record["inputs"], job.journal)
        )
        job.commit(files, record, f"shard {shard[0]}/{shard[1]}, as Parquet, to ")
