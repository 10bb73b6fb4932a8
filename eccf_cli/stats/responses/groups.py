"""A categorical response: two outcomes are alike if they are the same level."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.data.variables import Variable, crossed, indicators
from eccf_cli.engine import batch as batches
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.weights import Factor, Groups, Stack, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.own import groups_after, level_sizes
from eccf_cli.stats.points import Points
from eccf_cli.stats.responses.base import Response


class Grouped(Response):
    """Several columns are crossed: a level is a combination of their values."""

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return all(variable.is_categorical for variable in variables)

    @cached_property
    def levels(self) -> Variable:
        return crossed(self.variables)

    @cached_property
    def groups(self) -> Groups:
        return Groups.of(self.levels.codes)

    def weights(self, basis: Floats | None, resources: Resources) -> Weights:
        if basis is None:
            return self.groups
        return Factor.of(extend_basis(basis, self.groups.factor.columns) / np.sqrt(len(basis)))

    def own_groups(self, present: Bools) -> Groups:
        codes = self.groups.codes
        return Groups(codes, level_sizes(codes, self.groups.sizes.size, present))

    def own_weights(self, present: Bools, basis: Stack | None, resources: Resources) -> Stack:
        rows = np.empty((1, 0, present.shape[1])) if basis is None else basis.rows
        return groups_after(rows, self.groups.codes, self.own_groups(present).sizes, present)

    def own_directions(self, batch: Batch, present: Bools) -> Texts:
        return self.directions(batch, self.own_groups(present))

    def directions(self, batch: Batch, groups: Groups | None = None) -> Texts:
        """The level with the highest mean. Features with gaps bring their own `groups`."""
        groups = groups or self.groups
        means = batches.level_means(batch, groups.codes, groups.sizes)
        return texts(self.levels.levels)[np.nanargmax(means, axis=1)]

    def on_points(self, points: Points) -> Floats:
        return indicators(self.levels.take(points.firsts))
