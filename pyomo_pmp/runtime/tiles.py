"""The innermost loop of a dense product, written so that its sums stay in the processor's registers."""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import WIDTH

# Twelve sums, three factors and a fourth being read fill the sixteen registers of AVX2.
ROWS, COLUMNS = 3, 4
_REGISTER, _WIDE_REGISTER = 4, 8  # floats
_INDEX, _FLOAT = ir.IntType(64), ir.DoubleType()
_TILE = ir.FunctionType(ir.VoidType(), [*[_FLOAT.as_pointer()] * 3, _INDEX, _INDEX])


def _define_tile(function: Any, floats: int, register: int) -> None:
    """Items have so many `floats`. One that is wider than a register is taken in parts."""
    function.linkage = "internal"
    function.attributes.add("noinline")  # inside a long kernel, its addresses would not stay in registers
    builder, (left, right, out, width, stride) = ir.IRBuilder(function.append_basic_block()), function.args
    kind = ir.VectorType(_FLOAT, register) if floats > 1 else _FLOAT

    def place(first: Any, row: int, length: Any, k: Any, part: int) -> Any:
        at = builder.mul(builder.add(builder.mul(_INDEX(row), length), k), _INDEX(floats))
        return builder.bitcast(builder.gep(first, [builder.add(at, _INDEX(part))]), kind.as_pointer())

    sums = {pair: cgutils.alloca_once(builder, kind) for pair in product(range(ROWS), range(COLUMNS))}
    for part in range(0, floats, register):
        for total in sums.values():
            builder.store(kind(None), total)
        with cgutils.for_range(builder, width) as k:
            ours = [builder.load(place(left, a, width, k.index, part), align=8) for a in range(ROWS)]
            for b in range(COLUMNS):
                theirs = builder.load(place(right, b, width, k.index, part), align=8)
                for a in range(ROWS):
                    term = builder.fmul(ours[a], theirs, flags=("contract",))
                    builder.store(builder.fadd(builder.load(sums[a, b]), term, flags=("contract",)), sums[a, b])
        for (a, b), total in sums.items():
            builder.store(builder.load(total), place(out, a, stride, _INDEX(b), part), align=8)
    builder.ret_void()


@intrinsic
def multiply_tile(_: Any, work: Any, left: Any, right: Any, out: Any, width: Any, stride: Any) -> Any:
    """Multiply ROWS consecutive rows of `width` items by COLUMNS others. Store the products in rows of `stride`.

    Items are as for `simd.item`, and `left`, `right` and `out` are places in `work`.
    """

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data, floats = context.make_array(work)(context, builder, given[0]).data, 1 if work.ndim == 1 else WIDTH
        function = cgutils.get_or_insert_function(builder.module, _TILE, f"multiply_tile_of_{floats}")
        if function.is_declaration:
            is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
            _define_tile(function, floats, _WIDE_REGISTER if is_wide else _REGISTER)
        builder.call(
            function, [*(builder.gep(data, [builder.mul(at, _INDEX(floats))]) for at in given[1:4]), *given[4:]]
        )
        return context.get_dummy_value()

    return types.void(work, *[types.intp] * 5), emit
