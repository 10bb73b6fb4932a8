"""`eccf cmc-screen`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, names, option

_EXAMPLES = """
eccf cmc-screen expr.parquet -s samples.tsv -y outcome --given TP53,MYC
eccf cmc-screen expr.parquet -s samples.tsv -y outcome --given treatment --quantile 0.75
"""
_USUAL = "-y -s --transform --event --given --quantile --top --impute -o --plot"


@click.command("cmc-screen", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response()
@shared.matrix
@names(METHOD, "--given NAME[,NAME]", "Condition on these features or sheet columns.")
@option(METHOD, "--conditioning D1", "Or on the best D1 features. By default √(n/ln n).", type=int)
@option(METHOD, "--quantile T", "Screen for effects on this quantile, not the mean.", type=float)
@shared.top()
@shared.kernel("gaussian", "laplacian", "cauchy", "imq")
@shared.together(shared.bandwidth, shared.scheduler, shared.analysis)
def command(**arguments: Any) -> None:
    """Rank features by their effect given others.

    A feature scores highly if it moves the response's mean, alone or together with the
    conditioning set. There are no p-values; `eccf test --measure cmc` tests one feature.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.cmc_screen import CmcOptions, cmc_screen

    job = Job(arguments)
    job.deliver(job.analyse(cmc_screen, CmcOptions))
