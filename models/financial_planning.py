"""Birge and Louveaux's financial planning problem. No tree is declared: a node is its path of outcomes."""

from itertools import product

import pyomo.environ as pyo

WEALTH, GOAL, REWARD, PENALTY = 55, 80, 1, 4
RETURNS = {"good": {"stocks": 1.25, "bonds": 1.14}, "bad": {"stocks": 1.06, "bonds": 1.12}}

model = m = pyo.ConcreteModel("financial planning")
m.I = pyo.Set(initialize=["stocks", "bonds"])
m.S = pyo.Set(initialize=list(RETURNS))
m.first = pyo.Var(m.I, within=pyo.NonNegativeReals)
m.second = pyo.Var(m.I, m.S, within=pyo.NonNegativeReals)
m.third = pyo.Var(m.I, m.S, m.S, within=pyo.NonNegativeReals)
m.surplus = pyo.Var(m.S, m.S, m.S, within=pyo.NonNegativeReals)
m.shortfall = pyo.Var(m.S, m.S, m.S, within=pyo.NonNegativeReals)

m.budget = pyo.Constraint(expr=sum(m.first[i] for i in m.I) == WEALTH)


@m.Constraint(m.S)
def after_one(m, s):
    return sum(m.second[i, s] for i in m.I) == sum(RETURNS[s][i] * m.first[i] for i in m.I)


@m.Constraint(m.S, m.S)
def after_two(m, s, t):
    return sum(m.third[i, s, t] for i in m.I) == sum(RETURNS[t][i] * m.second[i, s] for i in m.I)


@m.Constraint(m.S, m.S, m.S)
def goal(m, s, t, u):
    return sum(RETURNS[u][i] * m.third[i, s, t] for i in m.I) - m.surplus[s, t, u] + m.shortfall[s, t, u] == GOAL


m.utility = pyo.Objective(
    expr=sum((REWARD * m.surplus[path] - PENALTY * m.shortfall[path]) / 8 for path in product(m.S, repeat=3)),
    sense=pyo.maximize,
)
