import json
import shutil

import pandas as pd
import pytest

import pyomo_pmp as pmp
from tests.support import ROOT

FIXTURE, PRICES = ROOT / "tests/fixtures/plan1.toml", ROOT / "data/prices.csv"
FEW = ["--assets", "SYN01,SYN02,SYN03"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_init_writes_a_plan_that_every_command_takes(command, tmp_path):
    shutil.copy(PRICES, "p.csv")
    (tmp_path / "plans").mkdir()
    assert command("init", "p.csv", *FEW, "--rate", 0.005, "--holding", "SYN01=2", "-o", "plans/a.toml")[0] == 0
    problem = pmp.read_plan("plans/a.toml")
    assert problem.rate == pytest.approx(0.005) and problem.initial_holding.tolist() == [2, 0, 0]
    code, out, log = command("solve", "plans/a.toml", "--json")
    assert code == 0 and json.loads(out)["objective"] == pmp.solve(problem).objective and "Warning" not in log
    for words in (["tree", "-o", "t.dat"], ["compare", "--methods", "auto"], ["frontier"], ["backtest", "--tol", 1e-6]):
        code, _, log = command(words[0], "plans/a.toml", *words[1:])
        assert (
            code == 0 and f"shrunk: {2 if words[0] == 'backtest' else 5}% the history's" in log and "Warning" not in log
        )
    code, _, log = command("init", "p.csv", "-o", "plans/a.toml")
    assert code == 2 and "exists" in log


def test_the_examples_in_a_new_plan_are_valid(command, tmp_path):
    command("init", PRICES, *FEW)
    lines = (tmp_path / "plan.toml").read_text().splitlines()
    examples = [line.removeprefix("# ") if " = " in line or line == "# [[rule]]" else line for line in lines]
    (tmp_path / "plan.toml").write_text("\n".join(examples))
    (tmp_path / "holdings.csv").write_text("Symbol,Quantity\nSYN01,1\n")
    problem = pmp.read_plan("plan.toml")
    assert problem.rules and problem.rate and problem.cash_flow.any() and problem.initial_holding[0] == 1


def test_flags_override_a_plan(command):
    flags = "--cost", 0.001, "--cash", 2000, "--utility", "power", "--risk-aversion", 4, "--cvar-floor", 900
    found = json.loads(command("solve", FIXTURE, "--json", *flags)[1])
    plan = pmp.read_plan(FIXTURE)
    terms = {"buy_cost": 0.001, "sell_cost": 0.001, "initial_cash": 2000, "rules": [plan.rules[0], pmp.CVaRFloor(900)]}
    assert found["objective"] == pytest.approx(
        pmp.solve(plan.replace(utility=pmp.Power(4), **terms)).objective, rel=1e-9, abs=0
    )
    assert (
        found["assumptions"]["Rule 2"] == "cvar-floor: amount 900; level 0.95" and "Rule 3" not in found["assumptions"]
    )
    assert found["orders"]["table"]["A"]["units"] % 10 == 0


def test_the_released_defaults_warn_once_and_point_to_init(command):
    for name in ("solve", "backtest"):
        assert command(name, PRICES, *FEW, "--period", 26, "--branching", 20)[2].count("pyomo-pmp init") == 1
    assert "init" not in command("solve", PRICES, *FEW, "--branching", 20, "--expected-returns", "historical")[2]


def test_users_text_stays_text_in_the_plan_the_orders_and_the_report(command, history, tmp_path):
    names = ['=1+1"<script>', "B&\\$x$"]
    history.iloc[:, :2].set_axis(names, axis=1).to_csv("<i>.csv")
    pd.DataFrame({"Symbol": names[:1], "Quantity": [500]}).to_csv("h.csv", index=False)
    assert (
        command("init", "<i>.csv", "--holdings", "h.csv", "--max-weight", 0.2, "--lot", 1, "--branching", "12,4")[0]
        == 0
    )
    with open("plan.toml", "a") as plan:
        plan.write(f"[[rule]]\nkind = 'weight-limit'\nassets = {json.dumps(names)}\nat_most = 0.9\n")
    for more in ([], ["--report", "r.html"]):  # earlier orders may be replaced
        code = command("solve", "plan.toml", "--orders", "o.csv", *more)[0]
    page = (tmp_path / "r.html").read_text()
    assert code == 0 and "<script>" not in page and "<i>" not in page and "&lt;i&gt;.csv" in page
    for part in ("2024-12-20", "Assumed returns", "by the year", "moves with the seed", "Rounding moves", "nodes</td>"):
        assert part in page
    assert pd.read_csv("o.csv")["asset"].tolist() == ["'" + names[0], names[1]]


def test_the_commands_and_the_report_show_what_was_read(command, tmp_path):
    (tmp_path / "h.csv").write_text("Symbol,Quantity,Value\nFirst Inc.,10,\n<b>,1,70\nOLD,1,5\nSavings,,300\n")
    options = ["rename=First Inc.=SYN01", "ignore=<b>", "ignore=OLD", "cash_rows=Savings"]
    flags = "--holdings", "h.csv", "--branching", 12, *(f"--holdings-option={option}" for option in options)
    total = 10 * pmp.read_prices(PRICES)["SYN01"].iloc[-1] + 300
    outputs = [command("init", PRICES, *FEW, *flags)[1], command("solve", PRICES, *FEW, *flags, "-q")[1]]
    outputs.append(command("solve", "plan.toml", "--report", "r.html", "--stability", 0)[1])
    page = (tmp_path / "r.html").read_text()
    for text in (*outputs, page.replace("&lt;b&gt;", "<b>")):
        assert "Holdings as read" in text and f"{total:,.2f}" in text and "line 3: <b>, worth 70.00" in text
    assert "3: <b>" not in page and "format = 2" in (tmp_path / "plan.toml").read_text()
    rows = json.loads(command("solve", "plan.toml", "--json")[1])["holdings"]
    assert [(row["asset"], row["units"]) for row in rows] == [("SYN01", 10), ("cash", None), ("total", None)]
    assert "Left out" in command("frontier", PRICES, *FEW, *flags, "--risk-aversions", 2)[2]
    assert command("init", PRICES, *FEW, "-o", "a.toml")[0] == 0 and "format = 1" in (tmp_path / "a.toml").read_text()


def test_a_rules_cost_is_shown_in_money(command):
    flags = "--utility", "power", "--risk-aversion", 2, "--tol", 1e-10, "--cvar-floor"
    higher, lower = (json.loads(command("solve", FIXTURE, "--json", *flags, at)[1]) for at in (1329.99, 1330.01))
    (line,) = (line for line in command("solve", FIXTURE, *flags, 1330)[1].splitlines() if line.startswith("CVaR"))
    slope = (higher["certainty_equivalent"] - lower["certainty_equivalent"]) / 0.02
    assert slope > 0.01 and line.split()[-2] == "yes" and float(line.split()[-1]) == pytest.approx(slope, rel=0.02)


def test_no_orders_are_written_without_the_optimum(command, tmp_path):
    code, _, log = command("solve", FIXTURE, "--cvar-floor", 9999, "--orders", "o.csv")
    assert code == 1 and "was not written" in log and not (tmp_path / "o.csv").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", FIXTURE, PRICES], "takes one plan"),
        (["compare", *[FIXTURE.with_name("format1.json")] * 2], "not a saved solution"),
        (["solve", PRICES, "--holdings-option", "ignore=X"], "needs a file of holdings"),
        (["solve", FIXTURE, "--holdings-option", "ingore=X"], "Did you mean 'ignore'"),
        (["solve", FIXTURE, "--holdings-option", "rename=X"], "rename=NAME=ASSET"),
        (["solve", FIXTURE, "--holdings-option", "rename=X=Y"], "the asset for 'X' must be one of"),
        (["init", FIXTURE], "takes price files"),
        (["init", PRICES, "-o", "plan.txt"], "must end in .toml"),
        (["solve", FIXTURE, "--orders", FIXTURE.with_name("plan1-holdings.csv")], "not an earlier result"),
        (["solve", FIXTURE, "--orders", "a.csv", "-o", "a.csv"], "different files"),
        (["solve", FIXTURE, "--risk-aversion", 2], "goals has no risk aversion"),
        (["solve", FIXTURE, "--cost", -1], "error: cost must be"),
        (["solve", ROOT / "data/demo.dat", "--holdings", "h.csv"], "is for price files"),
    ],
)
def test_bad_input_is_one_clear_line(command, words, message):
    code, out, log = command(*words, "--quiet")
    assert code == 2 and not out and message in log and log.count("\n") == 1
