"""The general solver as an object: updates, warm starts and the cutoff."""

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.external.highs import run_highs
from pyomo_pmp.methods.interior import newton
from pyomo_pmp.methods.interior.solver import Solver
from pyomo_pmp.reductions.equivalent.model import equivalent_of
from pyomo_pmp.runtime.monitor import Monitor
from tests.support import seeds


def solver_of(seed):
    model = equivalent_of(plain_problem(seed, pmp.MeanCVaR(0.5, 0.8)).replace(max_weight=0.6))
    return Solver(model.program, model.blocks, is_reused=True)


def solved(solver, cutoff=-np.inf, **options):
    monitor = Monitor(Options.from_mapping(options))
    return solver.solve(monitor, cutoff), monitor


def by_highs(program):
    limits = (program.row_lower, program.row_upper), (program.lower, program.upper)
    found = run_highs(program.linear, None, program.rows, *limits)
    return pytest.approx(program.objective(found.point), rel=1e-7) if found.status == "kOptimal" else "infeasible"


@settings(max_examples=25)
@given(seeds)
def test_new_bounds_limits_and_costs_need_no_new_ordering(seed):
    solver, rng, orderings = solver_of(seed), np.random.default_rng(seed), []
    base, point = solver.program, solved(solver)[0].point
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton, "TreeSystem", lambda *parts, new=newton.TreeSystem: orderings.append(1) or new(*parts))
        for _ in range(3):
            is_fixed = (rng.random(len(point)) < 0.05) & (base.lower == 0)
            level = point * rng.choice([0, 1], len(point), p=[0.1, 0.9])
            is_dropped = (rng.random(len(base.row_upper)) < 0.1) & (base.row_lower < base.row_upper)
            solver.update(
                lower=np.where(is_fixed, level, base.lower),
                upper=np.where(is_fixed, level, base.upper),
                row_upper=base.row_upper + 1.0 * is_dropped,
                linear=base.linear * rng.uniform(1, 1.01),
            )
            before, (found, _) = len(orderings), solved(solver)
            assert (found.objective if found.status == "optimal" else found.status) == by_highs(solver.program)
            assert len(orderings) == before or found.status == "infeasible"  # whose proof is a program of its own


def test_a_second_bound_that_is_new_is_heeded_and_can_be_taken_back():
    solver = solver_of(3)
    base, first = solver.program, solved(solver)[0]
    largest = np.argmax(first.point * (base.lower == 0))
    solver.update(upper=np.where(np.arange(len(base.upper)) == largest, 0.9 * first.point[largest], base.upper))
    assert first.objective > solved(solver)[0].objective == by_highs(solver.program)
    solver.update(upper=base.upper)
    assert solved(solver)[0].objective == by_highs(base)


def test_it_starts_warm_under_a_time_limit():
    solver = solver_of(3)
    cold = solved(solver)[1]
    solver.update(linear=solver.program.linear * 1.001)
    found, warm = solved(solver, time_limit=600)
    assert found.status == "optimal" and warm.history[0].phase == "warm" and warm.iterations < cold.iterations


def test_a_cutoff_stops_early_and_only_on_a_true_bound():
    saved = 0
    for seed in range(20):
        best, whole = solved(solver_of(seed))
        found, monitor = solved(solver_of(seed), cutoff=1.02 * best.objective)
        assert best.objective <= found.bound * (1 + 1e-8) and found.bound <= 1.02 * best.objective
        assert solved(solver_of(seed), cutoff=0.9999 * best.objective)[0].status == "optimal"
        saved += whole.iterations - monitor.iterations
    assert saved >= 40
