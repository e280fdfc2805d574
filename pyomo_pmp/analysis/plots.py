"""Plots of a solution. New axes need matplotlib, from the extra `plot`."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..basics.checks import choice, instance, number
from ..basics.errors import import_extra
from ..model.modelling.policy import lower_tail
from ..model.portfolio import Portfolio
from ..model.solution import Solution, whole_solution
from .outcomes import final_wealth, require_solution_of

_BLUE, _RED, _GREY = "#2b6cb0", "#c53030", "#a0aec0"
_MOST_TRADES, _MOST_ASSETS = 15, 9
SMALLEST_TRADE = 1e-6  # of wealth; anything less is rounding


def _axes(ax: Any, title: str, x: str, y: str = "") -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def rounded(value: float, digits: int = 4) -> str:
    """Show a number to so many digits, but a large amount in full."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"


def _in_money(axis: Any) -> None:
    """Write the ticks in full, without a power of ten in the corner. Few enough of them fit side by side."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0.0:,.12g}".replace("-", "−"))
    axis.get_major_locator().set_params(nbins=5)


def _short(label: object) -> str:
    """Shorten a name, and keep matplotlib from reading it as mathematics."""
    text = str(label)
    return (text if len(text) <= 24 else text[:23] + "…").replace("$", r"\$")


def plot_trades(solution: Solution, *, ax: Any = None) -> Any:
    """Draw today's 15 largest purchases and sales as bars, in money.

    It draws on `ax`, or on a new figure, and returns the axes.
    """
    today = instance("solution", solution, Solution).today
    traded = today["traded"].iloc[:-1]
    traded = traded[traded.abs() > SMALLEST_TRADE * (today["price"] * today["after"]).sum()]
    shown = traded.iloc[np.argsort(-traded.abs().to_numpy())[:_MOST_TRADES]].sort_values()
    title = "Today's trades" + (f": the largest {len(shown)} of {len(traded)}" if len(shown) < len(traded) else "")
    ax = _axes(ax, title, "money bought (+) or sold (−)")
    bars = ax.barh(range(len(shown)), shown, color=np.where(shown > 0, _BLUE, _RED), height=0.6)
    ax.bar_label(bars, fmt=rounded, padding=3, fontsize=8)
    ax.set_yticks(range(len(shown)), [_short(name) for name in shown.index])
    ax.set_ylim(min(-0.6, len(shown) / 2 - 2.5), max(len(shown) - 0.4, len(shown) / 2 + 1.5))
    ax.margins(x=0.22)
    _in_money(ax.xaxis)
    if shown.empty:
        ax.text(0.5, 0.5, "No trades", transform=ax.transAxes, ha="center")
    return ax


def plot_allocation(problem: Portfolio, solution: Solution, *, ax: Any = None) -> Any:
    """Draw the expected share of wealth in each asset after trading, as a stacked bar for each stage.

    The nine largest assets are named, and the others are shown together. Short positions are below the axis.
    It draws on `ax`, or on a new figure, and returns the axes.
    """
    require_solution_of(problem, solution)
    tree, holdings = problem.tree, solution.holdings
    nodes = solution.wealth[~solution.wealth["leaf"]]
    money = holdings.to_numpy() * np.column_stack([tree.prices[np.sort(tree.shape.inner)], np.ones(len(nodes))])
    stage, chance = nodes["stage"].to_numpy(), nodes["probability"].to_numpy()
    weighted = money * (chance / np.maximum(money.sum(axis=1), 1e-300))[:, None]
    shares = np.array([np.bincount(stage, column) for column in weighted.T])
    shares = shares / np.maximum(np.bincount(stage, chance), 1e-300)
    order = np.argsort(-np.abs(shares[:-1]).sum(axis=1))
    order = order[np.abs(shares[order]).max(axis=1) > 1e-4]
    layers = [
        (holdings.columns[k], shares[k], f"C{colour + (colour >= 7)}") for colour, k in enumerate(order[:_MOST_ASSETS])
    ]
    if len(order) > _MOST_ASSETS:
        others = shares[order[_MOST_ASSETS:]]
        layers.append((f"{len(others)} others", others.clip(0).sum(axis=0), _GREY))
        if others.min() < -1e-4:
            layers.append(("others, short", others.clip(max=0).sum(axis=0), "#4a5568"))
    layers.append((holdings.columns[-1], shares[-1], "#e2e8f0"))
    ax, top, foot, bars = _axes(ax, "Expected allocation", "stage", "% of wealth"), 0.0, 0.0, []
    for _, share, colour in layers:
        bars.append(ax.bar(range(len(share)), 100 * share, bottom=100 * np.where(share < 0, foot, top), color=colour))
        top, foot = top + share.clip(0), foot + share.clip(max=0)
    names = [_short(name) for name, _, _ in layers]
    ax.legend(bars[::-1], names[::-1], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return ax


def plot_wealth_fan(solution: Solution, *, ax: Any = None) -> Any:
    """Draw the median of wealth by stage, with bands from 25% to 75% and from 5% to 95%.

    Each stage's quantiles are over the scenarios that reach it.
    It draws on `ax`, or on a new figure, and returns the axes.
    """
    nodes = whole_solution(solution, "this plot").wealth.query("probability > 0")
    stages, bands = [], []
    for stage, group in nodes.groupby("stage"):
        wealth, chance = group["wealth"].to_numpy(), group["probability"].to_numpy()
        stages.append(stage)
        bands.append([lower_tail(wealth, chance / chance.sum(), 1 - p)[0] for p in (0.05, 0.25, 0.5, 0.75, 0.95)])
    low, lower, median, upper, high = np.array(bands).T
    ax = _axes(ax, "Wealth", "stage", "wealth")
    ax.fill_between(stages, low, high, color=_BLUE, alpha=0.15, linewidth=0, label="5% to 95%")
    ax.fill_between(stages, lower, upper, color=_BLUE, alpha=0.3, linewidth=0, label="25% to 75%")
    ax.plot(stages, median, color=_BLUE, label="median")
    ax.legend(frameon=False, loc="upper left")
    _in_money(ax.yaxis)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def plot_final_wealth(solution: Solution, *, ax: Any = None, level: float = 0.95) -> Any:
    """Draw a histogram of final wealth, with VaR and CVaR marked as levels of wealth.

    VaR is the edge of the worst 1 - `level` of the probability, and CVaR its mean. `level` is at least 0 and below 1.
    It draws on `ax`, or on a new figure, and returns the axes.
    """
    wealth, probability = final_wealth(whole_solution(solution, "this plot"))
    level = number("level", level, at_least=0, below=1)
    ax = _axes(ax, "Final wealth", "wealth", "probability, %")
    wealth, probability = wealth[probability > 0], probability[probability > 0]
    width = max(np.ptp(wealth), 1e-3 * abs(wealth.max()), 1e-9)
    span = wealth.min() - 0.02 * width, wealth.min() + 1.02 * width
    bins = min(50, max(len(wealth) // 4, 12))
    ax.hist(wealth, bins=bins, range=span, weights=100 * probability, color=_BLUE, alpha=0.6)
    for name, value, style in zip(("VaR", "CVaR"), lower_tail(wealth, probability, level), ("--", "-")):
        ax.axvline(value, color=_RED, linestyle=style, label=f"{100 * level:g}% {name}: {rounded(value, 5)}")
    _in_money(ax.xaxis)
    ax.legend(frameon=False)
    return ax


def plot_convergence(
    solutions: Solution | Mapping[str, Solution], *, ax: Any = None, against: str = "iteration"
) -> Any:
    """Draw how the proven gap falls during a solve, `against` "iteration" or "seconds", on a logarithmic scale.

    One solution gets a curve for each phase of its method. A mapping of solutions gets a curve for each name.
    It draws on `ax`, or on a new figure, and returns the axes.
    """
    ax = _axes(ax, "Convergence to the bound", choice("against", against, ("iteration", "seconds")), "gap")
    if not isinstance(solutions, Mapping):
        curves = dict(iter(instance("solutions", solutions, Solution).history.groupby("phase", sort=False)))
    else:
        curves = {name: instance("each solution", each, Solution).history for name, each in solutions.items()}
    for name, history in curves.items():
        proven = history[np.isfinite(history["gap"].astype(float))]
        marker = "o" if len(proven) < 50 else ""
        ax.plot(proven[against], proven["gap"].clip(lower=1e-16), marker=marker, markersize=4, label=_short(name))
    ax.set_yscale("log")
    if against == "iteration":
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        ax.set_xscale("log")
    ax.legend(frameon=False)
    return ax


def picture(plot: Any, *arguments: Any, kind: str = "png", **settings: Any) -> bytes:
    """Return a plot as an image file's bytes, without touching pyplot's windows."""
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(6.2, 3.7), layout="constrained")
    plot(*arguments, ax=figure.subplots(), **settings)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the report's tables show such names in full
        figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()
