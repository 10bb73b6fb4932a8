"""`eccf trends`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import DESIGN, INPUT, METHOD, OUTPUT, file, names, option

_EXAMPLES = """
eccf trends visium/outs --plot maps.png -o genes.tsv
eccf trends cells.h5ad -y pseudotime --modules 6 --report trends.html
eccf trends cells.h5ad -y spatial --strata section,cell_type
"""
_USUAL = "-y -s --strata --each --depth --modules --where -o --plot --report"


@click.command("trends", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response(
    "One to three columns of coordinates, or a matrix such as X_umap. By default the file's "
    "spatial ones.",
    required=False,
)
@shared.matrix
@option(
    INPUT,
    "--min-detected X",
    "Test the features that are non-zero in this many rows: a count, or a share below 1.",
    type=float,
    default=10,
    show_default=True,
)
@option(METHOD, "--depth COL", "Set counts against this, such as a cell's area, not their totals.")
@option(METHOD, "--modules K", "Group the hits into K modules, by their shapes.", type=int)
@shared.together(shared.fdr, shared.each)
@names(DESIGN, "--strata COL[,COL]", "Seek a trend within these groups: sections, cell types.")
@names(DESIGN, "--covariates COL[,COL]", "Columns of levels, which act as strata.")
@shared.output
@file(OUTPUT, "--fitted FILE", "Write the hits' smoothed levels, with a row for each sample.")
@shared.together(shared.pictures, shared.seed, shared.scheduler, shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Find the genes that vary across a tissue, or along pseudotime.

    MATRIX is a Space Ranger or Xenium folder, an .h5ad file, or any matrix with a sheet of
    coordinates. Give it raw counts: each is set against its row's depth, so depth makes no hits.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.trends.options import TrendsOptions
    from eccf_cli.methods.trends.run import trends

    job = Job(arguments)
    result, fitted = job.analyse(trends, TrendsOptions)
    job.deliver(result, fitted)
