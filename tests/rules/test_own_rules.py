"""A user's subclass of `Rule` works wherever the built-in rules do."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings

import pyomo_pmp as pmp
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods import dispatch
from pyomo_pmp.methods.portfolio.forms import PortfolioForms
from pyomo_pmp.model.mandate import Mandate
from pyomo_pmp.runtime.monitor import Monitor
from tests.rules.random_mandates import ASSETS, Audit, Plain, optimum, random_mandate
from tests.rules.test_optimum import EVEN, near
from tests.support import icmp, objective, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")


class Own(pmp.Rule):
    def __init__(self, state, words="A rule"):
        self._state, self._words = state, words

    def describe(self):
        return self._words

    def constraints(self, fund):
        return self._state(fund)


@dataclass
class Mixed(pmp.Rule):
    """Its amounts share variables, and each of its two CVaRs needs its own."""

    betas: dict
    most: float

    def constraints(self, fund):
        return [
            (fund.held(self.betas) - 0.5 * fund.held(["A", "cash"])) / fund.wealth <= self.most,
            fund.bought() + fund.sold("B") <= 0.3 * fund.wealth + 5,
            (fund.cvar(0.5) + fund.cvar(0.9) + fund.mean()) / 3 >= 95,
        ]

    def describe(self):
        return f"<b>Beta</b> at most {self.most}"


def add_mixed(model, rule, built_in=Plain.add):
    if not isinstance(rule, Mixed):
        return built_in(model, rule)
    for k in model.inner:
        money, wealth = model.money[k], model.wealth[k]
        beta = sum(rule.betas[name] * money[i] for i, name in enumerate(ASSETS)) - 0.5 * (money[0] + money[3])
        traded = model.bought[k].sum(axis=0) + model.sold[k][1]
        model.positive(rule.most * wealth - beta, 0.3 * wealth + 5 * model.one - traded)
    tails = model.final_cvar(0.5) + model.final_cvar(0.9)
    return model.positive(tails + model.expected(model.wealth) - 3 * 95 * model.one)


@settings(max_examples=20)
@given(seeds)
def test_solve_and_build_model_agree_with_clarabel(monkeypatch, seed):
    monkeypatch.setattr(Plain, "add", add_mixed)
    problem, rng = random_mandate(seed), np.random.default_rng(seed)
    rule = Mixed(dict(zip(ASSETS, rng.uniform(-0.5, 1.5, 3))), rng.uniform(0, 0.5))
    problem = problem.replace(rules=[rule, pmp.SalesLimit(0.35)])
    reference, found = optimum(problem), pmp.solve(problem)
    assert found.status == ("infeasible" if reference is None else "optimal")
    assume(reference is not None and abs(reference) > 1e-6)
    assert found.objective == near(reference, problem) and max(Audit(problem, found).errors()) < 1e-6
    assert icmp(model := pmp.build_model(problem)).solver.termination_condition == "optimal"
    assert objective(model) == near(reference, problem) and model.rule1_limit2.is_indexed()


@pytest.mark.parametrize(
    ("state", "invested", "worth"),
    [
        (lambda fund: fund.held("A") <= 30, 30, 0.1),
        (lambda fund: [np.float64(0.3) >= fund.held() / fund.wealth], 30, 10),
        (lambda fund: [fund.held("cash") == 40], 60, 0.1),
        (lambda fund: [100 - fund.mean() + 2 * fund.std() <= 6], 20, 1 / 3),  # 0.4 x - 0.1 x ≤ 6
        (lambda fund: [fund.shortfall(100) / fund.wealth <= 0.01], 20, 200),
    ],
)
def test_slack_and_worth_follow_from_the_constraints(state, invested, worth):
    found = pmp.solve(problem := pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[Own(state)]))
    assert found.today["after"].iloc[0] == pytest.approx(invested, abs=1e-4)
    assert found.rules.loc["Own()"].tolist() == pytest.approx([1, 1, worth], rel=1e-3)
    icmp(model := pmp.build_model(problem))
    assert pyo.value(model.holding[0, "A"]) == pytest.approx(invested, abs=1e-4)


def wasteful(*states):
    """At probability zero the solver makes round trips freely, and undoing them leaves cash."""
    tree = pmp.ScenarioTree([-1, 0, 0, 1, 2], [1, 1, 0, 1, 1], np.ones((5, 3)), ASSETS)
    return pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, buy_cost=0.05, sell_cost=0.05, rules=map(Own, states))


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_cap_on_cash_holds_even_if_its_need_for_equation_6_is_overlooked(monkeypatch, is_foreseen):
    problem = wasteful(lambda fund: fund.held("cash") <= 1)
    if not is_foreseen:
        monkeypatch.setattr(Mandate, "spare_cash_can_harm", False)
    found = pmp.solve(problem, tee=(log := io.StringIO()))
    assert found.status == "optimal" and found.holdings["cash"].max() < 1 + 1e-6
    assert max(Audit(problem, found).errors()) < 1e-6 and log.getvalue().count("Path:") == 2 - is_foreseen


@pytest.mark.parametrize("goal", [pmp.Log(), pmp.NestedCVaR(0.5, 0.5), pmp.Goals(100, 1)])
def test_restoring_equation_6_keeps_every_row_where_spare_cash_is_harmless(goal):
    """Wealth and nested values are variables of their own, which must follow the cash that is freed."""
    forms = PortfolioForms(wasteful(lambda fund: fund.held("A") / fund.wealth <= 0.5).replace(utility=goal))
    point = dispatch.solve(forms, Monitor(Options()), dispatch.HeldNotes()).point
    restored, program, model = forms.equivalent.restore(point), forms.program, forms.equivalent.flows
    for x, is_kept in ((point, False), (restored, True)):
        assert (x[model.sell[1:]] <= x[model.holdings[0, :-1]] + 1e-9).all() == is_kept
    rows = program.activity(restored)
    assert (program.row_lower - 1e-7 <= rows).all() and (rows <= program.row_upper + 1e-7).all()


def test_a_stopped_solve_gives_no_point_that_breaks_a_rule(monkeypatch):
    monkeypatch.setattr(Mandate, "spare_cash_can_harm", False)
    problem = wasteful(lambda fund: fund.held("cash") <= 1)
    for found in (pmp.solve(problem, max_iter=limit) for limit in range(1, 12)):
        assert np.isnan(found.objective) or found.holdings["cash"].max() < 1 + 1e-6


def test_free_round_trips_stay_if_a_rule_asks_for_them():
    rule = Own(lambda fund: [fund.bought() >= 5, fund.sold() >= 5])
    found = pmp.solve(pmp.Portfolio(EVEN, pmp.Mean(), initial_holding=100, rules=[rule]))
    assert found.status == "optimal" and min(found.purchases.iloc[0, 0], found.sales.iloc[0, 0]) > 5 - 1e-6


def test_orders_conflicts_backtests_and_the_report_know_it(history, tmp_path):
    band = Own(lambda fund: [fund.held() >= 24, fund.held() <= 26])
    problem = pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[band, pmp.SalesLimit(0.5)])
    orders = pmp.make_orders(problem, pmp.solve(problem), lot=10)
    assert orders.broken == ("Own(): it is missed by about 4",)
    assert "Own() and MeanFloor(amount=109.0) cannot hold together" in (
        pmp.solve(problem.replace(rules=[*problem.rules, pmp.MeanFloor(109)])).message
    )
    cash = Own(lambda fund: fund.held("cash") / fund.wealth == 0.4)
    found = pmp.backtest(history.iloc[:60, :3], pmp.Log(), (4, 3), lookback=50, period=4, rules=[cash])
    assert (found.holdings["cash"] / found.wealth["multistage"].iloc[:-1]).tolist() == pytest.approx([0.4, 0.4])
    tree = pmp.ScenarioTree(EVEN.parent, EVEN.probability, EVEN.prices.repeat(2, 1), "AB")
    problem = problem.replace(tree=tree, rules=[Mixed({"A": 1}, 0.2), pmp.CVaRFloor(-225_000)], max_weight=0.9)
    orders = replace(orders, broken=("max_weight: A is too much",))
    pmp.write_report(problem, pmp.solve(problem), tmp_path / "r.html", orders=orders)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for words in ("&lt;b&gt;Beta&lt;/b&gt; at most 0.2", "95% CVaR at least -225,000", "At most 90% of wealth in any"):
        assert words in page
    assert "in any one asset&quot;: A is too much" in page


@pytest.mark.parametrize("rule", [Own(lambda fund: []), type("SalesLimit", (pmp.SalesLimit,), {})(0.1)])
def test_it_cannot_be_saved_as_a_built_in_rule(tmp_path, rule):
    with pytest.raises(pmp.DataError, match=f"the rule {type(rule).__name__} cannot be saved"):
        pmp.write_dat(pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[rule]), tmp_path / "p.dat")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda fund: None, "must return comparisons .* got NoneType"),
        (lambda fund: [fund.wealth], "must return comparisons .* got Expression"),
        (lambda fund: [1 <= fund.held() <= 2], "two constraints"),
        (lambda fund: [fund.cvar() <= 90], "not convex"),
        (lambda fund: [fund.std() == 3], "not convex"),
        (lambda fund: [fund.held() * fund.wealth <= 1], "combine linearly"),
        (lambda fund: [fund.wealth / fund.held() <= 2], "only by fund.wealth"),
        (lambda fund: [fund.held() / fund.wealth <= fund.sold()], "a share of wealth cannot"),
        (lambda fund: [fund.wealth >= fund.mean()], "at each node cannot"),
        (lambda fund: [fund.wealth - fund.wealth <= 1], "must depend on"),
        (lambda fund: [fund.held("Z") <= 1], "'Z', which is not in the tree"),
        (lambda fund: [fund.sold("cash") <= 1], "'cash', which is not traded"),
        (lambda fund: [fund.held({"A": np.nan}) <= 1], "multiplier of 'A' must be a finite"),
        (lambda fund: [fund.held() <= np.inf], "must be a finite"),
        (lambda fund: [fund.holdings <= 1], "AttributeError: .*holdings"),
    ],
)
def test_a_faulty_rule_is_refused_by_name_when_the_portfolio_is_made(state, message):
    with pytest.raises(pmp.DataError, match=f"^Own: .*{message}"):
        pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[Own(state)])


def test_a_rule_that_changes_its_answer_is_refused():
    """Asked again in the solve, this one would have no assets left, and so no effect."""
    assets = iter("A")
    with pytest.raises(pmp.DataError, match="^Own: constraints must give the same answer at every call"):
        pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[Own(lambda f: [f.held(a) <= 9 for a in assets])])


def test_rules_from_an_iterator_hold_at_every_date_of_a_backtest(history):
    rules = map(Own, [lambda fund: fund.held("cash") / fund.wealth == 0.4])
    found = pmp.backtest(history.iloc[:60, :3], pmp.Log(), (4, 3), lookback=50, period=4, rules=rules)
    assert (found.holdings["cash"] / found.wealth["multistage"].iloc[:-1]).tolist() == pytest.approx([0.4, 0.4])


def test_different_rules_with_one_repr_are_told_apart(tmp_path):
    cap, floor = Own(lambda fund: fund.held() <= 30, "The cap"), Own(lambda fund: fund.held() >= 20, "The floor")
    found = pmp.solve(problem := pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[cap, floor]))
    assert found.rules["binds"].to_dict() == {"Own()": 1, "Own() #2": 0}
    pmp.write_report(problem, found, tmp_path / "r.html")
    assert re.findall("<th>(The \\w+)</th>", (tmp_path / "r.html").read_text("utf-8")) == ["The cap", "The floor"]
    clash = problem.replace(rules=[cap, floor, Own(lambda fund: fund.held() >= 40)])
    assert "Own() and Own() #3 cannot hold together" in pmp.solve(clash).message


def test_a_rule_that_holds_a_table_has_a_label_of_one_short_line(history):
    rule = Own(lambda fund: fund.held() <= 30)
    rule.prices = history
    (label,) = pmp.solve(pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=[rule])).rules.index
    assert label.startswith("Own(prices=") and "\n" not in label and len(label) <= 80
