"""Objectives and rules work wherever a Portfolio does."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings

import pyomo_pmp as pmp
from tests.rules.random_mandates import ASSETS, Nodes, optimum, random_mandate
from tests.support import ROOT, example, icmp, objective, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
FIXTURES = ROOT / "tests/fixtures"


@settings(max_examples=25)
@given(seeds)
def test_both_pyomo_models_have_the_same_optimum(tmp_path, seed):
    problem = random_mandate(seed)
    found = pmp.solve(problem)
    assume(found.status == "optimal" and abs(found.objective) > 1e-6)
    pmp.write_dat(problem, tmp_path / "p.dat")
    for model in (pmp.build_model(problem), example("portfolio").create_instance(str(tmp_path / "p.dat"))):
        assert icmp(model).solver.termination_condition == "optimal"
        assert objective(model) == pytest.approx(found.objective, rel=1e-6)


@pytest.mark.parametrize("goal", [pmp.MeanCVaR(0.5), pmp.MeanCVaR(0, 0)])
def test_the_models_components_keep_their_names(demo, goal):
    model = pmp.build_model(demo.replace(utility=goal, max_weight=0.5, rules=[pmp.CVaRFloor(90)]))
    leaf, cell = model.LEAVES.first(), (model.INNER.first(), model.ASSETS.first())
    assert not model.threshold.is_indexed() and not model.rule1_limit.is_indexed()
    assert all(leaf in part for part in (model.shortfall, model.tail, model.rule1_shortfall, model.final_wealth))
    assert cell in model.position_cap and cell in model.no_short_sale
    assert cell[0] in model.node_wealth and cell[0] in model.valuation


@given(seeds)
def test_a_dat_file_keeps_every_digit_and_is_of_the_oldest_format(tmp_path, seed):
    problem = random_mandate(seed)
    problem = problem if seed % 3 else problem.replace(rules=())
    pmp.write_dat(problem, path := tmp_path / "p.dat")
    again = pmp.read_dat(path)
    assert again.rules == problem.rules and type(again.utility) is type(problem.utility)
    assert all(np.array_equal(value, vars(again.utility)[key]) for key, value in vars(problem.utility).items())
    is_old = not problem.rules and type(problem.utility).__name__ in [
        "Quadratic",
        "Power",
        "Log",
        "Exponential",
        "MeanCVaR",
    ]
    assert path.read_text().splitlines()[0].endswith("format 1" if is_old else "format 2")


@pytest.mark.parametrize("name", ["format1.dat", "format2.dat"])
def test_the_fixtures_are_written_again_byte_for_byte(tmp_path, name):
    pmp.write_dat(pmp.read_dat(FIXTURES / name), tmp_path / name)
    assert (tmp_path / name).read_bytes() == (FIXTURES / name).read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 sales_limit", "2 sale_limit", "line 20: rule_kind must be .* Did you mean 'sales_limit'"),
        ("2 sales_limit\n", "", "rule 2: it has no rule_kind"),
        ("2 sales_limit", "2 mean_floor", "rule 2: rule_share has no meaning for a mean_floor"),
        ("2 0.25\n", "", "rule 2: a sales_limit needs rule_share"),
        ("2 0.25\n", "2 25\n", "rule 2: share of SalesLimit must be"),
        ("2 0.25\n", "9 0.25\n", "not in the set RULES"),
        ('1 "B" 1', '1 "B" -1', "rule 1: rule_assets and rule_cash must be at least 0"),
        ('1 "B" 1', '1 "Z" 1', "not in the set ASSETS"),
        ("set RULES", "# set RULES", "rule_kind needs the set RULES"),
        ("param penalty", "# param penalty", "utility goals needs a penalty"),
        (":= goals", ":= mean", "target has no meaning with utility mean"),
    ],
)
def test_a_wrong_dat_file_says_where_and_why(tmp_path, old, new, message):
    (tmp_path / "p.dat").write_text((FIXTURES / "format2.dat").read_text().replace(old, new, 1))
    with pytest.raises(pmp.DataError, match=f"p.dat.*{message}"):
        pmp.read_dat(tmp_path / "p.dat")


def test_saved_solutions_keep_the_table_of_rules(tmp_path):
    fresh = pmp.solve(pmp.read_dat(FIXTURES / "format2.dat"))
    pmp.write_solution(fresh, tmp_path / "s.json")
    pd.testing.assert_frame_equal(pmp.read_solution(tmp_path / "s.json").rules, fresh.rules, check_exact=True)
    assert json.loads((tmp_path / "s.json").read_text())["version"] == 1
    saved = pmp.read_solution(FIXTURES / "format1-rules.json")
    pd.testing.assert_frame_equal(saved.rules, fresh.rules, rtol=1e-3, atol=1e-4)
    assert saved.rules["binds"].any() and pmp.read_solution(FIXTURES / "format1.json").rules.empty


def along(problem, leaf):
    """Return the problem on the one path to a leaf."""
    tree, path = problem.tree, [leaf]
    while tree.parent[path[0]] >= 0:
        path.insert(0, tree.parent[path[0]])
    chain = pmp.ScenarioTree(np.arange(len(path)) - 1, np.ones(len(path)), tree.prices[path], ASSETS)
    goal = problem.utility
    goal = pmp.Goals(goal.target[path], goal.penalty) if isinstance(goal, pmp.Goals) else goal
    return problem.replace(tree=chain, utility=goal, cash_flow=Nodes(problem).flow[path])


@settings(max_examples=15)
@given(seeds)
def test_perfect_information_is_the_mean_of_each_scenarios_own_optimum(seed):
    problem, rng = random_mandate(seed), np.random.default_rng(seed)
    rules = [rule for rule in problem.rules if isinstance(rule, pmp.WeightLimit | pmp.SalesLimit | pmp.TradePenalty)]
    goal = pmp.Goals(rng.uniform(95, 108, len(problem.tree.parent)), 2) if seed % 2 else pmp.Mean()
    problem = problem.replace(utility=goal, rules=rules)
    assume(pmp.solve(problem).status == "optimal")
    nodes, found = Nodes(problem), pmp.value_of_information(problem)
    each = {leaf: optimum(along(problem, leaf)) for leaf in nodes.leaves}
    assert found.wait_and_see == pytest.approx(nodes.expected(each), rel=1e-6)
    assert found.planned_on_means <= found.stochastic + 1e-5


@pytest.mark.parametrize(
    "terms",
    [{"utility": pmp.MinVariance()}, {"utility": pmp.NestedCVaR(0.5)}, {"rules": [pmp.ShortfallLimit(1, below=90)]}],
)
def test_the_value_of_information_is_refused_where_it_has_no_meaning(demo, terms):
    with pytest.raises(pmp.UnsupportedModelError, match="no meaning with"):
        pmp.value_of_information(demo.replace(**terms))


def test_information_has_value_under_limits_across_scenarios():
    problem = pmp.read_dat(FIXTURES / "format2.dat")
    limits = [rule for rule in problem.rules if not isinstance(rule, pmp.ShortfallLimit)]
    found = pmp.value_of_information(problem.replace(rules=limits))
    assert found.planned_on_means <= found.stochastic + 1e-6 < found.wait_and_see


@pytest.mark.parametrize(
    ("goal", "at_half"),
    [
        (pmp.Mean(), pmp.MeanVariance(0.5)),
        (pmp.MinVariance(), pmp.MeanVariance(0.5)),
        (pmp.NestedCVaR(0.1, 0.6), pmp.NestedCVaR(0.5, 0.6)),
        (pmp.Goals(101, 9), pmp.Goals(101, 0.5)),
    ],
)
def test_a_frontier_varies_the_objective_and_keeps_the_rules(goal, at_half):
    problem = pmp.read_dat(FIXTURES / "format2.dat")
    row = pmp.frontier(problem.replace(utility=goal), [0.5]).iloc[0]
    assert row["certainty_equivalent"] == pytest.approx(pmp.solve(problem.replace(utility=at_half)).objective)


def test_a_backtest_and_resampled_trees_keep_the_rules(history):
    prices, rules = history.iloc[:60, :3], [pmp.WeightLimit("cash", 0.4, 0.4)]
    found = pmp.backtest(prices, pmp.Goals(100, 1), (4, 3), lookback=50, period=4, rules=rules)
    assert (found.holdings["cash"] / found.wealth["multistage"].iloc[:-1]).tolist() == pytest.approx([0.4, 0.4])
    trees = [pmp.tree_from_history(prices, (4, 3), seed=seed) for seed in range(2)]
    table = pmp.trade_stability(pmp.Portfolio(trees[0], pmp.Mean(), initial_cash=100, rules=rules), trees)
    assert table.loc["cash", ["min", "max"]].tolist() == pytest.approx([-60, -60])


def test_the_commands_take_a_file_with_rules(command, tmp_path):
    path, best = FIXTURES / "format2.dat", pmp.read_solution(FIXTURES / "format1-rules.json").objective
    code, output, _ = command("solve", path, "--json", "--report", tmp_path / "r.html")
    assert code == 0 and json.loads(output)["objective"] == pytest.approx(best)
    assert "1.5 times the expected shortfall" in (tmp_path / "r.html").read_text()
    code, output, _ = command("compare", path, "--json")
    rows = {row["method"]: row for row in json.loads(output)}
    assert code == 0 and rows["mann"]["status"] == "skipped"
    assert [rows[name]["objective"] for name in ("auto", "ipopt")] == pytest.approx([best, best])
    code, output, _ = command("frontier", path)
    assert code == 0 and "certainty" in output


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (pmp.WeightLimit(["A", "cash"], 0.1, 0.355), "Between 10% and 35.5% of wealth in A + cash"),
        (pmp.WeightLimit("A", at_least=0.07), "At least 7% of wealth in A"),
        (pmp.WeightLimit("A", at_most=0.07), "At most 7% of wealth in A"),
        (pmp.WeightLimit("A", 0.2, 0.2), "Exactly 20% of wealth in A"),
        (pmp.SalesLimit(0.15), "At most 15% of wealth sold at a time"),
        (pmp.CVaRFloor(225_000), "95% CVaR at least 225,000"),
        (pmp.MeanFloor(1.25e6), "Expected final wealth at least 1,250,000"),
        (pmp.VarianceLimit(64), "Variance of final wealth at most 64"),
        (pmp.ShortfallLimit(0.25, 95), "Expected shortfall below 95 at most 0.25 in each stage"),
        (pmp.TradePenalty(2e-4), "A penalty of 0.0002 on the square of each trade"),
        (pmp.MeanCVaR(0.3, 0.9), "70% of the mean and 30% of the 90% CVaR of final wealth"),
        (pmp.Power(3), "Expected power utility of final wealth, at risk aversion 3"),
    ],
)
def test_each_says_what_it_is_in_an_analysts_words(part, words):
    assert part.describe() == words
