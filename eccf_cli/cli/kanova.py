"""`eccf kanova`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import INPUT, METHOD, choice, option

_EXAMPLES = """
eccf kanova otus.tsv -s meta.tsv -y diet,site,diet:site --metric braycurtis --pairwise
eccf kanova unifrac.tsv --distances -s meta.tsv -y diagnosis --units subject --kernel linear
"""
_REFUSED = ("--event", "--time-if-censored", "--order")
_USUAL = "-y -s --transform --metric --distances --kernel --pairwise --replicates --permutations -o"


@click.command("kanova", cls=Command, epilog=_EXAMPLES, usual=_USUAL, refuses=_REFUSED)
@shared.response("The terms, such as A,B,A:B. They are groups unless --continuous or sliced.")
@shared.matrix
@option(INPUT, "--distances", "MATRIX holds the distances between the samples.")
@option(
    METHOD,
    "--metric NAME",
    "A SciPy distance, such as braycurtis or jaccard. By default euclidean.",
)
@shared.kernel(*shared.KERNELS, "adaptive")
@choice(
    METHOD,
    "--by",
    ("terms", "margin"),
    "Test terms in turn, or each given the others.",
    default="terms",
)
@option(METHOD, "--align", "Test each interaction after removing the effects that it contains.")
@option(METHOD, "--pairwise", "Also compare each pair of levels, with q-values.")
@option(METHOD, "--dispersion", "Test spread alone, as PERMDISP does.")
@option(METHOD, "--residuals", "Remove each level's mean first, and test what is left.")
@shared.together(shared.bandwidth, shared.alpha, shared.slices, shared.inference, shared.analysis)
def command(**arguments: Any) -> None:
    """Compare whole distributions between groups, in an ANOVA table.

    With --kernel linear it is classical ANOVA on one feature, and PERMANOVA on many.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.kanova.run import KanovaOptions, kanova

    job = Job(arguments)
    job.deliver(job.analyse(kanova, KanovaOptions))
