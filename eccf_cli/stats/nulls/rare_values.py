"""The rules that say when the Pearson III approximation is not to be trusted.

It gives p-values that are too small for a feature that has one value in most samples, such as a
gene seen in a few cells or a rare variant. The other samples are called *non-modal*. Every route
of a screen takes its rules from here. The constants were set by `benchmarks/level.py`.
"""

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.stats.arrangements import has_few_arrangements

SMALL_P = 1e-3  # Below this, an exact tail is worth more work.
_LARGEST_DOUBTFUL_P = 0.1  # A larger p-value is no hit, whatever the approximation's error.
_MOST_ALWAYS_EXACT = 3  # Non-modal samples.
_MOST_PLACED = 24  # Non-modal samples.


def could_be_a_hit(p_values: Floats) -> Bools:
    """Tell whether an approximate p-value is small enough for its error to matter."""
    return p_values < _LARGEST_DOUBTFUL_P


def always_needs_exact_tail(non_modal: Ints | Floats, n_groups: int) -> Bools:
    """Tell whether so few samples are non-modal that even a large p-value is enumerated."""
    is_cheap = n_groups ** non_modal.clip(0, _MOST_ALWAYS_EXACT + 1) <= 256
    return (non_modal <= _MOST_ALWAYS_EXACT) & is_cheap


def can_be_placed(non_modal: Ints | Floats) -> Bools:
    """Tell whether the non-modal samples are few enough to be permuted alone, against any W."""
    return non_modal <= _MOST_PLACED


def has_doubtful_rare_levels(p_values: Floats, sizes: Floats) -> Bools:
    """Tell whether a categorical feature, with features × levels `sizes`, needs an exact tail."""
    non_modal = sizes.sum(axis=1) - sizes.max(axis=1)
    return (could_be_a_hit(p_values) | has_few_arrangements(sizes)) & can_be_placed(non_modal)


def is_near_normal(non_modal: Ints | Floats, sizes: Floats, p_values: Floats) -> Bools:
    """Tell whether the approximation holds against groups, with features × groups `sizes`.

    It holds if the hypergeometric count of non-modal samples in the smallest group is close to
    normal, as far into the tail as the p-value lies.
    """
    n = sizes.sum(axis=1)
    share = non_modal / n
    smallest = np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf) / n
    deviation = np.sqrt(n * share * (1 - share) * smallest * (1 - smallest))
    skewness = np.abs((1 - 2 * share) * (1 - 2 * smallest)) / deviation
    z = -special.ndtri(p_values / 2)
    return (z**3 * skewness < 2.0) & (z < 0.4 * deviation) & ~can_be_placed(non_modal)
