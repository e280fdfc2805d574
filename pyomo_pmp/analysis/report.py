"""One self-contained HTML page on a solution."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from string import Template

import pandas as pd

from .._version import __version__
from ..files.disk import PathLike, writing
from ..problem.options import Status
from ..problem.portfolio import Portfolio
from ..problem.solution import Solution
from . import plots
from .outcomes import require_solution_of, risk_figures, risk_level


def todays_trades(solution: Solution) -> pd.DataFrame:
    """Return the root's decision as people read it: only what is held or traded, with cash last."""
    today = solution.today
    size = plots.SMALLEST_TRADE * (today["price"] * today["after"]).sum()
    matters = (today["traded"].abs() > size) | (today["price"] * today["after"] > size)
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


def write_report(
    problem: Portfolio,
    solution: Solution,
    path: PathLike,
    *,
    warnings: Iterable[str] = (),
    tables: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    """Write the page. `warnings` are shown with the solution's own, and `tables` under their titles."""
    require_solution_of(problem, solution)
    tree, level = problem.tree, risk_level(problem)
    risk = risk_figures(solution, level)
    figures = {
        "Wealth today": problem.initial_wealth,
        "Certainty equivalent": solution.certainty_equivalent,
        "Expected final wealth": risk["mean"],
        f"{100 * level:g}% VaR (wealth)": risk["value_at_risk"],
        f"{100 * level:g}% CVaR (wealth)": risk["cvar"],
    }
    cautions = [
        *([solution.message] if solution.status != Status.OPTIMAL else []),
        *solution.warnings,
        *([warnings] if isinstance(warnings, str) else warnings),
    ]
    page = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        about=escape(
            f"{len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios; {problem.utility!r}. "
            f"{solution.message}"
        ),
        warnings="".join(f'<p class="warning">{escape(text)}</p>' for text in dict.fromkeys(cautions)),
        figures="".join(
            f"<div><b>{value:,.{2 if abs(value) >= 1 else 6}f}</b>{name}</div>" for name, value in figures.items()
        ),
        trades=_table("Today's decision", todays_trades(solution)),
        plots="".join(
            [
                _image("Today's trades", plots.picture(plots.plot_trades, solution)),
                _image("Expected allocation by stage", plots.picture(plots.plot_allocation, problem, solution)),
                _image("Wealth by stage", plots.picture(plots.plot_wealth_fan, solution)),
                _image(
                    "Final wealth, with VaR and CVaR", plots.picture(plots.plot_final_wealth, solution, level=level)
                ),
                _image("The gap by iteration", plots.picture(plots.plot_convergence, solution)),
            ]
        ),
        tables="".join(_table(title, table) for title, table in (tables or {}).items()),
        version=__version__,
    )
    with writing(path) as file:
        file.write(page)


def _table(title: str, frame: pd.DataFrame) -> str:
    html = frame.rename_axis(index=None, columns=None).to_html(escape=True, border=0, float_format="{:,.4f}".format)
    return f"<section><h2>{escape(title)}</h2>{html}</section>"


def _image(description: str, content: bytes) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'
