"""Small funds with integer decisions, on seeded trees."""

import numpy as np
import pyomo.environ as pyo

ASSETS = range(6)
UTILITIES = {
    "quadratic": lambda wealth: wealth - 0.004 * wealth**2,
    "log": pyo.log,
    "power": lambda wealth: -((wealth / 100) ** -4),
    "exponential": lambda wealth: -pyo.exp(-0.05 * wealth),
}


def fund(seed, rule="names", goal="cvar", branches=4, money=1):
    """Two stages. `m.pick` is integer, and the rule says what it decides. All amounts are multiplied by `money`."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    inner, leaves = range(1 + branches), range(1 + branches, 1 + branches + branches**2)
    gross = np.exp(rng.normal(0.02, 0.12, (leaves.stop, len(ASSETS)))).tolist()
    m.hold, m.final = pyo.Var(inner, ASSETS, bounds=(0, None)), pyo.Var(leaves)
    m.pick = pyo.Var(inner if rule == "later" else [0], ASSETS, domain=pyo.Binary)

    def worth(k):
        return sum(gross[k][i] * m.hold[(k - 1) // branches, i] for i in ASSETS) if k else 100 * money

    def invested(k):
        return sum(m.hold[k, i] for i in ASSETS)

    m.budget = pyo.Constraint(inner, rule=lambda m, k: invested(k) <= worth(k))
    m.valuation = pyo.Constraint(leaves, rule=lambda m, k: m.final[k] == worth(k))
    m.mandate = pyo.ConstraintList()
    if rule == "lots":
        m.pick.domain = pyo.NonNegativeIntegers
        for i in ASSETS:
            m.mandate.add(m.hold[0, i] == (7 + 2 * i) * money * m.pick[0, i])
    else:
        for k in inner if rule in ("list", "later") else [0]:
            own = k * (rule == "later")
            for i in ASSETS:
                m.mandate.add(m.hold[k, i] <= 1000 * money * m.pick[own, i])
                m.hold[k, i].setub((70 + 20 * bool(k)) * money)
            m.mandate.add(sum(m.pick[own, i] for i in ASSETS) <= 2)
    if goal in UTILITIES:
        value = sum(UTILITIES[goal](m.final[k] / money) for k in leaves) / len(leaves)
    else:
        m.threshold, m.below = pyo.Var(), pyo.Var(leaves, bounds=(0, None))
        m.tail = pyo.Constraint(leaves, rule=lambda m, k: m.below[k] >= m.threshold - m.final[k])
        cvar, value = m.threshold - 4 * sum(m.below.values()) / len(leaves), sum(m.final.values()) / len(leaves)
        if goal == "floor":  # so that many whole points are infeasible only further down the tree
            m.floor = pyo.Constraint(expr=cvar >= 99 * money)
        else:
            value = 0.3 * value + 0.7 * cvar
    m.goal = pyo.Objective(expr=value, sense=pyo.maximize)
    return m


def optimum(model):
    """By Pyomo's own interface to HiGHS, or -inf if there is no point."""
    copy, options = model.clone(), {"mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}
    results = pyo.SolverFactory("highs").solve(copy, load_solutions=False, options=options)
    if results.solver.termination_condition == "infeasible":
        return -np.inf
    assert pyo.check_optimal_termination(results)
    copy.solutions.load_from(results)
    return pyo.value(copy.goal)
