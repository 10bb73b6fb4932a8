"""Distance correlation: `hsic` with distances in place of kernels."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.stats.measures.hsic import Hsic


class Dcor(Hsic):
    """Distance correlation (Székely, Rizzo and Bakirov 2007)."""

    name = "dcor"
    title = "distance correlation (Székely, Rizzo and Bakirov 2007)"
    allowed_kernels = ("distance",)
    scales_by_default = False

    def score(self, ratio: Floats) -> Floats:
        return np.sqrt(np.maximum(ratio, 0))

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        return 4 * inner / n**2  # Both kernels are half a distance.
