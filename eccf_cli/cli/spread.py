"""`eccf spread`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command

_EXAMPLES = """
eccf spread cells.h5ad -y condition --replicates donor --each cell_type --plot spread.png
eccf spread counts.tsv -s samples.tsv -y age --covariates sex,batch -o genes.tsv
eccf spread genotypes.bed -s traits.tsv -y height --covariates sex,age
"""
_USUAL = "-y -s --covariates --replicates --reference --contrast --each --where -o --plot --report"


@click.command("spread", cls=Command, epilog=_EXAMPLES, usual=_USUAL, refuses=["--transform rank"])
@shared.response()
@shared.matrix
@shared.contrasts
@shared.together(shared.each, shared.logged, shared.normalise, shared.design, shared.min_detected)
@shared.together(shared.output, shared.pictures, shared.seed, shared.scheduler)
@shared.together(shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Find the features that vary more than their mean explains.

    Give it raw counts or logged values, and the design as for diff. With --replicates it compares
    the spread of each donor's cells, and otherwise that between the subjects. With genotypes, it
    finds the variants that change the spread of a trait.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.spread.options import SpreadOptions
    from eccf_cli.methods.spread.run import spread

    job = Job(arguments)
    job.deliver(job.analyse(spread, SpreadOptions))
