"""Tables whose rows contain one another: MetaPhlAn's ranks, and HUMAnN's strata.

A name such as `k__Bacteria|p__Firmicutes` or `PWY-5100|g__Blautia` is a part of the row that is
named before its last bar. Adding up all the rows would count a read several times.
"""

import re
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.blocks import Block, texts
from eccf_cli.errors import examples
from eccf_cli.journal import Journal

Nesting: TypeAlias = Literal["ranks", "strata"] | None

_RANK = re.compile(r"(?:[a-z]__[^|]*\|)+([a-z])__[^|]*")


def tiers_of(names: Texts) -> Texts:
    """Return each name's tier: a bar and its rank's letter, its number of bars, or empty text."""
    if "|" not in "".join(names):
        return np.full(len(names), "", object)
    parsed = ((name.count("|"), _RANK.fullmatch(name)) for name in names)
    return texts([f"|{rank[1] if rank else bars}" if bars else "" for bars, rank in parsed])


def total_keys(block: Block, nesting: Nesting) -> Texts:
    """Return a key that features of one 10x type, or of one rank, share along with their total."""
    return (
        block.feature_types + tiers_of(block.names) if nesting == "ranks" else block.feature_types
    )


def _parts(names: Texts) -> list[str]:
    """Return the rows that are parts of other rows, unless they are too few to be by design."""
    barred = [name for name in names if "|" in name]
    known = set(names) if barred else set()
    parts = [name for name in barred if name.rpartition("|")[0] in known]
    return parts if 4 * len(parts) >= len(barred) else []


def nesting_of(names: Texts, totals: Mapping[str, Floats]) -> Nesting:
    """Find how rows nest, from `totals` by tier.

    If a row holds only what its parts leave, the table is not nested.
    """
    if not _parts(names):
        return None
    top = tiers_of(texts([min(names, key=lambda name: name.count("|"))]))[0]
    if top not in totals or totals[top].sum() < 0.9 * max(each.sum() for each in totals.values()):
        return None
    return "strata" if set(totals) == {"", "|1"} else "ranks"


def warn_if_mixed(names: Texts, journal: Journal) -> None:
    """Warn if the features that the user chose mix a whole with its parts."""
    if "|" in "".join(names) and (parts := _parts(names)):
        tier = tiers_of(texts([max(parts, key=lambda name: name.count("|"))]))[0][1:]
        glob = f"*{tier}__*" if tier.isalpha() else "*|" * int(tier) + "*"
        journal.warn(
            f"The chosen features mix ranks: {len(parts):,} are parts of others "
            f"({examples(parts, 1)}), so the same reads count twice. To drop the lowest rank, add "
            f"--exclude '{glob}'."
        )
