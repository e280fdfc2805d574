import io
import json
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings

import pyomo_pmp as pmp
from benchmarks import reference_cases
from pyomo_pmp.reductions.equivalent.model import equivalent_of
from tests.rules.random_mandates import ASSETS, Audit, Nodes, optimum, random_mandate
from tests.support import icmp, needs_shared, objective, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
EVEN = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[1], [1.3], [0.9]], ["A"])  # a gain of 0.1 ± 0.2


def near(value, problem):
    return pytest.approx(value, rel=1e-6, abs=0 if isinstance(problem.utility, pmp.Power | pmp.Exponential) else 1e-6)


@settings(max_examples=80)
@given(seeds)
def test_random_mandates_agree_with_clarabel_and_keep_their_rules(seed):
    problem = random_mandate(seed)
    reference, found = optimum(problem), pmp.solve(problem)
    if reference is None:
        assert found.status == "infeasible"
        return
    assert found.status == "optimal"
    assert found.objective == near(reference, problem)
    audit = Audit(problem, found)
    assert max(audit.errors()) < 1e-6
    rules = ["max_weight"] * (problem.max_weight is not None) + list(problem.rules)
    assert list(found.rules.index) == list(map(str, rules))
    for rule, row in zip(rules, found.rules.itertuples()):
        slacks = np.array(audit.slacks(rule))
        assert slacks.min(initial=0) > -1e-6
        assert row.nodes == len(slacks) and (slacks < 1e-5).sum() <= row.binds <= (slacks < 1e-3).sum()


def test_an_optimum_with_every_leaf_at_the_peak_of_the_utility_is_proven():
    problem = random_mandate(31756)
    found = pmp.solve(problem, fallback=False)
    assert found.status == "optimal" and found.bound == pytest.approx(0.25 / problem.utility.risk_aversion, rel=1e-12)


@pytest.mark.parametrize(("chance", "flow", "solves"), [(0.005, 300, 2), (0.3, 300, 1), (0.005, 1, 1)])
def test_a_node_past_the_peak_wastes_no_more_than_equation_6_allows(chance, flow, solves):
    prices = np.outer([1, 1.2, 1.02, 1.2, 1.1, 0.96], [1, 2, 3])
    tree = pmp.ScenarioTree([-1, 0, 0, 1, 2, 2], [1, chance, 1 - chance, 1, 0.5, 0.5], prices, ASSETS)
    terms = {"initial_cash": 100, "buy_cost": 0.01, "sell_cost": 0.01, "cash_flow": {1: flow}}
    found = pmp.solve(problem := pmp.Portfolio(tree, pmp.Quadratic(0.002), **terms), tee=(log := io.StringIO()))
    assert found.status == "optimal" and found.gap <= 1e-8 and found.objective == near(optimum(problem), problem)
    assert log.getvalue().count("Path:") == solves and len(found.warnings) == (flow > 1)


@needs_shared
def test_the_twelve_mandates_reach_their_reference_optima(monkeypatch):
    monkeypatch.syspath_prepend(reference_cases.SHARED)
    import mandates

    for name, value in json.loads((reference_cases.SHARED / "mandates.json").read_text())["small"].items():
        assert pmp.solve(mandates.portfolio(name, mandates.SIZES["small"])).objective == pytest.approx(value, rel=1e-7)


@given(seeds)
def test_a_solve_that_stops_early_gives_no_policy_or_one_that_keeps_the_rules(seed):
    problem = random_mandate(seed)
    found = pmp.solve(problem, tol=1e-2)
    assume(not math.isnan(found.objective))
    audit = Audit(problem, found)
    assert max(audit.errors()) < 1e-4
    assert min(min(audit.slacks(rule), default=0) for rule in problem.rules) > -1e-4


@pytest.mark.parametrize("rule", [pmp.WeightLimit("cash", at_most=0), pmp.WeightLimit(ASSETS, at_least=0.99)])
def test_rules_hold_where_money_is_worth_nothing(rule):
    """At probability zero the solver makes round trips freely, and undoing them would leave too much cash."""
    tree = pmp.ScenarioTree([-1, 0, 0, 1, 2], [1, 1, 0, 1, 1], np.ones((5, 3)), ASSETS)
    problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, buy_cost=0.05, sell_cost=0.05, rules=[rule])
    audit = Audit(problem, pmp.solve(problem))
    assert max(audit.errors()) < 1e-6
    assert max(held[-1] / audit.wealth[k] for k, held in audit.held.items()) < 0.01 + 1e-6


def relaxed(rule, step):
    match rule:
        case pmp.WeightLimit(_, least, most):
            return replace(rule, at_least=least - step * (least > 0), at_most=most + step * (most < 1))
        case pmp.SalesLimit(share):
            return pmp.SalesLimit(share + step)
        case pmp.TradePenalty(coefficient):
            return pmp.TradePenalty(coefficient - step)
    return replace(rule, amount=rule.amount + (-step if isinstance(rule, pmp.MeanFloor | pmp.CVaRFloor) else step))


def assert_slope(slope, base, changed, step):
    """At a kink, any slope between the two one-sided ones is right."""
    ahead, behind = (pmp.solve(changed(h), tol=1e-10).objective for h in (step, -step))
    assume(not math.isnan(ahead + behind))
    low, high = sorted([(ahead - base) / step, (base - behind) / step])
    margin = 2e-3 * max(abs(low), abs(high)) + 1e-8 * max(abs(base), 1e-5) / step
    assert low - margin <= slope <= high + margin


@settings(max_examples=25)
@given(seeds)
def test_the_worth_of_a_rule_is_the_slope_of_the_optimum(seed):
    problem = random_mandate(seed)
    found, rules = pmp.solve(problem, tol=1e-10), problem.rules
    assume(found.status == "optimal" and abs(found.objective) > 1e-6)
    worth = found.rules["worth"].tolist()
    if (caps := problem.max_weight) is not None:
        assert_slope(worth.pop(0), found.objective, lambda h: problem.replace(max_weight=caps + h * (caps < 1)), 1e-3)
    for k, rule in enumerate(rules):
        if not (isinstance(rule, pmp.WeightLimit) and rule.at_least == rule.at_most):  # which cannot be tightened
            step = {pmp.WeightLimit: 1e-3, pmp.SalesLimit: 1e-3, pmp.TradePenalty: 5e-7}.get(type(rule), 1e-2)

            def changed(h, k=k):
                return problem.replace(rules=[*rules[:k], relaxed(rules[k], h), *rules[k + 1 :]])

            assert_slope(worth[k], found.objective, changed, step)


def test_the_worth_of_an_exact_weight_is_that_of_widening_it():
    for share in (0.25, 0.75):  # 0.1 x - 0.025 × 0.04 x² is highest at x = 50
        rule = pmp.WeightLimit("A", share, share)
        found = pmp.solve(pmp.Portfolio(EVEN, pmp.MeanVariance(0.025), initial_cash=100, rules=[rule]))
        assert found.rules.iloc[0].tolist() == pytest.approx([1, 1, 5], rel=1e-4)


@settings(max_examples=25)
@given(seeds)
def test_costates_and_multipliers_are_slopes_of_the_optimum(seed):
    problem = random_mandate(seed)
    found, nodes = pmp.solve(problem, tol=1e-10), Nodes(problem)
    assume(found.status == "optimal" and abs(found.objective) > 1e-6)
    worth, prices, asset = found.costates + found.multipliers, problem.tree.prices, ASSETS[seed % 3]

    def paying(amounts):
        flow = np.array([amounts.get(k, 0) for k in range(len(prices))])
        return lambda h: problem.replace(cash_flow=nodes.flow + h * flow)

    last = nodes.inner[seed % len(nodes.inner)]
    assert_slope(worth.loc[last, "cash"], found.objective, paying({last: 1}), 1e-2)
    while inner_children := set(nodes.children[last]) & set(nodes.inner):
        last = min(inner_children)
    price = prices[:, seed % 3] / prices[last, seed % 3]
    costate = found.costates.loc[last, asset] / prices[last, seed % 3]
    assert_slope(costate, found.objective, paying({k: price[k] for k in nodes.children[last]}), 1e-2)
    for k in nodes.inner:
        if set(nodes.children[k]) <= set(nodes.inner):
            passed_on = worth.loc[nodes.children[k]].sum().to_numpy() * [1, 1, 1, 1 + problem.rate]
            assert found.costates.loc[k].to_numpy() == pytest.approx(
                passed_on, rel=1e-6, abs=1e-9 * worth.abs().max().max()
            )
    if problem.initial_holding.all():
        unit = np.eye(3)[seed % 3] / prices[nodes.root, seed % 3]
        slope = worth.loc[nodes.root].to_numpy()[:3] @ unit
        assert_slope(
            slope, found.objective, lambda h: problem.replace(initial_holding=problem.initial_holding + h * unit), 1e-2
        )


@pytest.mark.parametrize(
    ("objective", "rules", "invested", "equivalent"),
    [
        (pmp.Mean(), [], 100, 110),
        (pmp.Mean(), [pmp.VarianceLimit(16)], 20, 102),
        (pmp.Mean(), [pmp.CVaRFloor(97, 0.5)], 30, 103),
        (pmp.Mean(), [pmp.ShortfallLimit(1, below=98)], 40, 104),
        (pmp.Mean(), [pmp.TradePenalty(0.001)], 50, 102.5),
        (pmp.MeanVariance(0.025), [], 50, 102.5),
        (pmp.MinVariance(), [pmp.MeanFloor(106)], 60, 106),
        (pmp.NestedCVaR(0.25, 0.5), [], 100, 105),
        (pmp.Goals(96, penalty=3), [], 40, 104),
    ],
)
def test_one_period_has_the_closed_form_answer(objective, rules, invested, equivalent):
    found = pmp.solve(pmp.Portfolio(EVEN, objective, initial_cash=100, rules=rules), tol=1e-10)
    assert found.today["after"].iloc[0] == pytest.approx(invested, abs=1e-3)
    assert found.certainty_equivalent == pytest.approx(equivalent, abs=1e-6)


@pytest.mark.parametrize(
    "utility", [pmp.Quadratic(0.002), pmp.Power(0.5), pmp.Power(3), pmp.Log(), pmp.Exponential(0.02)]
)
def test_the_certainty_equivalent_counts_a_trade_penalty(utility):
    rule = pmp.TradePenalty(1e-4 * float(utility(101) - utility(100)))
    found = pmp.solve(pmp.Portfolio(EVEN, utility, initial_cash=100, rules=[rule]))
    assert found.rules["worth"].iloc[0] > 100
    assert utility(found.certainty_equivalent) == pytest.approx(found.objective, rel=1e-12)


def test_a_policy_that_wastes_money_to_lower_its_variance_is_flagged():
    """The rich branch can shed its lead only by round trips, since the root must hold the asset."""
    tree = pmp.ScenarioTree([-1, 0, 0, 1, 2], [1, 0.5, 0.5, 1, 1], [[1], [1.3], [0.9], [1.3], [0.9]], ["A"])
    rules = [pmp.WeightLimit("A", at_least=1), pmp.VarianceLimit(1)]
    with pytest.warns(pmp.PmpWarning, match="throws away 18.81 on average"):
        found = pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_holding=100, sell_cost=0.01, rules=rules))
    assert found.objective == pytest.approx(91)


def test_an_impossible_set_names_its_rules_and_no_others(demo):
    first, second, third = demo.tree.assets[:3]
    guilty = [pmp.WeightLimit([first], at_least=0.6), pmp.WeightLimit([second, "cash"], at_least=0.6)]
    innocent = [pmp.SalesLimit(0.5), pmp.WeightLimit([third], at_most=0.5), pmp.CVaRFloor(10)]
    found = pmp.solve(demo.replace(rules=[innocent[0], *guilty, *innocent[1:]], max_weight=0.9))
    assert found.status == "infeasible" and f"{guilty[0]} and {guilty[1]} cannot hold together." in found.message
    assert not any(str(rule) in found.message for rule in [*innocent, "max_weight"])
    assert " at node " in found.message
    with pytest.raises(pmp.SolveError, match="no solution"):
        _ = found.rules


def test_the_node_where_a_rule_fails_is_named(demo):
    node, rule = 17, pmp.ShortfallLimit(0.01, below=80)
    message = pmp.solve(demo.replace(cash_flow={node: -70}, rules=[rule])).message
    assert f"{rule} at node {node}" in message and f"{rule} cannot hold, given the cash flows" in message
    message = pmp.solve(demo.replace(cash_flow={node: -700}, rules=[rule])).message
    assert f"at node {node}" in message and "even without the rules" in message and str(rule) not in message


@given(seeds)
def test_the_equivalent_is_compact_and_values_each_leaf_once(seed):
    model = equivalent_of(random_mandate(seed))
    rows = model.program.rows
    assert rows.has_canonical_format and rows.data.all() and rows.indices.dtype == rows.indptr.dtype == np.int32
    by_leaf = [
        family.span
        for family in model.rows
        if family.nodes is not None and model.flows.shape.leaves[-1] in family.nodes
    ]
    assert sum(rows[[span.stop - 1]][:, model.flows.holdings.ravel()].nnz > 0 for span in by_leaf) <= 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmp.WeightLimit([]), "at least one asset"),
        (lambda: pmp.WeightLimit(["A", "A"]), "lists 'A' twice"),
        (lambda: pmp.WeightLimit([["A"]]), "list of labels"),
        (lambda: pmp.WeightLimit("A", at_most=35), "at_most of WeightLimit .* at most 1; got 35"),
        (lambda: pmp.WeightLimit("A", 0.5, 0.4), "at_most of WeightLimit .* at least 0.5"),
        (lambda: pmp.SalesLimit(-0.1), "share of SalesLimit"),
        (lambda: pmp.TradePenalty(-1), "coefficient of TradePenalty"),
        (lambda: pmp.MeanFloor(math.nan), "amount of MeanFloor"),
        (lambda: pmp.CVaRFloor(90, 95), "level of CVaRFloor .* below 1"),
        (lambda: pmp.VarianceLimit(0), "amount of VarianceLimit .* above 0"),
        (lambda: pmp.ShortfallLimit(1, "low"), "below of ShortfallLimit"),
        (lambda: pmp.MeanVariance(-1), "risk_aversion of MeanVariance"),
        (lambda: pmp.NestedCVaR(2), "CVaR weight"),
        (lambda: pmp.Goals(np.array([1, math.nan, 3]), 1), "target of Goals of 1 .* got nan"),
        (lambda: pmp.Goals(100, -1), "penalty of Goals"),
        (lambda: pmp.Portfolio(EVEN, pmp.Goals([1, 2], 1), initial_cash=1), "or 3 of them; got 2"),
        (lambda: pmp.Portfolio(EVEN, pmp.Goals({7: 1}, 1), initial_cash=1), "names 7"),
        (lambda: pmp.Portfolio(EVEN, pmp.MeanFloor(1), initial_cash=1), "utility must be"),
        (lambda: pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=1, rules=[pmp.Mean()]), "each of rules"),
        (lambda: pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=1, rules=[pmp.WeightLimit("B")]), "names 'B'"),
    ],
)
def test_bad_arguments_are_refused_on_creation(make, message):
    with pytest.raises(pmp.DataError, match=message):
        make()


@pytest.mark.parametrize("seed", [54, 94, 102])
def test_a_definition_beside_a_curved_row_is_restored(seed):
    """With one leaf, the variance's centre is in one row alone, which presolve removes."""
    problem = random_mandate(seed)
    assert pyo.check_optimal_termination(icmp(model := pmp.build_model(problem)))
    assert objective(model) == pytest.approx(pmp.solve(problem).objective, rel=1e-7)
