"""The general path on problems that are no portfolio: public ones, and random programs of every status."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import pyomo.environ as pyo

from . import reference_cases
from .random_programs import Case, small_case, tree_case


def maros_meszaros() -> None:
    logging.getLogger("pyomo.solvers").setLevel(logging.ERROR)
    build, verdicts = reference_cases.script("qps").build, defaultdict(list)
    for name, optimum in reference_cases.optima("qps/optima.json").items():
        model = build(reference_cases.SHARED / f"qps/{name}.mat")
        status = str(pyo.SolverFactory("icmp").solve(model, options={"fallback": False}).solver.termination_condition)
        is_right = status == "optimal" and abs(pyo.value(model.goal) - optimum) <= 1e-6 * max(abs(optimum), 1)
        verdicts["right" if is_right else "wrong value" if status == "optimal" else status].append(name)
    for ending, names in verdicts.items():
        print(f"{ending}: {len(names)}" + ("" if ending == "right" else f" ({', '.join(names)})"))


def verdict(case: Case, answer: float | str, **options: object) -> str:
    """Solve through Pyomo, and return the status if it is right, "stalled", or what is wrong.

    An optimum must meet the rows as NumPy evaluates them. One that then beats the reference's is named as such.
    """
    model = case.model()
    status = str(
        pyo.SolverFactory("icmp").solve(model, options={"fallback": False, **options}).solver.termination_condition
    )
    if status not in ("optimal", "infeasible", "unbounded"):
        return "stalled"
    if status != (answer if isinstance(answer, str) else "optimal"):
        return f"wrongly {status}"
    if status != "optimal":
        return status
    x = np.array([variable.value for variable in model.x.values()])
    activity, size = case.rows @ x, np.abs(case.rows) @ np.maximum(np.abs(x), 1e-2 * case.unit)
    is_feasible = (np.maximum(case.row_limits[0] - activity, activity - case.row_limits[1]) <= 1e-8 * size).all()
    if not (is_feasible and (np.clip(x, *case.bounds) == x).all()):
        return "wrongly feasible"
    if isinstance(answer, str):
        return "optimal, where the reference gave no value"
    error = (pyo.value(model.goal) - answer) / max(abs(answer), 1)
    return "wrong value" if error < -1e-7 else "optimal, and above the reference" if error > 1e-7 else "optimal"


def small_verdict(seed: int, **options: object) -> str:
    return verdict(case := small_case(seed), case.answer(), **options)


def tree_verdict(seed: int) -> str:
    return verdict(*tree_case(seed))


def _count(judge: Callable[[int], str], count: int) -> None:
    logging.getLogger("pyomo.solvers").setLevel(logging.ERROR)
    verdicts = [judge(seed) for seed in range(count)]
    for name, number in Counter(verdicts).most_common():
        seeds = [seed for seed, found in enumerate(verdicts) if found == name]
        print(f"{name}: {number:,}" + (f" (seeds {seeds})" if number < 20 else ""), flush=True)


small_programs, tree_models = partial(_count, small_verdict, 20_000), partial(_count, tree_verdict, 5000)
