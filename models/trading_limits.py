"""Position caps, a turnover limit, and limited short sales and borrowing."""

import pyomo.environ as pyo
from small_tree import ASSETS, CASH_RETURN, INNER, LEAVES, NODES, chance, gross, parent

CAP, SHORT, LEVERAGE, TURNOVER, COST, LOAN_RETURN = 0.6, 0.1, 0.25, 0.2, 0.002, 1.018

model = m = pyo.ConcreteModel("trading limits")
m.amount = pyo.Var(INNER, ASSETS)
m.buy = pyo.Var(INNER, ASSETS, within=pyo.NonNegativeReals)
m.sell = pyo.Var(INNER, ASSETS, within=pyo.NonNegativeReals)
m.deposit = pyo.Var(INNER, within=pyo.NonNegativeReals)
m.loan = pyo.Var(INNER, within=pyo.NonNegativeReals)
m.wealth = pyo.Var(NODES, initialize=100)  # before trading


def held(k, i):
    return gross(k, i) * m.amount[parent(k), i] if k else 30


def cash(k):
    return CASH_RETURN * m.deposit[parent(k)] - LOAN_RETURN * m.loan[parent(k)] if k else 10


m.valuation = pyo.Constraint(NODES, rule=lambda m, k: m.wealth[k] == cash(k) + sum(held(k, i) for i in ASSETS))
m.balance = pyo.Constraint(
    INNER, ASSETS, rule=lambda m, k, i: m.amount[k, i] == held(k, i) + m.buy[k, i] - m.sell[k, i]
)
m.cap = pyo.Constraint(INNER, ASSETS, rule=lambda m, k, i: m.amount[k, i] <= CAP * m.wealth[k])
m.short_limit = pyo.Constraint(INNER, ASSETS, rule=lambda m, k, i: m.amount[k, i] >= -SHORT * m.wealth[k])
m.loan_limit = pyo.Constraint(INNER, rule=lambda m, k: m.loan[k] <= LEVERAGE * m.wealth[k])


@m.Constraint(INNER)
def budget(m, k):
    return m.deposit[k] - m.loan[k] == cash(k) + sum(
        (1 - COST) * m.sell[k, i] - (1 + COST) * m.buy[k, i] for i in ASSETS
    )


@m.Constraint(INNER)
def turnover(m, k):
    return sum(m.buy[k, i] + m.sell[k, i] for i in ASSETS) <= TURNOVER * m.wealth[k]


m.growth = pyo.Objective(expr=sum(chance(k) * pyo.log(m.wealth[k]) for k in LEAVES), sense=pyo.maximize)
