"""Ordinary models that are hard on an interior point: degenerate, redundant, or with no tree in their indices."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given

from tests.support import by_pyomos_highs, icmp, objective, seeds


def grown(branching, assets, rng):
    """Return each node's path from the root, and its gross returns."""
    paths = [path for depth in range(len(branching) + 1) for path in itertools.product(*map(range, branching[:depth]))]
    return {path: rng.lognormal(np.linspace(0.02, 0.06, assets), np.linspace(0.02, 0.15, assets)) for path in paths}


def fund(seed, branching=(2,) * 5, cost=0.0, money=1.0, limit=None, restates_wealth=False):
    """A fund that pays a liability at every node, and is penalised for falling short."""
    returns = grown(branching, 4, np.random.default_rng(seed))
    node = {path: k for k, path in enumerate(returns)}
    inner = [node[path] for path in returns if len(path) < len(branching)]
    m = pyo.ConcreteModel()
    m.held, m.buy, m.sell = (pyo.Var(inner, range(4), bounds=(0, limit and limit * money)) for _ in range(3))
    m.wealth, m.short, m.rows = (
        pyo.Var(range(len(node))),
        pyo.Var(range(len(node)), bounds=(0, None)),
        pyo.ConstraintList(),
    )
    for path, k in node.items():
        arrives = [returns[path][i] * m.held[node[path[:-1]], i] if path else money / 4 for i in range(4)]
        paid = 0.02 * money
        m.rows.add(m.short[k] >= 0.9 * money - m.wealth[k])
        if k not in inner:
            m.rows.add(m.wealth[k] == sum(arrives) - paid)
            continue
        fees = cost * sum(m.buy[k, i] + m.sell[k, i] for i in range(4))
        m.rows.add(sum(m.sell[k, i] - m.buy[k, i] for i in range(4)) - fees == paid)
        m.rows.add(m.wealth[k] == sum(m.held[k, i] for i in range(4)))
        if restates_wealth:
            m.rows.add(m.wealth[k] == sum(arrives) - paid - fees)
        for i in range(4):
            m.rows.add(m.held[k, i] == arrives[i] + m.buy[k, i] - m.sell[k, i])
            m.rows.add(m.held[k, i] <= 0.6 * m.wealth[k])
    chance = {k: 1 / np.prod(branching[: len(path)]) for path, k in node.items()}
    m.goal = pyo.Objective(
        expr=sum(p * (100 * m.short[k] - int(k not in inner) * m.wealth[k]) for k, p in chance.items())
    )
    return m


def assert_agrees_with_highs(model):
    reference, ending = by_pyomos_highs(model)
    assert (str(icmp(model).solver.termination_condition), ending) == ("optimal", "optimal")
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7)


@given(seeds)
def test_free_round_trips_tiny_costs_far_limits_and_redundant_rows(seed):
    rng = np.random.default_rng(seed)
    branching = [(2,) * 5, (1,) * 30, (6, 4)][seed % 3]
    cost, money, limit = rng.choice([0, 1e-5, 0.002]), rng.choice([1, 1e6]), [None, 1e6][rng.integers(2)]
    assert_agrees_with_highs(fund(seed, branching, cost, money, limit, restates_wealth=rng.random() < 0.5))


def test_penalties_that_can_all_be_avoided_end_at_zero_with_zero_duals():
    model = fund(0, (1,) * 20, cost=0.002, money=1e4, restates_wealth=True)
    model.goal.expr = sum((wealth - 1e4 * 0.97 ** (k + 1)) ** 2 for k, wealth in model.wealth.items())
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(0, abs=1e-6)
    assert max(map(abs, model.dual.values())) < 1e-3


def test_a_floor_just_out_of_reach_is_infeasible_and_a_faint_arbitrage_is_unbounded():
    model = fund(1, (5, 4), cost=0.002)
    model.floor = pyo.Var()
    model.floors = pyo.Constraint(range(6, 26), rule=lambda m, k: m.wealth[k] >= m.floor)
    model.goal.expr = -model.floor
    best = -objective(by_pyomos_highs(model)[0])
    model.floor.setlb(best * (1 + 2e-5))
    assert icmp(model).solver.termination_condition == "infeasible"
    model.floor.setlb(None)
    model.lent, model.borrowed = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.funded = pyo.Constraint(expr=model.lent == model.borrowed)
    model.goal.expr += 1.01 * model.borrowed - 1.01001 * model.lent
    assert icmp(model).solver.termination_condition == "unbounded"


@pytest.mark.parametrize("seed", range(3))
def test_a_bond_ladder_whose_rows_reach_every_ancestor(seed):
    rates = {path: gross[0] - 1 for path, gross in grown((2,) * 6, 1, np.random.default_rng(seed)).items()}
    node, terms, m = {path: k for k, path in enumerate(rates)}, range(1, 6), pyo.ConcreteModel()
    m.bond, m.cash = pyo.Var(range(len(node)), terms, bounds=(0, None)), pyo.Var(range(len(node)), bounds=(0, None))
    m.capital, m.rows = pyo.Var(), pyo.ConstraintList()
    for path, k in node.items():
        income = m.cash[node[path[:-1]]] - 10 if path else m.capital
        for age, term in itertools.product(range(1, len(path) + 1), terms):
            if term >= age:
                income += (rates[path[:-age]] + 0.001 * term + (term == age)) * m.bond[node[path[:-age]], term]
        m.rows.add(income == m.cash[k] + sum(m.bond[k, term] for term in terms))
    m.goal = pyo.Objective(expr=m.capital)
    assert_agrees_with_highs(m)


@pytest.mark.parametrize(("tie", "branching"), [("mean", (4, 4, 4)), ("neighbour", (10, 10, 10))])
def test_scenario_copies_with_explicit_non_anticipativity(tie, branching):
    returns, assets = grown(branching, 6, np.random.default_rng(2)), range(6)
    leaves, m = [path for path in returns if len(path) == 3], pyo.ConcreteModel()
    m.x, m.short = (
        pyo.Var(range(3), range(len(leaves)), assets, bounds=(0, None)),
        pyo.Var(range(len(leaves)), bounds=(0, None)),
    )
    m.rows, final = pyo.ConstraintList(), []
    for s, path in enumerate(leaves):
        wealth = 100
        for t in range(3):
            m.rows.add(sum(m.x[t, s, i] for i in assets) == wealth)
            wealth = sum(returns[path[: t + 1]][i] * m.x[t, s, i] for i in assets)
            size = int(np.prod(branching[t:]))
            for i in assets:
                if tie == "mean":
                    m.rows.add(size * m.x[t, s, i] == sum(m.x[t, s - s % size + k, i] for k in range(size)))
                elif s % size:
                    m.rows.add(m.x[t, s, i] == m.x[t, s - 1, i])
        m.rows.add(m.short[s] >= 115 - wealth)
        final.append(wealth - 4 * m.short[s])
    m.goal = pyo.Objective(expr=sum(final) / len(final), sense=pyo.maximize)
    assert_agrees_with_highs(m)
