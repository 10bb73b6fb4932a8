"""`eccf screen`."""

import re
from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, RUNNING, choice, file, option
from eccf_cli.stats.measures import SCREEN_MEASURES

_EXAMPLES = """
eccf screen counts.tsv.gz -s samples.csv -y condition --transform logcpm -o ranked.tsv
eccf screen cells.h5ad -y cell_type --one-vs-rest --kernel adaptive --report markers.html
"""
# What may differ between the shards of one run. Files are compared by their contents instead.
_INCIDENTAL = (
    "matrix", "samples", "sets", "shard", "output", "plot", "report", "threads", "max_memory",
    "scheduler", "quiet", "verbose",
)  # fmt: skip


def _shard(context: click.Context, _: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text, re.ASCII)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"it is K/N with K from 1 to N, not {text!r}.")
    return int(match[1]), int(match[2])


@click.command("screen", cls=Command, epilog=_EXAMPLES)
@shared.response()
@shared.matrix
@choice(METHOD, "--measure", SCREEN_MEASURES, "What to score by.", default="ech")
@shared.kernel(*shared.KERNELS, "adaptive")
@shared.top()
@option(METHOD, "--fdr Q", "Select the features with a q-value of at most Q.", type=float)
@choice(METHOD, "--rank-by", ("score", "adjusted", "p"), "The order of the table.")
@choice(
    METHOD,
    "--missing",
    ("drop", "include"),
    "Score a feature on the samples that have it, or count a missing value as a value.",
    default="drop",
)
@option(METHOD, "--explain", "Name the pattern of each selected feature: shift, spread and so on.")
@option(METHOD, "--one-vs-rest", "Find the markers of each level of the response.")
@file(METHOD, "--sets FILE.gmt", "Test each gene set jointly, a row a set.")
@shared.together(shared.bandwidth, shared.alpha, shared.slices, shared.inference)
@option(RUNNING, "--shard K/N", "Do one of N shares, for `eccf merge`. Needs -o.", callback=_shard)
@shared.scheduler
@shared.analysis
def command(**arguments: Any) -> None:
    """Rank every feature by its dependence on the response.

    Each feature of MATRIX gets a score, a p-value and a q-value. A high score says that its
    distribution changes with the response, whether in mean, spread or shape.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.lists import read_gene_sets
    from eccf_cli.methods.screen.options import ScreenOptions
    from eccf_cli.methods.screen.run import score, screen

    job, shard = Job(arguments), arguments["shard"]
    if shard and (not job.output or arguments["plot"] or arguments["report"]):
        raise click.UsageError("--shard needs -o. Give --plot and --report to `eccf merge`.")
    sets = read_gene_sets(job.input(arguments["sets"])) if arguments["sets"] else None
    if not shard or not job.output:
        job.deliver(job.analyse(screen, ScreenOptions, sets=sets))
        return

    from eccf_cli.outputs.record import write_record
    from eccf_cli.outputs.shards import write_shard

    scored = job.analyse(score, ScreenOptions, sets=sets)
    job.lap("analyse")
    record = job.record({"shard": shard}, sampled=True)
    settings = {
        f"--{k.replace('_', '-')}": v for k, v in job.arguments.items() if k not in _INCIDENTAL
    }
    write_shard(
        job.output, scored.table, shard, scored.ranking, settings, record["inputs"], job.journal
    )
    write_record(record, job.output)
    job.journal.show("note", f"Wrote shard {shard[0]}/{shard[1]}, as Parquet, to {job.output}.")
