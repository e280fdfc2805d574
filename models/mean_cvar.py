"""Mean-CVaR of final wealth, in Rockafellar and Uryasev's form. The whole tree shares the threshold."""

import pyomo.environ as pyo
from small_tree import ASSETS, CASH_RETURN, INNER, LEAVES, chance, gross, parent

WEIGHT, LEVEL = 0.4, 0.9

model = m = pyo.ConcreteModel("mean-CVaR")
m.amount = pyo.Var(INNER, ASSETS, within=pyo.NonNegativeReals)
m.cash = pyo.Var(INNER, within=pyo.NonNegativeReals)
m.threshold = pyo.Var()
m.shortfall = pyo.Var(LEAVES, within=pyo.NonNegativeReals)


def wealth(k):
    return CASH_RETURN * m.cash[parent(k)] + sum(gross(k, i) * m.amount[parent(k), i] for i in ASSETS) if k else 100


m.budget = pyo.Constraint(INNER, rule=lambda m, k: m.cash[k] + sum(m.amount[k, :]) == wealth(k))
m.tail = pyo.Constraint(LEAVES, rule=lambda m, k: m.shortfall[k] >= m.threshold - wealth(k))
m.mean = pyo.Expression(expr=sum(chance(k) * wealth(k) for k in LEAVES))
m.cvar = pyo.Expression(expr=m.threshold - sum(chance(k) * m.shortfall[k] for k in LEAVES) / (1 - LEVEL))
m.blend = pyo.Objective(expr=(1 - WEIGHT) * m.mean + WEIGHT * m.cvar, sense=pyo.maximize)
