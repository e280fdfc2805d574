"""From the command line's files and flags to a Portfolio."""

from argparse import Namespace
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from .._log import Logger
from ..basics.checks import choice, flag, integer, number
from ..basics.errors import DataError
from ..files.dat import read_dat
from ..files.smps.reader import CORE_ENDINGS, STOCH_ENDINGS, TIME_ENDINGS
from ..model.objectives import MeanCVaR
from ..model.portfolio import Portfolio
from ..model.rules import CVaRFloor
from ..model.utility import Log, Power, named_utility
from ..plans import format, kinds
from ..plans.assumptions import HOLDINGS_TITLE, assumptions, holdings_read, holdings_shown
from ..plans.plan import Plan
from ..scenarios.history import UNSTATED
from .arguments import PLAN_KEYS, PRICE_FLAGS, given
from .outputs import check_outputs

# What price files get where a plan has other defaults.
_FLAG_DEFAULTS = {
    "stage": 1,
    "scenarios.branching": [10, 10, 10],
    "scenarios.sampling": "historical",
    "scenarios.expected_returns": UNSTATED,
}
_ON_HOLDINGS = ("Holdings", "Left out")  # among the assumptions
_USUAL_CASH = 100.0
_CASH_IN_A_NEW_PLAN = 100_000  # enough for orders in whole units


def is_smps(arguments: Namespace) -> bool:
    return any(Path(path).suffix.lower() in CORE_ENDINGS + TIME_ENDINGS + STOCH_ENDINGS for path in arguments.files)


def _holdings_options(texts: list[str]) -> format.Settings:
    """Turn each KEY=VALUE into a plan's setting. A key that is repeated gives a list."""
    keys = [key.removeprefix("holdings_file.") for key in format.KEYS if key.startswith("holdings_file.")]
    settings: format.Settings = {}
    for text in texts:
        name, _, word = text.partition("=")
        key = "holdings_file." + choice("the key in --holdings-option KEY=VALUE", name.replace("-", "_"), keys)
        types = format.KEYS[key].types
        if dict in types:
            old, _, new = word.rpartition("=")
            if not old:
                raise DataError(f"--holdings-option must be {name}=NAME=ASSET; got {text!r}")
            settings.setdefault(key, {})[old] = new
            continue
        value: Any = flag(name, word) if bool in types else integer(name, word, at_least=1) if int in types else word
        if key in settings and list in types:
            value = [*settings[key], value] if isinstance(settings[key], list) else [settings[key], value]
        settings[key] = value
    return settings


def _rule_table(text: str) -> dict[str, Any]:
    """Turn KIND[=VALUE][,KEY=VALUE...] into a plan's table. The value after the kind is that of its first key."""
    (kind, is_given, first), *pairs = (part.strip().partition("=") for part in text.split(","))
    maker = kinds.RULE_KINDS[choice("the kind in --rule", kind.replace("_", "-"), kinds.RULE_KINDS)]
    pairs += [(next(iter(kinds.arguments_of(maker))), is_given, first)] * bool(is_given)
    table: dict[str, Any] = {"kind": kind}
    for key, _, word in pairs:
        if not word or (key := key.replace("-", "_")) in table:
            raise DataError(f"--rule must be KIND[=VALUE][,KEY=VALUE...], with each key once; got {text!r}")
        try:
            table[key] = word.split("+") if key == "assets" else word if key == "benchmark" else float(word)
        except ValueError:
            table[key] = word
    return table


def _with_index_aside(plan: Plan, log: Logger) -> Plan:
    """Keep a new plan from trading a column that is headed as a benchmark, unless the user lists or holds it."""
    if "assets" in plan.stated or plan.prices.shape[1] < 2:
        return plan
    named = [name for name in plan.prices.columns if name.casefold() in ("index", "benchmark")]
    held = plan.read_holdings(allows_short=True).units_at(plan.prices.iloc[-1]) if named else {}
    if (index := next((name for name in named if name not in held), None)) is None:
        return plan
    has_another = any("benchmark" in table for table in (plan.stated, *plan.stated.get("rule", [])))
    use = "left out" if has_another else "taken as the benchmark"
    log.line(f"The column {index} is {use}. To trade it, list it in --assets.")
    return plan.without(index) if has_another else plan.with_benchmark(index)


class Inputs:
    def __init__(self, arguments: Namespace, log: Logger) -> None:
        self.arguments, self.log = arguments, log
        command, suffixes = arguments.command, {Path(path).suffix.lower() for path in arguments.files}
        if is_smps(arguments):
            raise DataError(f"{command} does not take SMPS files; solve and compare do")
        self.is_dat, self.is_plan = ".dat" in suffixes, format.SUFFIX in suffixes
        if (self.is_dat and command in ("tree", "backtest")) or ((self.is_dat or self.is_plan) and command == "init"):
            raise DataError(f"{command} takes price files" + ", or a plan" * (command != "init"))
        if (self.is_dat or self.is_plan) and len(arguments.files) > 1:
            raise DataError(f"{command} takes one {'plan' if self.is_plan else '.dat file'}, or price files")
        if self.is_dat and (flags := given(arguments, (*PRICE_FLAGS, "holdings_option", "stability"))):
            name = next(iter(flags)).replace("_", "-")
            raise DataError(f"--{name} is for price files; {arguments.files[0]} already holds a tree")
        if ".json" in suffixes:
            saved = next(path for path in arguments.files if Path(path).suffix.lower() == ".json")
            raise DataError(f"{saved}: {command} takes a problem, not a saved solution or other JSON")
        if arguments.holding and arguments.holdings:
            raise DataError("give either --holding or --holdings")
        check_outputs(arguments)

    @cached_property
    def plan(self) -> Plan:
        """The plan file, or the plan that price files stand for, under the flags."""
        arguments, flags = self.arguments, self._overrides()
        if self.is_plan:
            plan = Plan(format.load(arguments.files[0]), arguments.files[0], flags)
        else:
            is_new = arguments.command == "init"
            stated = {"prices": arguments.files} | ({} if is_new else _FLAG_DEFAULTS)
            if "portfolio.holdings" not in flags:
                stated["portfolio.cash"] = _CASH_IN_A_NEW_PLAN if is_new else _USUAL_CASH
            plan = Plan(stated, None, flags)
            plan = _with_index_aside(plan, self.log) if is_new else plan
        notes = plan.prices.attrs["notes"]
        plan.objective, plan.rules = self._objective(plan.objective), self._rules(plan.rules)
        if arguments.holdings_option and not isinstance(plan.settings.get("portfolio.holdings"), str):
            raise DataError("--holdings-option needs a file of holdings, from --holdings or the plan")
        plan.terms()
        sources = (*plan.settings["prices"], str(plan.settings.get("portfolio.holdings")))
        for note in dict.fromkeys([*notes, *plan.remarks.notes]):
            self.log.line(note if note.startswith(sources) else note[0].upper() + note[1:])
        return plan

    def _overrides(self) -> format.Settings:
        """Return the flags as a plan's settings. None takes back what the plan states."""
        flags = given(self.arguments, tuple(PLAN_KEYS))
        overrides: format.Settings = {}
        if "cost" in flags:
            overrides |= {"portfolio.buy_cost": None, "portfolio.sell_cost": None}
        if "branching" in flags:
            overrides["stages"] = None
        if self.arguments.holding:
            overrides["portfolio.holdings"] = self._holdings()
        if texts := getattr(self.arguments, "rule", None):
            overrides["rule"] = list(map(_rule_table, texts))
        overrides |= _holdings_options(self.arguments.holdings_option or [])
        return overrides | {PLAN_KEYS[name]: value for name, value in flags.items()}

    def problem(self, comm: Any = None) -> Portfolio:
        if not self.is_dat:
            problem = self.plan.problem(comm)
            if self.arguments.command != "solve":  # which prints them with its results
                self.log_assumptions(problem)
            return problem
        self.log.line(f"Reading {self.arguments.files[0]}")
        problem = read_dat(self.arguments.files[0], progress=bool(self.log.streams))
        changes = {"utility": self._objective(problem.utility), "rules": self._rules(list(problem.rules))}
        return problem.replace(**changes, **self._terms(problem.tree.assets))

    def assumptions(self, problem: Portfolio) -> dict[str, str]:
        return {"Problem": self.arguments.files[0]} if self.is_dat else assumptions(self.plan, problem)

    def log_assumptions(self, problem: Portfolio, but: tuple[str, ...] = ()) -> None:
        for line in self._assumption_lines(problem, but):
            self.log.line(line)

    def print_assumptions(self, problem: Portfolio) -> None:
        if self.holdings is not None:
            print(f"{HOLDINGS_TITLE}\n{holdings_shown(self.holdings).rename_axis(None).to_string()}\n")
        if lines := self._assumption_lines(problem):
            print(*["Assumed"] * self.is_plan, *lines, "", sep="\n")

    def _assumption_lines(self, problem: Portfolio, but: tuple[str, ...] = ()) -> list[str]:
        """Without a plan the user has just typed the assumptions, but must still hear what the holdings left out."""
        lines = self.assumptions(problem).items()
        return [
            f"{name:<22}{text}" for name, text in lines if (self.is_plan or name in _ON_HOLDINGS) and name not in but
        ]

    @cached_property
    def holdings(self) -> pd.DataFrame | None:
        return None if self.is_dat else holdings_read(self.plan)

    def _objective(self, usual: Any) -> Any:
        """Return the `usual` objective, as the flags change it."""
        arguments, aversion = self.arguments, self.arguments.risk_aversion
        name = arguments.utility or kinds.kind_of(type(usual)).replace("-", "_")
        if name.replace("_", "-") != kinds.kind_of(type(usual)):
            if aversion is None and name not in ("log", "mean_cvar"):
                raise DataError(f"{name} utility needs --risk-aversion")
            usual = (
                MeanCVaR(0.5) if name == "mean_cvar" else Power(3) if name == "power" else named_utility(name, aversion)
            )
        known = kinds.arguments_of(type(usual))
        if arguments.cvar_level is not None and "level" in known:
            usual = replace(usual, level=arguments.cvar_level)
        elif arguments.cvar_level is not None and arguments.cvar_floor is None:
            raise DataError("--cvar-level needs --utility mean_cvar, or --cvar-floor")
        if aversion is None:
            return usual
        if isinstance(usual, Power | Log):
            return named_utility("log" if aversion == 1 else name, aversion)
        if not (keys := known.keys() & {"risk_aversion", "weight"}):
            raise DataError(f"the objective {name} has no risk aversion; choose another with --utility")
        return replace(usual, **{keys.pop(): aversion})

    def _rules(self, usual: list[Any]) -> list[Any]:
        """--cvar-floor takes the place of a floor at the same level."""
        if (amount := self.arguments.cvar_floor) is None:
            return usual
        floors = [rule for rule in usual if isinstance(rule, CVaRFloor)]
        floor = replace(floors[0], amount=amount) if floors else CVaRFloor(amount)
        floor = floor if self.arguments.cvar_level is None else replace(floor, level=self.arguments.cvar_level)
        return [rule for rule in usual if not (rule in floors and rule.level == floor.level)] + [floor]

    def _holdings(self) -> dict[str, float]:
        holdings: dict[str, float] = {}
        for text in self.arguments.holding:
            name, _, units = text.rpartition("=")
            if not name:
                raise DataError(f"--holding must be ASSET=UNITS; got {text!r}")
            holdings[name] = holdings.get(name, 0) + number(f"the holding of {name}", units)
        return holdings

    def _terms(self, assets: Any) -> dict[str, Any]:
        """Return the keywords of Portfolio that the flags change in a .dat file."""
        arguments = self.arguments
        terms: dict[str, Any] = {}
        if arguments.cost is not None:
            terms |= {"buy_cost": arguments.cost, "sell_cost": arguments.cost}
        if arguments.holding:
            by_text = {str(asset): asset for asset in assets}
            terms["initial_holding"] = {
                by_text[choice("the asset in --holding ASSET=UNITS", name, by_text)]: units
                for name, units in self._holdings().items()
            }
        if arguments.cash is not None:
            terms["initial_cash"] = arguments.cash
        return terms | given(arguments, ("buy_cost", "sell_cost", "rate", "max_weight"))
