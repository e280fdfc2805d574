"""Barro and Canestrelli's portfolio model, equations (1)-(9), with all that pyomo-pmp's .dat files can hold.

pyomo solve --solver=icmp models/portfolio.py data/demo.dat
"""

import pyomo.environ as pyo

UTILITIES = {"quadratic", "power", "log", "exponential"}
OBJECTIVES = {"mean", "min_variance", "mean_variance", "mean_cvar", "nested_cvar", "goals"}
KINDS = {
    "weight_limit",
    "sales_limit",
    "trade_penalty",
    "mean_floor",
    "cvar_floor",
    "variance_limit",
    "shortfall_limit",
    "tracking_error",
    "long_short",
    "turnover",
    "market_impact",
    "exposure_limit",
    "drawdown_limit",
}

model = pyo.AbstractModel("portfolio")

model.ASSETS = pyo.Set()
model.NODES = pyo.Set()
model.parent = pyo.Param(model.NODES, within=model.NODES)  # the root has none
model.probability = pyo.Param(model.NODES, within=pyo.UnitInterval, default=1)  # given the parent
model.price = pyo.Param(model.NODES, model.ASSETS, within=pyo.PositiveReals)
model.SERIES = pyo.Set()
model.series = pyo.Param(model.NODES, model.SERIES)
model.initial_cash = pyo.Param(default=0)
model.initial_holding = pyo.Param(model.ASSETS, default=0)
model.rate = pyo.Param(default=0)
model.buy_cost = pyo.Param(default=0)
model.sell_cost = pyo.Param(default=0)
model.asset_buy_cost = pyo.Param(model.ASSETS, default=lambda m, i: pyo.value(m.buy_cost))
model.asset_sell_cost = pyo.Param(model.ASSETS, default=lambda m, i: pyo.value(m.sell_cost))
model.cash_flow = pyo.Param(model.NODES, default=0)
model.max_weight = pyo.Param(model.ASSETS, default=1)
model.utility = pyo.Param(within=UTILITIES | OBJECTIVES)
model.risk_aversion = pyo.Param(default=1)
model.cvar_weight = pyo.Param(default=0)
model.cvar_level = pyo.Param(default=0.95)
model.target = pyo.Param(model.NODES, default=0)
model.penalty = pyo.Param(default=0)

model.RULES = pyo.Set()
model.rule_kind = pyo.Param(model.RULES, within=KINDS)
model.rule_assets = pyo.Param(model.RULES, model.ASSETS, default=0)  # above zero for those of a weight limit
model.rule_cash = pyo.Param(model.RULES, default=0)
model.rule_at_least = pyo.Param(model.RULES, default=0)
model.rule_at_most = pyo.Param(model.RULES, default=1)
model.rule_share = pyo.Param(model.RULES)
model.rule_coefficient = pyo.Param(model.RULES, default=0)
model.rule_amount = pyo.Param(model.RULES)
model.rule_level = pyo.Param(model.RULES, default=0.95)
model.rule_below = pyo.Param(model.RULES)
model.rule_limit = pyo.Param(model.RULES)
model.rule_gross = pyo.Param(model.RULES)
model.rule_borrow_cost = pyo.Param(model.RULES, default=0)
model.rule_power = pyo.Param(model.RULES, default=1.5)
model.rule_loadings = pyo.Param(model.RULES, default=0)
model.rule_by_asset = pyo.Param(
    model.RULES, model.ASSETS, default=lambda m, r, i: m.rule_coefficient[r] + m.rule_loadings[r]
)
model.rule_series = pyo.Param(model.RULES, within=model.SERIES)

model.INNER = pyo.Set(initialize=lambda m: list(dict.fromkeys(m.parent.sparse_values())))
model.LEAVES = pyo.Set(initialize=lambda m: [k for k in m.NODES if k not in m.INNER])
model.LATER = pyo.Set(initialize=lambda m: [k for k in m.NODES if k in m.parent])

model.SHORTED = pyo.Set(initialize=lambda m: list(m.ASSETS) if "long_short" in m.rule_kind.values() else [])

# Units, after trading.
model.holding = pyo.Var(
    model.INNER, model.ASSETS, within=lambda m, k, i: pyo.Reals if m.SHORTED else pyo.NonNegativeReals
)
model.short = pyo.Var(model.INNER, model.SHORTED, within=pyo.NonNegativeReals)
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


def wealth_at(m, k):
    if k in m.LEAVES:
        return m.wealth[k]
    return m.cash[k] + sum(m.price[k, i] * m.holding[k, i] for i in m.ASSETS)


def expected(m, value, nodes):
    return sum(chance(m, k) * value(k) for k in nodes)


def mean(m):
    return expected(m, lambda k: m.wealth[k], m.LEAVES)


def by_parent(m, value):
    """The mean of `value` over the children of each inner node."""
    means = dict.fromkeys(m.INNER, 0)
    for k in m.LATER:
        means[m.parent[k]] += m.probability[k] * value(k)
    return means


def has_variance(m):
    is_charged = m.utility.value == "min_variance" or (m.utility.value == "mean_variance" and m.risk_aversion.value > 0)
    return is_charged or "variance_limit" in m.rule_kind.values()


@model.Constraint(model.INNER, model.ASSETS)
def inventory(m, k, i):
    return m.holding[k, i] == inherited(m, k, i) + m.buy[k, i] - m.sell[k, i]


@model.Constraint(model.INNER, model.ASSETS)
def no_short_sale(m, k, i):
    if (has_variance(m) or m.SHORTED) and m.asset_buy_cost[i] + m.asset_sell_cost[i] > 0:  # as docs/rules.md explains
        return pyo.Constraint.Skip
    if m.SHORTED:
        had = inherited(m, k, i) + m.short[m.parent[k], i] if k in m.parent else abs(m.initial_holding[i])
        return m.sell[k, i] <= had + m.short[k, i]
    return m.sell[k, i] <= inherited(m, k, i)


@model.Constraint(model.INNER, model.SHORTED)
def borrowing(m, k, i):
    return m.short[k, i] >= -m.holding[k, i]


def money(m, k, units):
    return sum(m.price[k, i] * units[k, i] for i in m.ASSETS)


def charges(m, k):
    """What the rules cost in cash."""
    for r in m.RULES:
        if m.rule_kind[r] == "long_short" and m.rule_borrow_cost[r]:
            yield m.rule_borrow_cost[r] * money(m, k, m.short)
        for i in m.ASSETS if m.rule_kind[r] == "market_impact" else ():
            for trade in (m.buy[k, i], m.sell[k, i]) if m.rule_by_asset[r, i] else ():
                yield m.rule_by_asset[r, i] * (m.price[k, i] * trade) ** m.rule_power[r]


@model.Constraint(model.INNER)
def cash_balance(m, k):
    paid = sum((1 + m.asset_buy_cost[i]) * m.price[k, i] * m.buy[k, i] for i in m.ASSETS)
    received = sum((1 - m.asset_sell_cost[i]) * m.price[k, i] * m.sell[k, i] for i in m.ASSETS)
    if costs := list(charges(m, k)):  # as an equation, it would not be convex
        return m.cash[k] + sum(costs) <= cash_on_arrival(m, k) - paid + received
    return m.cash[k] == cash_on_arrival(m, k) - paid + received


@model.Constraint(model.LEAVES)
def final_wealth(m, k):
    return m.wealth[k] == cash_on_arrival(m, k) + sum(m.price[k, i] * inherited(m, k, i) for i in m.ASSETS)


@model.Constraint(model.INNER, model.ASSETS)
def position_cap(m, k, i):
    if m.max_weight[i] >= 1:
        return pyo.Constraint.Skip
    return m.price[k, i] * m.holding[k, i] <= m.max_weight[i] * wealth_at(m, k)


# Each of the next three adds its variables and rows to the block `b`.
def shortfall(b, nodes, gap):
    b.shortfall = pyo.Var(nodes, within=pyo.NonNegativeReals)
    b.tail = pyo.Constraint(nodes, rule=lambda b, k: b.shortfall[k] >= gap(k))
    return lambda k: b.shortfall[k]


def cvar(b, m, level):
    b.threshold = pyo.Var()
    return b.threshold - expected(m, shortfall(b, m.LEAVES, lambda k: b.threshold - m.wealth[k]), m.LEAVES) / (
        1 - level
    )


def variance(b, m):
    b.centre = pyo.Var()  # the mean square about it is least at the mean
    return expected(m, lambda k: (m.wealth[k] - b.centre) ** 2, m.LEAVES)


def active_risk(m, r, k):
    """The standard deviation, over the children of k, of the holdings' worth less the benchmark's."""
    children = [j for j in m.LATER if m.parent[j] == k]

    def surprise(value):
        average = sum(m.probability[j] * value(j) for j in children)
        return {j: value(j) - average for j in children}

    moves = {i: surprise(lambda j, i=i: m.price[j, i]) for i in m.ASSETS}
    if r in m.rule_series:
        index = surprise(lambda j: m.series[j, m.rule_series[r]] / m.series[k, m.rule_series[r]])
    else:
        index = {j: sum(m.rule_by_asset[r, i] * moves[i][j] / m.price[k, i] for i in m.ASSETS) for j in children}
    active = {j: sum(moves[i][j] * m.holding[k, i] for i in m.ASSETS) - index[j] * wealth_at(m, k) for j in children}
    return pyo.sqrt(sum(m.probability[j] * active[j] ** 2 for j in children))


@model.Block(model.RULES)
def mandate(b, r):
    m = b.model()
    kind, b.limit = m.rule_kind[r], pyo.ConstraintList()
    if kind == "weight_limit":
        for k in m.INNER:
            held = sum(m.price[k, i] * m.holding[k, i] for i in m.ASSETS if m.rule_assets[r, i])
            held += m.cash[k] if m.rule_cash[r] else 0
            if m.rule_at_least[r] > 0 or m.SHORTED:
                b.limit.add(held >= m.rule_at_least[r] * wealth_at(m, k))
            if m.rule_at_most[r] < 1 or m.SHORTED:
                b.limit.add(held <= m.rule_at_most[r] * wealth_at(m, k))
    elif kind == "sales_limit":
        for k in m.INNER:
            b.limit.add(sum(m.price[k, i] * m.sell[k, i] for i in m.ASSETS) <= m.rule_share[r] * wealth_at(m, k))
    elif kind == "mean_floor":
        b.limit.add(mean(m) >= m.rule_amount[r])
    elif kind == "cvar_floor":
        b.limit.add(cvar(b, m, m.rule_level[r]) >= m.rule_amount[r])
    elif kind == "variance_limit":
        b.limit.add(variance(b, m) <= m.rule_amount[r])
    elif kind == "shortfall_limit":
        for each in by_parent(m, shortfall(b, m.LATER, lambda k: m.rule_below[r] - wealth_at(m, k))).values():
            b.limit.add(each <= m.rule_amount[r])
    elif kind == "tracking_error":
        for k in m.INNER:
            b.limit.add(active_risk(m, r, k) <= m.rule_limit[r] * wealth_at(m, k))
    elif kind == "long_short":
        for k in m.INNER:
            b.limit.add(money(m, k, m.holding) + 2 * money(m, k, m.short) <= m.rule_gross[r] * wealth_at(m, k))
    elif kind == "turnover":
        for k in m.INNER:
            b.limit.add(money(m, k, m.buy) + money(m, k, m.sell) <= m.rule_share[r] * wealth_at(m, k))
    elif kind == "exposure_limit":
        for k in m.INNER:
            exposure = sum(m.rule_by_asset[r, i] * m.price[k, i] * m.holding[k, i] for i in m.ASSETS)
            if r in m.rule_at_least.sparse_keys():
                b.limit.add(exposure >= m.rule_at_least[r] * wealth_at(m, k))
            if r in m.rule_at_most.sparse_keys():
                b.limit.add(exposure <= m.rule_at_most[r] * wealth_at(m, k))
    elif kind == "drawdown_limit":
        b.peak = pyo.Var(m.INNER)
        for k in m.INNER:
            b.limit.add(b.peak[k] >= wealth_at(m, k))
        for k in m.LATER:
            b.limit.add(wealth_at(m, k) >= (1 - m.rule_share[r]) * b.peak[m.parent[k]])
            if k in m.INNER:
                b.limit.add(b.peak[k] >= b.peak[m.parent[k]])


def utility_of(m, wealth):
    name, aversion = m.utility.value, m.risk_aversion.value
    if name == "quadratic":
        return wealth - aversion * wealth**2
    if name == "power":
        return wealth ** (1 - aversion) / (1 - aversion)
    return pyo.log(wealth) if name == "log" else -pyo.exp(-aversion * wealth)


def nested_cvar(b, m, weight, level):
    b.worth, b.threshold = pyo.Var(m.INNER), pyo.Var(m.INNER)

    def worth(k):
        return b.worth[k] if k in m.INNER else m.wealth[k]

    below = shortfall(b, m.LATER, lambda k: b.threshold[m.parent[k]] - worth(k))
    blend = by_parent(m, lambda k: (1 - weight) * worth(k) - weight * below(k) / (1 - level))
    b.recursion = pyo.Constraint(m.INNER, rule=lambda b, k: b.worth[k] == weight * b.threshold[k] + blend[k])
    return next(b.worth[k] for k in m.INNER if k not in m.parent)


def goal(b, m):
    name, weight, level = m.utility.value, m.cvar_weight.value, m.cvar_level.value
    if name in UTILITIES:
        return expected(m, lambda k: utility_of(m, m.wealth[k]), m.LEAVES)
    if name == "min_variance":
        return -variance(b, m)
    if name == "mean_variance":
        return mean(m) - m.risk_aversion * variance(b, m)
    if name == "mean_cvar":
        return (1 - weight) * mean(m) + weight * cvar(b, m, level)
    if name == "nested_cvar":
        return nested_cvar(b, m, weight, level)
    if name == "goals":
        return mean(m) - m.penalty * expected(
            m, shortfall(b, m.LATER, lambda k: m.target[k] - wealth_at(m, k)), m.LATER
        )
    return mean(m)


model.risk = pyo.Block()


@model.Objective(sense=pyo.maximize)
def expected_utility(m):
    def squares(k):
        return sum(m.price[k, i] ** 2 * (m.buy[k, i] ** 2 + m.sell[k, i] ** 2) for i in m.ASSETS)

    coefficient = sum(m.rule_coefficient[r] for r in m.RULES if m.rule_kind[r] == "trade_penalty")
    return goal(m.risk, m) - (coefficient * expected(m, squares, m.INNER) if coefficient else 0)
