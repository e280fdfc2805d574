"""One self-contained HTML page on a solution."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import pandas as pd

from .._version import __version__
from ..basics.checks import instance, number
from ..basics.options import Status
from ..files.disk import PathLike, writing
from ..model.benchmark import benchmark_on
from ..model.portfolio import Portfolio, mandate_of
from ..model.solution import Solution
from . import plots
from . import tables as shown
from .orders import Orders
from .outcomes import require_solution_of, risk_figures, risk_level


def write_report(
    problem: Portfolio,
    solution: Solution,
    path: PathLike,
    *,
    warnings: Iterable[str] = (),
    tables: Mapping[str, pd.DataFrame] | None = None,
    inputs: Mapping[str, str] | None = None,
    stages_per_year: float | None = None,
    orders: Orders | None = None,
    stability: pd.DataFrame | None = None,
    benchmark: Any = None,
    holdings: pd.DataFrame | None = None,
) -> None:
    """Write one self-contained HTML page on a solution: today's trades, the risk, the rules that bind, and plots.

    It needs matplotlib, from the extra `plot`.

    Parameters
    ----------
    problem : Portfolio
        The problem that was solved.
    solution : Solution
        Its solution, with a feasible point.
    path : str or os.PathLike
        The file to write. One that exists is replaced.
    warnings : iterable of str, default ()
        Cautions to show at the top, after the solution's own.
    tables : mapping of str to pandas.DataFrame, optional
        More tables to show, by title.
    inputs : mapping of str to str, optional
        Lines on what the problem was made from, by label.
    stages_per_year : float, optional
        Above 0. With it, the assumed returns and risks are shown by the year, not by the stage.
    orders : Orders, optional
        The result of `make_orders`, to show before today's decision.
    stability : pandas.DataFrame, optional
        The result of `trade_stability`, to show how much of the advice moves with the seed.
    benchmark : str, sequence or mapping, optional
        As for `TrackingError`, whose own is the default. The report then shows today's tracking error, and for
        weights the active ones.
    holdings : pandas.DataFrame, optional
        The holdings as they were read, to show beside the inputs.

    Raises
    ------
    DataError
        If the solution is not one of this problem, or the file cannot be written.
    """
    require_solution_of(problem, solution)
    tree, level = problem.tree, risk_level(problem)
    risk = risk_figures(solution, level)
    count = None if stages_per_year is None else number("stages_per_year", stages_per_year, above=0)
    mandate, active = mandate_of(problem), None
    amounts = {
        "Wealth today": problem.initial_wealth,
        "Certainty equivalent": solution.certainty_equivalent,
        "Expected final wealth": risk["mean"],
        f"{100 * level:g}% VaR (wealth)": risk["value_at_risk"],
        f"{100 * level:g}% CVaR (wealth)": risk["cvar"],
    }
    figures = {name: f"{value:,.{2 if abs(value) >= 1 else 6}f}" for name, value in amounts.items()}
    if against := mandate.benchmark if benchmark is None else benchmark_on(benchmark, tree.assets, tree.series):
        error, active = shown.against_benchmark(problem, solution, against, count)
        figures[f"Tracking error, a {'year' if count else 'stage'}"] = f"{error:.2%}"
    if mandate.allows_short_sales:
        weights = solution.today["weight"].iloc[:-1]
        figures["Long / short"] = f"{weights.clip(lower=0).sum():.0%} / {abs(weights.clip(upper=0).sum()):.0%}"
    cautions = [
        *([solution.message] if solution.status != Status.OPTIMAL else []),
        *solution.warnings,
        *([warnings] if isinstance(warnings, str) else warnings),
    ]
    rules, note = shown.rules_shown(problem, solution)
    words = shown.rules_in_words(problem, count)
    for text in shown.about_breaches(instance("orders", orders, Orders)) if orders is not None else ():
        name = next((name for name in words if f" {name}: " in text), None)
        cautions.append(text.replace(name, f'the rule "{words[name]}"', 1) if name else text)
    pictures = {
        "Today's trades": plots.picture(plots.plot_trades, solution),
        "Expected allocation by stage": plots.picture(plots.plot_allocation, problem, solution),
        "Wealth by stage": plots.picture(plots.plot_wealth_fan, solution),
        "Final wealth, with VaR and CVaR": plots.picture(plots.plot_final_wealth, solution, level=level),
        "The gap by iteration": plots.picture(plots.plot_convergence, solution),
    }
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        about=escape(
            f"{len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios. "
            f"{problem.utility.describe()}. {solution.message}"
        ),
        warnings="".join(f'<p class="warning">{escape(text)}</p>' for text in dict.fromkeys(cautions)),
        figures="".join(f"<div><b>{value}</b>{name}</div>" for name, value in figures.items()),
        inputs=_inputs(inputs or {}),
        holdings="" if holdings is None else _table("Holdings as read", holdings),
        rules=_table("Rules", rules.rename(index=words), note) if len(rules) else "",
        trades=_trades(problem, solution, orders, active),
        assumed=_assumed(problem, solution, count, stability),
        plots="".join(_image(description, content) for description, content in pictures.items()),
        tables="".join(_table(title, table) for title, table in (tables or {}).items()),
        tail=f"{100 * (1 - level):g}",
        version=__version__,
    )
    with writing(path) as file:
        file.write(page)


def _inputs(inputs: Mapping[str, str]) -> str:
    lines = "".join(f"<dt>{escape(str(name))}</dt><dd>{escape(str(text))}</dd>" for name, text in inputs.items())
    return f"<section><h2>Inputs and assumptions</h2><dl>{lines}</dl></section>" if lines else ""


def _trades(problem: Portfolio, solution: Solution, orders: Orders | None, active: pd.DataFrame | None) -> str:
    """Return two columns. The orders are seldom as many as the positions, so the active weights go below them."""
    decision = _table("Today's decision", shown.todays_trades(solution))
    weights = "" if active is None else _table("Active weights", active, "Today's, after trading.")
    if orders is None:
        return decision + weights
    ordered = _table("Orders", shown.orders_shown(orders), shown.about_orders(problem, orders))
    return f"<div>{ordered}{weights}</div>{decision}"


def _assumed(problem: Portfolio, solution: Solution, count: float | None, stability: pd.DataFrame | None) -> str:
    note = f"Those of the tree's first stage, {'by the year' if count else 'over that stage'}."
    returns = _table("Assumed returns and risks", shown.assumed_returns(problem, count), note)
    if stability is None:
        return returns
    note = shown.about_stability(shown.seed_movement(problem, solution, stability))
    return returns + _table("Money traded today, with other seeds", shown.stability_shown(problem, stability), note)


def _table(title: str, frame: pd.DataFrame, note: str = "") -> str:
    with pd.option_context("display.max_colwidth", None):
        html = frame.rename_axis(index=None, columns=None).to_html(escape=True, border=0, float_format="{:,.4f}".format)
    remark = f'<p class="note">{escape(note)}</p>' if note else ""
    return f'<section><h2>{escape(title)}</h2>{remark}<div class="scroll">{html if len(frame) else ""}</div></section>'


def _image(description: str, content: bytes) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'
