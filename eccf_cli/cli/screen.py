"""`eccf screen`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli import screening
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, OUTPUT, choice, file, option

_EXAMPLES = """
eccf screen counts.tsv.gz -s samples.csv -y condition --transform logcpm -o ranked.tsv
eccf screen cells.h5ad -y condition --replicates donor --each cell_type --transform lognorm
eccf screen expr.tsv.gz -s clinical.tsv -y os_months --event os_status --covariates age
eccf screen taxa.tsv -s samples.tsv -y 'age,bmi,diet*' --each-response --transform clr
"""
_USUAL = "-y -s --transform --covariates --replicates --event --where --fdr --effects -o --plot"


@click.command("screen", cls=Command, epilog=_EXAMPLES, usual=_USUAL, refuses=screening.REFUSED)
@shared.response(required=False)
@shared.matrix
@shared.top()
@option(METHOD, "--fdr Q", "Select the features with a q-value of at most Q.", type=float)
@choice(METHOD, "--rank-by", ("score", "adjusted", "p"), "The order of the table.")
@option(METHOD, "--effects", "Add effect sizes: fold change and AUC, or a rank correlation.")
@option(METHOD, "--one-vs-rest", "Set each level against the rest. See also `eccf markers`.")
@option(METHOD, "--proportions COL", "Test the shares of this column's levels, such as cell types.")
@file(METHOD, "--sets FILE.gmt", "Test each gene set jointly, a row a set.")
@option(METHOD, "--each-response", "Test each column of -y alone. It then takes globs.")
@file(
    METHOD, "--responses MATRIX", "Test each feature of this matrix as a response. -y picks some."
)
@choice(METHOD, "--response-transform", shared.TRANSFORMS, "Transform that matrix.", default="none")
@option(METHOD, "--window BP", "Test only the pairs within this many bases.", type=int)
@option(OUTPUT, "--write-below P", "Write only these pairs. q-values still count all.", type=float)
@file(OUTPUT, "--summary FILE", "Write one p-value for each of the many responses.")
@screening.options
def command(**arguments: Any) -> None:
    """Rank every feature by its dependence on the response.

    Each feature of MATRIX gets a score, a p-value and a q-value. A high score says that its
    distribution changes with the response, whether in mean, spread or shape.
    """
    from eccf_cli.methods.screen.options import ScreenOptions
    from eccf_cli.methods.screen.run import screen

    if arguments["each_response"] or arguments["responses"]:
        screening.run_pairs(arguments)
    else:
        screening.run(screen, ScreenOptions, arguments)
