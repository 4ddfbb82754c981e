"""Identical rows, found once and merged into weights."""

import numpy as np

from cce.core.arrays import Array
from cce.simplex.compiled.jit import kernel


def merge_rows(X: Array, y: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The distinct rows of (X, y) with their summed weights, and each input row's number there."""
    n = len(y)
    ordered = np.sort(y)
    if (ordered[1:] != ordered[:-1]).all():
        return X, y, weights, np.arange(n, dtype=np.int32)
    group, first = np.empty(n, np.int32), np.empty(n, np.int32)
    table = np.full(1 << (2 * n).bit_length(), -1, np.int32)
    count = _number_rows(_bits(X), _bits(y), table, group, first)
    if count == n:
        return X, y, weights, group
    first = first[:count]
    return X[first], y[first], np.bincount(group, weights), group


def _bits(values: Array) -> Array:
    bits = np.ascontiguousarray(values).view(np.uint64)
    bits.flags.writeable = False  # one compiled signature, whatever the caller holds
    return bits


@kernel
def _number_rows(X: Array, y: Array, table: Array, group: Array, first: Array) -> int:
    """Number the distinct rows by open hashing on their bits. Minus zero counts as zero."""
    n, q = X.shape
    one, half, mixer = np.uint64(1), np.uint64(32), np.uint64(0x9E3779B97F4A7C15)
    mask, count = len(table) - 1, 0
    for i in range(n):
        key = np.uint64(0)
        for k in range(q + 1):
            key = (key ^ ((X[i, k] if k < q else y[i]) << one)) * mixer
            key = (key ^ (key >> half)) * mixer
        slot = np.int64(key >> half) & mask
        while table[slot] >= 0:
            other, same = first[table[slot]], True
            for k in range(q + 1):
                a = X[i, k] if k < q else y[i]
                b = X[other, k] if k < q else y[other]
                if a != b and (a | b) << one:
                    same = False
                    break
            if same:
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot], first[count] = count, i
            count += 1
        group[i] = table[slot]
    return count
