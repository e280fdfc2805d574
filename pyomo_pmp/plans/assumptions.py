"""What a plan assumes, in words."""

from typing import Any

import numpy as np
import pandas as pd

from ..basics.errors import listed
from ..files.price_tables.plausibility import shown
from ..model.portfolio import Portfolio
from ..scenarios.estimates import PRIOR_SHARPE, history_weight
from . import kinds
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
        "Risk": "the history's volatilities over a stage"
        + ", corrected for overlapping windows" * (drawing["sampling"] == "antithetic" and plan.period > 1)
        + f", and its correlations over {_correlation_span(plan)}",
        "Endowment": f"{problem.initial_cash:,.2f} in cash, and {held:,.2f} in assets"
        + (f", from {export}" if isinstance(export, str) else ""),
        "Holdings": " ".join(plan.holdings.notes),
        "Left out": listed((f"{lines}: {reason}" for lines, reason in plan.holdings.left_out), _MOST_LEFT_OUT, "; "),
        "Cash flows": plan.cash_flow and ", ".join(f"{flow:+,.2f}" for flow in plan.cash_flow),
        "Costs": f"{_shares(problem.buy_cost)} to buy, {_shares(problem.sell_cost)} to sell",
        "Interest": f"{_shares((1 + plan.rate) ** (1 / plan.stage_years) - 1)} a year"
        if has_years
        else f"{_shares(plan.rate)} a stage",
        "Objective": described(problem.utility),
        "Largest weight": None if problem.max_weight is None else _shares(problem.max_weight),
        **{f"Rule {place}": described(rule) for place, rule in enumerate(problem.rules, 1)},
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
        values = list(dict.fromkeys(value.values() if hasattr(value, "items") else value))
        return listed([each if isinstance(each, str) else spelt(each) for each in values if each != 0])

    arguments = [f"{name} {spelt(getattr(thing, name))}" for name in kinds.arguments_of(type(thing))]
    return "; ".join([kinds.kind_of(type(thing)), *arguments]).replace(";", ":", 1)


def _expected_returns(plan: Plan, rows: int) -> str:
    if (expected := plan.drawing["expected_returns"]) == "historical":
        return "the history's means, which are mostly noise"
    if isinstance(expected, dict):
        others = plan.prices.shape[1] - len(expected)
        return f"as given for {len(expected)} assets" + bool(others) * (
            f"; the other {others} are shrunk, and follow those as far as they are correlated"
        )
    weight = history_weight(rows, plan.rows_per_year)
    return (
        f"shrunk: {weight:.0%} the history's means, and {1 - weight:.0%} those that risk implies at a Sharpe ratio of "
        f"{PRIOR_SHARPE}"
    )


def _correlation_span(plan: Plan) -> str:
    if plan.drawing["sampling"] != "antithetic" or plan.stage_years <= 1 / 52:
        return "a stage"
    return "a week" if plan.rows_per_year >= 52 else "a row"


def _shares(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{100 * value:.4g}%" for value in (np.min(values), np.max(values))))
