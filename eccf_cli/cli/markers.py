"""`eccf markers`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli import screening
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, choice, names, option

_EXAMPLES = """
eccf markers cells.h5ad -y cell_type --transform lognorm -o markers.tsv --plot markers.pdf
eccf markers screen.h5ad -y guide --reference control --bandwidth reference --direction any
"""
_REFUSED = (
    "--event",
    "--time-if-censored",
    "--order",
    "--impute",
    "--null none",
    *screening.REFUSED,
)
_USUAL = "-y -s --transform --reference --levels --direction --replicates --covariates -o --plot"


@click.command("markers", cls=Command, epilog=_EXAMPLES, usual=_USUAL, refuses=_REFUSED)
@shared.response("The groups to find markers of: a column of a sheet, or of the matrix.")
@shared.matrix
@names(METHOD, "--levels A,B", "Find markers of these levels only. The rest is still all others.")
@names(METHOD, "--pool NAME=A,B", "Join levels under a new name first. Repeatable.")
@option(METHOD, "--fdr Q", "Select at a q-value of at most Q.", default=0.05, show_default=True)
@choice(
    METHOD, "--direction", ("up", "down", "any"), "Which way a marker must differ.", default="up"
)
@shared.top("Select at most D markers of each level.")
@screening.options
def command(**arguments: Any) -> None:
    """Find the markers of each group, with effect sizes.

    Each level of the response is set against all the others, or against --reference. Its markers
    come first, with the largest AUC on top.
    """
    from eccf_cli.methods.markers import MarkersOptions, markers

    screening.run(markers, MarkersOptions, arguments)
