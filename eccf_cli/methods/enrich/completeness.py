"""Noticing that a table lacks some of its genes. A set is compared with all the others."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.journal import Journal

_FEWEST_ROWS = 10


def warn_if_partial(
    name: str,
    p_values: Floats | None,
    q_values: Floats | None,
    changes: Floats | None,
    journal: Journal,
) -> None:
    """Warn if one comparison's columns show that it was filtered or cut."""
    if p_values is None or (count := int((p_values <= 1).sum())) < _FEWEST_ROWS:
        return
    if q_values is not None and (q_values <= 1).any() and np.nanmax(q_values) <= 0.05:
        sign = "every q-value is at most 0.05"
    elif np.nanmax(p_values) <= 0.1:
        sign = f"no p-value is above {np.nanmax(p_values):.2g}"
    elif q_values is not None and (tests := _number_of_tests(p_values, q_values)) > 1.15 * count:
        sign = f"its q-values are those of about {tests:,.0f} tests, and it has {count:,}"
    elif changes is not None and _lacks_small_changes(changes):
        sign = f"no fold change is nearer to 0 than {np.nanmin(np.abs(changes)):.2g}"
    else:
        return
    journal.warn(
        f"{name} looks filtered or cut: {sign}. A set is compared with all the other genes, so "
        "its p-value and even its direction may be wrong. Give the whole table."
    )


def _number_of_tests(p_values: Floats, q_values: Floats) -> float:
    """Return the fewest tests that Bonferroni's or Benjamini and Hochberg's q-values imply."""
    known = (p_values > 1e-290) & (q_values <= 1)
    ranks = 1 + np.searchsorted(np.sort(p_values[q_values <= 1]), p_values[known])
    ratios = q_values[known] / p_values[known]
    uncapped = ratios[q_values[known] < 1]
    if uncapped.size > 1 and np.ptp(uncapped) < 0.02 * uncapped.max():
        return float(uncapped.max())
    return float((ratios * ranks)[q_values[known] < 1].max(initial=0))


def _lacks_small_changes(changes: Floats) -> bool:
    """Tell whether the sizes of the changes start abruptly, as they do at a threshold."""
    sizes = np.sort(np.abs(changes[~np.isnan(changes)]))
    return sizes.size >= 50 and sizes[0] > 0.5 * sizes[sizes.size // 5] > 0
