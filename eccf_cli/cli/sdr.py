"""`eccf sdr`."""

from typing import Any

import click

from eccf_cli.cli import fitting
from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, option

_EXAMPLES = """
eccf sdr expr.parquet -s samples.tsv -y subtype --dim 2 --cv 5 --scores scores.tsv
eccf sdr train.tsv -y digit --project test.tsv --scores test_scores.tsv
"""
_USUAL = "-y -s -x --transform --dim --cv --scores --project -o --plot"


@click.command("sdr", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response()
@shared.matrix
@option(METHOD, "--dim auto|D", "How many directions.", default="auto", show_default=True)
@shared.top("Screen to D features first. By default n/ln n, if there are over n/2.")
@option(
    METHOD,
    "--cv K",
    "Repeat the screen and the fit in K folds, and score held-out samples.",
    type=int,
)
@shared.replicates("Keep these together in the folds of --cv: donors, subjects.")
@shared.kernel("distance", "gaussian")
@shared.slices
@fitting.options
@shared.analysis
def command(**arguments: Any) -> None:
    """Find the few directions on which the response depends.

    The table has the loadings β, in the features' own units: scores = (X − mean)·β.
    """
    from eccf_cli.methods.sdr.run import SdrOptions, sdr

    fitting.run(sdr, SdrOptions, arguments)
