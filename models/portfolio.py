"""Barro and Canestrelli's portfolio model, equations (1)-(9), for the .dat files that pyomo-pmp reads.

pyomo solve --solver=icmp models/portfolio.py data/demo.dat
"""

import pyomo.environ as pyo

model = pyo.AbstractModel("portfolio")

model.ASSETS = pyo.Set()
model.NODES = pyo.Set()
model.parent = pyo.Param(model.NODES, within=model.NODES)  # the root has none
model.probability = pyo.Param(model.NODES, within=pyo.UnitInterval, default=1)  # given the parent
model.price = pyo.Param(model.NODES, model.ASSETS, within=pyo.PositiveReals)
model.initial_cash = pyo.Param(default=0)
model.initial_holding = pyo.Param(model.ASSETS, default=0)
model.rate = pyo.Param(default=0)
model.buy_cost = pyo.Param(default=0)
model.sell_cost = pyo.Param(default=0)
model.asset_buy_cost = pyo.Param(model.ASSETS, default=lambda m, i: pyo.value(m.buy_cost))
model.asset_sell_cost = pyo.Param(model.ASSETS, default=lambda m, i: pyo.value(m.sell_cost))
model.cash_flow = pyo.Param(model.NODES, default=0)
model.max_weight = pyo.Param(model.ASSETS, default=1)
model.utility = pyo.Param(within={"quadratic", "power", "log", "exponential", "mean_cvar"})
model.risk_aversion = pyo.Param(default=1)
model.cvar_weight = pyo.Param(default=0)
model.cvar_level = pyo.Param(default=0.95)

model.INNER = pyo.Set(initialize=lambda m: list(dict.fromkeys(m.parent.sparse_values())))
model.LEAVES = pyo.Set(initialize=lambda m: [k for k in m.NODES if k not in m.INNER])

model.holding = pyo.Var(model.INNER, model.ASSETS, within=pyo.NonNegativeReals)  # units, after trading
model.buy = pyo.Var(model.INNER, model.ASSETS, within=pyo.NonNegativeReals)
model.sell = pyo.Var(model.INNER, model.ASSETS, within=pyo.NonNegativeReals)
model.cash = pyo.Var(model.INNER, within=pyo.NonNegativeReals)
model.wealth = pyo.Var(model.LEAVES, initialize=1)


def inherited(m, k, i):
    return m.holding[m.parent[k], i] if k in m.parent else m.initial_holding[i]


def cash_on_arrival(m, k):
    return m.cash_flow[k] + ((1 + m.rate) * m.cash[m.parent[k]] if k in m.parent else m.initial_cash)


def chance(m, k):
    product = 1
    while k in m.parent:
        product, k = product * m.probability[k], m.parent[k]
    return product


@model.Constraint(model.INNER, model.ASSETS)
def inventory(m, k, i):
    return m.holding[k, i] == inherited(m, k, i) + m.buy[k, i] - m.sell[k, i]


@model.Constraint(model.INNER, model.ASSETS)
def no_short_sale(m, k, i):
    return m.sell[k, i] <= inherited(m, k, i)


@model.Constraint(model.INNER)
def cash_balance(m, k):
    paid = sum((1 + m.asset_buy_cost[i]) * m.price[k, i] * m.buy[k, i] for i in m.ASSETS)
    received = sum((1 - m.asset_sell_cost[i]) * m.price[k, i] * m.sell[k, i] for i in m.ASSETS)
    return m.cash[k] == cash_on_arrival(m, k) - paid + received


@model.Constraint(model.LEAVES)
def final_wealth(m, k):
    return m.wealth[k] == cash_on_arrival(m, k) + sum(m.price[k, i] * inherited(m, k, i) for i in m.ASSETS)


@model.Constraint(model.INNER, model.ASSETS)
def position_cap(m, k, i):
    if m.max_weight[i] >= 1:
        return pyo.Constraint.Skip
    total = m.cash[k] + sum(m.price[k, j] * m.holding[k, j] for j in m.ASSETS)
    return m.price[k, i] * m.holding[k, i] <= m.max_weight[i] * total


def felicity(m, wealth):
    name, aversion = m.utility.value, m.risk_aversion.value
    if name == "quadratic":
        return wealth - aversion * wealth**2
    if name == "power":
        return wealth ** (1 - aversion) / (1 - aversion)
    return pyo.log(wealth) if name == "log" else -pyo.exp(-aversion * wealth)


@model.Block()
def risk(b):
    m = b.model()
    if m.utility.value == "mean_cvar":
        b.threshold = pyo.Var()
        b.shortfall = pyo.Var(m.LEAVES, within=pyo.NonNegativeReals)
        b.tail = pyo.Constraint(m.LEAVES, rule=lambda b, k: b.shortfall[k] >= b.threshold - m.wealth[k])


@model.Objective(sense=pyo.maximize)
def expected_utility(m):
    if m.utility.value != "mean_cvar":
        return sum(chance(m, k) * felicity(m, m.wealth[k]) for k in m.LEAVES)
    mean = sum(chance(m, k) * m.wealth[k] for k in m.LEAVES)
    cvar = m.risk.threshold - sum(chance(m, k) * m.risk.shortfall[k] for k in m.LEAVES) / (1 - m.cvar_level)
    return (1 - m.cvar_weight) * mean + m.cvar_weight * cvar
