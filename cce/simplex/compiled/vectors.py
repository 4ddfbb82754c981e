"""Vector routines for the kernels, on contiguous arrays of doubles."""

from cce.core.arrays import Array
from cce.simplex.compiled.jit import helper, ordered_helper
from cce.simplex.compiled.lanes import copy_item, load, multiply, multiply_add, splat, store, total

# `project` works on this many rows at a time.
GROUP = 16


@helper
def dot(a: Array, b: Array) -> float:
    """Inner product over the length of ``a``."""
    lanes, k = splat(0.0), 0
    while k + 4 <= len(a):
        lanes = multiply_add(load(a, k), load(b, k), lanes)
        k += 4
    result = total(lanes)
    for extra in range(len(a) & 3):
        result += a[k + extra] * b[k + extra]
    return result


@helper
def add_scaled(target: Array, factor: float, source: Array) -> None:
    """``target += factor * source``."""
    k = 0
    while k + 4 <= len(target):
        store(target, k, multiply_add(splat(factor), load(source, k), load(target, k)))
        k += 4
    for extra in range(len(target) & 3):
        target[k + extra] += factor * source[k + extra]


@helper
def set_scaled(target: Array, factor: float, source: Array) -> None:
    """``target[:] = factor * source``."""
    k = 0
    while k + 4 <= len(target):
        store(target, k, multiply(splat(factor), load(source, k)))
        k += 4
    for extra in range(len(target) & 3):
        target[k + extra] = factor * source[k + extra]


@ordered_helper
def add_compensated(sums: Array, factor: float, source: Array) -> None:
    """Kahan summation into ``sums[0]``: millions of updates leave no drift."""
    for k in range(sums.shape[1]):
        term = factor * source[k] - sums[1, k]
        updated = sums[0, k] + term
        sums[1, k] = (updated - sums[0, k]) - term
        sums[0, k] = updated


@helper
def project(columns: Array, start: int, count: int, vector: Array, out: Array) -> None:
    """``out[i] = vector @ columns[:len(vector), start + i]`` for i below ``count``.

    It rounds ``count`` up to a whole GROUP; ``columns`` and ``out`` must have room for that.
    """
    first = 0
    while first < count:
        a = b = c = d = splat(0.0)
        at = start + first
        for k in range(len(vector)):
            factor = splat(vector[k])
            a = multiply_add(factor, load(columns, at), a)
            b = multiply_add(factor, load(columns, at + 4), b)
            c = multiply_add(factor, load(columns, at + 8), c)
            d = multiply_add(factor, load(columns, at + 12), d)
            at += columns.shape[1]
        store(out, first, a)
        store(out, first + 4, b)
        store(out, first + 8, c)
        store(out, first + 12, d)
        first += GROUP


@helper
def gather(source: Array, offset: int, picks: Array, count: int, target: Array, start: int) -> None:
    """``target.flat[start + i] = source.flat[offset + picks[i]]`` for i below ``count``."""
    for i in range(count):
        copy_item(source, offset + picks[i], target, start + i)
