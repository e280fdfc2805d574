"""What a solve returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..basics.checks import instance
from ..basics.errors import SolveError
from ..basics.options import Iteration, Status
from .labelled import cash_label
from .local_tree import require_whole
from .portfolio import Portfolio, terms_in_words
from .tree import ScenarioTree

if TYPE_CHECKING:
    import pandas as pd

NODE_TABLES = ("holdings", "weights", "purchases", "sales", "costates", "multipliers", "wealth")
TABLE_NAMES = (*NODE_TABLES, "today", "history")


@dataclass(frozen=True, eq=False)
class Solution:
    """The decisions at every node, with a proof of how near the optimum they are.

    `solve` and `read_solution` return one. Its tables are pandas frames, built on first use. An inner node is one
    that has children. If no feasible point was found, the objective, bound, gap and certainty equivalent are NaN,
    and every table but `history` raises `SolveError`.

    Attributes
    ----------
    status : Status
        How the solve ended.
    objective : float
        The value of these decisions, such as their expected utility (1).
    bound : float
        A value that the optimum is proven not to exceed.
    gap : float
        The distance to the bound, scaled to be about the share of wealth that could still be gained.
    iterations : int
        How many iterations the solve took.
    certainty_equivalent : float
        The sure final wealth that is as good as these decisions.
    method : str
        The method that was asked for, such as "auto".
    seconds : float
        The solve's wall time, with any compiling of kernels.
    message : str
        How the solve ended, in words.
    warnings : tuple of str
        Cautions about the result.
    date : str or None
        The date of today's prices, if the tree was built from a history.
    assumptions : dict of str to str
        What the solution rests on, in words: how the tree was built, the costs, the objective and the rules.
    """

    status: Status
    objective: float
    bound: float
    gap: float
    iterations: int
    certainty_equivalent: float
    method: str
    seconds: float
    message: str
    warnings: tuple[str, ...]
    _table: Callable[[str], "pd.DataFrame"] = field(repr=False)
    date: str | None = field(default=None, repr=False)
    assumptions: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def today(self) -> "pd.DataFrame":
        """The root's decision by asset, with cash last: price, units before and after, money traded, weight."""
        return self._table("today")

    @property
    def holdings(self) -> "pd.DataFrame":
        """Units held after trading, by inner node and asset. The last column is cash."""
        return self._table("holdings")

    @property
    def weights(self) -> "pd.DataFrame":
        """Shares of wealth after trading, laid out like `holdings`. A short position is negative."""
        return self._table("weights")

    @property
    def purchases(self) -> "pd.DataFrame":
        """Units bought, by inner node and asset."""
        return self._table("purchases")

    @property
    def sales(self) -> "pd.DataFrame":
        """Units sold, by inner node and asset."""
        return self._table("sales")

    @property
    def trades(self) -> "pd.DataFrame":
        """Units bought less units sold, by inner node and asset."""
        return self.purchases - self.sales

    @property
    def wealth(self) -> "pd.DataFrame":
        """By node: wealth after trading, stage, unconditional probability, and whether it is a leaf."""
        return self._table("wealth")

    @property
    def costates(self) -> "pd.DataFrame":
        """ψ of (45): the objective's gain from one more unit held after trading. Laid out like `holdings`."""
        return self._table("costates")

    @property
    def multipliers(self) -> "pd.DataFrame":
        """λ of (50): what a unit gains by arriving before the node's trades. Laid out like `holdings`."""
        return self._table("multipliers")

    @property
    def rules(self) -> "pd.DataFrame":
        """By rule, with `max_weight` first: at how many `nodes` it is a limit, at how many it `binds`, and its `worth`.

        The worth is the rise of the objective for each unit by which the rule's number is relaxed. The first reading
        solves the problem again for each rule that binds, with that rule slightly relaxed.
        """
        return self._table("rules")

    @property
    def history(self) -> "pd.DataFrame":
        """By iteration: phase, objective, bound, gap and seconds."""
        return self._table("history")

    def _repr_html_(self) -> str:
        """Show a notebook the ending, the figures, and the assets that the root holds or trades."""
        import pandas as pd

        parts = [f"<p>{escape(text)}</p>" for text in (self.message, *self.warnings)]
        if not np.isnan(self.objective):
            figures = {
                "status": str(self.status),
                "objective": f"{self.objective:,.8g}",
                "certainty equivalent": f"{self.certainty_equivalent:,.6g}",
                "gap": f"{self.gap:.1e}",
                "iterations": self.iterations,
                "seconds": f"{self.seconds:.3g}",
            }
            today = self.today.rename_axis(index=None)
            matters = (today["before"] != 0) | (today["weight"].round(4) != 0)
            parts.append(pd.DataFrame([figures]).to_html(index=False, border=0))
            parts.append(today[matters].to_html(border=0, float_format="{:,.4f}".format))
        return f"<div>{''.join(parts)}</div>"


FROM_MODEL = "Pyomo model"  # among the assumptions, if the values are those of a model that the user may have changed
SUMMARY_FIELDS = tuple(each.name for each in fields(Solution) if each.repr)


def local_tree_in(solution: Solution) -> ScenarioTree | None:
    """Return the local tree, if the solution's tables hold only its nodes."""
    tables = instance("solution", solution, Solution)._table
    return tables.problem.tree if isinstance(tables, Tables) and tables.problem.tree.split else None


def whole_solution(solution: Solution, purpose: str) -> Solution:
    """Return `solution`, unless its tables hold only a local tree."""
    if (local := local_tree_in(solution)) is not None:
        require_whole(local, purpose)
    return solution


class Decisions(NamedTuple):
    """A solution's arrays: by inner node and state, and last by leaf, numbered as in `Shape`."""

    holdings: np.ndarray
    purchases: np.ndarray
    sales: np.ndarray
    costates: np.ndarray
    worth: np.ndarray
    wealth: np.ndarray


class RuleReport(NamedTuple):
    """A row of `Solution.rules`."""

    rule: str
    nodes: int
    binds: int
    worth: float


def rules_table(reports: Sequence[RuleReport]) -> "pd.DataFrame":
    import pandas as pd

    frame = pd.DataFrame(list(reports), columns=list(RuleReport._fields))
    return frame.astype({"rule": str, "nodes": int, "binds": int, "worth": float}).set_index("rule")


@dataclass(eq=False)
class Tables:
    """Builds a solution's frames, each once."""

    problem: Portfolio
    decisions: Decisions | None
    history: list[Iteration]
    message: str
    rules: Sequence[RuleReport] = ()
    worth: Callable[[], Sequence[RuleReport]] | None = None  # returns `rules` with the true worth, at a cost
    built: dict[str, Any] = field(default_factory=dict)

    @property
    def record(self) -> tuple[str | None, dict[str, str]]:
        """A solution's `date` and `assumptions`."""
        return self.problem.tree.date, self.problem.tree.assumptions | terms_in_words(self.problem)

    def __call__(self, name: str) -> "pd.DataFrame":
        if name not in self.built:
            self.built[name] = self._build(name)
        return self.built[name]

    def _build(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        if name == "history":
            return pd.DataFrame(self.history, columns=list(Iteration._fields))
        if (found := self.decisions) is None:
            raise SolveError(f"there is no solution to show. {self.message}")
        if name == "rules":
            return rules_table(self.worth() if self.worth else self.rules)
        tree = self.problem.tree
        states = pd.Index([*tree.assets, cash_label(tree.assets)], name="asset", dtype=object, tupleize_cols=False)
        if name == "today":
            return pd.DataFrame(self._today(found), index=states)
        nodes = pd.Index(tree.nodes, name="node", tupleize_cols=False)
        if name == "wealth":
            return pd.DataFrame(self._wealth(found), index=nodes).dropna()
        if name == "weights":
            money = found.holdings * np.column_stack([tree.prices[tree.shape.inner], np.ones(len(found.holdings))])
            wealth = money.sum(axis=1, keepdims=True)
            values = money / np.where(wealth == 0, 1, wealth)
        else:
            values = found.worth - found.costates if name == "multipliers" else getattr(found, name)
        ours = np.flatnonzero(tree.shape.has_children)
        ours = ours[np.argsort(tree.shape.inner[ours])]
        frame = pd.DataFrame(values[ours], index=nodes[tree.shape.inner[ours]], columns=states)
        return frame.iloc[:, :-1] if name in ("purchases", "sales") else frame

    def _today(self, found: Decisions) -> dict[str, np.ndarray]:
        problem = self.problem
        price = np.append(problem.tree.prices[problem.tree.shape.root], 1.0)
        before, after = np.append(problem.initial_holding, problem.initial_cash), found.holdings[0]
        weight = price * after / ((price * after).sum() or 1.0)
        return {"price": price, "before": before, "after": after, "traded": price * (after - before), "weight": weight}

    def _wealth(self, found: Decisions) -> dict[str, np.ndarray]:
        tree, shape = self.problem.tree, self.problem.tree.shape
        wealth, is_leaf = np.empty(len(tree.parent)), np.ones(len(tree.parent), dtype=bool)
        held = (tree.prices[shape.inner] * found.holdings[:, :-1]).sum(axis=1) + found.holdings[:, -1]
        wealth[shape.inner], wealth[shape.leaves] = np.where(shape.has_children, held, np.nan), found.wealth
        is_leaf[shape.inner] = False
        return {"wealth": wealth, "stage": shape.node_stage, "probability": tree.path_probability, "leaf": is_leaf}


def skip_relaxed_solves(solution: Solution) -> None:
    """Let the rules' worth come from the multipliers alone."""
    if isinstance(solution._table, Tables):
        solution._table.worth = None


def has_only_multipliers(solution: Solution) -> bool:
    """Say whether the rules' worth is known to come from the multipliers alone."""
    return isinstance(tables := solution._table, Tables) and tables.worth is None and not tables.problem.tree.split
