"""Operations on eight doubles at a time, for the kernels. Each of the eight is a *lane*.

LLVM vectorises a plain loop in long blocks, so a loop over ten terms would run scalar, and each
copy of it would take a tenth of a second to compile. These operations map to one instruction each
where the processor has them, and LLVM splits them where it does not.

Functions that take a ``builder`` emit LLVM code. Those marked ``@intrinsic`` are called by kernels,
which leave out the first argument. Their docstrings say what such a call does.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="cce.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, VECTOR)


def address(builder: Any, data: Any, index: Any) -> Any:
    """Emit a pointer to the lanes that start at ``data[index]``."""
    return builder.bitcast(builder.gep(data, [index]), VECTOR.as_pointer())


def copies(builder: Any, value: Any) -> Any:
    """Emit a vector that has ``value`` in every lane."""
    first = builder.insert_element(ir.Constant(VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit ``a * b + c``, as one fused operation where the processor has it."""
    kind = ir.FunctionType(VECTOR, [VECTOR] * 3)
    return builder.call(builder.module.declare_intrinsic("llvm.fmuladd.v8f64", (), kind), [a, b, c])


def folded(builder: Any, lanes: Any, combine: Any) -> Any:
    """Emit code that reduces the lanes to one number, by applying ``combine`` to pairs."""
    for half in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INDEX, LANES), [k ^ half for k in range(LANES)])
        lanes = combine(lanes, builder.shuffle_vector(lanes, lanes, order))
    return builder.extract_element(lanes, _INDEX(0))


def is_doubles(*arrays: Any) -> bool:
    """Return whether all these numba types are C-contiguous arrays of doubles."""
    return all(array.dtype == types.float64 and array.layout == "C" for array in arrays)


def _data(context: Any, builder: Any, signature: Any, args: Any, k: int = 0) -> Any:
    """Emit a pointer to the data of the array that is argument k."""
    return context.make_array(signature.args[k])(context, builder, args[k]).data


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    """Emit the LLVM code for the lesser of a and b, in each lane."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature, args)
        return builder.load(address(builder, data, args[1]), align=8)

    return (_LANES(array, types.intp), emit) if is_doubles(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set ``array.flat[index : index + LANES] = lanes``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = _data(context, builder, signature, args)
        builder.store(args[2], address(builder, data, args[1]), align=8)

    return (types.void(array, types.intp, _LANES), emit) if is_doubles(array) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array.flat[index]`` into the cache, and do not wait for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, *[_INDEX] * 3])
        place = builder.gep(_data(context, builder, signature, args), [args[1]])
        to_read_soon = [_INDEX(0), _INDEX(3), _INDEX(1)]
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [builder.bitcast(place, byte), *to_read_soon])

    return types.void(array, types.intp), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Return a vector that has ``value`` in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, args: copies(builder, *args)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    """Return ``a * b`` in each lane."""
    return _LANES(_LANES, _LANES), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c`` in each lane."""
    return _LANES(*[_LANES] * 3), lambda context, builder, signature, args: fused(builder, *args)


@intrinsic
def quotient(typing: Any, a: Any, b: Any, least: Any) -> Any:
    """Return ``a / b`` in the lanes where b exceeds ``least``, and infinity in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, least = args
        endless = ir.Constant(VECTOR, [float("inf")] * LANES)
        return builder.select(builder.fcmp_ordered(">", b, least), builder.fdiv(a, b), endless)

    return _LANES(*[_LANES] * 3), emit


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """Return the lesser of a and b in each lane."""
    return _LANES(_LANES, _LANES), lambda context, builder, signature, args: _lesser(builder, *args)


@intrinsic
def least(typing: Any, lanes: Any) -> Any:
    """Return the least number among the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return folded(builder, args[0], lambda a, b: _lesser(builder, a, b))

    return types.float64(_LANES), emit


@intrinsic
def less(typing: Any, a: Any, b: Any) -> Any:
    """Return an integer whose bit i says whether ``a[i] < b[i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_LANES, _LANES), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set. At least one must be."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.intp(types.intp), emit
