"""What the reader makes of a model, checked against Pyomo's own evaluation, and what it refuses."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin import engine
from pyomo_pmp.plugin.reading import reader
from tests.plugin.convex_trees import Fund
from tests.support import as_read, icmp, objective, seeds, values, worst_violation


def small(*rows, goal=lambda m: m.x):
    """x and y are free, and z is not negative."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, None))
    m.zero, m.two = pyo.Param(mutable=True, initialize=0), pyo.Var(initialize=2)
    m.two.fix()
    m.row = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k](m))
    m.goal = pyo.Objective(expr=goal(m), sense=pyo.maximize)
    return m


def read(model):
    return reader.read_model(model, Logger())


def assert_reads_as_pyomo_evaluates(model, rng):
    data = read(model)
    point = rng.uniform(0.5, 2, len(data.own_variables))
    for variable in data.unused:
        variable.set_value(1, skip_validation=True)
    for variable, value in zip(data.own_variables, point.tolist()):
        variable.set_value(value, skip_validation=True)
    goal, above, below = as_read(data, point)
    assert data.sign * goal == pytest.approx(objective(model), rel=1e-10, abs=1e-10)
    assert above == pytest.approx([row.lslack() for row in data.own_constraints], abs=1e-9)
    assert below == pytest.approx([row.uslack() for row in data.own_constraints], abs=1e-9)
    return data


@given(seeds)
def test_random_funds_are_read_as_pyomo_evaluates_them(seed):
    program = assert_reads_as_pyomo_evaluates(Fund(seed).model, np.random.default_rng(seed)).program
    if program.curved is not None:
        rows = np.append(program.curved.term_row, program.curved.norms.row[program.curved.norms.row >= 0])
        assert (np.isfinite(program.row_lower[rows]) != np.isfinite(program.row_upper[rows])).all()


CONVEX = [
    lambda m: m.x**2 + (m.x - m.y) ** 2 - 0.5 * m.y**2,
    lambda m: (m.x + m.y + m.z) ** 2 + m.x**2 + m.y**2 - 0.1 * m.x * m.z + m.z**2,
    lambda m: m.x * (m.x - 3) + (m.y + 1) * (m.x + m.y),
    lambda m: (0.1 + 0.2) * m.x**2 - 0.3 * m.x * m.x + m.y,
    lambda m: pyo.sqrt(m.x**2 - 2 * m.x + 1),
    lambda m: pyo.sqrt(m.x * (m.x - 2) + m.y * (m.y - 2) + 2.5),
    lambda m: 3 * pyo.sqrt(((m.x - 7) * (m.x - 7) + (m.x - 7) * (m.y - 0.3) + (m.y - 0.3) ** 2) / m.two) - m.z,
    lambda m: pyo.sqrt(abs(m.x) ** 2 + m.two**2) + abs(m.y - 1) + pyo.sqrt(m.z**2),
    lambda m: abs(m.x - 1) ** 1.5 + (2 * abs(m.y)) ** 4 + abs(m.z - m.x) ** 3 + abs(m.y) ** 1,
    lambda m: pyo.sqrt(m.x**2 + m.y**2) ** 2,
    lambda m: pyo.exp(m.x) - pyo.log(m.y) + m.z * pyo.log(m.z) + pyo.log(1 + pyo.exp(m.x - m.y)) + 1 / m.z,
    lambda m: -pyo.sqrt(m.two * m.x) + pyo.sin(m.two) * m.y + abs(-m.two) + m.two * m.y * m.y,
    lambda m: abs(m.x - m.x - 3) + pyo.exp(m.y - m.y) + (m.x - m.x) * m.y + m.x,
    lambda m: pyo.Expr_if(m.two >= 1, m.x**2, -(m.x**2)) + m.y**m.zero + m.zero / m.z,
    lambda m: 0 * m.x * m.y + m.x * (0 * m.y) + m.x * m.y * 0 + m.zero * m.x * m.y * m.z + m.z,
    lambda m: -((0 * m.x) ** 2) + pyo.exp(m.zero * m.x) + 0 * m.x * pyo.sin(m.y) - abs(0 * m.x + 0 * m.y) + m.z,
    lambda m: pyo.sqrt(0 * m.x * m.y + m.z**2) + m.x / (1 + m.zero * m.y) + (m.two - 2) * m.x * m.y,
]


@pytest.mark.parametrize("body", CONVEX)
def test_convex_expressions_are_read_in_rows_and_in_the_objective(body, caplog):
    for model in small(lambda m: body(m) <= 9), small(lambda m: m.y <= -body(m)), small(goal=lambda m: -body(m)):
        assert_reads_as_pyomo_evaluates(model, np.random.default_rng(0))
    assert not caplog.records


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda m: m.x * m.y <= 1, "eigenvalue -0.5 "),
        (lambda m: m.x**2 + m.y**2 + 2.0001 * m.x * m.y <= 1, r"eigenvalue -5e-05 .* more digits"),
        (lambda m: 1e9 * m.x**2 + 1e-3 * m.x * m.y - m.y**2 <= 1, "differ in scale"),
        (lambda m: 1e12 * m.x**2 + 3e6 * m.x * m.y + m.y**2 <= 1, "differ in scale"),
        (lambda m: 1e12 * m.x**2 + 1e-9 * m.x * m.y <= 1, "wrong curvature"),
        (lambda m: m.x**2 >= 1, "from below"),
        (lambda m: (0, m.x**2 - m.z, 1), "from below"),
        (lambda m: (1e-9, abs(m.x), 1), "from below"),
        (lambda m: m.x**1.5 >= 0, "from below"),
        (lambda m: pyo.log(m.z) <= 1, "from above"),
        (lambda m: pyo.log(m.z) + m.x**2 <= 1, "term in z has the wrong curvature"),
        (lambda m: m.x**2 - pyo.sqrt(m.y**2 + 1) <= 1, "term in y has the wrong curvature"),
        (lambda m: abs(m.x) ** 1.5 - abs(m.y) ** 1.5 <= 1, "term in y has the wrong curvature"),
        (lambda m: m.x**3 <= 1, "may be negative"),
        (lambda m: pyo.sqrt(m.x**2 - 1e-9) <= 1, "may be negative"),
        (lambda m: pyo.sqrt(m.x**2 + m.z) <= 1, "may be negative"),
        (lambda m: pyo.sqrt(m.x**2 - 2000 * m.x + 999_999) <= 1, "may be negative"),
        (lambda m: pyo.sqrt(m.x**2 - m.y**2) <= 1, "wrong curvature"),
        (lambda m: abs(m.x) ** 0.5 <= m.y, "from above"),
        (lambda m: pyo.sqrt(m.z * pyo.log(m.z)) <= m.y, "from above"),
        (lambda m: abs(m.x**2 - 1) <= 1, "either sign"),
        (lambda m: m.x * m.y * m.z <= 1, "a product of powers"),
        (lambda m: pyo.sin(m.x) <= 1, "has the term sin"),
        (lambda m: m.z**m.x <= 1, "variable exponent"),
        (lambda m: m.x**2 + m.y**2 == 1, "non-linear equality"),
        (lambda m: m.x == m.y**2, "non-linear equality"),
        (lambda m: m.x == abs(m.y) ** 1.5 + m.y**2, "non-linear equality"),
        (lambda m: m.z == m.x**2 - 1, "non-linear equality"),
    ],
)
def test_a_row_that_is_not_known_to_be_convex_is_refused_by_name(row, message):
    with pytest.raises(pmp.UnsupportedModelError, match=rf"^constraint row\[1\] .*({message}).*ipopt"):
        read(small(lambda m: m.x + m.y + m.two <= float("inf"), row))


@pytest.mark.parametrize(
    "other",
    [lambda m: m.z >= 1, lambda m: m.z >= m.y, lambda m: m.z + m.x == 3, lambda m: (m.z - 1) ** 2 <= 0.5],
)
def test_a_definition_is_not_relaxed_if_another_row_could_gain_by_it(other):
    with pytest.raises(pmp.UnsupportedModelError, match=r"row\[0\] .*non-linear equality"):
        read(small(lambda m: m.z == m.y**2 + m.x**2, other, goal=lambda m: -m.z))


def test_a_point_of_the_relaxation_is_moved_onto_a_chain_of_definitions():
    rows = lambda m: m.z == abs(m.x - 3) ** 1.5, lambda m: m.y + m.z == 9, lambda m: m.z <= 7, lambda m: m.y >= 1
    data = read(model := small(*rows, goal=lambda m: pyo.log(m.y) - m.x))
    for variable, value in zip(data.own_variables, data.convex.point(np.array([2.0, 3, 6, 2])).tolist()):
        variable.value = value
    assert values(model) == [2, 8, 1, 2] and worst_violation(model) == 0


@pytest.mark.parametrize(
    "row",
    [
        lambda m: (0, (m.x - 3) * (m.x - 3) + (m.x - 3) * (m.y - 0.7) + (m.y - 0.7) * (m.y - 0.7), 4),
        lambda m: (0, abs(m.x) + m.z + pyo.exp(m.y), 4),
        lambda m: (-4, -pyo.sqrt(m.x**2 + 1), 0),
    ],
)
def test_an_implied_limit_on_the_wrong_side_is_dropped(row):
    program = read(small(row, lambda m: m.x**2 + m.y**2 >= 0)).program
    assert np.isfinite([program.row_lower, program.row_upper]).sum(axis=0).tolist() == [1, 0]
    assert 1 not in program.curved.term_row


def test_squares_over_many_leaves_stay_sparse_and_their_opposite_is_refused():
    m = small()
    m.w = pyo.Var(range(5000))
    m.risk = pyo.Constraint(expr=pyo.sqrt(sum((w - m.x) * (w - m.x) for w in m.w.values())) <= 1)
    assert read(m).program.curved.norms.forms.nnz == 10_000
    m.goal.expr = sum((w - m.x) ** 2 for w in m.w.values())
    with pytest.raises(pmp.UnsupportedModelError, match="objective goal .* wrong curvature"):
        read(m)


def test_limits_of_1e20_mean_infinity():
    m = small(lambda m: m.x + m.y + 5e4 <= 1e20, lambda m: (-1e30, m.x + 3, 4), lambda m: (-1e20, m.x * m.y, 1e20))
    m.x.bounds = -1e20, 1e21
    program = read(m).program
    assert program.curved is None and (program.lower[0], program.upper[0]) == (-np.inf, np.inf)
    assert program.row_upper.tolist() == [np.inf, 1, np.inf] and (program.row_lower == -np.inf).all()
    assert read(small(lambda m: m.x**2 <= 1e20)).program.row_upper.tolist() == [1e20]  # a curved row's only limit


def test_a_missing_number_in_a_term_names_its_row():
    m = small(lambda m: m.x <= 1, lambda m: pyo.sqrt(m.x**2 + (m.zero * m.y + m.x) * m.y) <= 1)
    m.zero = float("nan")
    with pytest.raises(pmp.DataError, match=r"constraint row\[1\] .*NaN"):
        read(m)


@pytest.fixture
def long_model():
    """Its last row is refused, which shows whether the reading got that far."""
    m = small()
    m.w = pyo.Var(range(300))
    total = sum(m.w.values())
    m.rows = pyo.Constraint(range(300), rule=lambda m, k: total <= k)
    m.last = pyo.Constraint(expr=pyo.sin(m.x) <= 0)
    return m


def test_a_domain_with_gaps_is_refused_before_the_rest_is_read(long_model):
    long_model.w[7].domain = pyo.RangeSet(0, 10, 5)
    with pytest.raises(pmp.UnsupportedModelError, match=r"variable w\[7\] .* domain"):
        read(long_model)


def test_the_time_limit_ends_a_long_reading(long_model, monkeypatch):
    monkeypatch.setattr(engine, "_PATIENCE", 0)
    solver = icmp(long_model, time_limit=1e-9).solver
    assert (solver.termination_condition, solver.solve_time) == ("maxTimeLimit", 0) and solver.read_time > 0
    results = NewFactory("icmp").solve(
        long_model, time_limit=0, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition.name == "maxTimeLimit" and results.incumbent_objective is None
    assert set(values(long_model)) == {None, 2}


def test_ctrl_c_ends_a_long_reading(long_model, monkeypatch):
    def pressed(log, rows, *_):
        signal.raise_signal(signal.SIGINT)
        return rows

    monkeypatch.setattr(engine, "_PATIENCE", 0)
    monkeypatch.setattr(Logger, "progress", pressed)
    assert icmp(long_model).solver.termination_condition == "userInterrupt"


def test_both_interfaces_split_the_time_into_reading_and_solving(demo):
    solver = icmp(model := pmp.build_model(demo)).solver
    assert min(solver.read_time, solver.solve_time) > 0 and solver.read_time + solver.solve_time <= solver.time
    results = NewFactory("icmp").solve(model)
    assert 0 < results.extra_info.read_time < results.timing_info.wall_time - results.extra_info.solve_time + 1e-9


def test_the_closed_form_is_not_tried_on_a_curved_row(demo):
    model = pmp.build_model(demo)
    model.risk = pyo.Constraint(expr=model.cash[0] ** 2 <= 9)
    with pytest.raises(pmp.UnsupportedModelError, match="constraint risk is not linear"):
        icmp(model, method="mann")
    model.risk.deactivate()
    model.expected_utility.expr -= abs(model.cash[0] - 3)
    with pytest.raises(pmp.UnsupportedModelError, match="objective expected_utility has an absolute value"):
        icmp(model, method="mann")
