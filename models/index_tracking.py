"""Track an index that holds gold, without being allowed any. Every node pays for its squared error."""

import pyomo.environ as pyo
from small_tree import CASH_RETURN, INNER, NODES, chance, gross, parent

ALLOWED, INDEX, COST = ["growth", "income"], {"growth": 0.5, "income": 0.3, "gold": 0.2}, 0.004

model = m = pyo.ConcreteModel("index tracking")
m.amount = pyo.Var(ALLOWED, INNER, within=pyo.NonNegativeReals)
m.buy = pyo.Var(ALLOWED, INNER, within=pyo.NonNegativeReals)
m.sell = pyo.Var(ALLOWED, INNER, within=pyo.NonNegativeReals)
m.cash = pyo.Var(INNER, within=pyo.NonNegativeReals)


def level(k):
    return level(parent(k)) * sum(share * gross(k, i) for i, share in INDEX.items()) if k else 100


def held(i, k):
    return gross(k, i) * m.amount[i, parent(k)] if k else 0


def cash(k):
    return CASH_RETURN * m.cash[parent(k)] if k else 100


m.rows = pyo.ConstraintList()
for k in INNER:
    for i in ALLOWED:
        m.rows.add(m.amount[i, k] == held(i, k) + m.buy[i, k] - m.sell[i, k])
    m.rows.add(m.cash[k] == cash(k) + sum((1 - COST) * m.sell[i, k] - (1 + COST) * m.buy[i, k] for i in ALLOWED))

m.error = pyo.Objective(
    expr=sum(chance(k) * (cash(k) + sum(held(i, k) for i in ALLOWED) - level(k)) ** 2 for k in NODES)
)
