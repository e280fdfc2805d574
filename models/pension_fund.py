"""A pension fund in money amounts, with one Block for each node. All figures are invented.

The sponsor can top the fund up at a penalty. The fund aims to end with 110% of its remaining liabilities.
"""

import pyomo.environ as pyo

ASSETS = ["equity", "bonds"]
COST, TOP_UP_PENALTY, INITIAL = 0.003, 3.0, {"equity": 40.0, "bonds": 55.0, "cash": 5.0}
CONTRIBUTION, PENSIONS, REMAINING = 4.0, 7.0, 92.0
#                       probability, equity, bonds, cash rate, inflation
ECONOMY = {"boom": (0.3, 1.19, 0.99, 0.035, 1.035), "calm": (0.45, 1.06, 1.04, 0.02, 1.02),
           "bust": (0.25, 0.84, 1.07, 0.005, 1.0)}  # fmt: skip

parent, state, chance, index = {"now": None}, {}, {"now": 1.0}, {"now": 1.0}
for _ in range(3):
    for node in [k for k in parent if k not in parent.values()]:
        for name, row in ECONOMY.items():
            child = f"{node}-{name}"
            parent[child], state[child] = node, row
            chance[child], index[child] = chance[node] * row[0], index[node] * row[4]
LEAVES = [k for k in parent if k not in parent.values()]

model = m = pyo.ConcreteModel("pension fund")


@m.Block(list(parent))
def node(b, k):
    b.amount = pyo.Var(ASSETS, within=pyo.NonNegativeReals)
    b.buy = pyo.Var(ASSETS, within=pyo.NonNegativeReals)
    b.sell = pyo.Var(ASSETS, within=pyo.NonNegativeReals)
    b.cash = pyo.Var(within=pyo.NonNegativeReals)
    b.top_up = pyo.Var(within=pyo.NonNegativeReals)
    if parent[k] is None:
        arriving = INITIAL
    else:
        before, (_, equity, bonds, rate, _) = m.node[parent[k]], state[k]
        arriving = {"equity": equity * before.amount["equity"], "bonds": bonds * before.amount["bonds"]}
        arriving["cash"] = (1 + rate) * before.cash + (CONTRIBUTION - PENSIONS) * index[k]
    b.balance = pyo.Constraint(ASSETS, rule=lambda b, i: b.amount[i] == arriving[i] + b.buy[i] - b.sell[i])
    traded = sum((1 - COST) * b.sell[i] - (1 + COST) * b.buy[i] for i in ASSETS)
    b.budget = pyo.Constraint(expr=b.cash == arriving["cash"] + traded + b.top_up)
    if k in LEAVES:
        b.deficit = pyo.Var(within=pyo.NonNegativeReals)
        b.fund = pyo.Expression(expr=b.cash + sum(b.amount.values()))
        b.target = pyo.Constraint(expr=b.fund + b.deficit >= 1.1 * REMAINING * index[k])


m.outcome = pyo.Objective(
    expr=sum(chance[k] * (m.node[k].fund - 0.15 * m.node[k].deficit ** 2) for k in LEAVES)
    - TOP_UP_PENALTY * sum(chance[k] * m.node[k].top_up for k in parent),
    sense=pyo.maximize,
)
