"""`eccf enrich`."""

from typing import Any

import click

from eccf_cli.cli import options as shared
from eccf_cli.cli.help import Command
from eccf_cli.cli.options import INPUT, option

_EXAMPLES = """
eccf enrich genes.tsv --sets hallmark.gmt -o pathways.tsv --plot pathways.pdf
eccf diff counts.tsv -s samples.tsv -y dex | eccf enrich - --sets reactome.gmt
"""
_USUAL = "--sets --min-size --max-size -o --plot --report"


@click.command("enrich", cls=Command, epilog=_EXAMPLES, usual=_USUAL)
@click.argument("result", type=click.Path(readable=False, allow_dash=True))
@option(
    INPUT,
    "--sets FILE.gmt",
    "The gene sets: GMT, GMX, or a table of set and gene.",
    type=click.Path(readable=False),
    required=True,
)
@option(INPUT, "--rank-column COL", "Rank the genes by this column, if it is not found.")
@shared.set_sizes
@shared.together(shared.output, shared.pictures, shared.messages)
def command(**arguments: Any) -> None:
    """Find the gene sets that change more than other genes.

    RESULT is a whole table of eccf, DESeq2, edgeR, limma, Seurat or scanpy, or an RNK file. Each
    set's genes are ranked among all the others, within each subset, level or contrast.
    """
    from eccf_cli.cli.job import Job
    from eccf_cli.inputs.gene_sets import read_gene_sets
    from eccf_cli.inputs.results import read_result
    from eccf_cli.methods.enrich.run import EnrichOptions, enrich

    job = Job(arguments)
    file = job.input(arguments["result"])
    sets = read_gene_sets(job.input(arguments["sets"]))
    options = job.options(EnrichOptions, sets=sets)
    job.deliver(enrich(read_result(file, job.journal), file.name, options, job.journal))
