import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import pyomo_pmp as pmp
from pyomo_pmp import _solve
from tests.support import ROOT

DEMO, PRICES = ROOT / "data/demo.dat", ROOT / "data/prices.csv"
FEW = ["--assets", "SYN01,SYN02,SYN03", "--branching", "8,4", "--period", "13"]


def test_solve_prints_trades_and_saves(command, demo, tmp_path):
    code, out, log = command("solve", DEMO, "-o", tmp_path / "s.json")
    assert code == 0 and "SYN03" in out and "Certainty equivalent  102.019" in out and "newton" in log
    assert pmp.read_solution(tmp_path / "s.json").objective == pmp.solve(demo).objective


def test_json_is_alone_on_the_output(command, demo):
    code, out, _ = command("solve", DEMO, "--json", "--evpi", "--cash", 50, "--holding", "SYN01=0.5")
    found, expected = (
        json.loads(out),
        pmp.solve(demo.replace(initial_cash=50, initial_holding={"SYN01": 0.5})),
    )
    for name in ("status", "objective", "bound", "gap", "iterations", "certainty_equivalent"):
        assert found[name] == getattr(expected, name)
    assert code == 0 and found["evpi"] > found["vss"] > 0 and found["today"]["SYN01"]["before"] == 0.5


def test_a_csv_is_replaced_only_if_it_is_an_earlier_result(command, tmp_path):
    (prices := tmp_path / "A.csv").write_bytes(PRICES.read_bytes())
    code, _, log = command("solve", DEMO, "-o", prices)
    assert code == 2 and "not an earlier result" in log and prices.read_bytes() == PRICES.read_bytes()
    for words in [("solve", DEMO), ("frontier", DEMO), ("backtest", PRICES, *FEW), ("solve", DEMO)]:
        assert command(*words, "-o", tmp_path / "result.csv")[0] == 0


def test_holdings_come_without_the_default_cash(command):
    today = json.loads(command("solve", PRICES, *FEW, "--holding", "SYN01=10", "--json")[1])["today"]
    assert (today["SYN01"]["before"], today["cash"]["before"]) == (10, 0)


def test_an_analysis_that_lacks_the_optimum_is_left_out_with_a_warning(command):
    code, out, log = command("solve", PRICES, *FEW, "--max-iter", 1, "--stability", 2)
    assert code == 1 and "An analysis was left out" in log and "at the prices of 2024-12-20" in out


@pytest.mark.parametrize("analysis", [["--evpi"], ["--stability", 2]])
def test_solver_flags_reach_every_solve_of_an_analysis(command, monkeypatch, analysis):
    seen, solve = [], _solve.solve
    monkeypatch.setattr(_solve, "solve", lambda *given: seen.append(given[-1]) or solve(*given))
    assert command("solve", PRICES, *FEW, "--method", "newton", "--time-limit", 99, *analysis)[0] == 0
    assert len(seen) > 2 and all(options == {"method": "newton", "time_limit": 99} for options in seen)


@pytest.mark.parametrize(("name", "flag"), [("solve", "--output"), ("solve", "--report"), ("compare", "--plot")])
def test_a_device_that_names_no_format_is_refused_before_the_work(command, name, flag):
    code, out, log = command(name, DEMO, flag, os.devnull)
    assert code == 2 and not out and log.count("\n") == 1 and f"{flag} must end in" in log
    assert command("frontier", DEMO, "-o", os.devnull)[0] == 0


def test_a_file_written_to_a_pipe_is_alone_there(tmp_path):
    def piped(*words):
        line = [sys.executable, "-m", "pyomo_pmp", *words, "-o", "/dev/stdout"]
        return subprocess.run(line, capture_output=True, check=True).stdout

    (saved := tmp_path / "tree.dat").write_bytes(piped("tree", PRICES, *FEW))
    assert pmp.read_dat(saved).tree.scenarios == 32
    assert pd.read_csv(io.BytesIO(piped("frontier", saved, "--risk-aversions", "2,4"))).iloc[:, 0].tolist() == [2, 4]


def test_a_limit_is_exit_code_one(command):
    code, out, _ = command("solve", DEMO, "--max-iter", 1)
    assert code == 1 and "iteration_limit" in out


def test_a_saved_tree_solves_like_the_prices_it_came_from(command, tmp_path):
    assert command("tree", PRICES, *FEW, "--seed", 4, "-o", tmp_path / "t.dat")[0] == 0
    direct, saved = (
        json.loads(command("solve", *source, "--json")[1])
        for source in ([PRICES, *FEW, "--seed", 4], [tmp_path / "t.dat"])
    )
    assert direct["objective"] == saved["objective"]


def test_prices_to_a_report_with_its_warnings(command, tmp_path):
    code, out, log = command("solve", PRICES, "--branching", "4,4", "--stability", 3, "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert code == 0 and "holds an arbitrage" in log and "holds an arbitrage" in page and "3 resampled trees" in out


def test_compare(command, tmp_path):
    methods = ["auto", "mann", "pmptd", "ipopt", "highs"]
    code, out, _ = command("compare", DEMO, "--methods", ",".join(methods), "--plot", tmp_path / "gap.svg", "--json")
    rows = json.loads(out)
    assert code == 0 and [row["method"] for row in rows] == methods and all(row["difference"] > -1e-6 for row in rows)
    assert "<svg" in (tmp_path / "gap.svg").read_text()
    code, out, _ = command("compare", DEMO, "--utility", "log", "--time-limit", 0, "--methods", "mann,highs")
    assert code == 1 and "time_limit" in out and "highs   skipped: HiGHS takes" in out


def test_frontier_and_backtest(command, tmp_path):
    rows = json.loads(command("frontier", DEMO, "--utility", "mean_cvar", "--json")[1])
    assert rows[0]["mean"] > rows[-1]["mean"] and rows[0]["cvar"] < rows[-1]["cvar"]
    code, out, _ = command("backtest", PRICES, *FEW, "-o", tmp_path / "wealth.csv")
    assert code == 0 and "buy and hold" in out and (tmp_path / "wealth.csv").read_text().startswith("date,multistage")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "none.dat"], "cannot read none.dat"),
        (["solve", ROOT / "pyproject.toml"], "pyproject.toml"),
        (["solve", DEMO, "--tol", "-1"], "tol must be"),
        (["solve", DEMO, "--seed", "1"], "--seed is for price files"),
        (["solve", DEMO, "-o", "none/s.json"], "folder does not exist"),
        (["solve", DEMO, "-o", "s.txt"], ".json or .csv"),
        (["solve", PRICES, "--assets", "SYN1"], "Did you mean"),
        (["solve", PRICES, "--utility", "quadratic"], "needs --risk-aversion"),
        (["solve", PRICES, "--branching", "999,999,999,999"], "GB of memory"),
        (["solve", PRICES, "-o", PRICES], "is an input"),
        (["solve", DEMO, "-o", ""], "--output must end in"),
        (["solve", DEMO, "--report", "r.csv"], "--report must end in .html"),
        (["backtest", PRICES, "-o", "w.xlsx"], "--output must end in .csv"),
        (["compare", DEMO, "--methods", "auto", "--rho", "5"], "--rho needs pmptd"),
        (["backtest", DEMO], "takes price files"),
    ],
)
def test_bad_input_is_one_clear_line(command, words, message):
    code, out, log = command(*words, "--quiet")
    assert code == 2 and not out and message in log and log.count("\n") == 1
