"""SomaScan's .adat files: a sample a row, with what is known of it to the left, and of each
aptamer above."""

from dataclasses import replace

import pandas as pd

from eccf_cli.data.blocks import Block, InMemory, texts
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.dialect import filled
from eccf_cli.inputs.text.feature_rows import blank_to_none
from eccf_cli.inputs.text.sections import lines_of, numbers_in


def open_matrix(file: File, request: Request) -> Matrix:
    lines = lines_of(file, request)
    begin = next((k for k, row in lines.items() if row[0] == "^TABLE_BEGIN"), max(lines))
    header = next((k for k, row in lines.items() if k > begin and row[0]), max(lines))
    about = lines[header][: filled(lines[header])]
    above = {
        row[len(about)]: row[len(about) + 1 :]
        for k, row in lines.items()
        if begin < k < header and len(row) > len(about)
    }
    body = {k: row for k, row in lines.items() if k > header}
    if "SeqId" not in above or "SampleId" not in about or not body:
        raise file.damaged("it has no table with a SeqId row and a SampleId column")
    ids = above.pop("SeqId")
    ids = ids[: filled(ids)]
    first = len(about) + 1
    values = numbers_in(body, [*about, "", *ids], range(first, first + len(ids)), file, request)
    table = pd.DataFrame([row[: len(about)] for row in body.values()], columns=about, dtype=object)
    samples = table.pop("SampleId")
    if samples.duplicated().any():  # calibrators and buffers are run many times
        wells = table.filter(["PlateId", "PlatePosition"]).agg("_".join, axis=1)
        samples = samples.mask(samples.duplicated(keep=False), samples + "_" + wells)
    if "SampleType" in table and (table["SampleType"] != "Sample").any():
        request.journal.note(f"{file.name} has controls too. --where SampleType=Sample drops them.")
    annotation = {
        key: blank_to_none(texts((row + [""] * len(ids))[: len(ids)])) for key, row in above.items()
    }
    block = replace(Block.of(ids, 0, values.T.copy()), annotation=annotation)
    return Matrix(InMemory(block, samples.tolist()), "SomaScan ADAT", True, annotation=table)
