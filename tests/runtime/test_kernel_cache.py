import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

SOURCES = {
    "__init__": "",
    "parts": """
from collections import namedtuple
from pyomo_pmp.runtime.jit import helper

RATE = 3
OFFSET = 100
Pair = namedtuple("Pair", "low high")

@helper
def inner(x):
    return x + OFFSET

@helper
def outer(x):
    return 2 * inner(x)
""",
    "kernels": """
from pyomo_pmp.runtime.jit import kernel
from . import parts
from .parts import RATE, Pair, outer

@kernel
def calls_helper(x):
    return outer(x)

@kernel
def reads_constant(x):
    return RATE * x

@kernel
def reads_module(x):
    return parts.RATE + x

@kernel
def builds_tuple(x):
    return Pair(x, 7).low

@kernel
def takes_tuple(pair):
    return pair.low
""",
}
FIRST = {"calls_helper": 202, "reads_constant": 3, "reads_module": 4, "builds_tuple": 1, "takes_tuple": 1}


class Scratch:
    """A tiny package, which each `run` imports afresh as a new process would."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def run(self):
        """Return each kernel's result, and the kernels that had to be compiled."""
        importlib.invalidate_caches()
        try:
            module = importlib.import_module("scratch.kernels")
            kernels = {name: getattr(module, name) for name in FIRST}
            results = {name: run(module.Pair(1, 7) if name == "takes_tuple" else 1) for name, run in kernels.items()}
        finally:
            for name in ("scratch", "scratch.parts", "scratch.kernels"):
                sys.modules.pop(name, None)
        self.cache = Path(module.calls_helper.stats.cache_path)
        return results, {name for name, kernel in kernels.items() if kernel.stats.cache_misses}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses edits within one second
    package = Scratch(tmp_path / "scratch")
    assert package.run() == (FIRST, set(FIRST))
    return package


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("parts", "x + OFFSET", "x - OFFSET", {"calls_helper": -198}),
        ("parts", "OFFSET = 100", "OFFSET = 200", {"calls_helper": 402}),
        ("parts", "RATE = 3", "RATE = 5", {"reads_constant": 5, "reads_module": 6}),
        ("parts", "low high", "high low", {"builds_tuple": 7, "takes_tuple": 7}),
        ("kernels", "Pair(x, 7).low", "Pair(x, 7).high", {"builds_tuple": 7}),
        ("parts", "    return", "    # a remark\n    return", {}),
        ("kernels", "    return", "    # a remark\n    return", {}),
    ],
)
def test_an_edit_recompiles_its_users_and_no_other_kernel(scratch, file, old, new, changed):
    scratch.edit(file, old, new)
    assert scratch.run() == (FIRST | changed, set(changed))
    assert scratch.run() == (FIRST | changed, set())
    for name in set(FIRST) - {"takes_tuple"}:  # which keeps a file for each type of argument
        assert len(list(scratch.cache.glob(f"*{name}*.nbc"))) == 1


def test_an_edit_to_the_body_of_a_deferred_kernel_recompiles_it(scratch):
    (scratch.folder / "later.py").write_text("""
from pyomo_pmp.runtime.calls import deferred
from pyomo_pmp.runtime.threads import make_side_by_side

@deferred
def scaled(x):
    return (2 * x,)

make_side_by_side([[call := scaled(1.5)]])
print(call.results)
""")
    run = partial(
        subprocess.check_output, [sys.executable, "-Bm", "scratch.later"], cwd=scratch.folder.parent, text=True
    )
    assert [run(), run()] == ["[3.]\n"] * 2
    scratch.edit("later", "2 * x", "4 * x")
    assert run() == "[6.]\n"


def one_bit_of_machine_code_flipped(data):
    place = len(data) // 4
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


DAMAGES = [
    lambda data: b"",
    lambda data: data[: len(data) // 2],
    lambda data: data[::-1],
    one_bit_of_machine_code_flipped,
]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_rebuilt(scratch, damage):
    (path,) = scratch.cache.glob("*calls_helper*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert scratch.run() == (FIRST, {"calls_helper"})
    assert scratch.run() == (FIRST, set())


def test_a_kernel_compiled_against_a_cached_one_runs_alone_in_a_later_process(scratch):
    (scratch.folder / "callers.py").write_text("""
import numpy as np
from pyomo_pmp.runtime.jit import allocating_kernel
from .kernels import reads_constant

@allocating_kernel
def caller(x):
    return np.full(2, reads_constant(x))
""")
    code = (
        "from scratch.callers import *; print(caller(5), len(caller.stats.cache_hits), len(reads_constant.signatures))"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", code], cwd=scratch.folder.parent, text=True) for _ in range(2)
    ]
    assert runs == ["[15 15] 0 1\n", "[15 15] 1 0\n"]
