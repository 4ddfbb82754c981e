"""Four doubles at a time, for the kernels.

LLVM vectorises a plain loop in blocks of sixteen, so a loop over ten terms would run scalar, and
each copy of it would take a tenth of a second to compile. These operations map to one instruction
each where the processor has them, and LLVM splits them where it does not.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="cce.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _is_doubles(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + 4]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_LANES(array, types.intp), emit) if _is_doubles(array) else None


@intrinsic
def copy_item(typing: Any, source: Any, origin: Any, target: Any, place: Any) -> Any:
    """``target.flat[place] = source.flat[origin]``, with no test for negative indices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        read, write = (
            builder.gep(
                context.make_array(signature.args[k])(context, builder, args[k]).data, [args[k + 1]]
            )
            for k in (0, 2)
        )
        builder.store(builder.load(read), write)

    return types.void(source, types.intp, target, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """``array.flat[index : index + 4] = lanes``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.void(array, types.intp, _LANES), emit) if _is_doubles(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Four copies of a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.Constant(_VECTOR, None)
        for lane in range(4):
            lanes = builder.insert_element(lanes, args[0], _INDEX(lane))
        return lanes

    return _LANES(types.float64), emit


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    """``a * b``."""
    return _LANES(_LANES, _LANES), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = builder.module.declare_intrinsic("llvm.fmuladd.v4f64", (), kind)
        return builder.call(fused, args)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the four."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INDEX(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_LANES), emit


@intrinsic
def less(typing: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether ``a[i] < b[i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(4))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(_LANES, _LANES), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.intp(types.intp), emit
