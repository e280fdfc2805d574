import json
from functools import cache

import pandas as pd
import pytest

import pyomo_pmp as pmp
from pyomo_pmp.cli.main import main
from tests.support import ROOT, launch, needs_mpi

pytestmark = needs_mpi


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
            assert found["status"] == "optimal" and found["audit"] < 1e-11
            assert found["equivalent"] == pytest.approx(alone[name]["equivalent"], rel=3e-8)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_each_other_to_the_last_bit(ranks):
    first, *others = ({name: found["bounds"] for name, found in rank["solves"].items()} for rank in seen_by(ranks))
    assert all(other == first for other in others)


def test_each_rank_holds_only_its_share_even_with_more_ranks_than_branches():
    for name in ("(12, 9, 9)", "(2, 10, 12)"):
        assert max(rank["solves"][name]["nodes"] for rank in seen_by(3)) < 0.45 * seen_by(1)[0]["solves"][name]["nodes"]


def test_one_ranks_limit_or_failure_ends_all_of_them():
    for rank in seen_by(3):
        assert rank["limit"] == "time_limit" and rank["audit"] < 1e-11
        assert rank["errors"]["failure"] == "SolveError: on rank 2: ZeroDivisionError: division by zero"
        assert rank["one stage"] == seen_by(3)[0]["one stage"]


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        ("seed", "DataError: ranks 0 and 2 differ in seed;"),
        ("history", "DataError: ranks 0 and 2 differ in the prices;"),
        ("bad price", "DataError: on rank 2: the price of SYN01"),
        ("whole tree", "DataError: ranks 0 and 2 differ in the tree;"),
        ("share", "DataError: ranks 0 and 2 differ in the tree;"),
        ("utility", "DataError: ranks 0 and 2 differ in the utility;"),
        ("cost", "DataError: ranks 0 and 2 differ in sell_cost;"),
        ("option", "DataError: ranks 0 and 2 differ in max_iter;"),
        ("bad option", "DataError: on rank 2: tol"),
        ("no problem", "DataError: on rank 2: pmp.solve takes a Portfolio"),
        ("other comm", "DataError: on rank 0: this share was built as rank 2 of 3, not 0 of 3"),
        ("other numbers", "SolveError: the ranks' numbers drifted apart"),
        ("other branch", "SolveError: the ranks' numbers drifted apart"),
        ("saved alone", "DataError: this solution is one rank's share"),
        ("other solution", "DataError: ranks 0 and 2 differ in the solution;"),
        ("no folder", "DataError: on rank 0: cannot write"),
        ("caps", "DataError: ranks 0 and 2 differ in max_weight;"),
        ("rule", "DataError: ranks 0 and 2 differ in the rules;"),
        ("flow", "DataError: ranks 0 and 2 differ in cash_flow;"),
        ("target", "DataError: ranks 0 and 2 differ in the utility;"),
        ("method", "UnsupportedModelError: method 'highs' cannot be distributed"),
        ("no closed form", "UnsupportedModelError: method 'mann' needs the closed-form node solutions, but"),
    ],
)
def test_a_mistake_on_one_rank_is_the_same_error_on_all(mistake, error):
    (seen,) = {rank["errors"].get(mistake, "no error") for rank in seen_by(3)}
    assert seen.startswith(error)


@pytest.mark.parametrize("ranks", [2, 3])
def test_stopping_rules_labels_and_arbitrage_are_those_of_one_process(ranks):
    for rank in seen_by(ranks):
        alone, shared = rank["small changes"][:4], rank["small changes"][4:]
        assert shared == alone and alone[0][0] == "small_change"
        assert rank["nodes"]["wealth"] == pytest.approx(rank["nodes"]["in the whole tree"], rel=1e-6)
        assert all(of_share == of_whole and of_whole[2] for of_share, of_whole in rank["arbitrage"])


def test_every_rank_records_warnings_and_rank_zero_shows_them():
    assert [rank["warnings"] for rank in seen_by(3)] == [[3, 1], [0, 1], [0, 1]]  # one is of the defaults


def test_a_solution_spread_over_ranks_is_saved_as_one_process_saves_it(tmp_path):
    words = [
        "solve",
        str(ROOT / "data/prices.csv"),
        "--assets",
        "SYN01,SYN02",
        "--branching",
        "2,9,7",
        "--period",
        "13",
    ]
    words += ["--utility", "power", "--risk-aversion", "5", "--output"]
    assert main([*words, str(tmp_path / "alone.json")]) == 0
    done = launch(3, "pyomo_pmp", *words, tmp_path / "spread.json", "--mpi")
    assert done.returncode == 0 and done.stderr.count("Saved") == 1
    alone, spread = (pmp.read_solution(tmp_path / name) for name in ("alone.json", "spread.json"))
    assert len(spread.wealth) == 1 + 2 + 18 + 126
    for name in ("holdings", "purchases", "sales", "costates", "multipliers", "wealth", "today"):
        pd.testing.assert_frame_equal(getattr(spread, name), getattr(alone, name), rtol=1e-5, atol=1e-7)


def test_only_rank_zero_prints():
    done = launch(2, "pyomo_pmp", "solve", "data/prices.csv", "--branching", "6,6", "--mpi", "--json")
    assert json.loads(done.stdout)["status"] == "optimal" and done.stderr.count("on 2 ranks") == 1


@pytest.mark.parametrize("module", ["pandas", "pyomo_pmp._solve"])
def test_ctrl_c_on_one_rank_that_is_still_loading_ends_all_of_them(module):
    program = f"""
import signal, sys
from pyomo_pmp.cli.main import main

class Interrupter:
    def find_spec(name, *_):
        if name == {module!r} and sys.modules["mpi4py.MPI"].COMM_WORLD.Get_rank() == 1:
            signal.raise_signal(signal.SIGINT)

sys.meta_path.insert(0, Interrupter)
sys.exit(main(["solve", "data/demo.dat", "--mpi"]))
"""
    done = launch(2, program, run_as="-c")
    assert done.returncode != 0 and "Traceback" not in done.stderr and "optimal" not in done.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["none.dat"], "cannot read"),
        (["data/demo.dat", "--method", "ipopt"], "cannot be distributed"),
        (["/dev/stdin"], "needs a regular file"),
        (["data/prices.csv", "--period", 999], "needs at least 1001 rows"),
    ],
)
def test_an_error_is_one_message(words, message):
    done = launch(2, "pyomo_pmp", "solve", *words, "--mpi")
    assert done.returncode == 2 and done.stderr.count(message) == 1 and "Traceback" not in done.stderr
