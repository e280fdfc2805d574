"""Random mandates on uneven trees, and two checks that share no code with the package.

`optimum` solves a plain model in units with Clarabel. `Audit` works from a solution's frames alone.
"""

import itertools
import math
from collections import defaultdict

import clarabel
import numpy as np
from scipy import sparse

import pyomo_pmp as pmp
from benchmarks.random_problems import random_shape, random_tree

ASSETS = ["A", "B", "C"]


def random_objective(rng, tree):
    return [
        pmp.Quadratic(rng.choice([0.002, 0.0047])),
        pmp.Power(rng.choice([0.5, 3])),
        pmp.Log(),
        pmp.Exponential(0.03),
        pmp.Mean(),
        pmp.MinVariance(),
        pmp.MeanVariance(rng.uniform(0.01, 0.2)),
        pmp.MeanCVaR(rng.choice([0, 0.4, 1]), rng.choice([0, 0.6, 0.9])),
        pmp.NestedCVaR(rng.choice([0.3, 0.7, 1]), rng.choice([0, 0.5, 0.8])),
        pmp.Goals(rng.uniform(95, 108, len(tree.parent)), rng.uniform(0.5, 4)),
    ][rng.integers(10)]


def random_rules(rng):
    def group():
        return rng.choice([*ASSETS, "cash"], rng.integers(1, 3), replace=False)

    rules = [
        pmp.WeightLimit(group(), at_most=rng.uniform(0.2, 0.7)),
        pmp.WeightLimit(group(), *[(0.15, 1), (0.1, 0.4), (0.25, 0.25)][rng.integers(3)]),
        pmp.SalesLimit(rng.uniform(0.03, 0.4)),
        pmp.TradePenalty(10 ** rng.uniform(-6, -3.5)),
        pmp.MeanFloor(rng.uniform(97, 106)),
        pmp.CVaRFloor(rng.uniform(88, 100), rng.choice([0.5, 0.9])),
        pmp.VarianceLimit(rng.uniform(5, 80)),
        pmp.ShortfallLimit(rng.uniform(0.3, 3), below=rng.uniform(92, 100)),
    ]
    return [rules[k] for k in rng.integers(len(rules), size=rng.integers(1, 5))]


def random_mandate(seed):
    """The nodes are in no order, and leaves are at different depths. About one in ten is infeasible."""
    rng = np.random.default_rng(seed)
    drawn = random_tree(rng, random_shape(rng, rng.integers(1, 4), 4), 10 ** rng.uniform(0, 2, 3), 0.08)
    order = rng.permutation(len(drawn.parent))
    parent = np.append(np.argsort(order), -1)[drawn.parent[order]]
    tree = pmp.ScenarioTree(parent, drawn.probability[order], drawn.prices[order], ASSETS)
    start = 100 * rng.dirichlet(np.ones(4)) if rng.random() < 0.6 else np.array([0, 0, 0, 100])
    cost = rng.choice([0, 0.002, 0.01], 3, p=[0.1, 0.6, 0.3])
    problem = pmp.Portfolio(
        tree,
        random_objective(rng, tree),
        initial_cash=start[-1],
        initial_holding=start[:-1] / drawn.prices[0],
        buy_cost=cost,
        sell_cost=1.5 * cost,
        rate=0.01,
        cash_flow=rng.uniform(-2, 2, len(parent)) if rng.random() < 0.4 else None,
        max_weight={"A": 0.3, "C": 0.5} if rng.random() < 0.3 else None,
        rules=random_rules(rng),
    )
    if isinstance(problem.utility, pmp.MinVariance):
        return problem.replace(rules=[*problem.rules, pmp.MeanFloor(104)])
    return problem


class Nodes:
    def __init__(self, problem):
        self.problem, self.tree = problem, problem.tree
        self.parent, self.children = self.tree.parent.tolist(), defaultdict(list)
        for k, up in enumerate(self.parent):
            self.children[up].append(k)
        (self.root,) = self.children.pop(-1)
        self.inner = list(self.children)
        self.later = [k for k in range(len(self.parent)) if k != self.root]
        self.leaves = [k for k in self.later if k not in self.inner]
        self.flow = np.zeros(len(self.parent)) if problem.cash_flow is None else problem.cash_flow
        kinds = [type(part) for part in (problem.utility, *problem.rules)]
        self.limits_sales = not {pmp.MinVariance, pmp.MeanVariance, pmp.VarianceLimit} & set(kinds)

    def chance(self, k):
        return 1.0 if k == self.root else self.tree.probability[k] * self.chance(self.parent[k])

    def expected(self, value, nodes=None):
        return sum(self.chance(k) * value[k] for k in nodes or self.leaves)


class Plain(Nodes):
    """An expression is a dense vector, whose first entry is its constant."""

    def __init__(self, problem):
        super().__init__(problem)
        self.count, self.cones, self.squares = 0, [], []
        self.unit = np.eye(1 + 25 * len(self.parent))
        self.one = self.unit[0]
        self.money, self.bought, self.sold, self.wealth = {}, {}, {}, {}
        self.visit(self.root, np.outer(problem.initial_holding, self.one), problem.initial_cash * self.one)
        self.goal = self.objective(problem.utility)
        for k in self.inner if problem.max_weight is not None else ():
            self.positive(*(np.outer(problem.max_weight, self.wealth[k]) - self.money[k][:-1]))
        for rule in problem.rules:
            self.add(rule)

    def new(self):
        self.count += 1
        return self.unit[self.count]

    def positive(self, *rows):
        self.cones.append((clarabel.NonnegativeConeT(len(rows)), rows))

    def above(self, gap):
        self.positive(excess := self.new(), excess - gap)
        return excess

    def visit(self, k, units, cash):
        problem, price = self.problem, self.tree.prices[k][:, None]
        cash = cash + self.flow[k] * self.one
        if k in self.inner:
            buy, sell = (np.array([self.new() for _ in ASSETS]) for _ in range(2))
            for i in range(3):
                if self.limits_sales or problem.buy_cost[i] == 0:
                    self.positive(price[i] * units[i] - sell[i])
            units = units + (buy - sell) / price
            cash = cash - (1 + problem.buy_cost) @ buy + (1 - problem.sell_cost) @ sell
            self.money[k], self.bought[k], self.sold[k] = np.vstack([price * units, cash]), buy, sell
            self.positive(*buy, *sell, *self.money[k])
            for child in self.children[k]:
                self.visit(child, units, (1 + problem.rate) * cash)
        self.wealth[k] = cash + (price * units).sum(axis=0)

    def cvar(self, values, chances, level):
        edge = self.new()
        if level == 0:
            self.positive(edge, self.one - edge)
            return sum(p * value for p, value in zip(chances, values))
        return edge - sum(p * self.above(edge - value) for p, value in zip(chances, values)) / (1 - level)

    def final_cvar(self, level):
        return self.cvar([self.wealth[k] for k in self.leaves], map(self.chance, self.leaves), level)

    def deviations(self):
        mean = self.expected(self.wealth)
        return [math.sqrt(self.chance(k)) * (self.wealth[k] - mean) for k in self.leaves]

    def nested(self, k, goal):
        if k in self.leaves:
            return self.wealth[k]
        values, given = [self.nested(j, goal) for j in self.children[k]], self.tree.probability[self.children[k]]
        return (1 - goal.weight) * (given @ values) + goal.weight * self.cvar(values, given, goal.level)

    def utility(self, goal, wealth):
        """Return a variable below the utility. The cones see wealth over 100, to keep their entries near one."""
        level, scaled, g = self.new(), wealth / 100, goal.risk_aversion
        if isinstance(goal, pmp.Log):
            self.cones.append((clarabel.ExponentialConeT(), (level, self.one, scaled)))
            return level + math.log(100) * self.one
        if isinstance(goal, pmp.Exponential):
            self.cones.append((clarabel.ExponentialConeT(), (-g * (wealth - 100 * self.one), self.one, level)))
            return -math.exp(-100 * g) * level
        cone = (1 - g, (scaled, self.one, level)) if g < 1 else (1 / g, (level, scaled, self.one))
        self.cones.append((clarabel.PowerConeT(cone[0]), cone[1]))
        return 100 ** (1 - g) / (1 - g) * level

    def objective(self, goal):
        mean = self.expected(self.wealth)
        match goal:
            case pmp.Quadratic(a):
                self.squares += [math.sqrt(a * self.chance(k)) * self.wealth[k] for k in self.leaves]
            case pmp.Log() | pmp.Power() | pmp.Exponential():
                return self.expected({k: self.utility(goal, self.wealth[k]) for k in self.leaves})
            case pmp.MinVariance():
                self.squares += self.deviations()
                return 0 * mean
            case pmp.MeanVariance(aversion):
                self.squares += [math.sqrt(aversion) * each for each in self.deviations()]
            case pmp.MeanCVaR(weight, level):
                return (1 - weight) * mean + weight * self.final_cvar(level)
            case pmp.NestedCVaR():
                return self.nested(self.root, goal)
            case pmp.Goals(target, penalty):
                short = {k: self.above(target[k] * self.one - self.wealth[k]) for k in self.later}
                return mean - penalty * self.expected(short, self.later)
        return mean

    def add(self, rule):
        one = self.one
        match rule:
            case pmp.WeightLimit(assets, least, most):
                for k in self.inner:
                    held = sum(self.money[k][[*ASSETS, "cash"].index(name)] for name in assets)
                    if least == most:
                        self.cones.append((clarabel.ZeroConeT(1), [held - least * self.wealth[k]]))
                    else:
                        self.positive(held - least * self.wealth[k], most * self.wealth[k] - held)
            case pmp.SalesLimit(share):
                self.positive(*(share * self.wealth[k] - self.sold[k].sum(axis=0) for k in self.inner))
            case pmp.TradePenalty(coefficient):
                for k in self.inner:
                    self.squares += list(
                        math.sqrt(coefficient * self.chance(k)) * np.vstack([self.bought[k], self.sold[k]])
                    )
            case pmp.MeanFloor(amount):
                self.positive(self.expected(self.wealth) - amount * one)
            case pmp.CVaRFloor(amount, level):
                self.positive(self.final_cvar(level) - amount * one)
            case pmp.VarianceLimit(amount):
                rows = [math.sqrt(amount) * one, *self.deviations()]
                self.cones.append((clarabel.SecondOrderConeT(len(rows)), rows))
            case pmp.ShortfallLimit(amount, below):
                for k in self.inner:
                    short = [self.above(below * one - self.wealth[j]) for j in self.children[k]]
                    self.positive(amount * one - self.tree.probability[self.children[k]] @ short)


def optimum(problem, tol=1e-9):
    """Return the optimal value, or None if the problem is infeasible. Fail if Clarabel is not sure of either."""
    model = Plain(problem)
    used = slice(model.count + 1)
    rows = np.array([row[used] for _, rows in model.cones for row in rows])
    squares = np.array(model.squares).reshape(-1, len(model.one))[:, used]
    gram, goal = squares.T @ squares, model.goal[used]
    scale = 1 / min(max(np.abs(goal[1:]).max(), np.abs(gram[1:, 1:]).max()) or 1, 1)
    costs = sparse.csc_matrix(np.triu(2 * scale * gram[1:, 1:])), scale * (2 * gram[0, 1:] - goal[1:])
    limits = sparse.csc_matrix(-rows[:, 1:]), rows[:, 0], [cone for cone, _ in model.cones]
    for looser, step, equilibrates in itertools.product((1, 10), (0.99, 0.8, 0.5), (True, False)):
        settings = clarabel.DefaultSettings()
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = looser * tol
        settings.verbose, settings.max_step_fraction, settings.equilibrate_enable = False, step, equilibrates
        found = clarabel.DefaultSolver(*costs, *limits, settings).solve()
        if found.status == clarabel.SolverStatus.PrimalInfeasible:
            return None
        if found.status == clarabel.SolverStatus.Solved:
            return goal[0] - gram[0, 0] - found.obj_val / scale
    raise AssertionError(f"there is no reference to compare with: Clarabel ends {found.status}")


def tail_mean(values, chances, level):
    left, total = 1 - level, 0.0
    for value, chance in sorted(zip(values, chances)):
        total, left = total + min(chance, left) * value, max(left - chance, 0)
    return total / (1 - level)


class Audit(Nodes):
    def __init__(self, problem, solution):
        super().__init__(problem)
        self.wealth = solution.wealth["wealth"].to_dict()
        self.held, self.bought, self.sold = (
            dict(zip(frame.index, frame.to_numpy()))
            for frame in (solution.holdings, solution.purchases, solution.sales)
        )

    def errors(self):
        """Yield, in money, by how much each of equations (1)-(9) is broken."""
        problem, growth = self.problem, np.append(np.ones(3), 1 + self.problem.rate)
        for k, price in enumerate(self.tree.prices):
            had = (
                np.append(problem.initial_holding, problem.initial_cash)
                if k == self.root
                else growth * self.held[self.parent[k]]
            )
            now = np.append(had[:-1], had[-1] + self.flow[k])
            if k in self.inner:
                buy, sell = self.bought[k], self.sold[k]
                now += np.append(buy - sell, price @ ((1 - problem.sell_cost) * sell - (1 + problem.buy_cost) * buy))
                yield from np.abs(now - self.held[k]) * np.append(price, 1)
                yield from -np.concatenate([price * buy, price * sell, price * now[:-1], now[-1:]])
                yield from price * (sell - had[:-1]) * self.limits_sales
            yield abs(price @ now[:-1] + now[-1] - self.wealth[k])

    def slacks(self, rule):
        """Return the room that a rule leaves at each of its nodes, in money."""
        wealth, prices, mean = self.wealth, self.tree.prices, self.expected(self.wealth)
        money = {k: dict(zip([*ASSETS, "cash"], np.append(prices[k], 1) * self.held[k])) for k in self.inner}
        match rule:
            case "max_weight":
                caps = [(name, cap) for name, cap in zip(ASSETS, self.problem.max_weight) if cap < 1]
                return [min(cap * wealth[k] - money[k][name] for name, cap in caps) for k in self.inner]
            case pmp.WeightLimit(assets, least, most):
                held = {k: sum(money[k][name] for name in assets) for k in self.inner}
                sides = [(sign, share) for sign, share in ((1, least), (-1, most)) if 0 < share < 1]
                return [min(sign * (held[k] - share * wealth[k]) for sign, share in sides) for k in self.inner]
            case pmp.SalesLimit(share):
                return [share * wealth[k] - prices[k] @ self.sold[k] for k in self.inner]
            case pmp.MeanFloor(amount):
                return [mean - amount]
            case pmp.CVaRFloor(amount, level):
                return [tail_mean(map(wealth.get, self.leaves), map(self.chance, self.leaves), level) - amount]
            case pmp.VarianceLimit(amount):
                return [math.sqrt(amount) - math.sqrt(self.expected({k: (wealth[k] - mean) ** 2 for k in self.leaves}))]
            case pmp.ShortfallLimit(amount, below):
                given = self.tree.probability
                return [
                    amount - sum(given[j] * max(below - wealth[j], 0) for j in self.children[k]) for k in self.inner
                ]
        return []
