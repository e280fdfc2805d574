import inspect
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings, strategies

import pyomo_pmp as pmp
from pyomo_pmp.plans.format import KEYS
from pyomo_pmp.plans.kinds import OBJECTIVE_KINDS, RULE_KINDS
from pyomo_pmp.scenarios.estimates import variance_kept
from tests.support import ROOT

FIXTURE = ROOT / "tests/fixtures/plan1.toml"
TOP = f"prices = '{ROOT / 'data/prices.csv'}'\nassets = ['SYN01', 'SYN02']\n"
CASH = "[portfolio]\ncash = 100\n"


@pytest.fixture
def plan(tmp_path):
    def read(text, encoding="utf-8"):
        for name in ("plan1-prices.csv", "plan1-holdings.csv"):
            shutil.copy(FIXTURE.with_name(name), tmp_path)
        (tmp_path / "plan.toml").write_bytes(text.encode(encoding))
        return pmp.read_plan(tmp_path / "plan.toml")

    return read


def test_format_one_keeps_its_meaning():
    problem = pmp.read_plan(FIXTURE)
    tree = problem.tree
    assert tree.assets == ("A", "B.X") and tree.prices[0].tolist() == [12, 50] and tree.scenarios == 48
    assert problem.initial_holding.tolist() == [20, 3] and problem.initial_wealth == 1390
    assert problem.buy_cost.tolist() == [0.01, 0.002] and problem.sell_cost.tolist() == [0.01, 0.03]
    assert (1 + problem.rate) ** 6 == pytest.approx(1.02) and problem.max_weight.tolist() == [0.6, 0.6]
    assert problem.cash_flow.tolist() == [0] + [-50] * 12 + [25] * 48
    assert problem.utility.target[1:].tolist() == [1300] * 12 + [1350] * 48 and problem.utility.penalty == 2
    assert problem.rules == (pmp.WeightLimit(["A", "cash"], at_least=0.5), pmp.CVaRFloor(1200, 0.95))
    assert (tree.prices[1:13].mean(axis=0) / [12, 50]) ** 6 == pytest.approx([1.06, 1.04])


def test_format_two_keeps_its_meaning():
    problem = pmp.read_plan(FIXTURE.with_name("plan2.toml"))
    assert problem.initial_holding.tolist() == [20, 3] and problem.initial_cash == 1000


def test_the_defaults_are_sound(plan, history):
    problem = plan(TOP.splitlines()[0] + "\n" + CASH)
    tree = problem.tree
    growth, past = tree.prices[tree.parent == 0] / tree.prices[0], (history / history.shift(13)).dropna()
    assert problem.utility == pmp.Power(3) and tree.stages == 3 and not pmp.find_arbitrage(problem, sample=20)
    assert growth.std(axis=0) == pytest.approx(past.std(ddof=0).to_numpy() / variance_kept(260, 13) ** 0.5)
    assert np.corrcoef(growth.T) == pytest.approx(history.pct_change().corr().to_numpy())
    shrunk = pmp.tree_from_history(history, [120], period=13, sampling="antithetic", expected_returns="shrunk")
    assert np.array_equal(shrunk.prices, tree.prices[:121])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_plan_from_windows_reads_the_same(plan, encoding):
    text = "# café\n" + FIXTURE.read_text().replace('"plan1-holdings.csv"', "'.\\plan1-holdings.csv'")
    found, expected = plan(text.replace("\n", "\r\n"), encoding), pmp.read_plan(FIXTURE)
    assert np.array_equal(found.tree.prices, expected.tree.prices) and found.initial_wealth == expected.initial_wealth


@pytest.mark.parametrize("kind", [*OBJECTIVE_KINDS, *RULE_KINDS])
def test_every_kind_takes_its_arguments_as_keys(plan, kind):
    maker = getattr(pmp, kind.title().replace("-", "").replace("Cvar", "CVaR"))
    unusual = {"assets": ["SYN01"], "benchmark": [0.25, 0.75], "power": 2, "count": 2}
    keys = {name: unusual.get(name, 0.5) for name in inspect.signature(maker).parameters}
    table = f"kind = '{kind}'\n" + "".join(f"{name} = {value}\n" for name, value in keys.items())
    problem = plan(TOP + "stages = 1\n" + CASH + ("[[rule]]\n" if kind in RULE_KINDS else "[objective]\n") + table)
    found = problem.rules[0] if kind in RULE_KINDS else problem.utility
    by_stage = {"tracking-error": {"limit": 0.25}, "long-short": {"borrow_cost": 0.125}}  # a plan's are yearly
    assert type(found) is maker and (kind == "goals" or found == maker(**keys | by_stage.get(kind, {})))


@pytest.mark.parametrize(
    ("stage", "rows"), [("'3 months'", 13), ("'4 weeks'", 4), ("'1 Year'", 52), ("'14 days'", 2), (5, 5)]
)
def test_a_stage_is_a_whole_number_of_rows(plan, stage, rows):
    problem = plan(f"{TOP}stage = {stage}\nstages = 1\n{CASH}yearly_rate = 0.05")
    assert problem.rate == pytest.approx(1.05 ** (rows / 52) - 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASH + "max_wieght = 0.3", "portfolio.max_wieght is not a key.*'max_weight'"),
        (CASH + "rate = 0.02", "'yearly_rate'"),
        (CASH + "stages = 2", "Put stages at the top"),
        ("[portfolo]\ncash = 1", "'portfolio'"),
        (CASH + "[[rules]]\nkind = 'mean-floor'", "'rule'"),
        (CASH + "cost = '0.2%'", "portfolio.cost must be a number or a table; got '0.2%'"),
        (CASH + "cost = 0,002", "line 5: .*decimal point"),
        (CASH + "cost = { SYN1 = 0.1 }", "portfolio.cost: .*'SYN1'. Did you mean 'SYN01'"),
        (CASH + "max_weight = 30", "portfolio.max_weight: .*at most 1; got 30"),
        (CASH + "yearly_rate = 2", "portfolio.yearly_rate: .*below 1"),
        (CASH + "cash_flow = [1, 2]", "portfolio.cash_flow: .*each of the 3 stages; got 2"),
        (CASH + 'holdings = "data\\new.csv"', "backslash"),
        (CASH + 'holdings = "C:\\Users\\h.csv"', "line 5: .*single quotes"),
        (CASH + "[objective]\nkind = 'powr'", "objective: .*Did you mean 'power'"),
        (CASH + "[objective]\nrisk_aversoin = 2", "objective: .*Did you mean 'risk_aversion'"),
        (CASH + "[[rule]]\nkind = 'cvar-floor'", "rule 1: cvar-floor needs the key amount"),
        (CASH + "[[rule]]\nkind = 'weight-limit'\nassets = ['SYN2']", "rule 1: .*Did you mean 'SYN02'"),
        (CASH + "[scenarios]\nexpected_returns = 'shrink'", "scenarios.expected_returns: .*'shrunk'"),
        ("stages = 2\n" + CASH + "[scenarios]\nbranching = [9]", "scenarios.branching: it lists 1 stages"),
        ("stage = '3 monts'\n" + CASH, "stage: .*Did you mean 'month'"),
        ("stage = '1 day'\n" + CASH, "stage: 1 day is 0.14 rows"),
        ("format = 3\nnews = 1", "format 3; this release reads 1 to 2"),
        ("", "nothing to invest"),
    ],
)
def test_a_fault_names_the_key_the_cause_and_the_spelling(plan, text, message):
    with pytest.raises(pmp.DataError, match=f"plan.toml.*{message}"):
        plan(TOP + text)


VALUES = [
    "0",
    "-1",
    "1e400",
    "nan",
    "true",
    "''",
    "'x'",
    "[]",
    "[[1]]",
    "['A']",
    "{}",
    "{A = 'x'}",
    "{A = {}}",
    "2024-01-01",
]


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@settings(max_examples=300)
@given(strategies.randoms(use_true_random=True), strategies.sampled_from(VALUES))
def test_any_wrong_value_raises_only_our_errors(plan, rng, value):
    lines = FIXTURE.read_text().splitlines()
    at = rng.choice([k for k, line in enumerate(lines) if " = " in line])
    lines[at] = f"{lines[at].split()[0]} = {value}"
    try:
        assert plan("\n".join(lines)).initial_wealth >= 0
    except pmp.DataError as error:
        assert "plan.toml" in str(error)


def test_the_manual_lists_every_key_and_kind():
    page = (ROOT / "docs/plans.md").read_text(encoding="utf-8")
    names = [key.rpartition(".")[2] for key in KEYS if key not in ("objective", "rule")]
    assert [name for name in [*names, *OBJECTIVE_KINDS, *RULE_KINDS] if f"`{name}`" not in page] == []
    assert tomllib.loads(page.split("```toml")[1].split("```")[0])["stages"] == 3
