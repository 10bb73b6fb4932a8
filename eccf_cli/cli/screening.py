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
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.result import Result

REFUSED = ("--null asymptotic", "--null bound")
# What may differ between the shards of one run. Files are compared by their contents instead.
_INCIDENTAL = (
    "matrix", "samples", "sets", "annotation", "shard", "output", "plot", "report", "threads",
    "max_memory", "scheduler", "quiet", "verbose", "responses", "summary",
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
    from eccf_cli.inputs.gene_sets import read_gene_sets
    from eccf_cli.methods.screen.run import score

    job = _job(arguments)
    sets = read_gene_sets(job.input(arguments["sets"])) if arguments.get("sets") else None
    if not arguments["shard"]:
        job.deliver(job.analyse(method, kind, sets=sets))
        return
    from eccf_cli.outputs.shards import as_table

    _write_shard(job, as_table(job.analyse(score, kind, sets=sets)[0]))


def run_pairs(arguments: dict[str, Any]) -> None:
    """Run a screen of many responses."""
    from eccf_cli.inputs.reader import open_responses
    from eccf_cli.inputs.request import ReadOptions
    from eccf_cli.methods.pairs.run import screen_pairs, test_pairs
    from eccf_cli.methods.screen.options import ScreenOptions
    from eccf_cli.outputs.pair_shards import as_table

    job = _job(arguments)

    def with_second(method: Callable[..., Any], dataset: Any, options: Any, journal: Any) -> Any:
        """Open any second matrix, which needs the first one's ids, and then run the method."""
        second = None
        if arguments["responses"]:
            opened = open_responses(
                arguments["responses"], job.opened, job.options(ReadOptions), journal
            )
            job.add_inputs([opened.files[0], *opened.matrix.companions])
            second = opened.dataset
        return method(dataset, second, options, journal)

    if arguments["shard"]:
        found, outline, _ = job.analyse(partial(with_second, test_pairs), ScreenOptions)
        _write_shard(job, as_table(found, outline))
    else:
        job.deliver(job.analyse(partial(with_second, screen_pairs), ScreenOptions))


def _job(arguments: dict[str, Any]) -> Job:
    from eccf_cli.cli.job import Job

    job = Job(arguments)
    if arguments["shard"] and (
        not job.output or any(map(arguments.get, ("plot", "report", "summary")))
    ):
        raise click.UsageError(
            "--shard needs -o. Give --plot, --report and --summary to `eccf merge`."
        )
    return job


def _write_shard(job: Job, contents: tuple[Any, dict[str, Any]]) -> None:
    from eccf_cli.outputs.atomic import Staging
    from eccf_cli.outputs.shards import write_shard

    assert job.output is not None
    shard = job.arguments["shard"]
    job.lap("analyse")
    record = job.record({"shard": shard})
    given = {
        f"--{k.replace('_', '-')}": v for k, v in job.arguments.items() if k not in _INCIDENTAL
    }
    with Staging() as files:
        write = partial(write_shard, *contents, shard, given, record["inputs"], job.journal)
        files.write(job.output, write)
        job.commit(files, record, f"shard {shard[0]}/{shard[1]}, as Parquet, to ")
