"""Genotypes packed four to a byte, lowest bits first: 0, 1 or 2 copies, and 3 for missing."""

import numpy as np

from eccf_cli.arrays import Bools, Bytes, Floats
from eccf_cli.engine.compiled import compiled

MISSING = 3


@compiled
def pack(values: Floats, out: Bytes) -> Bools:
    """Fill `out` from features × samples. Gives which features hold nothing but calls."""
    are_calls = np.empty(len(values), np.bool_)
    codes = np.zeros(4 * out.shape[1], np.uint8)
    for f in range(len(values)):
        row = values[f]
        others = 0
        for i in range(row.size):
            x = row[i]
            code = (x == 1.0) + 2 * (x == 2.0) + MISSING * (x != x)
            codes[i] = code
            others = others + ((code == 0) & (x != 0.0))
        for j in range(out.shape[1]):
            low = codes[4 * j] | codes[4 * j + 1] << 2
            high = codes[4 * j + 2] | codes[4 * j + 3] << 2
            out[f, j] = low | high << 4
        are_calls[f] = others == 0
    return are_calls


@compiled
def class_sums(packed: Bytes, table: Floats, totals: Floats) -> Floats:
    """Variants × codes × columns: the sums of the rows of `table`, whose sums in all are `totals`.

    The commonest code is passed over, and found by subtraction.
    """
    width = table.shape[1]
    out = np.zeros((len(packed), 4, table.shape[1]))
    members = np.empty((4, len(table)), np.uint32)
    counts = np.empty(4, np.uint64)
    for f in range(len(packed)):
        row = packed[f]
        counts[:] = 0
        for j in range(0, row.size, 1 + row.size // 100):  # a wrong guess only costs time
            counts[row[j] & 3] += 1
        commonest = counts.argmax()
        counts[:] = 0
        for j in range(row.size):
            if row[j] != 85 * commonest:
                for k in range(4):
                    code = np.uint64((row[j] >> 2 * k) & 3)
                    members[code, counts[code]] = 4 * j + k
                    counts[code] += np.uint64(1)
        rest = out[f, commonest]
        for c in range(width):
            rest[c] = totals[c]
        for other in range(4):
            sums = out[f, other]
            own = members[other]
            count = int(counts[other]) * (other != commonest)
            for i in range(0, count - 3, 4):
                w = own[i]
                x = own[i + 1]
                y = own[i + 2]
                z = own[i + 3]
                for c in range(width):
                    sums[c] += table[w, c] + table[x, c] + table[y, c] + table[z, c]
            for i in range(count - count % 4, count):
                for c in range(width):
                    sums[c] += table[own[i], c]
            for c in range(width * (other != commonest)):
                rest[c] -= sums[c]
    return out
