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


def random_fund(seed):
    """A random mandate, on a tree with an index, under some of the rules of a fund too."""
    problem, rng = random_mandate(seed), np.random.default_rng([seed, 1])
    old, weights = problem.tree, rng.dirichlet(np.ones(3))
    index = old.prices / old.prices[old.parent < 0] @ weights * rng.uniform(0.99, 1.01, len(old.parent))
    tree = pmp.ScenarioTree(old.parent, old.probability, old.prices, ASSETS, series={"Index": index})
    loadings = dict(zip(ASSETS, rng.uniform(-0.5, 1.5, 3).tolist()))
    rules = [
        pmp.TrackingError(rng.uniform(0.015, 0.06), "Index"),
        pmp.TrackingError(rng.uniform(0.005, 0.04), dict(zip(ASSETS, rng.choice([0.8, 1]) * weights))),
        pmp.Turnover(rng.uniform(0.3, 1.5)),
        pmp.MarketImpact([2e-3, {"A": 5e-3, "C": 1e-3}][rng.integers(2)]),
        pmp.MarketImpact(2e-4, power=2),
        pmp.ExposureLimit(loadings, *[(0.1, None), (None, 0.3), (0, 0.5), (0.2, 0.2)][rng.integers(4)]),
        pmp.DrawdownLimit(rng.uniform(0.03, 0.15)),
    ]
    rules = [*problem.rules[-rng.integers(1, 3) :], *(rules[k] for k in rng.permutation(7)[: rng.integers(1, 5)])]
    if rng.random() < 0.5:
        return problem.replace(tree=tree, rules=rules)
    owed = np.array([0, rng.choice([0, 40]), 0])
    return problem.replace(
        tree=tree,
        rules=[*rules, pmp.LongShort(rng.choice([0.9, 1.6, 2.5]), rng.choice([0, 0.004]))],
        initial_cash=problem.initial_cash + owed.sum(),
        initial_holding=problem.initial_holding - owed / old.prices[old.parent < 0][0],
    )


def random_choices(seed):
    """A random fund under one or two of the rules that need integers, which come last."""
    problem, rng = random_fund(seed), np.random.default_rng([seed, 2])
    rules = [
        pmp.MaxNames(rng.integers(1, 3)),
        pmp.MinPosition(rng.uniform(0.15, 0.4)),
        pmp.ConcentrationLimit(rng.uniform(0.1, 0.25), rng.uniform(0.2, 0.6)),
        pmp.MinTrade(rng.uniform(10, 35)),
        pmp.FixedFee(rng.uniform(0.05, 0.5)),
    ]
    return problem.replace(rules=[*problem.rules[-2:], *(rules[k] for k in rng.permutation(5)[: rng.integers(1, 3)])])


def choices(problem):
    """Yield each way to settle today's yes-or-no decisions: by asset, the sign of its position and of its trade, and
    whether it is large. None leaves one open."""
    kinds = set(map(type, problem.rules))
    signs = (1, 0, -1) if pmp.LongShort in kinds else (1, 0)
    held = signs if kinds & {pmp.MaxNames, pmp.MinPosition} else [None]
    traded = (1, 0, -1) if kinds & {pmp.MinTrade, pmp.FixedFee} else [None]
    large = (True, False) if pmp.ConcentrationLimit in kinds else [None]
    most = min(getattr(rule, "count", 3) for rule in problem.rules)
    owned, own = np.sign(problem.initial_holding), list(itertools.product(held, traded, large))

    def can_be(sign, trade, is_large, had):
        return not (sign == 0 and is_large) and (None in (sign, trade) or (had == sign or trade == np.sign(sign - had)))

    for each in itertools.product(*([one for one in own if can_be(*one, had)] for had in owned)):
        if sum(bool(sign) for sign, _, _ in each) <= most:
            yield each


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
        self.limits_sales = not {pmp.MinVariance, pmp.MeanVariance, pmp.VarianceLimit, pmp.LongShort} & set(kinds)
        self.is_short = pmp.LongShort in kinds
        self.impacts = [
            (i, rule.coefficient.get(name, 0) if isinstance(rule.coefficient, dict) else rule.coefficient, rule.power)
            for rule in problem.rules
            for i, name in enumerate(ASSETS)
            if isinstance(rule, pmp.MarketImpact)
        ]
        self.fee = sum(rule.amount for rule in problem.rules if isinstance(rule, pmp.FixedFee))
        self.borrow_cost = sum(getattr(rule, "borrow_cost", 0) for rule in problem.rules)

    def active(self, k, rule, money, wealth):
        """Return, by child, the root of its probability times its active result less the mean of those."""
        tree, children, cash = self.tree, self.children[k], 1 + self.problem.rate
        growth = np.column_stack([tree.prices[children] / tree.prices[k], np.full(len(children), cash)])
        if rule.benchmark == "Index":
            index = tree.series["Index"][children] / tree.series["Index"][k]
        else:
            index = growth @ [*rule.benchmark.values(), 1 - sum(rule.benchmark.values())]
        results = np.array([own @ money - theirs * wealth for own, theirs in zip(growth, index)])
        return [
            math.sqrt(p) * (x - tree.probability[children] @ results)
            for p, x in zip(tree.probability[children], results)
        ]

    def ancestors(self, k):
        return [] if k == self.root else [self.parent[k], *self.ancestors(self.parent[k])]

    def chance(self, k):
        return 1.0 if k == self.root else self.tree.probability[k] * self.chance(self.parent[k])

    def expected(self, value, nodes=None):
        return sum(self.chance(k) * value[k] for k in nodes or self.leaves)


class Plain(Nodes):
    """An expression is a dense vector, whose first entry is its constant."""

    def __init__(self, problem, choice=None):
        super().__init__(problem)
        self.choice = choice or [(None, None, None)] * 3
        self.count, self.cones, self.squares = 0, [], []
        self.unit = np.eye(1 + 45 * len(self.parent))
        self.one = self.unit[0]
        self.money, self.bought, self.sold, self.wealth = {}, {}, {}, {}
        self.visit(self.root, np.outer(problem.initial_holding, self.one), problem.initial_cash * self.one)
        self.goal = self.objective(problem.utility)
        for k in self.inner if problem.max_weight is not None else ():
            self.positive(*(np.outer(problem.max_weight, self.wealth[k]) - self.money[k][:-1])[problem.max_weight < 1])
        for rule in problem.rules:
            self.add(rule)
        held, bought, sold = self.money[self.root], self.bought[self.root], self.sold[self.root]
        for i, (sign, trade, _) in enumerate(self.choice):
            zeros = [held[i]] * (sign == 0) + [bought[i]] * (trade in (0, -1)) + [sold[i]] * (trade in (0, 1))
            self.cones += [(clarabel.ZeroConeT(1), [row]) for row in zeros]
            self.positive(*([sign * held[i]] if sign else [self.one]))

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
                if self.is_short and problem.buy_cost[i] == 0:  # only so that free round trips have an end
                    self.positive(5000 * self.one - sell[i])
                elif self.limits_sales or problem.buy_cost[i] == 0:
                    self.positive(price[i] * units[i] - sell[i])
            units = units + (buy - sell) / price
            cash = cash - (1 + problem.buy_cost) @ buy + (1 - problem.sell_cost) @ sell
            if k == self.root:
                cash = cash - self.fee * sum(bool(trade) for _, trade, _ in self.choice) * self.one
            if self.borrow_cost:
                cash = cash - self.borrow_cost * sum(self.above(-each) for each in price * units)
            for i, coefficient, power in self.impacts:
                for trade in (buy[i], sell[i]) if coefficient else ():
                    self.cones.append((clarabel.PowerConeT(1 / power), (level := self.new(), self.one, trade / 10)))
                    cash = cash - coefficient * 10**power * level
            self.money[k], self.bought[k], self.sold[k] = np.vstack([price * units, cash]), buy, sell
            self.positive(*buy, *sell, *self.money[k][-1 if self.is_short else 0 :])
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
            case pmp.TrackingError(limit):
                for k in self.inner:
                    rows = [limit * self.wealth[k], *self.active(k, rule, self.money[k], self.wealth[k])]
                    self.cones.append((clarabel.SecondOrderConeT(len(rows)), rows))
            case pmp.LongShort(gross):
                for k in self.inner:
                    sizes = np.array([self.new() for _ in ASSETS])
                    held = self.money[k][:-1]
                    self.positive(*(sizes - held), *(sizes + held), gross * self.wealth[k] - sizes.sum(axis=0))
            case pmp.Turnover(share):
                self.positive(*(share * self.wealth[k] - sum(self.bought[k] + self.sold[k]) for k in self.inner))
            case pmp.ExposureLimit(loadings, least, most):
                for k in self.inner:
                    exposure = np.array(list(loadings.values())) @ self.money[k][:-1]
                    if least == most:
                        self.cones.append((clarabel.ZeroConeT(1), [exposure - least * self.wealth[k]]))
                    else:
                        self.positive(
                            *(s * (exposure - x * self.wealth[k]) for s, x in ((1, least), (-1, most)) if x is not None)
                        )
            case pmp.MinPosition(share):
                for held, (sign, _, _) in zip(self.money[self.root], self.choice):
                    self.positive(sign * held - share * self.wealth[self.root] if sign else one)
            case pmp.MinTrade(amount):
                for size, (_, trade, _) in zip(self.bought[self.root] + self.sold[self.root], self.choice):
                    self.positive(size - amount * one if trade else one)
            case pmp.ConcentrationLimit(above, total):
                sizes = [held + 2 * self.above(-held) for held in self.money[self.root][:-1]]
                wealth = self.wealth[self.root]
                self.positive(*(above * wealth - size for size, each in zip(sizes, self.choice) if not each[2]), one)
                self.positive(total * wealth - sum(size for size, each in zip(sizes, self.choice) if each[2]))
            case pmp.DrawdownLimit(share):
                self.positive(
                    *(self.wealth[k] - (1 - share) * self.wealth[j] for k in self.later for j in self.ancestors(k))
                )


class NoReference(AssertionError):
    pass


def optimum(problem, tol=1e-9, choice=None, kept=None):
    """Return the optimal value, or None if the problem is infeasible. Fail if Clarabel is not sure of either.

    Every node that trades must have `kept` so much wealth.
    """
    model = Plain(problem, choice)
    if kept:
        model.positive(*(model.wealth[k] - kept * model.one for k in model.inner))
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
    raise NoReference(f"there is no reference to compare with: Clarabel ends {found.status}")


def best_choice(problem, kept=None):
    """Return the optimum under rules that need integers, by trying every choice."""
    values = [optimum(problem, choice=each, kept=kept) for each in choices(problem)]
    return max((each for each in values if each is not None), default=None)


def expected(independent, problem, status):
    """Return the optimum, or None. A fund may be called infeasible if it can keep next to nothing of its 100."""
    reference = independent(problem)
    return independent(problem, kept=0.05) if reference is not None and status == "infeasible" else reference


def tail_mean(values, chances, level):
    left, total = 1 - level, 0.0
    for value, chance in sorted(zip(values, chances)):
        total, left = total + min(chance, left) * value, max(left - chance, 0)
    return total / (1 - level)


class Audit(Nodes):
    def __init__(self, problem, solution):
        super().__init__(problem)
        self.wealth = solution.wealth["wealth"].to_dict()
        self.may_overpay = any("overpaying" in text or "peak" in text for text in solution.warnings)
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
                now[-1] -= self.borrow_cost * price @ np.maximum(-now[:-1], 0)
                now[-1] -= sum(c * (price[i] * max(x[i], 0)) ** p for i, c, p in self.impacts for x in (buy, sell))
                now[-1] -= self.fee * (k == self.root) * (price * (buy + sell) > 1e-4).sum()
                now[-1] = min(now[-1], self.held[k][-1]) if self.may_overpay else now[-1]
                yield from np.abs(now - self.held[k]) * np.append(price, 1)
                yield from -np.concatenate(
                    [price * buy, price * sell, price * now[:-1] * (not self.is_short), now[-1:]]
                )
                yield from price * (sell - had[:-1]) * self.limits_sales
            yield abs(price @ now[:-1] + now[-1] - self.wealth[k])

    def slacks(self, rule):
        """Return the room that a rule leaves at each of its nodes, in money."""
        wealth, prices, mean = self.wealth, self.tree.prices, self.expected(self.wealth)
        money = {k: dict(zip([*ASSETS, "cash"], np.append(prices[k], 1) * self.held[k])) for k in self.inner}
        sizes = np.abs(prices[self.root] * self.held[self.root][:-1])
        match rule:
            case "max_weight":
                caps = [(name, cap) for name, cap in zip(ASSETS, self.problem.max_weight) if cap < 1]
                return [min(cap * wealth[k] - money[k][name] for name, cap in caps) for k in self.inner]
            case pmp.WeightLimit(assets, least, most):
                held = {k: sum(money[k][name] for name in assets) for k in self.inner}
                sides = [(sign, share) for sign, share in ((1, least), (-1, most)) if 0 < share < 1 or self.is_short]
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
            case pmp.TrackingError(limit):
                held = {k: np.array(list(money[k].values())) for k in self.inner}
                return [limit * wealth[k] - math.hypot(*self.active(k, rule, held[k], wealth[k])) for k in self.inner]
            case pmp.LongShort(gross):
                return [gross * wealth[k] - sum(abs(money[k][name]) for name in ASSETS) for k in self.inner]
            case pmp.Turnover(share):
                return [share * wealth[k] - prices[k] @ (self.bought[k] + self.sold[k]) for k in self.inner]
            case pmp.ExposureLimit(loadings, least, most):
                held = {k: sum(loading * money[k][name] for name, loading in loadings.items()) for k in self.inner}
                sides = [(sign, share) for sign, share in ((1, least), (-1, most)) if share is not None]
                return [min(sign * (held[k] - share * wealth[k]) for sign, share in sides) for k in self.inner]
            case pmp.MaxNames(count):
                return [count - (sizes > 1e-6).sum()]
            case pmp.MinPosition(share):
                return [min(sizes[sizes > 1e-6] - share * wealth[self.root], default=np.inf)]
            case pmp.ConcentrationLimit(above, total):
                return [total * wealth[self.root] - sizes[sizes > above * wealth[self.root] + 1e-6].sum()]
            case pmp.MinTrade(amount):
                trades = prices[self.root] * np.abs(self.bought[self.root] - self.sold[self.root])
                return [min(trades[trades > 1e-6] - amount, default=np.inf)]
            case pmp.DrawdownLimit(share):
                peaks = {k: max(wealth[j] for j in [k, *self.ancestors(k)]) for k in self.inner}
                return [min(map(wealth.get, self.children[k])) - (1 - share) * peaks[k] for k in self.inner]
        return []
