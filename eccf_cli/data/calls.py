"""Genotype calls that stay packed on their way to a scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Bytes, Floats, Ints, Rows
from eccf_cli.engine.basics.calls import pack
from eccf_cli.engine.compiled import floats

# The four codes in each of the 256 bytes.
CODES_IN_BYTE = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
_VALUES = np.array([0, 1, 2, np.nan])[CODES_IN_BYTE]
PACKED_BLOCKS = 32  # that take the memory of one block of numbers


@dataclass(frozen=True, eq=False)
class Calls:
    packed: Bytes  # variants × bytes, as `engine.basics.calls` has them
    samples: Ints  # the places of those that are wanted, in order

    @classmethod
    def of(cls, values: Floats) -> tuple[Calls, Bools]:
        """Pack values as calls, and tell which features hold nothing but calls."""
        packed = np.empty((len(values), -(-values.shape[1] // 4)), np.uint8)
        return cls(packed, np.arange(values.shape[1])), pack(floats(values), packed)

    def take(self, rows: Rows) -> Calls:
        return replace(self, packed=self.packed[rows])

    def unpacked(self) -> Floats:
        return _VALUES[self.packed].reshape(len(self.packed), -1).take(self.samples, axis=1)
