"""What pyomo-pmp solve prints, for people to read."""

import math

import pandas as pd

from ..analysis import tables
from ..analysis.orders import Orders
from ..files.price_tables.plausibility import shown
from ..model.portfolio import Portfolio
from ..model.solution import Solution
from .inputs import Inputs


def print_table(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.rename_axis(None).to_string(float_format='{:,.4f}'.format)}")


def print_solution(inputs: Inputs, problem: Portfolio, solution: Solution) -> None:
    if math.isnan(solution.objective):
        print(f"Status                {solution.status}\n{solution.message}", flush=True)
        return
    day = "" if inputs.is_dat else f", at the prices of {shown(inputs.plan.prices.index[-1])}"
    print(f"Today's trades{day}\n{tables.todays_trades(solution).rename_axis(None).to_string()}\n")
    print(f"Wealth today          {problem.initial_wealth:,.8g}")
    print(f"Certainty equivalent  {solution.certainty_equivalent:,.8g}")
    print(f"Objective             {solution.objective:.10g}\nBound                 {solution.bound:.10g}")
    print(f"Gap                   {solution.gap:.1e}\nStatus                {solution.status}", flush=True)
    if len(solution.rules):
        rules, note = tables.rules_shown(problem, solution)
        print_table("Rules", rules)
        print(note, flush=True)


def print_orders(problem: Portfolio, orders: Orders, has_lots: bool) -> None:
    if has_lots and len(orders.table):
        print_table("Orders", tables.orders_shown(orders))
    print(f"\n{tables.about_orders(problem, orders)}", flush=True)
