"""`eccf predict`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command

_EXAMPLES = """
eccf predict panel.json new.tsv -s new_samples.tsv -o scores.tsv
eccf predict panel.json new.tsv -s new_samples.tsv -y relapse
"""


@click.command("predict", cls=Command, epilog=_EXAMPLES, usual="-s -y -o --plot --report")
@click.argument("model", type=click.Path(readable=False))
@shared.response("The outcome's columns, if they have other names than in the fit.", required=False)
@shared.together(shared.samples, shared.reading)
@shared.together(shared.output, shared.pictures, shared.resources, shared.messages)
def command(**arguments: Any) -> None:
    """Score new samples with a saved model.

    MODEL is a file of select --save-model or sdr --save-model. Give MATRIX as the training matrix
    was given, before any --transform. If the outcomes are known, the scores are checked.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.methods.predict import predict
    from eccf_cli.outputs.models import read_model
    from eccf_cli.runtime.resources import Resources

    job = Job(arguments)
    file = job.input(arguments["model"])
    with file.open() as stream:
        model = read_model(stream.read(), file.name)
    resources = Resources.of(arguments["threads"], arguments["max_memory"])
    dataset = job.open(model.needed).dataset
    job.deliver(predict(model, dataset, job.arguments["response"], resources, job.journal))
