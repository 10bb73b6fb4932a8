"""`eccf sdr`."""

from dataclasses import replace
from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import METHOD, OUTPUT, file, option

_EXAMPLES = """
eccf sdr expr.parquet -s samples.tsv -y subtype --dim 2 --cv 5 --scores scores.tsv
eccf sdr train.tsv -y digit --project test.tsv --scores test_scores.tsv
"""


@click.command("sdr", cls=Command, epilog=_EXAMPLES)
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
@file(OUTPUT, "--scores FILE", "Write the samples' positions along the directions.")
@file(OUTPUT, "--project MATRIX", "Put the samples of this second matrix in --scores instead.")
@shared.analysis
def command(**arguments: Any) -> None:
    """Find the few directions on which the response depends.

    The table has the loadings β, in the features' own units: scores = (X − mean)·β.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.reader import locate, open_companion
    from eccf_cli.inputs.request import ReadOptions
    from eccf_cli.methods.sdr.run import SdrOptions, sdr

    if arguments["project"] and not arguments["scores"]:
        raise click.UsageError(
            "--project needs --scores FILE, to write the new samples' scores to."
        )
    job = Job(arguments)
    second = arguments["project"] and job.input(locate(arguments["project"]))
    result, projection = job.analyse(sdr, SdrOptions)
    if second:
        wanted = [*projection.response, *projection.names]
        opened = open_companion(
            second, job.opened.sheets, job.options(ReadOptions), job.journal, wanted
        )
        job.add_inputs(opened.matrix.companions)
        scores = projection.apply(opened.dataset, job.options(SdrOptions).resources, job.journal)
        result = replace(result, samples=scores.reset_index())
    job.deliver(result)
