import json

import pandas as pd
import pytest

from pyomo_pmp.cli.arguments import SOLVING, given, parser
from tests.files.smps_samples import LAW, ending_with, newsvendor
from tests.support import ROOT

PLANNING = ROOT / "data/planning.cor"


def test_solve_prints_the_first_stage_and_logs_apart(command):
    code, out, log = command("solve", PLANNING)
    assert code == 0 and "STOCKS1" in out and "41.479" in out and "STOCKS2" not in out and "-1.51408" in out
    assert "15 nodes" in log and "nodes" not in out


def test_json_and_saved_values(command, tmp_path):
    core = newsvendor(tmp_path, cor=("Y", "=Y"), tim=("Y", "=Y"), sto=("0.5", "0.49"))
    code, out, _ = command("solve", core, "--json", "-o", tmp_path / "s.json")
    found, saved = json.loads(out), json.loads((tmp_path / "s.json").read_text())
    assert code == 0 and found["status"] == saved["status"] == "optimal" and "were scaled" in found["warnings"][0]
    assert [found["objective"], found["bound"], found["first_stage"]["X"]] == pytest.approx([-6, -6, 6], abs=1e-5)
    values = {"=Y": pytest.approx(2, abs=1e-5)}
    assert saved["nodes"][1] == {"node": 1, "parent": 0, "period": 1, "probability": 0.5, "values": values}
    for _ in range(2):  # an earlier result may be replaced
        assert command("solve", core, "-o", tmp_path / "s.csv")[0] == 0
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table["column"]) == ["X", "'=Y", "'=Y"] and list(table["value"]) == pytest.approx([6, 2, 6], abs=1e-5)


def test_a_result_that_is_not_optimal_exits_with_one(command, tmp_path):
    core = newsvendor(tmp_path, cor=ending_with("BOUNDS\n LO B Y 3"))
    code, out, log = command("solve", core, "--json", "-q", "-o", tmp_path / "s.csv")
    assert code == 1 and json.loads(out)["status"] == "infeasible" and json.loads(out)["objective"] is None
    assert not log and not (tmp_path / "s.csv").exists()
    code, out, _ = command(
        "solve", newsvendor(tmp_path, cor=(" L CAP", " L CAP\n G NONE", *ending_with(" RHS NONE 1")))
    )
    assert code == 1 and "infeasible" in out and "NONE" in out
    code, out, _ = command("solve", PLANNING, "--max-iter", 1)
    assert code == 1 and "iteration_limit" in out


def test_one_period_and_a_quadratic_objective(command, tmp_path):
    core = newsvendor(tmp_path, cor=ending_with("QUADOBJ\n Y Y 1"), tim=(" Y STOCK T2\n", ""), sto=(LAW, ""))
    assert json.loads(command("solve", core, "--json")[1])["objective"] == pytest.approx(-2)
    code, _, log = command("solve", newsvendor(tmp_path, cor=ending_with("QUADOBJ\n Y Y -1")))
    assert code == 2 and "news.cor: objective objective must be convex" in log


def test_compare_measures_from_the_best_in_the_files_own_sense(command, tmp_path):
    for core, expected, sign in ((PLANNING, -1.514085, -1), (newsvendor(tmp_path), -6, 1)):
        code, out, _ = command("compare", core, "--json", "--tol", 1e-3)
        rows = json.loads(out)
        assert code == 0 and [row["method"] for row in rows] == ["auto", "ipopt", "highs"]
        assert all(row["objective"] == pytest.approx(expected, rel=2e-3) for row in rows)
        assert min(sign * row["difference"] for row in rows) == 0 < max(sign * row["difference"] for row in rows)
    code, out, _ = command("compare", PLANNING, "--methods", "highs,mann")
    assert code == 1 and "highs   optimal" in out and "mann    skipped" in out and "BUDGET" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", PLANNING, "--seed", 0], "--seed is for price files"),
        (["solve", PLANNING, "--monthfirst"], "--monthfirst is for"),
        (["solve", PLANNING, "--evpi"], "--evpi is for"),
        (["solve", PLANNING, "--risk-aversion", 2], "--risk-aversion is for"),
        (["solve", PLANNING, "-o", "s.txt"], "--output must end in"),
        (["solve", PLANNING, PLANNING], "one SMPS core file"),
        (["solve", PLANNING.with_suffix(".sto")], "is not a core file"),
        (["solve", "absent.cor"], "cannot read absent.cor"),
        (["compare", PLANNING, "--plot", "p.png"], "--plot is for"),
        (["frontier", PLANNING], "does not take SMPS"),
    ],
)
def test_what_has_no_meaning_for_smps_is_refused(command, words, message):
    code, out, log = command(*words, "--quiet")
    assert code == 2 and not out and message in log and log.count("\n") == 1


@pytest.mark.parametrize("name", ["solve", "compare"])
def test_no_fallback_is_passed_on_only_if_given(name):
    assert given(parser().parse_args([name, "p.cor"]), SOLVING) == {}
    assert given(parser().parse_args([name, "p.cor", "--no-fallback"]), SOLVING) == {"fallback": False}


def test_a_core_is_paired_with_the_files_named(command, tmp_path):
    core = newsvendor(tmp_path)
    (other := tmp_path / "high.sto").write_text(core.with_suffix(".sto").read_text().replace("DEMAND 2", "DEMAND 6"))
    time = core.with_suffix(".tim").rename(tmp_path / "periods.tim")
    for files, optimum in (([core, time], -6), ([other, core, time], -12)):
        assert json.loads(command("solve", *files, "--json")[1])["objective"] == pytest.approx(optimum)
