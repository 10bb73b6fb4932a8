"""A joint test of several features that permutes whole replicates, or flips their signs.

The F distribution suits one feature. For hundreds it is far too cautious, and a single test can
afford to find its own null distribution.
"""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.replicates import ReplicateLayout
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.nulls.base import NullChoice, PValues, no_progress
from eccf_cli.stats.nulls.shuffling import permutation_test
from eccf_cli.stats.replicate_model import Embedding, ReplicateModel


def is_joint(matrix: KernelMatrices) -> bool:
    """Tell whether the matrix is of several features together, or of distances."""
    return not isinstance(matrix, Univariate)


def permute_replicates(
    model: ReplicateModel, matrices: Sequence[KernelMatrices], choice: NullChoice
) -> PValues:
    """Test the model's term under all the kernels together.

    The tested columns are permuted within the model's blocks, and then projected off the other
    columns again. A mean slope has nothing to permute, so the replicates' signs are flipped.
    """
    layout = model.layout
    size = layout.sizes.size
    tested = layout.columns[layout.n_reduced : layout.n_reduced + layout.n_tested].T
    flips_signs = model.is_of_slopes and not layout.n_reduced
    if flips_signs:
        arrangements = Arrangements(np.tile([0, 1], size), np.arange(size).repeat(2), None)
    else:
        labels = np.unique(tested.round(9) + 0.0, axis=0, return_inverse=True)[1]
        arrangements = Arrangements(
            labels, layout.blocks if layout.blocks.max() > 0 else None, None
        )
    spaces = [_Space(model.embedded(matrix), layout) for matrix in matrices]

    def shares(_: Ints, orders: Ints) -> Floats:
        """Return kernels × 1 × orders of the statistic."""
        columns = (1 - 2 * (orders[:, ::2, None] % 2)) * tested if flips_signs else tested[orders]
        return np.array([space.share_of(columns) for space in spaces])[:, None]

    drawn = permutation_test(
        shares,
        arrangements,
        choice,
        n_rows=1,
        exact=choice.method == "auto" and arrangements.is_enumerable,
        noise=1 / size,
        cells_per_order=4 * tested.size,
        advance=no_progress,
    )
    assert drawn.values is not None
    values = drawn.values[0, 0]
    tied_with_largest = int((values >= values.max() * (1 - 1e-9)).sum())
    return PValues(
        p_value=drawn.p_value,
        best=drawn.best,
        draws=drawn.draws,
        least_p=tied_with_largest / values.size * bool(values.any()),
    )


class _Space:
    """The weighted observations, without what the model's other columns explain."""

    def __init__(self, embedding: Embedding, layout: ReplicateLayout) -> None:
        size = layout.sizes.size
        self._roots = np.sqrt(embedding.weights if embedding.weights.size else np.ones(size))
        intercepts = 1.0 * (layout.blocks[:, None] == np.arange(layout.blocks.max() + 1))
        columns = np.hstack([intercepts, layout.columns.T]) * self._roots[:, None]
        first = intercepts.shape[1] + layout.n_reduced
        basis = np.linalg.qr(columns)[0]
        self._others = np.delete(basis, np.arange(first, first + layout.n_tested), axis=1)
        gram = self._residuals(
            self._residuals(embedding.gram * np.outer(self._roots, self._roots)).T
        )
        total = np.trace(gram) if embedding.weights.size else 0.0
        self._gram = gram / total if total > 0 else np.zeros(gram.shape)

    def _residuals(self, columns: Floats) -> Floats:
        return columns - self._others @ (self._others.T @ columns)

    def share_of(self, columns: Floats) -> Floats:
        """Return the share that each of orders × observations × columns explains, for a column.

        It rises with F. An order that the other columns account for explains nothing.
        """
        left = self._residuals(columns * self._roots[:, None])
        values, vectors = np.linalg.eigh(left.mT @ left)
        is_kept = values > 1e-9
        bases = left @ (vectors * (is_kept / np.sqrt(np.where(is_kept, values, 1)))[:, None])
        flat = bases.transpose(1, 0, 2).reshape(len(self._gram), -1)
        explained = (flat * (self._gram @ flat)).sum(axis=0).reshape(values.shape).sum(axis=1)
        return explained / np.maximum(is_kept.sum(axis=1), 1)
