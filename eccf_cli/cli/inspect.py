"""`eccf inspect`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.errors import printable

_EXAMPLES = """
eccf inspect counts.tsv.gz -s samples.csv
eccf inspect cells.h5ad --layer raw
eccf inspect counts.tsv.gz -s samples.csv --report qc.html
"""
_USUAL = "-s -y --report --features-in --feature-id --id-column --layer --long --sep --na"


@click.command("inspect", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response("A column of the matrix that is an outcome, and so no feature.", required=False)
@shared.matrix
@shared.replicates("For --plot and --report, take the rows of each of these together.")
@shared.together(shared.pictures, shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Show how a file is understood.

    Prints the format, orientation, shape and missing values of MATRIX; how its ids match a
    sheet's; and each column that can serve as a response, with its type and levels.
    --report and --plot also compare the samples: their depths, components and correlations.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.outputs.matrix import summary

    job = Job(arguments | {"quiet": not arguments["verbose"]})  # the notes are part of the result
    opened, study = job.open_as_it_is()
    lines = summary(opened, study, job.journal)
    if arguments["plot"] or arguments["report"]:
        from eccf_cli.methods.sample_checks import CheckOptions, check_samples

        said = len(job.journal.notes)
        resources = study.features.resources
        job.write_files(
            check_samples(opened.dataset, job.options(CheckOptions), resources, job.journal)
        )
        lines += [note for note in job.journal.notes[said:] if note.startswith("The page")]
    for line in lines:
        click.echo(printable(line))
