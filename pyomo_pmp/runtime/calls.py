"""Calls of kernels that are written down by one thread and made by another, which then needs no GIL.

A thread that waits for the GIL goes to sleep, and waking it takes as long as a pass over 100,000 variables. So a
`deferred` kernel only copies its arguments, in their native form, into a record. Compiled code does the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import helper, kernel

# A record's words: the function that makes the call, the record to go on with, numba's status, and the number of
# results. The results and the arguments follow.
_FUNCTION, _NEXT, _STATUS, _COUNT, _RESULTS = range(5)
_ARGUMENTS, _WORDS = 24, 320
_WORD = ir.IntType(64)
_MAKES_CALL = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer()])


class Call(NamedTuple):
    record: np.ndarray
    address: int  # of the record
    arguments: tuple  # the record points into their memory

    @property
    def results(self) -> np.ndarray:
        """What the kernel returned, once the call has been made."""
        return self.record[_RESULTS : _RESULTS + self.record[_COUNT]].view(float)

    def check(self) -> None:
        if self.record[_STATUS]:  # kernels raise nothing of their own
            raise IndexError("a kernel's index is out of bounds")


def deferred(function: Callable[..., Any]) -> Callable[..., Call]:
    """Compile a kernel that returns a tuple of floats, or nothing. Calling it gives a `Call` that is yet to be made."""
    body = helper(function)

    def write(record: np.ndarray, arguments: tuple) -> int:
        return _write_call(record, body, arguments)

    write.__module__, write.__name__, write.__qualname__ = function.__module__, function.__name__, function.__name__
    compiled = kernel(write, holds_gil=True)

    def defer(*arguments: Any) -> Call:
        return Call(record := np.empty(_WORDS, dtype=np.int64), compiled(record, arguments), arguments)

    defer.__name__, defer.__doc__ = function.__name__, function.__doc__
    return defer


def chained(calls: Sequence[Call]) -> int:
    """Return the address at which `make_calls` finds these calls, in order."""
    address = 0
    for call in reversed(calls):
        call.record[_NEXT], address = address, call.address
    return address


def _word(builder: Any, record: Any, index: int, kind: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(record, [_WORD(index)]), kind.as_pointer())


def _define_caller(context: Any, module: Any, compiled: Any, layout: Any) -> Any:
    """Define the function that reads the arguments from a record, calls the kernel, and stores what it returns."""
    function = ir.Function(module, _MAKES_CALL, module.get_unique_name("make_call"))
    function.linkage = "internal"
    builder, record, signature = ir.IRBuilder(function.append_basic_block()), function.args[0], compiled.signature
    arguments = cgutils.unpack_tuple(builder, builder.load(_word(builder, record, _ARGUMENTS, layout)))
    status, returned = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
    results = [] if signature.return_type == types.none else cgutils.unpack_tuple(builder, returned)
    assert len(results) <= _ARGUMENTS - _RESULTS
    builder.store(builder.zext(status.is_error, _WORD), _word(builder, record, _STATUS))
    builder.store(_WORD(len(results)), _word(builder, record, _COUNT))
    for k, result in enumerate(results):
        builder.store(result, _word(builder, record, _RESULTS + k, ir.DoubleType()))
    builder.ret_void()
    return function


@intrinsic
def _write_call(_: Any, record: Any, body: Any, arguments: Any) -> Any:
    body.dispatcher.compile(tuple(arguments))

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        compiled, layout = body.dispatcher.overloads[tuple(arguments)], given[2].type
        assert context.get_abi_sizeof(layout) <= 8 * (_WORDS - _ARGUMENTS)
        context.add_linking_libs([compiled.library])
        words = context.make_array(record)(context, builder, given[0]).data
        caller = _define_caller(context, builder.module, compiled, layout)
        builder.store(builder.ptrtoint(caller, _WORD), _word(builder, words, _FUNCTION))
        builder.store(given[2], _word(builder, words, _ARGUMENTS, layout))
        return builder.ptrtoint(words, _WORD)

    return types.int64(record, body, arguments), emit


@intrinsic
def _make_call(_: Any, address: Any) -> Any:
    """Make one call, and return the address of the next."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        record = builder.inttoptr(given[0], _WORD.as_pointer())
        builder.call(builder.load(_word(builder, record, _FUNCTION, _MAKES_CALL.as_pointer())), [record])
        return builder.load(_word(builder, record, _NEXT))

    return types.int64(types.int64), emit


@helper
def make_calls(address: int) -> None:
    while address:
        address = _make_call(address)
