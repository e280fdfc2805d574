"""Plots of a solution. Each draws on the axes given, or on new ones, and returns them."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..problem.errors import import_extra
from ..problem.portfolio import Portfolio, lower_tail
from ..problem.solution import Solution
from .outcomes import final_wealth

_BLUE, _RED, _GREY = "#2b6cb0", "#c53030", "#a0aec0"
_MOST_TRADES, _MOST_ASSETS = 15, 9
SMALLEST_TRADE = 1e-6  # of wealth; anything less is rounding


def _axes(axes: Any, title: str, x: str, y: str = "") -> Any:
    if axes is None:
        axes = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _short(label: object) -> str:
    """Shorten a name, and keep matplotlib from reading it as mathematics."""
    text = str(label)
    return (text if len(text) <= 24 else text[:23] + "…").replace("$", r"\$")


def plot_trades(solution: Solution, axes: Any = None) -> Any:
    """Today's largest purchases and sales, in money."""
    today = solution.today
    traded = today["traded"].iloc[:-1]
    traded = traded[traded.abs() > SMALLEST_TRADE * (today["price"] * today["after"]).sum()]
    shown = traded.iloc[np.argsort(-traded.abs().to_numpy())[:_MOST_TRADES]].sort_values()
    title = "Today's trades" + (f": the largest {len(shown)} of {len(traded)}" if len(shown) < len(traded) else "")
    axes = _axes(axes, title, "money bought (+) or sold (−)")
    bars = axes.barh(range(len(shown)), shown, color=np.where(shown > 0, _BLUE, _RED), height=0.6)
    axes.bar_label(bars, fmt="{:,.4g}", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [_short(name) for name in shown.index])
    axes.set_ylim(min(-0.6, len(shown) / 2 - 2.5), max(len(shown) - 0.4, len(shown) / 2 + 1.5))
    axes.margins(x=0.12)
    if shown.empty:
        axes.text(0.5, 0.5, "No trades", transform=axes.transAxes, ha="center")
    return axes


def plot_allocation(problem: Portfolio, solution: Solution, axes: Any = None) -> Any:
    """The expected share of wealth in each asset after trading, by stage."""
    tree, holdings = problem.tree, solution.holdings
    nodes = solution.wealth[~solution.wealth["leaf"]]
    money = holdings.to_numpy() * np.column_stack([tree.prices[np.sort(tree._shape.inner)], np.ones(len(nodes))])
    stage, chance = nodes["stage"].to_numpy(), nodes["probability"].to_numpy()
    weighted = money * (chance / np.maximum(money.sum(axis=1), 1e-300))[:, None]
    shares = np.array([np.bincount(stage, column) for column in weighted.T]) / np.maximum(
        np.bincount(stage, chance), 1e-300
    )
    order = np.argsort(-shares[:-1].sum(axis=1))
    order = order[shares[order].max(axis=1) > 1e-4]
    layers = [
        (holdings.columns[k], shares[k], f"C{colour + (colour >= 7)}") for colour, k in enumerate(order[:_MOST_ASSETS])
    ]
    if len(order) > _MOST_ASSETS:
        layers.append((f"{len(order) - _MOST_ASSETS} others", shares[order[_MOST_ASSETS:]].sum(axis=0), _GREY))
    layers.append((holdings.columns[-1], shares[-1], "#e2e8f0"))
    axes, bottom, bars = _axes(axes, "Expected allocation", "stage", "% of wealth"), 0.0, []
    for _, share, colour in layers:
        bars.append(axes.bar(range(len(share)), 100 * share, bottom=100 * bottom, color=colour))
        bottom = bottom + share
    names = [_short(name) for name, _, _ in layers]
    axes.legend(bars[::-1], names[::-1], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return axes


def plot_wealth_fan(solution: Solution, axes: Any = None) -> Any:
    """The median and two bands of wealth at each stage, over the scenarios that reach it."""
    nodes = solution.wealth[solution.wealth["probability"] > 0]
    stages, bands = [], []
    for stage, group in nodes.groupby("stage"):
        wealth, chance = group["wealth"].to_numpy(), group["probability"].to_numpy()
        stages.append(stage)
        bands.append(
            [lower_tail(wealth, chance / chance.sum(), 1 - share)[0] for share in (0.05, 0.25, 0.5, 0.75, 0.95)]
        )
    low, lower, median, upper, high = np.array(bands).T
    axes = _axes(axes, "Wealth", "stage", "wealth")
    axes.fill_between(stages, low, high, color=_BLUE, alpha=0.15, linewidth=0, label="5% to 95%")
    axes.fill_between(stages, lower, upper, color=_BLUE, alpha=0.3, linewidth=0, label="25% to 75%")
    axes.plot(stages, median, color=_BLUE, label="median")
    axes.legend(frameon=False, loc="upper left")
    axes.xaxis.get_major_locator().set_params(integer=True)
    return axes


def plot_final_wealth(solution: Solution, axes: Any = None, level: float = 0.95) -> Any:
    """The distribution of final wealth, with VaR and CVaR as levels of wealth."""
    wealth, probability = final_wealth(solution)
    axes = _axes(axes, "Final wealth", "wealth", "probability, %")
    wealth, probability = wealth[probability > 0], probability[probability > 0]
    reach = max(np.ptp(wealth), 1e-3 * abs(wealth.max()), 1e-9)
    span = wealth.min() - 0.02 * reach, wealth.min() + 1.02 * reach
    axes.hist(
        wealth,
        bins=min(50, max(len(wealth) // 4, 12)),
        range=span,
        weights=100 * probability,
        color=_BLUE,
        alpha=0.6,
    )
    for name, value, style in zip(("VaR", "CVaR"), lower_tail(wealth, probability, level), ("--", "-")):
        axes.axvline(value, color=_RED, linestyle=style, label=f"{level:.0%} {name}: {value:,.5g}")
    axes.legend(frameon=False)
    return axes


def plot_convergence(solutions: Solution | Mapping[str, Solution], axes: Any = None, against: str = "iteration") -> Any:
    """The proven gap against "iteration" or "seconds": of one solve by phase, or of several by name."""
    axes = _axes(axes, "Convergence to the bound", against, "gap")
    if isinstance(solutions, Solution):
        curves = dict(iter(solutions.history.groupby("phase", sort=False)))
    else:
        curves = {name: solution.history for name, solution in solutions.items()}
    for name, history in curves.items():
        proven = history[np.isfinite(history["gap"].astype(float))]
        marker = "o" if len(proven) < 50 else ""
        axes.plot(proven[against], proven["gap"].clip(lower=1e-16), marker=marker, markersize=4, label=_short(name))
    axes.set_yscale("log")
    if against == "iteration":
        axes.xaxis.get_major_locator().set_params(integer=True)
    else:
        axes.set_xscale("log")
    axes.legend(frameon=False)
    return axes


def picture(plot: Any, *arguments: Any, kind: str = "png", **settings: Any) -> bytes:
    """Return a plot as an image file's bytes, without touching pyplot's windows."""
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(6.2, 3.7), layout="constrained")
    plot(*arguments, axes=figure.subplots(), **settings)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the report's tables show such names in full
        figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()
