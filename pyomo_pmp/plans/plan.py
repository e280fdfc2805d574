"""From a plan's settings to a Portfolio."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..basics.checks import choice, integer, number, require_memory
from ..basics.errors import DataError, listed
from ..files.asset_tables import read_column, read_matrix, read_weights
from ..files.disk import PathLike
from ..files.holdings import Holdings, read_holdings
from ..files.price_tables.remarks import Remarks
from ..files.prices import read_prices
from ..model.benchmark import benchmark_on
from ..model.mandate import stated
from ..model.modelling.quantities import Fund
from ..model.portfolio import Portfolio
from ..model.tree import ScenarioTree
from ..scenarios.calendar import calendar_of, measured_rows_per_year, rows_in_a_year
from ..scenarios.estimates import ESTIMATORS
from ..scenarios.history import SAMPLINGS, by_node, checked_branching, tree_from_history, usual_branching
from ..scenarios.risk_models import COVARIANCES, FactorModel
from . import kinds
from .format import Settings, load, names_file

# These are part of the format: a saved plan must keep its meaning.
DEFAULTS: Settings = {
    "stages": 3,
    "portfolio.cost": 0.002,
    "objective": {"kind": "power", "risk_aversion": 3},
    "scenarios.expected_returns": "shrunk",
    "scenarios.sampling": "antithetic",
    "scenarios.seed": 0,
}
_FEWEST_STAGES_SEEN = 8  # the default stage is shortened until the history holds this many
_IN_A_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4, "year": 1}
_STAGE_ROUNDING = 0.2  # a stage may differ from whole rows by this share, as a month does from four weeks
_MOST_STAGES = 1000  # far beyond any tree that branches


def read_plan(path: PathLike) -> Portfolio:
    """Read a plan file, and return its problem with the tree built.

    Parameters
    ----------
    path : str or os.PathLike
        A TOML file, as `pyomo-pmp init` writes it. The paths in it are relative to its folder.

    Returns
    -------
    Portfolio
        The plan's endowment, costs, objective and rules, on a tree built from its price files.

    Raises
    ------
    DataError
        If the plan has an unknown key or a wrong value, or a file that it names cannot be read.

    Examples
    --------
    >>> import pathlib
    >>> import shutil
    >>> import tempfile
    >>> import pyomo_pmp as pmp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = shutil.copy("data/prices.csv", folder)
    ...     path = pathlib.Path(folder, "plan.toml")
    ...     _ = path.write_text('''
    ...         prices = "prices.csv"
    ...         assets = ["SYN01", "SYN02"]
    ...         stages = 2
    ...         [portfolio]
    ...         cash = 1000
    ...     ''')
    ...     problem = pmp.read_plan(path)
    >>> problem.tree.stages, problem.initial_wealth, problem.utility
    (2, 1000.0, Power(risk_aversion=3.0))
    """
    return Plan(load(path), str(path)).problem()


class Plan:
    """Settings, resolved on demand. Errors name `source` and the key, unless the key is among the `overrides`."""

    def __init__(self, stated: Settings, source: str | None = None, overrides: Settings | None = None) -> None:
        self.source, self._overrides = source, overrides or {}
        self.stated = {key: value for key, value in (stated | self._overrides).items() if value is not None}
        self.settings = DEFAULTS | self.stated
        self.remarks = Remarks()

    def with_benchmark(self, column: str) -> "Plan":
        """Return the plan with one of its assets as the benchmark. The price files are not read again."""
        changed = Plan(self.stated | {"benchmark": column}, self.source, self._overrides)
        changed.history = self.history
        return changed

    def without(self, column: str) -> "Plan":
        """Return the plan with one of its assets left out. The price files are not read again."""
        changed = Plan(self.stated, self.source, self._overrides | {"exclude": [*self._listed("exclude"), column]})
        changed.history = self.history.drop(columns=column)
        return changed

    @contextmanager
    def _reading(self, key: str, place: str = "") -> Iterator[Any]:
        try:
            yield self.settings.get(key)
        except DataError as error:
            if self.source is None or key in self._overrides or str(error).startswith(self.source):
                raise
            raise DataError(f"{self.source}: {place or key}: {error}") from None

    def _section(self, name: str) -> dict[str, Any]:
        return {key.partition(".")[2]: value for key, value in self.settings.items() if key.startswith(f"{name}.")}

    @cached_property
    def series(self) -> list[str]:
        """The columns that are named as benchmarks. They are not traded, unless `assets` lists them."""
        tables = [self.settings, *(each for each in self.settings.get("rule", []) if isinstance(each, dict))]
        named = dict.fromkeys(name for each in tables if isinstance(name := each.get("benchmark"), str))
        return [name for name in named if not names_file(name) and name not in self._listed("assets")]

    def _listed(self, key: str) -> list[Any]:
        return [given] if isinstance(given := self.settings.get(key, []), str) else given

    @cached_property
    def prices(self) -> pd.DataFrame:
        """Those of the assets."""
        with self._reading("benchmark"):
            return self.history.drop(
                columns=[choice("the benchmark", name, self.history.columns) for name in self.series]
            )

    @cached_property
    def history(self) -> pd.DataFrame:
        """The prices of the assets, and the series."""
        chosen: dict[str, Any] = {"exclude": [name for name in self._listed("exclude") if name not in self.series]}
        chosen |= {"assets": self._listed("assets") + self.series} if "assets" in self.settings else {}
        options = self._section("price_file")
        options.pop("scale", None)
        with self._reading("prices") as files:
            prices = read_prices(files, **chosen, **options)
        with self._reading("price_file.scale") as scale:
            scales = scale if isinstance(scale, dict) else {} if scale is None else dict.fromkeys(prices, scale)
            for asset, factor in scales.items():
                prices[choice("an asset", asset, prices.columns)] *= number("scale", factor, above=0)
        return prices

    @property
    def has_real_prices(self) -> bool:
        """Prices compounded from returns start at 100, so units mean nothing."""
        return self.settings.get("price_file.returns", "no") == "no"

    @property
    def has_calendar(self) -> bool:
        return "rows_per_year" in self.settings or measured_rows_per_year(calendar_of(self.prices)) is not None

    @property
    def has_years(self) -> bool:
        """Whether the length of a stage is known, or has had to be assumed."""
        return self.has_calendar or "rows_per_year" in self.drawing

    @cached_property
    def rows_per_year(self) -> float:
        with self._reading("rows_per_year") as stated:
            return rows_in_a_year(calendar_of(self.prices), stated)

    @cached_property
    def period(self) -> int:
        """The rows in one stage."""
        with self._reading("stage") as stage:
            if stage is None:
                return max(min(round(self.rows_per_year / 4), len(self.prices) // _FEWEST_STAGES_SEEN), 1)
            return self._rows_in(stage) if isinstance(stage, str) else integer("period", stage, at_least=1)

    def _rows_in(self, stage: str) -> int:
        if not (found := re.fullmatch(r"\s*([0-9]{1,6}(?:\.[0-9]+)?)\s*([a-z]+?)s?\s*", stage.lower())):
            raise DataError(f'it must be like "3 months" or "13 weeks", or a number of rows; got {stage!r}')
        unit = choice("the unit", found[2], [*_IN_A_YEAR, "row"])
        # In daily prices, days are trading days.
        is_row = unit == "row" or (unit == "day" and 200 < self.rows_per_year < 366)
        rows = float(found[1]) * (1 if is_row else self.rows_per_year / _IN_A_YEAR[unit])
        if not round(rows) or abs(round(rows) - rows) > _STAGE_ROUNDING * rows:
            raise DataError(f"{stage} is {rows:.2g} rows of these prices, but a stage must be a whole number of rows")
        return round(rows)

    @property
    def stage_years(self) -> float:
        return self.period / self.rows_per_year

    @cached_property
    def rate(self) -> float:
        """Interest on cash for one stage. Only a flag can state it as such."""
        if "rate" in self.settings:
            return number("rate", self.settings["rate"], above=-1)
        with self._reading("portfolio.yearly_rate") as yearly:
            return (1 + number("the rate", yearly, above=-1, below=1)) ** self.stage_years - 1 if yearly else 0.0

    @cached_property
    def branching(self) -> list[int]:
        with self._reading("stages") as stages:
            stages = int(number("stages", stages, at_least=1, at_most=_MOST_STAGES))
        with self._reading("scenarios.branching") as branching:
            if branching is None:
                return usual_branching(self.prices.shape[1], stages)
            if len(branching := checked_branching(branching)) != stages and "stages" in self.stated:
                raise DataError(f"it lists {len(branching)} stages, but stages is {stages}")
            return branching

    @cached_property
    def drawing(self) -> dict[str, Any]:
        """The keywords that `tree_from_history` and `backtest` share."""
        drawing = self._section("scenarios")
        drawing.pop("branching", None)
        with self._reading("scenarios.sampling") as sampling:
            choice("sampling", sampling, SAMPLINGS)
        drawing |= {"series": self.series, "covariance": self._covariance()}
        with self._reading("scenarios.expected_returns") as expected:
            if isinstance(expected, str):
                choice("expected_returns", expected, ESTIMATORS)
            else:
                drawing["expected_returns"] = self._table(expected, "expected return", self.history, above=-1)
        is_yearly = expected != "historical" or not isinstance(drawing["covariance"], str | None)
        if is_yearly or sampling == "antithetic" or "rows_per_year" in self.settings:
            drawing["rows_per_year"] = self.rows_per_year
        return drawing | {"period": self.period, "rate": self.rate}

    def _covariance(self) -> Any:
        with self._reading("scenarios.covariance") as given:
            if not (parts := self._section("factor_model")):
                if names_file(given):
                    return read_matrix(given, self.remarks)
                return None if given is None else choice("it", given, (*COVARIANCES, "a .csv file"))
            if given:
                raise DataError("give either this or [factor_model]")
        with self._reading("factor_model"):
            if missing := [name for name in ("loadings", "factors", "specific") if name not in parts]:
                raise DataError(f"it needs the key {' and '.join(missing)}")
            loadings = read_matrix(parts["loadings"], self.remarks)
            factors, specific = parts["factors"], parts["specific"]
            factors = read_matrix(factors, self.remarks) if isinstance(factors, str) else factors
            if isinstance(specific, str):
                specific = read_column(specific, loadings.index, "specific", self.remarks)
            return FactorModel(loadings, factors, specific)

    def tree(self, resample: int = 0, comm: Any = None) -> ScenarioTree:
        drawing = self.drawing | {"seed": self.drawing["seed"] + resample}
        with self._reading("scenarios"):
            return tree_from_history(self.history, self.branching, **drawing, comm=comm)

    def _table(self, given: dict[str, Any], what: str, among: Any = None, **limits: float) -> dict[str, float]:
        known = (self.prices if among is None else among).columns
        return {
            choice("an asset", asset, known): number(f"the {what} of {asset}", value, **limits)
            for asset, value in given.items()
        }

    def _by_asset(self, key: str, usual: Any, **limits: float) -> Any:
        """Return an array. The assets that a table leaves out keep their `usual` value."""
        assets, what = self.prices.columns, key.partition(".")[2]
        with self._reading(key) as given:
            if given is None:
                return usual
            if not isinstance(given, dict):
                return np.full(len(assets), number(what, given, **limits))
            table = self._table(given, what, **limits)
            return np.array([table.get(*pair) for pair in zip(assets, np.broadcast_to(usual, len(assets)))])

    def _by_stage(self, name: str, given: Any) -> list[float]:
        stages = len(self.branching)
        if isinstance(given, list) and len(given) != stages:
            raise DataError(f"{name} needs one number, or one for each of the {stages} stages; got {len(given)}")
        return [number(name, each) for each in (given if isinstance(given, list) else [given] * stages)]

    def _by_node(self, by_stage: list[float]) -> np.ndarray:
        require_memory(100.0 * min(math.prod(self.branching), 1e200), "A value for each node")
        return by_node(by_stage, self.branching)

    @cached_property
    def cash_flow(self) -> list[float] | None:
        """By stage."""
        with self._reading("portfolio.cash_flow") as given:
            flows = [] if given is None else self._by_stage("cash_flow", given)
            return flows if any(flows) else None

    @cached_property
    def lot(self) -> Any:
        with self._reading("orders.lot") as given:
            if given is not None and not self.has_real_prices:
                raise DataError("lots count units, but a file of returns has no prices to value them at")
        return self._by_asset("orders.lot", 1.0 if isinstance(given, dict) else None, at_least=0)

    @cached_property
    def holdings(self) -> Holdings:
        return self.read_holdings(any(stated(rule, self.fund, "").short_sales for rule in self.rules))

    def read_holdings(self, allows_short: bool) -> Holdings:
        with self._reading("portfolio.holdings") as given:
            if isinstance(given, str):
                today = self.prices.iloc[-1]
                holdings = read_holdings(given, today, self.remarks, allows_short, **self._section("holdings_file"))
            else:
                holdings = Holdings(self._table(given or {}, "holding"))
                if not allows_short and (short := {name: n for name, n in holdings.units.items() if n < 0}):
                    name, units = next(iter(short.items()))
                    cause = f"the holding of {name} must be a finite number at least 0; got {units:g}"
                    raise DataError(f"{cause}. A short position needs the rule long-short.")
            if holdings.units and not self.has_real_prices:
                raise DataError("the holdings count units, but a file of returns has no prices to value them at")
        with self._reading("portfolio.cash") as cash:
            if (cash := number("cash", cash or 0, at_least=0)) and holdings.cash:
                self.remarks.warn(f"The cash of {cash:,.2f} was added to the {holdings.cash:,.2f} in {given}.")
            holdings.cash += cash
            if holdings.cash < 0:
                raise DataError(f"the cash in {given} is overdrawn by {-holdings.cash:,.2f}; the model cannot borrow")
            if not (holdings.cash or any(holdings.units.values()) or any(holdings.values.values()) or self.cash_flow):
                raise DataError("there is nothing to invest: give cash or holdings")
        return holdings

    def _argument(self, name: str, value: Any) -> Any:
        """Turn a value of the objective or of a rule into its class's argument."""
        if name == "target":
            return self._by_node(self._by_stage(name, value))
        if name == "assets":
            known = [*self.prices.columns, "cash"]
            return [choice("an asset", each, known) for each in (value if isinstance(value, list) else [value])]
        if name == "benchmark":
            return self._benchmark(value)
        if names_file(value):
            values = read_column(value, self.prices.columns, name.removesuffix("s"), self.remarks)
            if missing := [asset for asset in self.prices.columns if asset not in values]:
                self.remarks.warn(f"{value} has no row for {listed(missing)}, so the value there is taken as 0.")
            return values
        return self._table(value, name.removesuffix("s")) if isinstance(value, dict) else value

    def _benchmark(self, given: Any) -> Any:
        if names_file(given):
            given = read_weights(given, self.prices.columns, self.remarks)
        if given == {}:
            raise DataError("the benchmark needs at least one asset")
        given = self._table(given, "weight", at_least=0) if isinstance(given, dict) else given
        benchmark_on(given, self.fund.assets, self.fund.series)
        return given

    @cached_property
    def benchmark(self) -> Any:
        """The plan's own, which is also that of any rule that names none."""
        with self._reading("benchmark") as given:
            return None if given is None else self._benchmark(given)

    @cached_property
    def fund(self) -> Fund:
        """Enough of the tree to check a rule against."""
        return Fund(list(self.prices.columns), {name: self.history[name].to_numpy() for name in self.series})

    @cached_property
    def objective(self) -> Any:
        with self._reading("objective") as table:
            usual = DEFAULTS["objective"]
            is_usual = table.get("kind", usual["kind"]) == usual["kind"]
            return kinds.built(usual | table if is_usual else table, kinds.OBJECTIVE_KINDS, self._argument)

    @cached_property
    def rules(self) -> list[Any]:
        """As the plan states them, with some arguments by the year."""
        rules, usual = [], {} if self.benchmark is None else {"benchmark": self.benchmark}
        for place, table in enumerate(self.settings.get("rule", []), 1):
            with self._reading("rule", f"rule {place}"):
                rules.append(kinds.built(table, kinds.RULE_KINDS, self._argument, usual))
                stated(rules[-1], self.fund, "")
        return rules

    def terms(self, row: int = -1) -> dict[str, Any]:
        """Return Portfolio's keywords but `cash_flow`. Holdings given in money are bought at the prices of `row`."""
        cost = self._by_asset("portfolio.cost", DEFAULTS["portfolio.cost"], at_least=0, below=1)
        yearly = self.rules
        with self._reading("rule", "a yearly value of a rule, for one stage"):
            rules = [kinds.for_a_stage(rule, lambda: self.stage_years) for rule in yearly]
        return {
            "initial_cash": self.holdings.cash,
            "initial_holding": self.holdings.units_at(self.prices.iloc[row]),
            "buy_cost": self._by_asset("portfolio.buy_cost", cost, at_least=0),
            "sell_cost": self._by_asset("portfolio.sell_cost", cost, at_least=0, below=1),
            "max_weight": self._by_asset("portfolio.max_weight", 1.0, at_least=0, at_most=1),
            "rate": self.rate,
            "rules": rules,
        }

    def problem(self, comm: Any = None) -> Portfolio:
        objective, terms, _ = self.objective, self.terms(), self.lot  # a fault in any shows before the tree is built
        flows = self.cash_flow and self._by_node(self.cash_flow)
        tree = self.tree(comm=comm)
        with self._reading("portfolio"):
            return Portfolio(tree, objective, **terms, cash_flow=flows)
