import json
import os
import subprocess
import sys

import pytest

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.cli import compile as compiling
from pyomo_pmp.runtime import jit
from tests.support import BIN, ROOT


def python(*words):
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_after_compile_no_method_example_or_type_of_array_compiles_again():
    """This uses the package's own cache, so it compiles only what no other test has."""
    first = python("-m", "pyomo_pmp", "compile")
    assert "ompiled" in first.stdout and "100%" in first.stderr
    after = python("-m", "tests.cli.after_compiling")
    assert json.loads(after.stdout) == [] and "Compiling" not in after.stderr


def test_compile_needs_a_folder_for_the_cache(command, monkeypatch):
    monkeypatch.setattr(compiling.every_kernel()[0], "_cache", None)
    code, _, error = command("compile")
    assert code == 2 and "NUMBA_CACHE_DIR" in error


def test_a_process_that_dies_is_reported(monkeypatch):
    monkeypatch.setattr(compiling, "PATHS", [os.getpid])
    monkeypatch.setattr(compiling, "_work", sys.exit)  # which takes fewer arguments
    with pytest.raises(pmp.PmpError, match="ended with code 1"):
        compiling.run(Logger())


def test_a_solve_that_must_compile_says_so_and_counts(capsys, monkeypatch):
    monkeypatch.setattr(jit, "KERNELS", [])
    names = {"__name__": "scratch"}
    exec("def double(x): return 2 * x", names)  # it has no file, so it is never cached
    with Logger().announcing_compilation():
        assert jit.kernel(names["double"])(2) == 4
    error = capsys.readouterr().err
    assert "pyomo-pmp compile" in error and "Kernel 1" in error and "scratch.double" in error


def test_a_first_solve_imports_only_what_it_needs():
    code = "import sys, runpy, pyomo.environ as p, pyomo_pmp; "
    code += (
        "p.SolverFactory('icmp').solve(runpy.run_path('models/financial_planning.py')['model']); print(*sys.modules)"
    )
    if "Compiling" in (done := python("-c", code)).stderr:
        done = python("-c", code)
    unneeded = {
        "scipy.stats",
        "scipy.linalg",
        "numba.np.linalg",
        "pandas",
        "highspy",
        "pyomo_pmp.methods.sweep.driver",
    }
    assert not unneeded & set(done.stdout.split())


@pytest.mark.parametrize("start", [[sys.executable, "-m", "pyomo_pmp"], [BIN / "pyomo-pmp"]])
def test_ctrl_c_during_the_imports_gives_no_traceback(start, tmp_path):
    (tmp_path / "pyomo.py").write_text("raise KeyboardInterrupt")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    done = subprocess.run([*start, "solve", "x.dat"], env=environment, capture_output=True, text=True)
    assert done.stderr == "pyomo-pmp: error: interrupted\n" and done.returncode != 0
