"""`eccf test`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import DESIGN, METHOD, choice, names, option

_EXAMPLES = """
eccf test leaf.tsv -x Elongation -y Entropy --measure ech,dcor,hsic
eccf test expr.tsv -s samples.tsv -x @pathway.txt -y outcome --given age,batch
"""
_USUAL = "-y -s -x --transform --measure --covariates --given --replicates --permutations -o"


@click.command("test", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@shared.response()
@shared.matrix
@names(METHOD, "--measure NAME[,NAME]", "ech (the default), dcor, hsic, mc or cmc; a row each.")
@shared.kernel(*shared.KERNELS, "adaptive")
@choice(
    METHOD, "--weight", ("none", "density"), "Weight by the response's density.", default="none"
)
@option(METHOD, "--unbiased", "Use the unbiased estimator of the density-weighted criterion.")
@option(METHOD, "--symmetric", "Add the criterion with features and response swapped.")
@names(DESIGN, "--given COL[,COL]", "Test for dependence beyond what these columns explain.")
@shared.together(shared.bandwidth, shared.alpha, shared.slices, shared.inference, shared.analysis)
def command(**arguments: Any) -> None:
    """Test whether some features, together, depend on the response.

    The features of MATRIX, or those that -x names, form one variable and get one p-value.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.data.selection import as_names
    from eccf_cli.methods.test import IndependenceOptions, independence

    job = Job(arguments)
    measures = as_names(",".join(arguments["measure"]).lower() or "ech")
    job.deliver(job.analyse(independence, IndependenceOptions, measure=measures))
