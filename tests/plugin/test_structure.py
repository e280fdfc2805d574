"""Models whose structure is not in their indices: copies for each scenario, shuffled lists, and no tree at all."""

import random
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn
from scipy import sparse

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.basics.shape import Forest
from pyomo_pmp.methods.interior.ldl.families import FamilyGroup
from pyomo_pmp.methods.interior.ldl.kkt import TreeSystem
from pyomo_pmp.plugin.reading.discovery import find_blocks
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.reductions.copies import Copies
from tests.support import by_pyomos_highs, icmp, objective, with_suffixes, worst_violation


def by_scenario(seed, tie="first", branches=4, assets=4):
    """Three stages. The copies of a holding have different caps, so one of them takes its reduced cost."""
    rng, m, ties = np.random.default_rng(seed), pyo.ConcreteModel(), {}
    paths = list(product(range(branches), repeat=3))
    gross = {path[:t]: rng.normal(1.02, 0.1, assets).tolist() for path in paths for t in (1, 2, 3)}
    m.x = pyo.Var(range(len(paths)), range(3), range(assets), bounds=lambda *_: (0, float(rng.uniform(45, 90))))
    m.common, m.short = pyo.Var(pyo.Any, dense=False), pyo.Var(range(len(paths)), bounds=(0, None))
    m.rows, goal = pyo.ConstraintList(), 0
    for s, path in enumerate(paths):
        wealth = 100
        for t in range(3):
            m.rows.add(sum(m.x[s, t, :]) == wealth)
            wealth = sum(gross[path[: t + 1]][i] * m.x[s, t, i] for i in range(assets))
            for i in range(assets):
                other = ties.setdefault((path[:t], i), m.common[len(ties)] if tie == "common" else m.x[s, t, i])
                if other is not m.x[s, t, i]:
                    m.rows.add(0.5 * m.x[s, t, i] == 0.5 * other if tie == "common" else m.x[s, t, i] == other)
                if tie == "neighbour":
                    ties[path[:t], i] = m.x[s, t, i]
        m.rows.add(m.short[s] >= 110 - wealth)
        goal += (wealth - 3 * m.short[s]) / len(paths)
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("tie", ["first", "neighbour", "common"])
def test_copies_are_merged_and_all_get_values_and_duals(tie):
    model = with_suffixes(by_scenario(1, tie))
    merged = Copies.of(read_model(model, Logger()).program).program
    assert np.count_nonzero(merged.lower < merged.upper) == 21 * 4 + 64
    assert np.count_nonzero(np.isfinite(merged.row_lower) | np.isfinite(merged.row_upper)) == 21 + 64
    assert pyo.check_optimal_termination(icmp(model)) and worst_violation(model) < 1e-7
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(model)[0]), rel=1e-7)
    reduced = pyo.ComponentMap()
    for body, factor in [(model.goal.expr, 1), *((row.body, -model.dual[row]) for row in model.rows.values())]:
        terms = generate_standard_repn(body)
        for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs):
            reduced[variable] = reduced.get(variable, 0) + factor * coefficient
    assert max(reduced.values()) > 1e-3  # some cap binds
    for variable, cost in reduced.items():
        assert cost == pytest.approx(model.rc[variable], abs=1e-8)
        assert abs(cost) < 1e-7 or variable.value == pytest.approx(variable.ub if cost > 0 else variable.lb, abs=1e-5)


def test_merged_copies_with_a_curved_objective_and_row_agree_with_the_copies_apart(monkeypatch):
    model = by_scenario(2)
    model.goal.expr += sum(pyo.log(1 + model.x[s, 2, 0]) for s in range(64)) / 8
    model.risk = pyo.Constraint(expr=pyo.sqrt(sum(model.x[5 + i, 0, i] ** 2 for i in range(4))) <= 52)
    assert pyo.check_optimal_termination(icmp(model))
    monkeypatch.setattr(Copies, "of", lambda program: None)
    assert pyo.check_optimal_termination(icmp(reference := model.clone()))
    assert objective(model) == pytest.approx(objective(reference), rel=1e-7)


def test_merged_copies_without_an_optimum():
    crossed, too_much, unbounded = (by_scenario(3) for _ in range(3))
    crossed.x[0, 0, 0].setub(10), crossed.x[63, 0, 0].setlb(11)
    too_much.x[7, 0, 0].setlb(40), too_much.x[8, 0, 1].setlb(40), too_much.x[9, 0, 2].setlb(40)
    unbounded.x.setlb(None), unbounded.x.setub(None), unbounded.short.setlb(None)
    found = [icmp(model).solver.termination_condition for model in (crossed, too_much, unbounded)]
    assert found == ["infeasible", "infeasible", "unbounded"]


def shuffled(old):
    m, variables, rows = pyo.ConcreteModel(), *(list(old.component_data_objects(k)) for k in (pyo.Var, pyo.Constraint))
    random.Random(0).shuffle(variables), random.Random(1).shuffle(rows)
    m.x, m.rows = pyo.Var(range(len(variables)), bounds=lambda m, j: variables[j].bounds), pyo.ConstraintList()
    new = {id(variable): m.x[j] for j, variable in enumerate(variables)}
    for row in rows:
        m.rows.add(replace_expressions(row.expr, new))
    goal = next(old.component_data_objects(pyo.Objective, active=True))
    m.goal = pyo.Objective(expr=replace_expressions(goal.expr, new), sense=goal.sense)
    return m


def solved_system(model):
    solver = pyo.SolverFactory("icmp")
    assert pyo.check_optimal_termination(solver.solve(model))
    return solver._memory.solver._warm.system


def capped(history, assets, branching):
    tree = pmp.tree_from_history(history.iloc[:, :assets], branching, period=4, expected_returns="historical")
    return pmp.build_model(pmp.Portfolio(tree, pmp.MeanCVaR(0.5), initial_cash=100, buy_cost=0.002, max_weight=0.3))


def test_a_shuffled_model_gets_its_tree_and_its_lanes(history):
    model = shuffled(named := capped(history, 6, (8, 8, 4)))
    data = read_model(model, Logger())
    levels = find_blocks(data.program, data.variables, None).forest.levels
    assert len(levels) == 4 and len(levels[1]) in (8, 9)  # the root's own rows may count as a child
    assert solved_system(model).groups
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(named)[0]), rel=1e-7)


def test_the_many_leaves_of_one_node_are_summed_as_a_family(history):
    model = capped(history, 30, (403,))
    assert [type(group) for group in solved_system(model).groups] == [FamilyGroup]
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(model)[0]), rel=1e-7)


def test_a_tree_that_does_not_fit_the_rows_costs_no_fill():
    """Each supposed node has one long row, and meets 400 rows above it. Taking it first joins all of those."""
    rng, (nodes, width) = np.random.default_rng(0), (8, 400)
    own = sparse.kron(sparse.eye_array(nodes), np.ones((1, width)))
    across = sparse.hstack([sparse.diags_array(rng.uniform(1, 2, width)) for _ in range(nodes)])
    matrix = sparse.csr_array(sparse.vstack([own, across]))
    diagonal = np.repeat([1.0, -1.0], matrix.shape[::-1])
    tree = np.repeat(1 + np.arange(nodes), width), Forest(np.array([-1] + [0] * nodes))
    system = TreeSystem(matrix, *tree, np.zeros(len(diagonal), dtype=bool))
    assert len(system._top.values) < 2 * matrix.nnz
    system.solve(given := rng.normal(size=len(diagonal)), found := np.empty(len(diagonal)), diagonal)
    whole = sparse.block_array([[None, matrix.T], [matrix, None]]) + sparse.diags_array(diagonal)
    assert whole @ found == pytest.approx(given)


def test_a_solution_that_is_not_loaded_has_pyomos_names():
    m = with_suffixes(pyo.ConcreteModel())
    m.b = pyo.Block(["a b", "1"])
    for block in m.b.values():
        block.x, block.y = pyo.Var([(1, "a,b"), (1.5, "1"), (2.0, "c"), (2, "d")], bounds=(0, 2)), pyo.Var()
        block.rows = pyo.Constraint([True, "x[0]"], rule=lambda b, _: b.y <= sum(b.x.values()))
    m.goal = pyo.Objective(expr=sum(block.y for block in m.b.values()), sense=pyo.maximize)
    found = pyo.SolverFactory("icmp").solve(m, load_solutions=False).solution(0)
    for entries, kind in ((found.variable, pyo.Var), (found.constraint, pyo.Constraint)):
        assert sorted(entries) == sorted(part.name for part in m.component_data_objects(kind))
