"""What the readers of genotypes share: a block of variants, named and placed alike."""

from collections.abc import Iterable, Sequence

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.blocks import Block, texts

_COLUMNS = ("chromosome", "position", "ref", "alt")


def variant_block(
    places: Sequence[int], values: Floats, are_calls: Bools, about: Iterable[Sequence[str | None]]
) -> Block:
    """`about` has each variant's id, or None or `.`; and its chromosome, position and alleles."""
    ids, *columns = zip(*about, strict=True)
    located = (
        f"{chromosome}:{position}" for chromosome, position in zip(*columns[:2], strict=True)
    )
    names = [
        place if given in (None, "", ".") else given
        for given, place in zip(ids, located, strict=True)
    ]
    annotation = dict(zip(_COLUMNS, map(texts, columns), strict=True))
    return Block(texts(names), np.array(places), values, are_calls, annotation=annotation)
