"""Eight floats at a time, for kernels.

A node's rows are a few dozen numbers long. That is below the length at which LLVM's own vector
loops start, so they would run one number at a time. These operations mask the end of a row instead.
Positions are offsets into an array's memory, whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import helper

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pyomo_pmp.lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _repeated(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the pointer, alignment and mask for (array, offset, count)."""
    array, offset, count = arguments[:3]
    data = context.make_array(signature.args[0])(context, builder, array).data
    pointer = builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())
    lanes = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return [pointer, _INT32(8), builder.icmp_signed("<", lanes, _repeated(builder, count))]


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags)


def _is_float_block(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read up to `count` floats; the other lanes are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _VECTOR, [*place, _VECTOR(None)])

    return (_LANES(array, types.intp, types.intp), emit) if _is_float_block(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Write up to `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), [arguments[3], *place])
        return context.get_dummy_value()

    return (types.void(array, types.intp, types.intp, _LANES), emit) if _is_float_block(array) else None


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """Put one float in every lane."""
    return _LANES(types.float64), lambda context, builder, signature, given: _repeated(builder, given[0])


@intrinsic
def add_product(_: Any, base: Any, left: Any, right: Any) -> Any:
    """Return base + left × right."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, [given[1], given[2], given[0]])

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Sum the lanes."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        name, zero = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()(0)
        return _call(builder, name, zero.type, [zero, given[0]], fastmath=("reassoc", "nsz"))

    return types.float64(_LANES), emit


def _prefetch(builder: Any, pointer: Any) -> None:
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT32(0), _INT32(2), _INT32(1)])


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line that will be read soon. An offset outside the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = builder.gep(context.make_array(signature.args[0])(context, builder, given[0]).data, [given[1]])
        _prefetch(builder, pointer)
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data if array_type.ndim == 1 else builder.bitcast(data, _VECTOR.as_pointer()), [index])


def _item_type(array: Any) -> Any:
    return types.float64 if array.ndim == 1 else _LANES


# `item`, `set_item`, `constant_item`, `signed_larger` and + - * / work alike on a vector of floats and on a matrix of
# WIDTH columns, whose items are its rows. So one kernel solves one problem, or WIDTH problems side by side.
@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *given), align=8)

    return (_item_type(array)(array, types.intp), emit) if _is_float_block(array) else None


@intrinsic
def set_item(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store(given[2], _address(context, builder, signature.args[0], *given[:2]), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _item_type(array)), emit) if _is_float_block(array) else None


@intrinsic
def prefetch_item(_: Any, array: Any, index: Any) -> Any:
    """As `prefetch`, for a matrix. Eight items of a vector share a cache line, so it is left to the processor."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        if signature.args[0].ndim > 1:
            _prefetch(builder, _address(context, builder, signature.args[0], *given))
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@intrinsic
def constant_item(_: Any, array: Any, value: Any) -> Any:
    """Return `value` as an item of `array`."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return given[1] if signature.args[0].ndim == 1 else _repeated(builder, given[1])

    return _item_type(array)(array, types.float64), emit


@intrinsic
def signed_larger(_: Any, left: Any, right: Any, sign: Any) -> Any:
    """Return max(|left|, |right|) with the sign of `sign`."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind, suffix = given[0].type, f"v{WIDTH}f64" if signature.return_type == _LANES else "f64"
        one, other = (_call(builder, f"llvm.fabs.{suffix}", kind, [value]) for value in given[:2])
        larger = builder.select(builder.fcmp_ordered(">", other, one), other, one)
        return _call(builder, f"llvm.copysign.{suffix}", kind, [larger, given[2]])

    return left(left, left, left), emit


def _define_for_lanes(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def typing(_: Any) -> Any:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return getattr(builder, instruction)(*given, flags=("contract",))


_define_for_lanes(operator.add, "fadd")
_define_for_lanes(operator.sub, "fsub")
_define_for_lanes(operator.mul, "fmul")
_define_for_lanes(operator.truediv, "fdiv")


@helper
def dot(left: np.ndarray, left_at: int, right: np.ndarray, right_at: int, count: int) -> float:
    sums = fill(0.0)
    for k in range(0, count, WIDTH):
        sums = add_product(sums, load(left, left_at + k, count - k), load(right, right_at + k, count - k))
    return total(sums)


@helper
def add_scaled(out: np.ndarray, out_at: int, factor: float, source: np.ndarray, source_at: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        sums = add_product(load(out, out_at + k, count - k), fill(factor), load(source, source_at + k, count - k))
        store(out, out_at + k, count - k, sums)


@helper
def scale(out: np.ndarray, out_at: int, factor: float, source: np.ndarray, source_at: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(out, out_at + k, count - k, add_product(fill(0.0), fill(factor), load(source, source_at + k, count - k)))


@helper
def copy(out: np.ndarray, out_at: int, source: np.ndarray, source_at: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(out, out_at + k, count - k, load(source, source_at + k, count - k))


@helper
def clear(out: np.ndarray, out_at: int, count: int) -> None:
    for k in range(0, count, WIDTH):
        store(out, out_at + k, count - k, fill(0.0))


@intrinsic
def natural(_: Any, index: Any) -> Any:
    """Return an index that is not negative, and tell LLVM so.

    Otherwise every use is checked for Python's counting from the end, and loops turn into gathers.
    """

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.and_(given[0], given[0].type(2**47 - 1))

    return types.intp(types.intp), emit


@intrinsic
def ordered(_: Any, value: Any) -> Any:
    """Return a float's bits, which order non-negative floats as integers and put the negative ones below zero.

    LLVM vectorises a maximum over integers, but not one over floats that may be NaN.
    """
    return types.int64(types.float64), lambda context, builder, _, given: builder.bitcast(given[0], ir.IntType(64))


@intrinsic
def from_ordered(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, _, given: builder.bitcast(given[0], ir.DoubleType())


@helper
def span(start: np.ndarray, k: int) -> tuple[int, int]:
    """Return where run `k` starts and ends."""
    return natural(start[natural(k)]), natural(start[natural(k) + 1])
