"""Where the samples of a kernel ANOVA lie: in their features, or at given distances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, embed
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.joint.multivariate import SquaredDistances
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Dense
from eccf_cli.errors import DataError, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.imputation import load_complete
from eccf_cli.stats.covariates import CovariateBasis, least_squares_residuals
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.metrics import from_matrix, from_metric, why_not_distances


class Space(Protocol):
    @property
    def measure(self) -> Ech: ...

    def matrices(
        self, rows: Ints, basis: Floats | None = None, every: bool = True
    ) -> list[KernelMatrices] | None:
        """Return K on these samples under each kernel, or None if the samples are all the same.

        The fitted means on `basis` are removed first: from `every` feature, or only from those in
        which no value is common.
        """


@dataclass(frozen=True)
class FeatureSpace:
    variables: Sequence[Variable]
    measure: Ech

    def matrices(
        self, rows: Ints, basis: Floats | None = None, every: bool = True
    ) -> list[KernelMatrices] | None:
        taken = [variable.take(rows) for variable in self.variables]
        if basis is not None:
            values = np.array([variable.values for variable in taken])
            left = least_squares_residuals(values, CovariateBasis.of(basis))
            smooth = ~from_dense(values).has_common_value
            taken = [
                v if v.is_categorical or not (every or smooth[k]) else replace(v, values=left[k])
                for k, v in enumerate(taken)
            ]
        varying = [variable for variable in taken if not variable.is_constant]
        return self.measure.matrices(varying) if varying else None


@dataclass(frozen=True)
class DistanceSpace:
    among: Callable[[Ints], SquaredDistances]
    measure: Ech

    def matrices(
        self, rows: Ints, basis: Floats | None = None, every: bool = True
    ) -> list[KernelMatrices] | None:
        squares = self.among(rows)
        resources = self.measure.resources
        if basis is not None:  # from Gower's matrix, which holds the samples' inner products
            resources.require_square(rows.size)
            gower = Dense(squares(slice(None), slice(None)) / -2)
            gower = gower.project(np.column_stack([basis, np.full(rows.size, rows.size**-0.5)]))
            left = gower.diagonal() + gower.diagonal()[:, None] - 2 * gower.matrix
            squares = from_matrix(np.sqrt(np.maximum(left, 0)))
        if not squares(slice(0, 1), slice(None)).any():
            return None
        kernels = [kernel for kernel in self.measure.kernels(2) if not kernel.on_ranks]
        return [kernel.on_distances(squares, rows.size, resources) for kernel in kernels]


def metric_space(
    study: Study, metric: str, impute: str | None, measure: Ech, journal: Journal
) -> DistanceSpace:
    block = load_complete(study, impute, journal)
    if block.levels:
        text = block.names[block.is_text]
        raise DataError(f"--metric needs numbers. Leave out {examples(text)} with --exclude.")
    points = embed(block.variables(), scale=True) if measure.scaled else block.values.T
    journal.note(f"Testing the {metric} distances over {len(block):,} features.")
    return DistanceSpace(
        lambda rows: from_metric(points[rows], metric, [study.samples[i] for i in rows]), measure
    )


def given_distances(dataset: Dataset, study: Study, measure: Ech) -> DistanceSpace:
    """Take the matrix as the distances. Its rows are matched to its columns by name."""
    place = {name: k for k, name in enumerate(study.samples)}
    everyone = dataset.source.samples
    measure.resources.require_square(len(place))
    names: list[str] = []

    def is_kept(block: Block) -> Bools:
        names.extend(block.names)
        return np.array([name in place for name in block.names], bool)

    block = study.features.collect(is_kept)
    reason = None
    if len(names) != len(everyone):
        reason = f"it is {len(names):,} × {len(everyone):,}, not square"
    elif sorted(block.names) != sorted(place):
        reason = f"its rows ({examples(names)}) and columns ({examples(everyone)}) differ in name"
    else:
        distances: Floats = block.dense()[np.argsort([place[name] for name in block.names])]
        reason = why_not_distances(distances)
    if reason:
        raise DataError(
            f"{dataset.name} is not a distance matrix: {reason}. If it holds measurements, leave "
            "out --distances, and choose a --metric."
        )
    return DistanceSpace(
        lambda rows: from_matrix(
            distances if rows.size == len(distances) else distances[np.ix_(rows, rows)]
        ),
        measure,
    )
