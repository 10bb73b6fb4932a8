"""`eccf merge`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import OUTPUT, file

_EXAMPLES = """
eccf merge shards/*.parquet -o ranked.tsv
eccf merge shards/*.parquet -o ranked.parquet --report scan.html
"""
_USUAL = "-o --plot --report --threads"


@click.command("merge", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@click.argument(
    "shards", nargs=-1, required=True, type=click.Path(readable=False), metavar="SHARD..."
)
@file(OUTPUT, "--summary FILE", "For many responses, write one p-value for each.")
@shared.together(shared.output, shared.pictures, shared.threads, shared.messages)
def command(**arguments: Any) -> None:
    """Join the shards of a screen into one ranked table.

    Ranks and q-values are over all features, so the table equals that of one unsharded run.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.outputs.shards import Shard, merge
    from eccf_cli.runtime.resources import Resources

    job = Job(arguments)
    # `shards/*` also matches each shard's run record.
    names = [name for name in arguments["shards"] if not name.endswith(".run.json")]
    files = [job.input(name) for name in names or arguments["shards"]]
    shards = list(Resources.of(arguments["threads"]).map(Shard.read, files))
    result = merge(shards, job.journal)
    if arguments["summary"] and result.samples is None:
        raise click.UsageError(
            "--summary needs the shards of many responses, with every pair's p-value. A large scan "
            "under --write-below has those only with --window."
        )
    job.deliver(result)
