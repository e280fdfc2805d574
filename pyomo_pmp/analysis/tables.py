"""Results as people read them, for the command's output and the report alike."""

import numpy as np
import pandas as pd

from ..model.benchmark import Benchmark
from ..model.modelling.policy import PolicyValues
from ..model.portfolio import Portfolio, mandate_of
from ..model.rules import RULES
from ..model.rules.arguments import marked
from ..model.solution import Solution, has_only_multipliers
from .orders import Orders
from .plots import SMALLEST_TRADE, rounded


def todays_trades(solution: Solution) -> pd.DataFrame:
    """Return the root's decision as people read it: only what is held or traded, with cash last."""
    today = solution.today
    size = SMALLEST_TRADE * (today["price"] * today["after"]).sum()
    matters = (today["traded"].abs() > size) | (today["price"] * today["after"].abs() > size)
    table = pd.concat([today.iloc[:-1][matters.iloc[:-1]].sort_values("weight", ascending=False), today.iloc[-1:]])
    traded = table["traded"].where(table["traded"].abs() > size, 0.0)
    return pd.DataFrame(
        {
            "units traded": (traded / table["price"]).map("{:+,.4f}".format),
            "money traded": traded.map("{:+,.2f}".format if size > 1e-6 else "{:+.3e}".format),
            "units held": table["after"].map("{:,.4f}".format),
            "weight": table["weight"].map("{:.1%}".format),
        }
    )


def orders_shown(orders: Orders) -> pd.DataFrame:
    forms = {"side": "{}", "units": "{:,.8g}", "price": "{:,.6g}", "value": "{:,.2f}", "cost": "{:,.2f}"}
    return pd.DataFrame({name: orders.table[name].map(form.format) for name, form in forms.items()})


def about_orders(problem: Portfolio, orders: Orders) -> str:
    unit = "certainty equivalent" if mandate_of(problem).own_utility else "the objective"
    effect = f"costs about {abs(orders.loss):,.2f}" if orders.loss > -0.005 else f"adds about {-orders.loss:,.2f}"
    return (
        f"The {len(orders.table)} orders pay {orders.table['cost'].sum():,.2f} in costs, and leave {orders.cash:,.2f} "
        f"in cash. Rounding moves {orders.deviation:.2%} of wealth, which {effect} in {unit}."
    )


def about_breaches(orders: Orders) -> list[str]:
    return [f"Rounding the orders breaks {text}." for text in orders.broken]


def rules_shown(problem: Portfolio, solution: Solution) -> tuple[pd.DataFrame, str]:
    """Return where each rule binds and what it costs, and a note that explains the cost."""
    rules, per_objective = solution.rules, _money_per_objective(problem, solution)
    binds = [
        f"at {binds:,} of {nodes:,} nodes" if binds and nodes > 1 else "yes" if binds else "no" if nodes else "a charge"
        for binds, nodes in zip(rules["binds"], rules["nodes"])
    ]
    worth = (rules["worth"] * per_objective).where((rules["binds"] > 0) | (rules["nodes"] == 0), 0.0)
    stated = mandate_of(problem).rules
    is_fee = np.array([bool(rule.charges and not rule.constraints) for rule in stated], dtype=bool)
    if is_fee.any():  # the slope in a coefficient such as 1e-6 is in the billions, and tells nobody anything
        worth[is_fee] = _expected_payments(problem, solution)[is_fee]
    unit = "certainty equivalent" if mandate_of(problem).own_utility else "objective"
    note = (
        f"A rule's cost is the rate at which the {unit} rises as the rule's number is relaxed. "
        "For a share, one percentage point is worth a hundredth of it."
    )
    note += " It is taken with today's yes-or-no choices fixed." * mandate_of(problem).has_integers
    note += " It may be too high where rules overlap." * has_only_multipliers(solution)
    note += " A tracking error's number is that for a stage." * bool(mandate_of(problem).benchmark)
    note += " A charge in cash shows what all stages pay on average." * bool(is_fee.any())
    costs = ["-" if np.isnan(each) else rounded(each, 3) for each in worth]
    return pd.DataFrame({"binds": binds, "cost": costs}, index=rules.index), note


def _expected_payments(problem: Portfolio, solution: Solution) -> np.ndarray:
    """Return the cash that each rule costs, or NaN if other ranks have some of the nodes."""
    tree, stated = problem.tree, mandate_of(problem).rules
    if tree.split:
        return np.full(len(stated), np.nan)
    nodes = np.sort(tree.shape.inner)
    price = tree.prices[nodes]
    held = solution.holdings.to_numpy() * np.column_stack([price, np.ones(len(nodes))])
    bought, sold = solution.purchases.to_numpy() * price, solution.sales.to_numpy() * price
    policy, chance = (
        PolicyValues(tree, np.empty(0), nodes, held, bought, sold, np.asarray),
        tree.path_probability[nodes],
    )
    return np.array([sum(fee.price * chance @ fee.quantity.measure(policy) for fee in rule.charges) for rule in stated])


def rules_in_words(problem: Portfolio, stages_per_year: float | None) -> dict[str, str]:
    """Return each rule's description by its name. What it states for a stage is also given by the year, if known."""
    stated = mandate_of(problem).rules
    words = {rule.name: rule.description for rule in stated}
    for rule, own in zip(reversed(problem.rules), reversed(stated)):  # max_weight comes before them
        for name, power in marked(rule, "power_of_years").items() if type(rule) in RULES else ():
            if stages_per_year and (value := getattr(rule, name)):
                words[own.name] += f" ({100 * value * stages_per_year**power:.4g}% a year)"
    return words


def _money_per_objective(problem: Portfolio, solution: Solution) -> float:
    """Return 1 / U' at the certainty equivalent, which turns utility into money."""
    if (utility := mandate_of(problem).own_utility) is None:
        return 1.0
    step = 1e-5 * abs(solution.certainty_equivalent)  # balances the errors of rounding and of curvature
    with np.errstate(all="ignore"):
        return float(2 * step / np.diff(utility(solution.certainty_equivalent + np.array([-step, step])))[0])


def assumed_returns(problem: Portfolio, stages_per_year: float | None) -> pd.DataFrame:
    """Return the means and volatilities of the tree's first stage: by the year, if its length is known."""
    tree, root = problem.tree, problem.tree.shape.root
    first = tree.parent == root
    growth, chance = tree.prices[first] / tree.prices[root], tree.probability[first]
    mean = chance @ growth
    spread, count = np.sqrt(chance @ (growth - mean) ** 2), stages_per_year or 1
    with np.errstate(over="ignore"):
        figures = {"expected return": mean**count - 1, "volatility": spread * count**0.5}
    table = pd.DataFrame(figures, index=pd.Index(tree.assets, tupleize_cols=False)).map("{:.1%}".format)
    return table.assign(price=[f"{price:,.6g}" for price in tree.prices[root]])[["price", *figures]]


def against_benchmark(
    problem: Portfolio, solution: Solution, benchmark: Benchmark, stages_per_year: float | None
) -> tuple[float, pd.DataFrame | None]:
    """Return today's tracking error, by the year if that is known; and the active weights, if the benchmark has any."""
    tree, today = problem.tree, solution.today
    weights = today["weight"].to_numpy()
    error = benchmark.active_risk(tree, tree.shape.inner[:1], weights[None])[0] * (stages_per_year or 1) ** 0.5
    if benchmark.weights is None:
        return error, None
    theirs = np.append(benchmark.weights, 1 - sum(benchmark.weights))
    table = pd.DataFrame({"weight": weights, "benchmark": theirs, "active": weights - theirs}, index=today.index)
    table = table[table.abs().max(axis=1) > SMALLEST_TRADE].sort_values("active", ascending=False).round(4) + 0.0
    return error, table.map("{:.2%}".format).assign(active=table["active"].map("{:+.2%}".format))


def seed_movement(problem: Portfolio, solution: Solution, stability: pd.DataFrame) -> float:
    """Return a share of wealth that is at least what the advice on any two of the trees places differently."""
    traded = solution.today["traded"].to_numpy()
    highest, lowest = np.maximum(stability["max"].to_numpy(), traded), np.minimum(stability["min"].to_numpy(), traded)
    wealth = problem.initial_wealth or (solution.today["price"] * solution.today["after"]).sum()
    return min(float((highest - lowest).sum() / (2 * wealth)), 1.0)


def about_stability(movement: float) -> str:
    return (
        f"At most {movement:.1%} of wealth moves with the seed. That is the noise of sampling alone: the error in the "
        "assumed returns is usually far larger."
    )


def stability_shown(problem: Portfolio, stability: pd.DataFrame) -> pd.DataFrame:
    moves = stability[["min", "max"]].abs().max(axis=1) > SMALLEST_TRADE * problem.initial_wealth
    return stability[moves].map(("{:,.2f}" if problem.initial_wealth >= 1e3 else "{:,.4f}").format)
