"""The reference problems on real prices. Their data belongs to others, and lives beside the project."""

import importlib
import json
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

import pyomo_pmp as pmp
from pyomo_pmp.model.utility import named_utility

SHARED = Path(os.environ.get("PMP_SHARED", Path(__file__).resolve().parents[2] / "shared"))
ABSENT = "the reference data (shared/cases.py beside the project, or in PMP_SHARED) is absent"


def is_present() -> bool:
    return (SHARED / "cases.py").exists()


@cache
def script(name: str) -> ModuleType:
    """Load one of the scripts that come with the data. They import each other by their bare names."""
    sys.path.append(str(SHARED))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(SHARED))


def cases() -> ModuleType:
    return script("cases")


def mandates() -> ModuleType:
    cases()
    return script("mandates")


def optima(file: str) -> dict:
    return json.loads((SHARED / file).read_text())


def optimum(name: str) -> dict[str, float]:
    return optima("reference.json")[name]


def names() -> list[str]:
    return list(cases().CASES) if is_present() else []


def portfolio(name: str, **changes: object) -> pmp.Portfolio:
    case = cases().CASES[name]._replace(**changes)
    assets, parent, probability, prices = cases().arrays(case)
    tree, utility = (
        pmp.ScenarioTree(parent, probability, prices, assets),
        named_utility(case.utility, case.coefficient),
    )
    return pmp.Portfolio(tree, utility, initial_cash=case.cash, buy_cost=case.cost, sell_cost=case.cost, rate=case.rate)
