"""`eccf select`."""

from typing import Any

import click

from eccf_cli.cli import fitting
from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import DESIGN, METHOD, names, option

_EXAMPLES = """
eccf select expr.tsv -s samples.tsv -y outcome --covariates age --cv 5 -o panel.tsv
eccf select expr.tsv -s samples.tsv -y months --event dead --project new.tsv --scores risk.tsv
"""
_USUAL = "-y -s --transform --covariates --event --given --cv --scores --project -o --plot"


@click.command("select", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response()
@shared.matrix
@option(
    METHOD,
    "--error-rate A",
    "How often noise may give any feature.",
    default=0.05,
    show_default=True,
)
@names(METHOD, "--given FEATURE[,...]", "Features that are always in the panel.")
@option(METHOD, "--cv K", "Repeat the selection in K folds, and score held-out samples.", type=int)
@names(DESIGN, "--covariates COL[,COL]", "Find what features add to these columns.")
@option(DESIGN, "--linear-covariates", "Fit a number among them by a line, not by a curve.")
@shared.replicates("Average the rows of each of these, which has one response: donors, subjects.")
@fitting.options
@shared.analysis
def command(**arguments: Any) -> None:
    """Choose a few features that together predict the response.

    It adds the best feature given those that it has, and stops when the evidence does. From noise
    it nearly always chooses none.
    """
    from eccf_cli.methods.select.run import SelectOptions, select

    fitting.run(select, SelectOptions, arguments)
