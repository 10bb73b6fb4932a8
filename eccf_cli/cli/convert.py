"""`eccf convert`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command

_EXAMPLES = """
eccf convert counts.txt -o counts.parquet
eccf convert filtered_matrix/ -x @genes.txt --transform logcpm -o genes.tsv
"""
_USUAL = "-s -x --where --transform --features-in --feature-id --layer -o"


@click.command("convert", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response("A column of the matrix that is an outcome, and so no feature.", required=False)
@shared.together(
    shared.matrix, shared.match_depth, shared.output, shared.seed, shared.resources, shared.messages
)
def command(**arguments: Any) -> None:
    """Write a matrix as it is understood.

    The table has a `feature` column, and then a column for each sample.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.outputs.matrix import write_matrix

    job = Job(arguments)
    write_matrix(job.open_as_it_is()[1], job.stream, job.journal)
