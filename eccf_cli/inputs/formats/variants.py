"""What the readers of genotypes share: a block of variants, named and placed alike."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.blocks import Block, texts

_COLUMNS = ("chromosome", "position", "ref", "alt")
_HAPLOID = re.compile(r"(chr)?(x|y|mt?|23|24|26)", re.IGNORECASE)


def haploid_counts_twice(chromosome: str, most_alleles: int) -> bool:
    """As PLINK's files have it. Only an organism that is haploid throughout keeps 0 and 1."""
    return most_alleles == 2 or _HAPLOID.fullmatch(chromosome) is not None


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
