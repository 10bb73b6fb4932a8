"""`--match-depth`: dropping reads at random from the deeper levels, until depth says nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints, Texts
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.depth import DepthDesign
from eccf_cli.data.nesting import Nesting, total_keys
from eccf_cli.engine.basics.thinning import thin_dense, thin_sparse
from eccf_cli.engine.compiled import floats, ints


@dataclass(frozen=True, eq=False)
class Thinning:
    """A draw depends on the seed and on its feature's and its sample's ids, and on no more."""

    chances: Mapping[str, Floats]  # of keeping a read, for each kind of total and each sample
    sample_keys: Ints
    nesting: Nesting

    @classmethod
    def of(
        cls,
        depths: Mapping[str, Floats],
        layout: DepthDesign,
        samples: Sequence[str],
        seed: int,
        nesting: Nesting,
    ) -> Thinning:
        chances = {key: np.ones(len(samples)) for key in depths}
        for key, depth in depths.items():
            for trend in layout.trends(depth):
                chances[key][trend.rows] = np.exp(trend.effects.min() - trend.effects)
        return cls(chances, _keys(texts([f"{seed} {name}" for name in samples])), nesting)

    def apply(self, block: Block) -> Block:
        """Thin a block's counts. Categorical features are no counts, and stay as they are."""
        kinds = np.where(block.categorical, texts([None]), total_keys(block, self.nesting))
        values = block.values.copy()
        keys = _keys(block.names)
        for kind, chances in self.chances.items():
            rows = np.flatnonzero(kinds == kind)
            if block.is_sparse:
                bounds = ints(np.column_stack([values.indptr[rows], values.indptr[rows + 1]]))
                thin_sparse(
                    values.data, ints(values.indices), bounds, keys[rows], self.sample_keys, chances
                )
            else:
                thin_dense(part := floats(values[rows]), keys[rows], self.sample_keys, chances)
                values[rows] = part
        if block.is_sparse:
            values.eliminate_zeros()
        return replace(block, values=values)


def _keys(names: Texts) -> Ints:
    return ints(pd.util.hash_array(names, categorize=False).view(np.int64))
