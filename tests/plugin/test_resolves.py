"""A solver object that is given the same model again."""

import gc
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.core.expr.numeric_expr import MaxExpression

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.methods.interior.ldl import symbolic
from pyomo_pmp.plugin import engine, model_forms
from pyomo_pmp.plugin.reading import bulk, discovery, reader
from tests.support import as_read, by_pyomos_highs, example, icmp, objective, worst_violation

# Each is convex, for any parameters from 0 to 3 and whatever is fixed, unless it says otherwise.
CONVEX = [
    lambda m, x, y, p: x - 2 * y,
    lambda m, x, y, p: p * x + y - p,
    lambda m, x, y, p: (1 + p) * (x - y) / (2 + m.p[0]),
    lambda m, x, y, p: m.named + y,
    lambda m, x, y, p: x**2,
    lambda m, x, y, p: 0.5 * x * x + 0.5 * x * y + 0.5 * y * y,
    lambda m, x, y, p: p * (x - p) ** 2,
    lambda m, x, y, p: (m.named - y) ** 2,
    lambda m, x, y, p: pyo.sqrt(x**2 + (y - p) ** 2 + 1),
    lambda m, x, y, p: abs(x - p * y) ** 1.5,
    lambda m, x, y, p: pyo.exp(p * x / 9) - pyo.log(y + 5),
    lambda m, x, y, p: (x + 5) ** (1 + p),
    lambda m, x, y, p: pyo.Expr_if(p >= 1, x, -y),
    lambda m, x, y, p: m.dial * x,  # a saddle unless one is fixed
    lambda m, x, y, p: m.dial**2 + x,
    lambda m, x, y, p: m.part.z + x,
    lambda m, x, y, p: MaxExpression((x - p, m.named, y**2)),
    lambda m, x, y, p: pyo.log(pyo.exp(x) + (1 + p) * pyo.exp(abs(y - p)) + p),
    lambda m, x, y, p: pyo.Expr_if(abs(x) <= 1 + p, x**2, (1 + p) * (2 * abs(x) - 1 - p)),
    lambda m, x, y, p: (x + 5) ** (1 + p) * pyo.sqrt(x + 5) / 9,
    lambda m, x, y, p: (x - p) ** 2 / (y + 3),
    lambda m, x, y, p: (abs(x) + p - 1) ** 2,  # not convex for p below 1
]
numbers, places = st.sampled_from([0, 0.5, 1, 2.0, 3]), st.integers(0, 99)
sums = st.tuples(st.sampled_from(CONVEX), places, places, places)


def pick(parts, place):
    parts = list(parts)
    return parts[place % len(parts)]


def described(data):
    """The program at a point that does not depend on the order of its columns, by row of the model."""
    written = data.convex.written.affine
    goal, above, below = as_read(data, np.array([1 + np.sin(sum(x.name.encode())) / 2 for x in data.own_variables]))
    bounds = sorted(zip((each.name for each in data.own_variables), written.lower, written.upper))
    figures = [goal, *above, *below]
    return (bounds, sorted(each.name for each in data.unused), data.impossible), figures


class EditedModel(RuleBasedStateMachine):
    """After each edit, a reading that reuses the last must equal a fresh one. So must a solve."""

    @initialize(rows=st.lists(sums, min_size=2, max_size=5), goal=sums)
    def build(self, rows, goal):
        self.m = m = pyo.ConcreteModel()
        m.p = pyo.Param(range(3), initialize=1, mutable=True)
        m.x, m.dial = pyo.Var(range(4), bounds=(-2, 3), initialize=0), pyo.Var(bounds=(0, 3), initialize=1)
        m.dial.fix()
        m.named, m.rows, m.part = pyo.Expression(expr=m.x[0] + m.x[1]), pyo.ConstraintList(), pyo.Block()
        m.part.z = pyo.Var(bounds=(-1, 1), initialize=0)
        m.part.row = pyo.Constraint(expr=m.part.z >= m.x[2] - m.p[2])
        m.rows.add(sum(m.x.values()) >= -3)
        for row in rows:
            self.add_row(row, 1, 3)
        m.goal = pyo.Objective(expr=self.sum(goal) + sum(m.x.values()))
        self.solver, self.reading, self.added = pyo.SolverFactory("icmp"), None, 0

    def variable(self, place):
        return pick(self.m.component_data_objects(pyo.Var), place)

    def sum(self, drawn):
        form, x, y, p = drawn
        return form(self.m, self.variable(x), self.m.x[y % 4], self.m.p[p % 3])

    @rule(place=places, level=numbers)
    def set_parameter(self, place, level):
        self.m.p[place % 3] = level

    @rule(place=places, level=numbers)
    def fix(self, place, level):
        self.variable(place).fix(level / 3, skip_validation=True)

    @rule(place=places)
    def free(self, place):
        self.variable(place).unfix()

    @rule(place=places, level=numbers, is_mutable=st.booleans())
    def bound(self, place, level, is_mutable):
        self.variable(place).setub(self.m.p[place % 3] if is_mutable else level)

    @rule(domain=st.sampled_from([pyo.Reals, pyo.Reals, pyo.NonNegativeReals, pyo.Integers]))
    def set_domain(self, domain):
        self.m.x[0].domain = domain

    @rule(body=sums, place=places, level=numbers)
    def add_row(self, body, place, level):
        self.m.rows.add(self.sum(body) <= 4 + level + self.m.p[place % 3])

    @rule(place=places, level=numbers)
    def add_range(self, place, level):
        self.m.rows.add((-self.m.p[place % 3], self.variable(place) - self.m.x[3], level))

    @rule(place=places)
    def repeat_row(self, place):
        self.m.rows.add(pick(self.m.rows.values(), place).expr)

    @rule(body=sums, place=places, level=numbers)
    def replace_row(self, body, place, level):
        pick(self.m.rows.values(), place).set_value(self.sum(body) <= 2 + level)

    @rule(place=places)
    def delete_row(self, place):
        if len(self.m.rows) > 1:
            del self.m.rows[pick(self.m.rows, place)]

    @rule(place=places)
    def switch(self, place):
        part = pick([self.m.part, self.m.goal, *self.m.rows.values()], place)
        part.deactivate() if part.active else part.activate()

    @rule(place=places, level=numbers)
    def redefine_expression(self, place, level):
        self.m.named.set_value(level * self.variable(place) - self.m.p[place % 3])

    @rule(body=sums, extends=st.booleans())
    def change_objective(self, body, extends):
        self.m.goal.expr = self.sum(body) + (self.m.goal.expr if extends else 0)

    @rule()
    def reverse_objective(self):
        self.m.goal.sense = -self.m.goal.sense

    @rule()
    def add_variable(self):
        self.added += 1
        self.m.add_component(f"more{self.added}", pyo.Var(bounds=(0, 2)))

    @invariant()
    def reads_as_afresh(self):
        try:
            expected = described(reader.read_model(self.m, Logger()))
        except pmp.PmpError as refusal:
            with pytest.raises(type(refusal)):
                reader.read_model(self.m, Logger(), earlier=self.reading)
            return
        data = reader.read_model(self.m, Logger(), earlier=self.reading)
        self.reading, (parts, figures) = data.reading, described(data)
        assert parts == expected[0] and figures == pytest.approx(expected[1], rel=1e-9, abs=1e-9)

    @rule()
    def solves_as_afresh(self):
        try:
            fresh = icmp(self.m)
        except pmp.PmpError as refusal:
            with pytest.raises(type(refusal)):
                self.solver.solve(self.m)
            return
        again = self.solver.solve(self.m)
        endings = {str(results.solver.termination_condition) for results in (fresh, again)}
        assert len(endings - {"minStepLength"}) <= 1  # a stall, which claims nothing, may turn on the terms' order
        if endings == {"optimal"}:
            assert again.problem.lower_bound == pytest.approx(fresh.problem.lower_bound, rel=1e-6, abs=1e-6)
            rows = self.m.component_data_objects(pyo.Constraint, active=True)
            assert min((row.slack() for row in rows), default=0) > -1e-6

    def teardown(self):
        if hasattr(self, "m"):
            self.solves_as_afresh()


TestEditedModel = EditedModel.TestCase
TestEditedModel.settings = settings(
    max_examples=30, stateful_step_count=15, phases=[Phase.generate]
)  # shrinking is slow


@pytest.mark.parametrize("form", CONVEX)
def test_each_kind_of_term_follows_each_kind_of_change(form):
    state = EditedModel()
    state.build([(form, 0, 1, 1), (CONVEX[9], 2, 3, 2)], (form, 1, 0, 1))
    for edit in (
        lambda: None,
        lambda: state.add_range(1, 2),
        lambda: state.repeat_row(1),
        lambda: state.set_parameter(1, 0),
        lambda: state.set_parameter(1, 0.5),
        lambda: state.fix(4, 2),
        lambda: state.fix(0, 1),
        lambda: state.fix(0, 2),
        lambda: state.delete_row(0),
        lambda: state.free(0),
        lambda: state.redefine_expression(2, 3),
        lambda: state.switch(0),
        lambda: state.set_domain(pyo.Integers),
    ):
        edit()
        state.reads_as_afresh()


def test_only_the_rows_with_a_changed_parameter_are_read_again(demo):
    model, solver = pmp.build_model(demo), pyo.SolverFactory("icmp")
    first = solver.solve(model)
    assert first.solver.rows_read == first.problem.number_of_constraints
    assert solver.solve(model).solver.rows_read == 0
    model.initial_cash = 90
    again = solver.solve(model)
    assert again.solver.rows_read == 1 and again.solver.iterations < icmp(model.clone()).solver.iterations
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(model)[0]), rel=1e-7)
    assert solver.solve(model.clone()).solver.rows_read == first.solver.rows_read


def capped_fund(history, utility):
    """A model that is large enough for vector lanes, with a mutable Param in its matrix and one in a limit."""
    tree = pmp.tree_from_history(history.iloc[:, :5], (16, 5, 5), period=13, sampling="moment-matched")
    model = pmp.build_model(pmp.Portfolio(tree, utility, initial_cash=100, buy_cost=0.002, sell_cost=0.002))
    model.share = pyo.Param(initialize=1.0, mutable=True)
    model.cap = pyo.Constraint(
        model.holding.index_set(),
        rule=lambda m, k, i: m.share * tree.prices[k, tree.assets.index(i)] * m.holding[k, i] <= 30,
    )
    return model


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("utility", [pmp.Quadratic(0.002), pmp.Power(3), pmp.MeanCVaR(0.5, 0.9)])
def test_the_general_path_keeps_its_ordering_and_starts_warm_after_a_small_change(history, utility, monkeypatch):
    model, solver, orderings = capped_fund(history, utility), pyo.SolverFactory("icmp"), []
    order = symbolic.minimum_degree
    monkeypatch.setattr(symbolic, "minimum_degree", lambda *given: orderings.append(1) or order(*given))
    assert solver.solve(model).solver.path == "general" and len(orderings) == 2  # the lanes, and what is above them
    for cash, share, is_small in [(100.3, 1, True), (100.3, 1.003, True), (20, 1, False), (100, 40, False)]:
        model.initial_cash, model.share, count = cash, share, len(orderings)
        again, found = solver.solve(model), objective(model)
        assert pyo.check_optimal_termination(again) and len(orderings) == count and worst_violation(model) < 1e-7
        cold = icmp(model)
        assert found == pytest.approx(objective(model), rel=2e-8)
        assert again.solver.iterations <= (0.7 if is_small else 1.3) * cold.solver.iterations
    model.initial_cash = -1
    assert solver.solve(model).solver.termination_condition == "infeasible"


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_a_limit_stops_a_second_solve_where_it_stops_a_first(history):
    model, solver = capped_fund(history, pmp.Mean()), pyo.SolverFactory("icmp")
    first = solver.solve(model, options={"max_iter": 99}).solver.iterations
    assert solver.solve(model, options={"max_iter": 99}).solver.iterations == first
    assert solver.solve(model).solver.iterations < first / 2


def test_fixing_a_variable_rereads_only_the_rows_in_which_it_is_not_linear(line):
    line.y, solver = pyo.Var([0]), pyo.SolverFactory("icmp")
    line.flat, line.round = pyo.Constraint(expr=line.x >= line.y[0]), pyo.Constraint(expr=line.x >= line.y[0] ** 2)
    solver.solve(line)
    line.y[0].fix(2)
    assert solver.solve(line).solver.rows_read == 1 and line.x.value == pytest.approx(4)


def test_the_tree_is_found_again_only_if_the_links_change(monkeypatch):
    searches = []
    monkeypatch.setattr(model_forms, "find_blocks", lambda *given: searches.append(1) or discovery.find_blocks(*given))
    model, solver = example("financial_planning"), pyo.SolverFactory("icmp")
    solver.solve(model)
    model.budget.set_value(model.first["stocks"] + 2 * model.first["bonds"] == 60)
    solver.solve(model)
    assert len(searches) == 1
    model.tie = pyo.Constraint(expr=model.second["stocks", "good"] <= model.first["bonds"])
    solver.solve(model)
    assert len(searches) == 2
    assert objective(model) == pytest.approx(objective(by_pyomos_highs(model)[0]), rel=1e-7)


def test_a_stop_while_the_tree_is_sought_leaves_the_model_and_the_solver_usable(monkeypatch):
    def pressed(program, variables, tree, check_clock):
        monkeypatch.setattr(engine, "_PATIENCE", 0)
        return discovery.find_blocks(program, variables, tree, check_clock)

    model, solver = example("financial_planning"), pyo.SolverFactory("icmp")
    monkeypatch.setattr(engine, "_PATIENCE", np.inf)
    monkeypatch.setattr(model_forms, "find_blocks", pressed)
    stopped = solver.solve(model, timelimit=1e-9).solver
    assert (stopped.termination_condition, stopped.path) == ("maxTimeLimit", "none")
    assert model.first["stocks"].value is None and pyo.check_optimal_termination(solver.solve(model))


def test_what_was_read_keeps_its_model_alive():
    data = reader.read_model(example("financial_planning").clone(), Logger())
    gc.collect()
    assert len(discovery.find_blocks(data.program, data.variables, None).forest.parent) == 15


@pytest.mark.parametrize("name", ["icmp", "icmp_persistent"])
def test_a_model_that_holds_its_solver_can_be_copied(name, demo):
    model = pmp.build_model(demo)
    model._solver = pyo.SolverFactory(name)
    model._solver.solve(model)
    for copy in (model.clone(), pickle.loads(pickle.dumps(model))):
        copy.initial_cash = 50
        copy._solver.solve(copy)
        assert objective(copy) == pytest.approx(pmp.solve(demo.replace(initial_cash=50)).objective)


@given(st.integers(0, 300), st.integers(1, 40))
def test_objects_are_found_by_identity(count, step):
    everything = [float(k) for k in range(count)]  # small enough to share slots of the table
    listed = everything[::step]
    expected = [k // step if k % step == 0 else -1 for k in range(count)]
    assert bulk.Positions(listed).of([*everything, [], None]).tolist() == [*expected, -1, -1]


@pytest.fixture
def line():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-10, 10))
    m.floor, m.goal = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=2 * m.x)
    return m


def test_the_classic_persistent_interface(line):
    solver = pyo.SolverFactory("icmp_persistent")
    with pytest.raises(pmp.DataError, match="set_instance"):
        solver.solve()
    solver.set_instance(line)
    with pytest.raises(pmp.DataError, match="no solution"):
        solver.load_vars()
    line.higher = pyo.Constraint(expr=line.x >= 4)
    solver.add_constraint(line.higher)
    assert solver.solve(save_results=False, load_solutions=False).solution(0).status == "optimal"
    assert line.x.value is None
    solver.load_vars(), solver.load_duals([line.higher]), solver.load_rc()
    assert (line.x.value, line.dual[line.higher], line.rc[line.x]) == pytest.approx((4, 2, 0), abs=1e-6)
    solver.remove_constraint(line.higher)
    with pytest.raises(pmp.DataError, match="higher was removed from the solver, but is still active"):
        solver.solve()
    del line.higher
    line.y = pyo.Var(bounds=(0, 3))
    solver.add_column(line, line.y, 1, [line.floor], [1])
    solver.solve()
    assert (line.x.value, line.y.value) == pytest.approx((-2, 3), abs=1e-6)


def test_the_new_persistent_interface_refuses_what_the_model_lacks(line):
    solver = NewFactory("icmp")
    solver.set_instance(line)
    line.part = pyo.Block()
    line.part.row = pyo.Constraint(expr=line.x >= 5)
    solver.add_block(line.part)
    line.part.deactivate()
    with pytest.raises(pmp.DataError, match="part.row was given to the solver, but is in no active Block"):
        solver.solve(line)
    line.part.activate()
    assert solver.is_persistent() and solver.solve(line).incumbent_objective == pytest.approx(10)
