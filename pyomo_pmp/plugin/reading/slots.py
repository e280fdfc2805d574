"""All use of Pyomo's private slots. They are at least twice as fast as `args`, `bounds` and `set_value`."""

from collections.abc import Callable, Iterable
from functools import cached_property
from math import inf
from operator import attrgetter
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.staleflag import StaleFlagManager

Pairs = Iterable[tuple[Any, float]]
BATCH = 20_000  # terms that are still in the cache when they are converted
_MONOMIAL, _LINEAR, _SUM = nodes.MonomialTermExpression, nodes.LinearExpression, nodes.SumExpression
_PRODUCT, _POWER, _NEGATION = nodes.ProductExpression, nodes.PowExpression, nodes.NegationExpression
component_of, index_of, is_active = attrgetter("_component"), attrgetter("_index"), attrgetter("_active")


def is_parameter(expression: Any) -> bool:
    return expression.__class__ in native_numeric_types or not expression.is_potentially_variable()


def apply_operation(expression: Any, arguments: list[Any]) -> Any:
    return expression._apply_operation(arguments)


def plain_power(expression: Any) -> tuple[Any, float] | None:
    """Return the base and exponent, if this is a free variable raised to a number other than 0 and 1."""
    if type(expression) is not _POWER or type(base := expression._l_arg) is not VarData or base._fixed:
        return None
    return (base, power) if type(power := expression._r_arg) in (int, float) and power not in (0, 1) else None


class Summands:
    """The part of `AffineRows` that takes the common nodes of an expression apart."""

    _terms: list[Any]  # monomials, variables and constants
    _runs: list[float]  # row, factor and length of each run of terms
    _add_curved: Callable[[int, Any, float], None]
    _add_other: Callable[..., None]
    convert: Callable[..., None]

    def add(self, row: int, expression: Any, factor: float) -> None:
        """Add `factor` times `expression` to `row`."""
        kind = type(expression)
        while kind is _PRODUCT or kind is _NEGATION:  # a call costs as much as reading several terms
            if kind is _NEGATION:
                expression, factor = expression._arg, -factor
            elif type(scale := expression._l_arg) is not float:
                break
            elif scale:
                expression, factor = expression._r_arg, factor * scale
            else:
                return
            kind = type(expression)
        if kind is VarData or kind is _MONOMIAL or kind is float:
            self._terms.append(expression)
            self._runs += (row, factor, 1)
        elif kind is _LINEAR:
            self._terms += expression._args[: expression._nargs]
            self._runs += (row, factor, expression._nargs)
        elif kind is _SUM:
            for term in expression._args[: expression._nargs]:
                if type(term) is VarData:
                    self._terms.append(term)
                    self._runs += (row, factor, 1)
                else:
                    self.add(row, term, factor)
        elif plain_power(expression):
            self._add_curved(row, expression, factor)
        else:
            self._add_other(row, expression, factor)
        if len(self._terms) > BATCH:
            self.convert()

    def add_relation(self, row: int, relation: Any) -> bool:
        """Add the left side less the right, or the reverse if only the left is constant. Say if it was the reverse."""
        left, right, terms = relation._l_arg, relation._r_arg, self._terms
        if type(left) is not VarData or ((kind := type(right)) is not _LINEAR and kind is not _MONOMIAL):
            is_reversed = type(left) is not VarData and is_parameter(left) and not is_parameter(right)
            self.add(row, right if is_reversed else left, 1.0)
            self.add(row, left if is_reversed else right, -1.0)
            return is_reversed
        terms.append(left)  # most rows set a variable against a plain sum, and need no more calls
        terms += (others := right._args[: right._nargs] if kind is _LINEAR else (right,))
        self._runs += (row, 1.0, 1, row, -1.0, len(others))
        if len(terms) > BATCH:
            self.convert()
        return False

    def _take_terms(self) -> tuple[list[Any], list[Any]]:
        """Return each pending term's coefficient, and its variable or constant."""
        terms, monomial, self._terms, self._runs = self._terms, _MONOMIAL, [], []
        coefficients = [term._l_arg if type(term) is monomial else 1.0 for term in terms]
        return coefficients, [term._r_arg if type(term) is monomial else term for term in terms]


def members(model: Any, kind: type) -> list[Any]:
    """List the members of the active components of a kind, without `component_data_objects`' look-up of each."""
    found: list[Any] = []
    has_references = False
    for component in model.component_objects(kind, active=True, descend_into=True):
        has_references |= component.is_reference()
        # A sparse Var stores its members in the order of their first use, and the tree is found from the set's order.
        is_in_order = type(component._data) is dict and getattr(component, "_dense", True)
        found += component._data.values() if is_in_order else component.values()
    return list({id(member): member for member in found}.values()) if has_references else found


def relations_of(constraints: list[Any]) -> list[Any]:
    """Return each constraint's expression, or None if it keeps none, as a row of a MatrixConstraint."""
    return [
        row._expr if type(row) is ConstraintData else None if row._linear_canonical_form else getattr(row, "expr", None)
        for row in constraints
    ]


def variable_slots(variables: list[Any]) -> tuple[bytes, Any, Any, Any]:
    """Return which are fixed, and lists of their own lower and upper bounds and of their domains."""
    lower = [-inf if each._lb is None else each._lb for each in variables]
    upper = [inf if each._ub is None else each._ub for each in variables]
    return bytes([each._fixed for each in variables]), lower, upper, [each._domain for each in variables]


def set_symbols(results: Any, symbols: Any) -> None:
    results._smap, results._smap_id = symbols, None


def set_values(pairs: Pairs) -> None:
    flag = StaleFlagManager.get_flag(0)
    for variable, value in pairs:
        if type(variable) is VarData:  # as `set_value` would, five times faster
            variable._value, variable._stale = value, flag
        else:
            variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


class SolutionEntry(ModelSolution):
    """An entry of `model.solutions`. Its tables take longer to fill than the model, so they wait until asked for."""

    def __init__(self, metadata: dict[str, Any], values: tuple[list[Any], list[float]], suffixes: dict[str, Pairs]):
        self._metadata, self._values, self._suffixes = {"message": None} | metadata, values, suffixes

    @cached_property
    def _entry(self) -> dict[str, dict[int, tuple[Any, dict[str, float]]]]:
        variables = {id(variable): (variable, {"Value": value}) for variable, value in zip(*self._values)}
        for variable, cost in self._suffixes.get("rc", ()):
            if id(variable) in variables:
                variables[id(variable)][1]["Rc"] = cost
        constraints = {id(row): (row, {"Dual": dual}) for row, dual in self._suffixes.get("dual", ())}
        return {"objective": {}, "variable": variables, "constraint": constraints, "problem": {}}
