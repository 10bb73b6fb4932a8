"""`eccf inspect`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.errors import printable

_EXAMPLES = """
eccf inspect counts.tsv.gz -s samples.csv
eccf inspect cells.h5ad --layer raw
"""
_USUAL = "-s -y --features-in --feature-id --id-column --layer --long --sep --na"


@click.command("inspect", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response("A column of the matrix that is an outcome, and so no feature.", required=False)
@shared.together(shared.matrix, shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Show how a file is understood.

    Prints the format, orientation, shape and missing values of MATRIX; how its ids match a
    sheet's; and each column that can serve as a response, with its type and levels.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.outputs.matrix import summary

    job = Job(arguments | {"quiet": not arguments["verbose"]})  # the notes are part of the result
    for line in summary(*job.open_as_it_is(), job.journal):
        click.echo(printable(line))
