"""How many values a step may hold at once, and cutting rows into pieces of that size."""

from collections.abc import Iterator

from eccf_cli.arrays import Ints

# For steps that keep dozens of arrays for each value, and should stay in the processor's cache.
CACHE_CELLS = 1 << 16
# A block of features as it is read and handed to a thread.
BLOCK_CELLS = 1 << 18
# For steps that make sparse features dense.
DENSE_CELLS = 1 << 19
# For regressions and tables, where a larger piece saves calls.
FIT_CELLS = 1 << 21
# For one matrix product, or one stack of permutations.
PRODUCT_CELLS = 1 << 22


def slices(count: int, width: int, cells: int) -> Iterator[slice]:
    """Cut `count` rows of `width` values into runs of about `cells` values, and at least a row."""
    step = max(1, cells // max(1, width))
    return (slice(first, first + step) for first in range(0, count, step))


def chunks(rows: Ints, width: int, cells: int) -> Iterator[Ints]:
    """Cut a list of rows as `slices` does."""
    return (rows[part] for part in slices(rows.size, width, cells))
