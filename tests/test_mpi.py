import json
import shutil
import subprocess
import sys
from functools import cache

import pytest

from tests.support import BIN, ROOT

MPIEXEC = shutil.which("mpiexec", path=BIN) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")


def launch(ranks, *words):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", *map(str, words)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200, stdin=subprocess.DEVNULL)


@cache
def seen_by(ranks):
    done = launch(ranks, "tests.mpi_program")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_one_rank_on_even_and_uneven_trees(ranks):
    alone = seen_by(1)[0]["solves"]
    for rank in seen_by(ranks):
        for name, found in rank["solves"].items():
            assert found["status"] == "optimal" and found.get("audit", 0) < 1e-11
            assert found["equivalent"] == pytest.approx(alone[name]["equivalent"], rel=3e-8)


def test_each_rank_holds_only_its_share_even_with_more_ranks_than_branches():
    for name in ("(12, 9, 9)", "(2, 10, 12)"):
        assert max(rank["solves"][name]["nodes"] for rank in seen_by(3)) < 0.45 * seen_by(1)[0]["solves"][name]["nodes"]


def test_one_ranks_limit_or_failure_ends_all_of_them():
    for rank in seen_by(3):
        assert rank["limit"] == "time_limit" and rank["audit"] < 1e-11
        assert rank["failure"] == "on rank 2: ZeroDivisionError: division by zero"


def test_only_rank_zero_prints():
    done = launch(2, "pyomo_pmp", "solve", "data/prices.csv", "--branching", "6,6", "--mpi", "--json")
    assert json.loads(done.stdout)["status"] == "optimal" and done.stderr.count("on 2 ranks") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [(["none.dat"], "cannot read"), (["data/demo.dat", "--max-weight", 0.5], "cannot be distributed")],
)
def test_an_error_is_one_message(words, message):
    done = launch(2, "pyomo_pmp", "solve", *words, "--mpi")
    assert done.returncode == 2 and done.stderr.count(message) == 1 and "Traceback" not in done.stderr
