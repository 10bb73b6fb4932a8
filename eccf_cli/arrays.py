"""Short names for the array types, and the smallest number that we compute with."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.object_]
Column: TypeAlias = NDArray[Any]  # of a table: numbers, flags or text
Matrix: TypeAlias = Any  # an array, or one of SciPy's sparse matrices, which have no types
Rows: TypeAlias = Ints | Bools | slice | list[int]
Bytes: TypeAlias = NDArray[np.uint8]

# A positive number that is as good as 0, and still safe to divide by or to take the logarithm of.
TINY = 1e-300
