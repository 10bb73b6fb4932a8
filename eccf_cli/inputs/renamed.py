"""`--feature-id` for formats that have ids of their own, and a table about their features."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, Part, Plan, Source
from eccf_cli.inputs.request import column_named


class Renamed(Source):
    """The file's own id becomes the annotation `id`, and stays where the column is empty."""

    def __init__(self, source: Source, column: str, owner: str) -> None:
        known = list(next(source.blocks()).annotation)
        self._source = source
        self._column = known[column_named(column, known, owner)]
        for name in Source.__annotations__.keys() | {"is_local", "holds_variants"}:
            setattr(self, name, getattr(source, name))

    def parts(self, plan: Plan) -> Iterator[Part]:
        for part in self._source.parts(plan):
            yield replace(part, load=partial(_load, part.load, self._column))


def _load(load: Callable[[], Iterable[Block]], column: str) -> Iterator[Block]:
    for block in load():
        annotation = block.annotation | {"id": block.names}
        names = annotation.pop(column) if column != "id" else block.annotation["id"]
        yield replace(
            block, names=np.where(pd.isna(names), block.names, names), annotation=annotation
        )
