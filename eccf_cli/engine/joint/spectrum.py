"""The leading eigenvalues and eigenvectors of one centred kernel matrix."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.matrices import KernelMatrices

_POWER_STEPS = 2


def spectrum(matrix: KernelMatrices, most: int) -> tuple[Floats, Floats]:
    """Falling eigenvalues, and samples × eigenvectors.

    All of them if `most` allows. Otherwise `most`, by subspace iteration, which only multiplies by
    the matrix and so costs what its engine costs.
    """
    n = matrix.width
    if n <= most:
        values, vectors = np.linalg.eigh(matrix.times(np.eye(n) - 1 / n)[0])
        return values[::-1], vectors[:, ::-1]
    basis = np.random.default_rng(0).normal(size=(n, most))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix.times(basis - basis.mean(axis=0))[0].T)[0]
    basis -= basis.mean(axis=0)
    values, vectors = np.linalg.eigh(matrix.times(basis)[0] @ basis)
    return values[::-1], basis @ vectors[:, ::-1]
