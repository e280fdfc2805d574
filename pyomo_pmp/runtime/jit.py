"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

import numba
from numba.core import event

from .kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
KERNELS: list[Any] = []  # those that Python can call, from the modules imported so far


def _compile(function: Function, **flags: Any) -> Function:
    compiled = numba.njit(**_FLAGS | flags)(function)
    with suppress(RuntimeError):  # no folder is writable, so each run compiles
        compiled._cache = KernelCache(compiled)
    KERNELS.append(compiled)
    return compiled


def kernel(function: Function, holds_gil: bool = False) -> Function:
    """Compile a pass that allocates nothing.

    Without numba's runtime, array views take no reference counts, which threads would fight over.
    """
    return _compile(function, _nrt=False, no_cfunc_wrapper=True, nogil=not holds_gil)


def helper(function: Function) -> Function:
    """Compile a piece that only kernels call."""
    return numba.njit(**_FLAGS, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(function)


def allocating_kernel(function: Function) -> Function:
    """Compile a pass that creates arrays."""
    return _compile(function, no_cfunc_wrapper=True)


def is_cached(kernel: Any) -> bool:
    """Say whether a kernel has a folder to be saved in."""
    return isinstance(kernel._cache, KernelCache)


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[str], None]) -> None:
        self.announce = announce

    def on_start(self, started: Any) -> None:
        if (compiled := started.data["dispatcher"]) in KERNELS:
            self.announce(f"{compiled.py_func.__module__.rpartition('.')[2]}.{compiled.py_func.__name__}")

    def on_end(self, _: Any) -> None:
        pass


def announcing_compilation(announce: Callable[[str], None]) -> AbstractContextManager:
    """Within the block, call `announce` with the name of each kernel that is not cached and must be compiled."""
    return event.install_listener("numba:compile", _Announcer(announce))
