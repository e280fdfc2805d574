"""What a plan assumes, in words."""

from typing import Any

import numpy as np
import pandas as pd

from ..basics.errors import listed
from ..files.price_tables.plausibility import shown
from ..model.labelled import range_in_words
from ..model.portfolio import Portfolio
from ..scenarios.estimates import PRIOR_SHARPE, history_weight
from ..scenarios.returns import OWN_COVARIANCE
from . import kinds
from .format import names_file
from .plan import Plan

HOLDINGS_TITLE = "Holdings as read"
_MOST_LEFT_OUT = 20
_SAMPLINGS = {
    "historical": "drawn from the history",
    "moment-matched": "moment-matched and free of arbitrage",
    "antithetic": "antithetic, moment-matched and free of arbitrage",
}


def assumptions(plan: Plan, problem: Portfolio) -> dict[str, str]:
    """Return a line on each thing that the advice rests on, whether it was stated or is a default."""
    drawing, settings = plan.drawing, plan.settings
    used = plan.prices.index[-int(drawing.get("lookback", 0)) :]
    branches = " x ".join(map(str, plan.branching))
    has_years, scale = plan.has_years, settings.get("price_file.scale", {})
    scales = scale if isinstance(scale, dict) else {"all assets": scale}
    export, held = settings.get("portfolio.holdings"), problem.initial_wealth - problem.initial_cash
    lines = {
        "Plan": plan.source,
        "Prices": f"{listed(settings['prices'])}: {len(used):,} rows, {shown(used[0])} to {shown(used[-1])}",
        "Prices scaled by": listed(f"{factor:g} for {asset}" for asset, factor in scales.items()),
        "Stage": f"{plan.period} rows" + (f", at {plan.rows_per_year:.4g} rows a year" if has_years else ""),
        "Tree": f"{branches} branches, {_SAMPLINGS[drawing['sampling']]}; seed {drawing['seed']}",
        "Expected returns": _expected_returns(plan, len(used)),
        "Risk": _risk(plan, problem),
        "Benchmark": plan.benchmark and _benchmark(plan),
        "Endowment": f"{problem.initial_cash:,.2f} in cash, and {held:,.2f} in assets"
        + (f", from {export}" if isinstance(export, str) else ""),
        "Holdings": " ".join(plan.holdings.notes),
        "Left out": listed((f"{lines}: {reason}" for lines, reason in plan.holdings.left_out), _MOST_LEFT_OUT, "; "),
        "Cash flows": plan.cash_flow and ", ".join(f"{flow:+,.2f}" for flow in plan.cash_flow),
        "Costs": f"{range_in_words(problem.buy_cost)} to buy, {range_in_words(problem.sell_cost)} to sell",
        "Interest": f"{range_in_words((1 + plan.rate) ** (1 / plan.stage_years) - 1)} a year"
        if has_years
        else f"{range_in_words(plan.rate)} a stage",
        "Objective": described(problem.utility),
        "Largest weight": None if problem.max_weight is None else range_in_words(problem.max_weight),
        **{f"Rule {place}": described(rule) for place, rule in enumerate(plan.rules, 1)},
    }
    return {name: text for name, text in lines.items() if text}


def holdings_read(plan: Plan) -> pd.DataFrame | None:
    """Return the positions of the plan's export, the cash and the total, for the user to check against the broker."""
    if not isinstance(plan.settings.get("portfolio.holdings"), str):
        return None
    holdings, today = plan.holdings, plan.prices.iloc[-1]
    rows = [
        (asset, units, today[asset], units * today[asset], holdings.stated[asset])
        for asset, units in holdings.units_at(today).items()
    ]
    total = sum(row[3] for row in rows) + holdings.cash
    rows += [(name, np.nan, np.nan, value, np.nan) for name, value in (("cash", holdings.cash), ("total", total))]
    table = pd.DataFrame(rows, columns=["asset", "units", "price", "value", "value in the file"])
    return table.set_index("asset")


def holdings_shown(holdings: pd.DataFrame) -> pd.DataFrame:
    forms = {"units": "{:,.10g}", "price": "{:,.6g}"}
    shown = {
        name: [forms.get(name, "{:,.2f}").format(each) if np.isfinite(each) else "" for each in column]
        for name, column in holdings.dropna(axis=1, how="all").items()
    }
    return pd.DataFrame(shown, index=holdings.index)


def described(thing: Any) -> str:
    """Return an objective or a rule in a plan's words."""

    def spelt(value: Any) -> str:
        if isinstance(value, int | float):
            return f"{value:,.10g}"
        if isinstance(value, str):
            return value
        if isinstance(value, dict):
            return listed([f"{label} {spelt(each)}" for label, each in value.items()], 3)
        values = list(dict.fromkeys(value))
        return listed([each if isinstance(each, str) else spelt(each) for each in values if each != 0])

    yearly, given = (
        kinds.yearly_arguments(type(thing)),
        {name: getattr(thing, name) for name in kinds.arguments_of(type(thing))},
    )
    arguments = [
        f"{name} {spelt(value)}{' a year' * (name in yearly)}" for name, value in given.items() if value is not None
    ]
    return "; ".join([kinds.kind_of(type(thing)), *arguments]).replace(";", ":", 1)


def _expected_returns(plan: Plan, rows: int) -> str:
    if (expected := plan.drawing["expected_returns"]) == "historical":
        return "the history's means, which are mostly noise"
    if isinstance(expected, dict):
        others = plan.history.shape[1] - len(expected)
        return f"as given for {len(expected)} assets" + bool(others) * (
            f"; the other {others} are shrunk, and follow those as far as they are correlated"
        )
    weight = history_weight(rows, plan.rows_per_year)
    return (
        f"shrunk: {weight:.0%} the history's means, and {1 - weight:.0%} those that risk implies at a Sharpe ratio of "
        f"{PRIOR_SHARPE}"
    )


def _risk(plan: Plan, problem: Portfolio) -> str:
    if (risk := problem.tree.assumptions["Risk"]) != OWN_COVARIANCE:
        files = [name for key, name in plan.settings.items() if key.startswith(("scenarios.", "factor_model."))]
        return risk + "".join(f", in {name}" for name in list(filter(names_file, files))[:1])
    corrected = ", corrected for overlapping windows" * (plan.drawing["sampling"] == "antithetic" and plan.period > 1)
    return f"the history's volatilities over a stage{corrected}, and its correlations over {_correlation_span(plan)}"


def _benchmark(plan: Plan) -> str:
    if isinstance(given := plan.benchmark, str):
        return f"the column {given}" + ", which is not traded" * (given in plan.series)
    source = f", from {name}" if isinstance(name := plan.settings["benchmark"], str) else ""
    return f"weights of {len(given)} assets, which add up to {sum(given.values()):.4g}{source}"


def _correlation_span(plan: Plan) -> str:
    if plan.drawing["sampling"] != "antithetic" or plan.stage_years <= 1 / 52:
        return "a stage"
    return "a week" if plan.rows_per_year >= 52 else "a row"
