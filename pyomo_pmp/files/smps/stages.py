"""The columns, rows and objective terms of one node: those of its period in the core file, with its own numbers."""

import math

from ...plugin.building.tree_model import Column, Place, Stage, StageRow
from .core import Core, Element, Kind
from .stoch import Changes
from .time import Periods


class Stages:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.places: dict[str, Place] = {}
        self.terms: dict[str, dict[Place, float]] = {row: {} for row in periods.of_row}
        self.plain = [Stage({}, {}, [], 0.0) for _ in periods.numbers]  # with the core file's numbers
        for name in core.columns:
            columns = self.plain[period := periods.of_column[name]].columns
            self.places[name], columns[name] = (period, len(columns)), self._column(name, {})
        for element, value in core.values.items():
            if element.kind is Kind.COEFFICIENT and value:
                self.terms[element.row][self.places[element.column]] = value
        for name, period in periods.of_row.items():
            self.plain[period].rows[name] = StageRow(self.terms[name], *self._limits(name, {}))
        for pair, weight in core.products.items():
            first, second = sorted(self.places[column] for column in pair)
            self.plain[second[0]].products.append((weight, first, second))

    def at(self, period: int, changes: Changes) -> Stage:
        plain = self.plain[period]
        columns, rows = dict(plain.columns), dict(plain.rows)
        for name in {element.row for element in changes if element.row}:
            rows[name] = StageRow(dict(self.terms[name]), *self._limits(name, changes))
        for element, value in changes.items():
            if element.kind is Kind.COEFFICIENT and not self.periods.is_ahead(element):
                rows[element.row].terms[self.places[element.column]] = value
            elif element.column and not element.row:
                columns[element.column] = self._column(element.column, changes)
        constant = Element(Kind.CONSTANT)
        offset = -self._value(constant, changes) if period == self.periods.of(constant) else 0.0
        return Stage(columns, rows, plain.products, offset)

    def _value(self, element: Element, changes: Changes) -> float:
        return changes[element] if element in changes else self.core.value(element)

    def _column(self, name: str, changes: Changes) -> Column:
        kinds = (Kind.COST, Kind.LOWER, Kind.UPPER)
        cost, lower, upper = (self._value(Element(kind, column=name), changes) for kind in kinds)
        return Column(cost, lower, upper, name in self.core.integers)

    def _limits(self, row: str, changes: Changes) -> tuple[float, float]:
        """A range gives an inequality its other side. On an equality, its sign says which side moves."""
        sense, rhs = self.core.rows[row], self._value(Element(Kind.RHS, row), changes)
        ranged = Element(Kind.RANGE, row)
        if ranged not in changes and ranged not in self.core.values:
            return -math.inf if sense == "L" else rhs, math.inf if sense == "G" else rhs
        width = self._value(ranged, changes)
        return (rhs - abs(width), rhs) if sense == "L" or (sense == "E" and width < 0) else (rhs, rhs + abs(width))
