"""`eccf diff`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, file, option

_EXAMPLES = """
eccf diff counts.tsv -s samples.tsv -y dex --covariates cell_line -o genes.tsv --report genes.html
eccf diff cells.h5ad -y condition --replicates donor --each cell_type --reference control
eccf diff counts.tsv -s samples.tsv -y treatment --contrast 'A - (B + C)/2'
"""
_USUAL = (
    "-y -s --covariates --replicates --reference --contrast --interaction --each "
    "--overall --sets --where -o --report"
)


@click.command("diff", cls=Command, epilog=_EXAMPLES, usual=_USUAL, refuses=["--transform rank"])
@shared.response()
@shared.matrix
@shared.contrasts
@option(METHOD, "--overall", "One test of all the levels, or of all the contrasts.")
@option(METHOD, "--min-fold F", "Test for a change of more than F-fold.", type=float)
@option(
    METHOD,
    "--min-count N",
    "The filter's count. 0 keeps every feature that is seen.",
    type=float,
    default=10,
    show_default=True,
)
@file(METHOD, "--sets FILE.gmt", "Test which gene sets change more than the other genes.")
@shared.set_sizes
@shared.together(shared.each, shared.logged, shared.normalise, shared.design, shared.min_detected)
@shared.together(shared.output, shared.pictures, shared.seed, shared.scheduler)
@shared.together(shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Find differential expression, with fold changes and intervals.

    Give it raw counts or logged values, and the design. It filters, normalises, and tests the means
    as limma-voom does. Where there are enough rows it tests whole distributions too.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.gene_sets import read_gene_sets
    from eccf_cli.methods.diff.options import DiffOptions
    from eccf_cli.methods.diff.run import diff

    job = Job(arguments)
    sets = read_gene_sets(job.input(arguments["sets"])) if arguments["sets"] else None
    job.deliver(job.analyse(diff, DiffOptions, sets=sets))
