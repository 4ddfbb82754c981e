"""Vector routines for the kernels, on contiguous doubles whose number is a multiple of ``LANES``.

``dot``, ``add_scaled`` and ``set_scaled`` are intrinsics, which are written out at each use, since
a call would cost more than their work. Kernels leave out their first argument.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from cce.core.arrays import Array
from cce.simplex.compiled import lanes
from cce.simplex.compiled.jit import helper, ordered_helper
from cce.simplex.compiled.lanes import LANES, load, multiply, multiply_add, prefetch, splat, store

# `project` works on this many rows at a time.
GROUP = 4 * LANES
# A loop over scattered rows prefetches each row this many turns before it needs that row.
AHEAD = 8
_CACHE_LINE = 64


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Return an array of zeros that starts on a cache line, and shares no line with another.

    So loads do not straddle lines, and threads do not contend for one.
    """
    size = math.prod(shape if isinstance(shape, tuple) else [shape]) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 3 * _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, _CACHE_LINE - raw.ctypes.data % _CACHE_LINE)


def in_lanes(values: Array, size: int = 0) -> Array:
    """Return an aligned copy whose last axis is filled up with zeros to a multiple of ``LANES``.

    That axis is also made at least ``size`` long.
    """
    width = -(-max(values.shape[-1], size) // LANES) * LANES
    padded = aligned((*values.shape[:-1], width))
    padded[..., : values.shape[-1]] = values
    return padded


@contextmanager
def _along(context: Any, builder: Any, kinds: Any, arrays: Any) -> Iterator[list[Any]]:
    """Emit a loop over the length of the first array, around the code of the ``with`` block.

    Yields the address of the current lanes in each array. ``kinds`` holds the arrays' numba types.
    """
    views = [
        context.make_array(kind)(context, builder, array)
        for kind, array in zip(kinds, arrays, strict=True)
    ]
    size = builder.extract_value(views[0].shape, 0)
    before = builder.block
    body = builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(size.type)
    yield [lanes.address(builder, view.data, index) for view in views]
    following = builder.add(index, size.type(LANES))
    after = builder.append_basic_block()
    index.add_incoming(size.type(0), before)
    index.add_incoming(following, body)
    builder.cbranch(builder.icmp_signed("<", following, size), body, after)
    builder.position_at_end(after)


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Return the inner product of a and b, over the length of ``a``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            sums = builder.alloca(lanes.VECTOR)
        builder.store(ir.Constant(lanes.VECTOR, None), sums)
        with _along(context, builder, signature.args, args) as places:
            a, b = (builder.load(place, align=8) for place in places)
            builder.store(lanes.fused(builder, a, b, builder.load(sums)), sums)
        return lanes.folded(builder, builder.load(sums), builder.fadd)

    return (types.float64(a, b), emit) if lanes.is_doubles(a, b) else None


@intrinsic
def add_scaled(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    """Add ``factor * source`` to ``target``, in place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        factor = lanes.copies(builder, args[1])
        with _along(context, builder, signature.args[::2], args[::2]) as places:
            old, added = (builder.load(place, align=8) for place in places)
            builder.store(lanes.fused(builder, factor, added, old), places[0], align=8)

    signature = types.void(target, types.float64, source)
    return (signature, emit) if lanes.is_doubles(target, source) else None


@intrinsic
def set_scaled(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    """Set ``target[:] = factor * source``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        factor = lanes.copies(builder, args[1])
        with _along(context, builder, signature.args[::2], args[::2]) as (target, source):
            builder.store(builder.fmul(factor, builder.load(source, align=8)), target, align=8)

    signature = types.void(target, types.float64, source)
    return (signature, emit) if lanes.is_doubles(target, source) else None


@ordered_helper
def add_compensated(sums: Array, factor: float, source: Array) -> None:
    """Add ``factor * source`` to ``sums[0]`` by Kahan summation.

    ``sums[1]`` carries the rounding error, so that millions of updates leave no drift.
    """
    width, minus = sums.shape[1], splat(-1.0)
    for k in range(0, width, LANES):
        old = load(sums, k)
        term = multiply_add(splat(factor), load(source, k), load(sums, width + k))
        new = multiply_add(splat(1.0), term, old)
        store(sums, width + k, multiply_add(minus, multiply_add(minus, old, new), term))
        store(sums, k, new)


@helper
def add_product(target: Array, row: Array, matrix: Array) -> None:
    """Add ``row[: len(matrix)] @ matrix`` to ``target``, in place."""
    terms, width = matrix.shape
    for at in range(0, width, LANES):
        total = splat(0.0)
        for k in range(terms):
            total = multiply_add(splat(row[k]), load(matrix, k * width + at), total)
        store(target, at, multiply_add(splat(1.0), total, load(target, at)))


@helper
def add_square(matrix: Array, weight: float, vector: Array) -> None:
    """Add ``weight * outer(vector[: len(matrix)], vector)`` to ``matrix``, in place."""
    terms, width = matrix.shape
    for at in range(0, width, LANES):
        scaled = multiply(splat(weight), load(vector, at))
        for k in range(terms):
            index = k * width + at
            store(matrix, index, multiply_add(splat(vector[k]), scaled, load(matrix, index)))


@helper
def prefetch_row(matrix: Array, row: int) -> None:
    """Prefetch every cache line that this row of the matrix may touch."""
    width = matrix.shape[1]
    for at in range(0, width + LANES - 1, LANES):
        prefetch(matrix, row * width + at)


@helper
def project(columns: Array, start: int, count: int, vector: Array, terms: int, out: Array) -> None:
    """Set ``out[i] = vector[:terms] @ columns[:terms, start + i]`` for i below ``count``.

    ``count`` is rounded up to a whole ``GROUP``, so ``columns`` and ``out`` must have room for
    that.
    """
    first = 0
    while first < count:
        a = b = c = d = splat(0.0)
        at = start + first
        for k in range(terms):
            factor = splat(vector[k])
            a = multiply_add(factor, load(columns, at), a)
            b = multiply_add(factor, load(columns, at + LANES), b)
            c = multiply_add(factor, load(columns, at + 2 * LANES), c)
            d = multiply_add(factor, load(columns, at + 3 * LANES), d)
            at += columns.shape[1]
        store(out, first, a)
        store(out, first + LANES, b)
        store(out, first + 2 * LANES, c)
        store(out, first + 3 * LANES, d)
        first += GROUP


@helper
def gather(source: Array, offset: int, picks: Array, count: int, target: Array, start: int) -> None:
    """Set ``target[:, start + i] = source[:, offset + picks[i]]`` for i below ``count``."""
    for k in range(0, len(target), 2):  # two columns share each reading of a pick
        other = min(k + 1, len(target) - 1)
        from_a, from_b = source[k, offset:], source[other, offset:]
        to_a, to_b = target[k, start:], target[other, start:]
        for i in range(count):
            pick = picks[i]
            to_a[i], to_b[i] = from_a[pick], from_b[pick]
