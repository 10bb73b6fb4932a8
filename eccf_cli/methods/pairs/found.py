"""What the tests of some pairs leave: the rows to write, and sums over all the others."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.many_tests import Tail

BYTES_PER_ROW = 400
WRITE_FEWER = "Pass --write-below P, such as 1e-5, to write only the strongest pairs."
_PARTS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Found:
    """The results of a block, of a shard, or of a whole run."""

    # `response` is a response's number and `position` a feature's place in its file.
    rows: pd.DataFrame
    # By response: `tested`, the sum of the Cauchy `quantiles`, and `best_p`, with that feature's
    # `best_feature` and `best_position`.
    totals: pd.DataFrame
    tail: Tail
    n_features: int

    @classmethod
    def joined(cls, parts: Iterable[Found], resources: Resources) -> Found:
        """Add up the parts, in memory that grows only with the rows."""
        rows: list[pd.DataFrame] = []
        totals: list[pd.DataFrame] = []
        tails: list[Tail] = []
        n_features = n_rows = 0
        for part in parts:
            rows += [part.rows] if len(part.rows) or not rows else []
            totals.append(part.totals)
            tails.append(part.tail)
            n_features += part.n_features
            n_rows += len(part.rows)
            resources.require(BYTES_PER_ROW * n_rows, "The table of these pairs", WRITE_FEWER)
            if len(tails) > _PARTS_AT_ONCE or sum(x.bins.size for x in tails) > 2e6:
                totals, tails = [_summed(totals)], [Tail.joined(tails)]
        table = pd.concat([x for x in rows if len(x)] or rows, ignore_index=True)
        return cls(table, _summed(totals), Tail.joined(tails), n_features)


def _summed(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([x for x in parts if len(x)] or parts[:1], ignore_index=True)
    sums = table.groupby("response")[["tested", "quantiles"]].sum()
    order = np.lexsort([table["best_position"], table["best_p"]])
    best = table.iloc[order].drop_duplicates("response").drop(columns=[*sums])
    return best.join(sums, "response")
