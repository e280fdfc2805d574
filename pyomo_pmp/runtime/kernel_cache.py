"""The cache of compiled kernels on disk.

numba's own cache watches the file that holds a kernel. It misses a change to a helper or a constant in
another file, and it recompiles every kernel of a file when one line moves. Here a cached kernel is named by a
digest of the code and the constants that it reaches, so an edit recompiles exactly the kernels that use it.

A first solve loads some thirty kernels, so loading does only what calling them needs. The rest of numba's loading
serves the compiler, and waits until another kernel is compiled against this one.
"""

import hashlib
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core import caching, serialize
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

_DIGEST_LENGTH = 12  # hexadecimal digits in a file's name: 48 bits leave no real chance of a collision
_CHECKSUM_BYTES = 4


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGEST_LENGTH]


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


@cache
def _file_digest(path: str) -> str:
    return _digest(Path(path).read_bytes())


@cache
def _kernel_digest(kernel: Dispatcher) -> str:
    function = kernel.py_func
    codes = list(_code_objects(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    instructions = [
        (code.co_code, code.co_names, [each for each in code.co_consts if not isinstance(each, CodeType)])
        for code in codes
    ]
    flags = {name: sorted(flag) if isinstance(flag, set) else flag for name, flag in kernel.targetoptions.items()}
    enclosed = {
        name: cell.cell_contents for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ())
    }
    used = _used(function.__globals__ | enclosed, [*names, *enclosed], function.__module__)
    return _digest(instructions, function.__defaults__, flags, used)


def _used(namespace: dict[str, Any], names: list[str], user: str) -> list[Any]:
    """Describe those globals of `namespace` that code in the module `user` refers to by `names`."""
    found: list[Any] = []
    for value in (namespace[name] for name in names if name in namespace):
        definition = getattr(value, "_defn", value)  # the Python function behind an intrinsic
        if isinstance(value, Dispatcher):
            found.append(_kernel_digest(value))
        elif isinstance(value, ModuleType):
            is_ours = value.__name__.split(".")[0] == user.split(".")[0]
            found.append(_used(vars(value), names, user) if is_ours else value.__name__)
        elif isinstance(definition, FunctionType):  # it writes LLVM code with the help of its whole file
            found.append(_file_digest(definition.__code__.co_filename))
        else:
            found.append(getattr(value, "_fields", None) or repr(value))
    return found


def _layout(kind: Any) -> Any:
    """Describe an argument's type. Its name alone would hide a change in the order of a named tuple's fields."""
    if isinstance(kind, types.BaseTuple):
        return str(kind), getattr(kind, "fields", ()), [_layout(member) for member in kind]
    return str(kind)


class _Stored(NamedTuple):
    """A compiled kernel, as its file holds it."""

    reduced: tuple  # numba's own form, except that its bitcode names the entry point alone, which is quick to parse
    bitcode: bytes  # all of it, for inlining into other kernels
    needs_runtime: bool  # numba's runtime, which manages arrays' memory, and is compiled anew in each process

    @classmethod
    def of(cls, reduced: tuple, entry_point: str) -> "_Stored":
        (name, kind, (machine_code, bitcode)), *rest = reduced
        module = llvm.parse_bitcode(bitcode)
        needs_runtime = any(each.name.upper().startswith("NRT_") for each in module.functions)
        outline = llvm.parse_assembly(f'define void @"{entry_point}"() {{ ret void }}').as_bitcode()
        return cls(((name, kind, (machine_code, outline)), *rest), bitcode, needs_runtime)

    def packed(self) -> bytes:
        data = serialize.dumps(tuple(self))
        return _checksum(data) + data

    @classmethod
    def unpacked(cls, packed: bytes) -> "_Stored":
        checksum, data = packed[:_CHECKSUM_BYTES], packed[_CHECKSUM_BYTES:]
        if checksum != _checksum(data):  # damaged machine code could crash, or give wrong numbers
            raise ValueError("the file is damaged")
        return cls(*pickle.loads(data))


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECKSUM_BYTES)


class KernelCache(caching.FunctionCache):
    """One file for each kernel and signature, with no index, so processes that start together cannot clash."""

    def __init__(self, kernel: Dispatcher) -> None:
        """Raise RuntimeError if neither the package's folder nor the user's cache folder is writable."""
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._stem = f"{kernel.py_func.__module__.rpartition('.')[2]}.{kernel.py_func.__name__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = [_layout(kind) for kind in getattr(signature, "args", signature)]
        setting = numba.__version__, sys.version_info[:2], codegen.magic_tuple(), numba.config.BOUNDSCHECK
        return Path(self.cache_path, f"{self._stem}-{_kernel_digest(self._kernel)}-{_digest(arguments, setting)}.nbc")

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            stored = _Stored.unpacked(self._path(signature, target_context.codegen()).read_bytes())
        except Exception:  # absent, or damaged in any way: numba then compiles the kernel and saves it anew
            return None
        # numba's own cache calls `refresh` here, which imports all that a compilation needs and takes 0.3 s.
        if stored.needs_runtime:
            rtsys.initialize(target_context)
        loaded = self._impl.rebuild(target_context, stored.reduced)
        loaded.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, stored.bitcode))
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path = self._path(signature, compiled.codegen)
        stored = _Stored.of(self._impl.reduce(compiled), compiled.fndesc.llvm_cpython_wrapper_name)
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        with suppress(OSError):  # a full or vanished folder costs only the next run's time
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(stored.packed())
            os.replace(draft, path)
            for outdated in path.parent.glob(f"{self._stem}-*.nbc"):
                if _kernel_digest(self._kernel) not in outdated.name:
                    outdated.unlink()
