"""Seeded portfolio models of the kinds that are hardest on an interior point, each with an independent answer.

Every function returns "right", "stalled", or what is wrong.
"""

import logging
import warnings
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import nnls

import pyomo_pmp as pmp

from .random_problems import plain_problem, random_shape, random_tree, stress_problem

_PROVEN = "optimal", "infeasible", "unbounded"


def _verdict(status: object, expected: str, error: float = 0.0, allowed: float = 1e-7) -> str:
    if str(status) not in _PROVEN:
        return "stalled"
    return f"wrongly {status}" if str(status) != expected else "right" if abs(error) <= allowed else "wrong value"


def _solved(model: pyo.ConcreteModel) -> tuple[str, float]:
    status = str(pyo.SolverFactory("icmp").solve(model, options={"fallback": False}).solver.termination_condition)
    return status, pyo.value(model.goal) if status == "optimal" else np.nan


def _market(rng: np.random.Generator, most: int = 25) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return expected returns, a typed or estimated covariance, and the long-only weights of least variance."""
    count = int(rng.integers(3, most))
    sector, volatility = rng.integers(0, 4, count), rng.choice([0.1, 0.15, 0.25, 0.4], count)
    correlation = np.where(np.eye(count) > 0, 1, np.where(sector[:, None] == sector, 0.6, rng.choice([0, 0.2])))
    if rng.random() < 0.5:
        correlation = np.corrcoef(rng.normal(size=(count, 3 * count)) + 0.7 * rng.normal(size=3 * count))
    covariance = correlation * np.outer(volatility, volatility)
    factor = np.linalg.cholesky(covariance)  # min x'Sx / 2 - Σ x over x ≥ 0 has the same direction
    weights = nnls(factor.T, np.linalg.solve(factor, np.ones(count)))[0]
    return rng.uniform(0.02, 0.1, count), covariance, weights / weights.sum()


def _one_period(rng: np.random.Generator, covariance: np.ndarray) -> tuple[pyo.ConcreteModel, list, object, float]:
    """Holdings are weights, money or units. Return the model, the shares of wealth, their variance, and the wealth."""
    count, wealth = len(covariance), float(rng.choice([1, 100, 1e6, 1e9]))
    price = (10 ** rng.uniform(0, 3, count)).round(2).tolist() if rng.random() < 0.7 else [1.0] * count
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(0, None))
    money = [price[i] * m.x[i] for i in range(count)]
    variance = sum(float(covariance[i, j]) * price[i] * price[j] * m.x[i] * m.x[j] for i in m.x for j in m.x)
    return m, money, variance, wealth


def least_variance_in_units(seed: int) -> str:
    _, covariance, weights = _market(rng := np.random.default_rng(seed))
    m, money, variance, wealth = _one_period(rng, covariance)
    m.budget, m.goal = pyo.Constraint(expr=sum(money) == wealth), pyo.Objective(expr=variance)
    status, value = _solved(m)
    return _verdict(status, "optimal", value / (wealth**2 * weights @ covariance @ weights) - 1)


def limit_at_the_least_variance(seed: int) -> str:
    """The feasible set is one point. A change of d in the limit moves the optimum by about the root of d."""
    mean, covariance, weights = _market(rng := np.random.default_rng(seed))
    m, money, variance, wealth = _one_period(rng, covariance)
    least = float(wealth**2 * weights @ covariance @ weights)
    m.budget = pyo.Constraint(expr=sum(money) == wealth)
    m.limit = pyo.Constraint(expr=variance <= least if seed % 2 else pyo.sqrt(variance) <= least**0.5)
    m.goal = pyo.Objective(expr=sum(r * amount for r, amount in zip(mean.tolist(), money)), sense=pyo.maximize)
    status, value = _solved(m)
    return _verdict(status, "optimal", value / wealth - mean @ weights, 1e-5)


def first_point_of_a_frontier(seed: int) -> str:
    """The same on a tree, where a floor on the mean keeps the least variance above zero."""
    problem = plain_problem(seed, pmp.Mean())
    floor = pmp.MeanFloor(0.3 * problem.initial_wealth + 0.7 * pmp.solve(problem).objective)
    calmest = pmp.solve(problem.replace(utility=pmp.MinVariance(), rules=[floor]), fallback=False)
    if calmest.status != "optimal" or -calmest.objective < 1e-6:
        return _verdict(calmest.status, "optimal")
    found = pmp.solve(problem.replace(rules=[floor, pmp.VarianceLimit(-calmest.objective)]), fallback=False)
    return _verdict(found.status, "optimal", found.objective / floor.amount - 1, 1e-4)


def variance_near_zero(seed: int) -> str:
    """Cash has no variance, and meets the floor or misses it by little."""
    rng = np.random.default_rng(seed)
    assets, wealth = int(rng.integers(2, 21)), 10 ** rng.uniform(0, 8)
    parent = random_shape(rng, int(rng.integers(1, 4)), 8)
    tree = random_tree(rng, parent, rng.uniform(5, 500, assets), 0.1, rng.random() < 0.3)
    units = wealth * rng.dirichlet(np.ones(assets)) / tree.prices[0] * (rng.random() < 0.7)
    problem = pmp.Portfolio(
        tree, pmp.Mean(), initial_cash=wealth / 50, initial_holding=units, buy_cost=0.005, sell_cost=0.005
    )
    start, most = problem.initial_wealth, pmp.solve(problem).objective
    floor = min(start * rng.choice([0.9, 0.995, 1, 1.001, 1.01]), most - 1e-3 * start)
    found = pmp.solve(problem.replace(utility=pmp.MinVariance(), rules=[pmp.MeanFloor(floor)]), fallback=False)
    return _verdict(found.status, "optimal", found.objective / start**2 * (floor < 0.95 * start), 1e-13)


def infeasible_beside_a_curve(seed: int) -> str:
    """The limit on risk is out of reach, or it is slack and a floor on the return is."""
    mean, covariance, weights = _market(rng := np.random.default_rng(seed), 60)
    m, money, variance, wealth = _one_period(rng, covariance)
    least, is_at_fault = float(weights @ covariance @ weights) ** 0.5, rng.random() < 0.5
    most = least * float(rng.choice([0.5, 0.9, 0.999]) if is_at_fault else 3)
    impact = sum(0.01 / wealth**0.5 * amount**1.5 for amount in money) if rng.random() < 0.5 else 0
    m.wealth = pyo.Var(bounds=(0, None))
    m.adding = pyo.Constraint(expr=m.wealth == sum(money))
    m.budget = pyo.Constraint(expr=m.wealth + impact <= wealth)
    gain = sum(r * amount for r, amount in zip(mean.tolist(), money))
    if seed % 2:  # relative to what is invested, so that only zero is left
        m.limit = pyo.Constraint(expr=pyo.sqrt(variance) <= most * m.wealth)
    else:
        m.invested = pyo.Constraint(expr=m.wealth >= 0.98 * wealth)
        m.limit = pyo.Constraint(expr=variance <= (0.98 * most * wealth) ** 2)
    if not is_at_fault:
        m.floor = pyo.Constraint(expr=gain >= float(mean.max() * rng.choice([1.001, 1.5])) * wealth)
    returns = 1 + mean + rng.normal(0, 0.1, (5, len(mean)))
    growth = sum(pyo.log(sum(r * amount for r, amount in zip(each, money))) for each in returns.tolist())
    m.goal = pyo.Objective(expr=growth if seed % 2 or rng.random() < 0.5 else gain, sense=pyo.maximize)
    return _verdict(_solved(m)[0], "infeasible")


def _fund_in_units(seed: int, is_in_units: bool) -> pyo.ConcreteModel:
    mean, covariance, _ = _market(rng := np.random.default_rng(seed), 9)
    parent, count = random_shape(rng, int(rng.integers(1, 4)), 4).tolist(), len(mean)
    gross = np.exp(rng.multivariate_normal(mean, covariance, len(parent)))
    prices, chance, wealth = np.tile(10 ** rng.uniform(-1, 4, count), (len(parent), 1)), [1.0], 10 ** rng.uniform(2, 9)
    for k, up in enumerate(parent[1:], 1):
        prices[k] = prices[up] * gross[k]
        chance.append(chance[up] / parent.count(up))
    unit, wealth = (prices, float(wealth)) if is_in_units else (prices * 0 + 1, 1.0)
    unit, gross, inner, assets = unit.tolist(), gross.tolist(), sorted(set(parent[1:])), range(count)
    m, has_cone, has_impact = pyo.ConcreteModel(), seed % 3 != 0, seed % 3 != 1
    m.hold, m.buy, m.sell = (pyo.Var(inner, assets, bounds=(0, None)) for _ in range(3))
    m.cash, m.rows, final = pyo.Var(inner, bounds=(0, None)), pyo.ConstraintList(), 0
    for k, up in enumerate(parent):
        had = [gross[k][i] * unit[up][i] * m.hold[up, i] if k else 0 for i in assets]
        income = m.cash[up] if k else wealth
        if k not in inner:
            final += chance[k] / wealth * (income + sum(had))
            continue
        held, bought, sold = ([unit[k][i] * part[k, i] for i in assets] for part in (m.hold, m.buy, m.sell))
        for i in assets:
            m.rows.add(m.hold[k, i] == had[i] / unit[k][i] + m.buy[k, i] - m.sell[k, i])
        impact = sum(0.05 / wealth**0.5 * trade**1.5 for trade in bought + sold) if has_impact else 0
        m.rows.add(m.cash[k] + 1.002 * sum(bought) - 0.998 * sum(sold) + impact <= income)
        if has_cone:
            variance = sum(float(covariance[i, j]) * held[i] * held[j] for i in assets for j in assets)
            m.rows.add(pyo.sqrt(variance) <= 0.1 * (m.cash[k] + sum(held)))
    m.goal = pyo.Objective(expr=final, sense=pyo.maximize)
    return m


def units_with_a_cone_or_impact(seed: int) -> str:
    """The answer is that of the same fund in shares of its wealth."""
    (status, value), (plain_status, plain) = (_solved(_fund_in_units(seed, each)) for each in (True, False))
    return _verdict(status if plain_status == "optimal" else plain_status, "optimal", value / plain - 1)


def _against_the_closed_form(problem: pmp.Portfolio) -> str:
    """A limit that cannot bind sends the problem down the general path."""
    closed = pmp.solve(problem, fallback=False)
    if closed.status != "optimal":
        return "right"
    found = pmp.solve(problem.replace(rules=[pmp.MeanFloor(0)]), fallback=False)
    return _verdict(found.status, "optimal", found.certainty_equivalent / closed.certainty_equivalent - 1, 1e-6)


def growing_chain(seed: int) -> str:
    """Over 500 stages, foresight multiplies wealth by 10,000 or so."""
    rng = np.random.default_rng(seed)
    assets = int(rng.integers(2, 9))
    tree = random_tree(rng, np.arange(-1, 500), rng.uniform(5, 500, assets), float(rng.choice([0.025, 0.035])))
    utility = [pmp.Mean(), pmp.Log(), pmp.Power(3), pmp.Power(0.5)][seed % 4]
    cost = float(rng.choice([0.0005, 0.002]))
    return _against_the_closed_form(pmp.Portfolio(tree, utility, initial_cash=100, buy_cost=cost, sell_cost=cost))


def steep_utility(seed: int) -> str:
    rng = np.random.default_rng(seed)
    problem = stress_problem(seed + (seed % 25 == 0))
    power, exponential = rng.choice([8, 20, 36, 100, 300]), 10 ** rng.uniform(0.5, 5) / problem.initial_wealth
    return _against_the_closed_form(
        problem.replace(utility=pmp.Power(power) if seed % 2 else pmp.Exponential(exponential))
    )


KINDS = (
    least_variance_in_units,
    limit_at_the_least_variance,
    first_point_of_a_frontier,
    variance_near_zero,
    infeasible_beside_a_curve,
    units_with_a_cone_or_impact,
    growing_chain,
    steep_utility,
)


def run(count: int = 400, kinds: tuple = KINDS) -> None:
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", pmp.PmpWarning)
    for kind in kinds:
        verdicts = [kind(seed) for seed in range(count)]
        wrong = {
            name: [seed for seed, found in enumerate(verdicts) if found == name][:20]
            for name in set(verdicts) - {"right"}
        }
        print(f"{kind.__name__}: {dict(Counter(verdicts))} {wrong or ''}", flush=True)
