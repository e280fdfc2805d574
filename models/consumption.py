"""Consumption and investment, with discounted power utility at every node. The leaves consume what is left."""

import pyomo.environ as pyo
from small_tree import ASSETS, CASH_RETURN, INNER, NODES, chance, gross, parent, stage

RISK_AVERSION, DISCOUNT, INCOME = 3, 0.97, 0.1

model = m = pyo.ConcreteModel("consumption")
m.amount = pyo.Var(INNER, ASSETS, within=pyo.NonNegativeReals)
m.cash = pyo.Var(INNER, within=pyo.NonNegativeReals)
m.consumption = pyo.Var(NODES, within=pyo.NonNegativeReals, initialize=1)


@m.Constraint(NODES)
def budget(m, k):
    means = (
        INCOME + CASH_RETURN * m.cash[parent(k)] + sum(gross(k, i) * m.amount[parent(k), i] for i in ASSETS) if k else 4
    )
    saved = m.cash[k] + sum(m.amount[k, :]) if k in INNER else 0
    return m.consumption[k] + saved == means


m.lifetime_utility = pyo.Objective(
    expr=sum(
        chance(k) * DISCOUNT ** stage(k) * m.consumption[k] ** (1 - RISK_AVERSION) / (1 - RISK_AVERSION) for k in NODES
    ),
    sense=pyo.maximize,
)
