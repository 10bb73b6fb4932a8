"""`eccf svs`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, choice, option

_EXAMPLES = """
eccf svs expr.parquet -s samples.tsv -y outcome --top 40
eccf svs expr.parquet -s samples.tsv -y outcome --measure dcor --path sliced --stage-two 5
"""
_USUAL = "-y -s --transform --event --measure --top --stage-two --impute -o --plot"


@click.command("svs", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response()
@shared.matrix
@choice(METHOD, "--measure", ("ech", "dcor", "hsic"), "What to score by.", default="ech")
@choice(
    METHOD, "--path", ("joint", "sliced"), "Stage two; by default sliced for groups, else joint."
)
@shared.top()
@option(METHOD, "--stage-two D2", "How many of them stage two picks. By default 5%.", type=int)
@option(METHOD, "--mahalanobis", "With hsic, allow for the features' covariance in stage two.")
@shared.kernel(*shared.KERNELS)
@shared.together(shared.bandwidth, shared.alpha, shared.slices, shared.scheduler, shared.analysis)
def command(**arguments: Any) -> None:
    """Select features, even those that correlation hides.

    Stage one is a screen. Stage two adds the features that depend most on all the other features
    together, whatever the response. The list has a fixed length; `eccf select` stops by itself.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.svs.run import SvsOptions, svs

    job = Job(arguments)
    job.deliver(job.analyse(svs, SvsOptions))
