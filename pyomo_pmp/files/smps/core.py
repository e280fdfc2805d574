"""The core file: one path through the tree, as a linear or quadratic program in MPS, perhaps with integers."""

import math
import warnings
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from ...basics.errors import PmpWarning
from ..disk import PathLike
from .records import Record, Section, parse_file, shown

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC)
_IS_MAXIMISED = {
    **dict.fromkeys(("MAX", "MAXIMIZE", "MAXIMISE"), True),
    **dict.fromkeys(("MIN", "MINIMIZE", "MINIMISE"), False),
}


class Kind(Enum):
    COEFFICIENT = "coefficient"
    COST = "cost"
    RHS = "right-hand side"
    RANGE = "range"
    LOWER = "lower bound"
    UPPER = "upper bound"
    CONSTANT = "negated constant"


class Element(NamedTuple):
    """The place of one number in the program."""

    kind: Kind
    row: str = ""
    column: str = ""

    def __str__(self) -> str:
        places = [f"{what} {shown(name)}" for what, name in (("column", self.column), ("row", self.row)) if name]
        return f"the {self.kind.value} of {' in '.join(places) or 'the objective'}"


# The bounds that each type sets. None stands for the record's value.
BOUND_TYPES: dict[str, dict[Kind, float | None]] = {
    "LO": {Kind.LOWER: None},
    "UP": {Kind.UPPER: None},
    "FX": {Kind.LOWER: None, Kind.UPPER: None},
    "FR": {Kind.LOWER: -math.inf, Kind.UPPER: math.inf},
    "MI": {Kind.LOWER: -math.inf},
    "PL": {Kind.UPPER: math.inf},
}
_INTEGER_BOUND_TYPES = {"BV": {Kind.LOWER: 0.0, Kind.UPPER: 1.0}, "LI": BOUND_TYPES["LO"], "UI": BOUND_TYPES["UP"]}
LIMITS = (Kind.RHS, Kind.RANGE, Kind.LOWER, Kind.UPPER)


@dataclass
class Core:
    name: str = ""
    is_maximised: bool = False
    objective: str = ""
    rows: dict[str, str] = field(default_factory=dict)  # the type of each, N rows included
    columns: dict[str, Record] = field(default_factory=dict)  # the first record of each
    values: dict[Element, float] = field(default_factory=dict)
    sources: dict[Element, Record] = field(default_factory=dict)
    products: dict[tuple[str, str], float] = field(default_factory=dict)  # the objective's weight on x[i] * x[j]
    set_names: dict[str, str] = field(default_factory=dict)  # of the sections RHS, RANGES and BOUNDS
    integers: set[str] = field(default_factory=set)  # columns
    open_marker: Record | None = None  # while the columns between INTORG and INTEND are read

    def value(self, element: Element) -> float:
        return self.values.get(element, math.inf if element.kind is Kind.UPPER else 0.0)

    def check_column(self, record: Record, column: str) -> str:
        record.find(column, self.columns, "a column of the core file")
        return column

    def element(self, record: Record, kind: Kind, row: str, column: str = "") -> Element | None:
        """Return the coefficient, right-hand side or range in a row, or None if the row limits nothing."""
        if record.find(row, self.rows, "a row of the core file") != "N":
            return Element(kind, row, column)
        if row != self.objective or kind is Kind.RANGE:
            return None
        return Element(Kind.CONSTANT) if kind is Kind.RHS else Element(Kind.COST, column=column)

    def check_limit(self, record: Record, element: Element, value: float) -> None:
        """Refuse an infinite value, unless it lifts a limit."""
        if math.isfinite(value):
            return
        sense = self.rows[element.row] if element.kind is Kind.RHS else element.kind
        lifts = (Kind.RANGE, Kind.UPPER, "L") if value > 0 else (Kind.RANGE, Kind.LOWER, "G")
        is_ranged = element.kind is Kind.RHS and Element(Kind.RANGE, element.row) in self.values
        if math.isnan(value) or sense not in lifts or is_ranged:
            raise record.error(f"{element} cannot be {value}")


def read_core(path: PathLike) -> Core:
    core = parse_file(path, _SECTIONS, _parse)
    for column in core.columns:
        lower, upper = Element(Kind.LOWER, column=column), Element(Kind.UPPER, column=column)
        if column in core.integers and lower not in core.values and upper not in core.values:
            core.values[upper] = 1.0  # the original convention of MPS, which HiGHS and SCIP keep
        if core.value(upper) < 0 and lower not in core.values:  # readers of MPS differ here, hence the warning
            core.values[lower] = -math.inf
            cause = f"{upper} is negative and no lower bound is given, so it has none"
            warnings.warn(f"{core.sources[upper].place}: {cause}", PmpWarning, stacklevel=3)
    return core


def _parse(sections: list[Section]) -> Core:
    core, objective = Core(), None
    for section in sections:
        words = section.header.fields[1:] + [word for record in section.records[:2] for word in record.fields]
        if section.name == "NAME":
            core.name = core.name or " ".join(words)
        elif section.name == "OBJSENSE":
            core.is_maximised = section.header.find(" ".join(words).upper(), _IS_MAXIMISED, "MIN or MAX")
        elif section.name == "OBJNAME":
            if core.columns:
                raise section.header.error("OBJNAME must come before COLUMNS")
            core.objective, objective = " ".join(words), section.header
        elif section.name in _QUADRATIC:
            _read_quadratic(core, section)
        for record in section.records if section.name in _RECORD_READERS else ():
            _RECORD_READERS[section.name](core, record)
    if core.open_marker:
        raise core.open_marker.error("this INTORG has no INTEND")
    if objective and core.rows.get(core.objective) != "N":
        raise objective.error(f"{shown(core.objective)} is not a row of type N")
    if not core.columns:
        raise sections[-1].header.error("the core file has no columns")
    for element, value in core.values.items():
        core.check_limit(core.sources[element], element, value)
    return core


def _read_row(core: Core, record: Record) -> None:
    sense, name = record.expect((2,), "a row's type and name")
    if (sense := sense.upper()) not in ("N", "L", "G", "E"):
        raise record.error(f"a row's type is N, L, G or E; got {shown(sense)}")
    if name in core.rows:
        raise record.error(f"row {shown(name)} is declared twice")
    core.rows[name] = sense
    if sense == "N" and not core.objective:
        core.objective = name


def _read_column(core: Core, record: Record) -> None:
    if "'MARKER'" in record.fields or record.fields[-1].strip("'") in ("INTORG", "INTEND"):
        return _read_marker(core, record)
    column, *pairs = record.expect((3, 5), "a column, then one or two rows, each with a value")
    if column in core.columns and (column in core.integers) != bool(core.open_marker):
        raise record.error(f"column {shown(column)} is both inside and outside the integer markers")
    core.columns.setdefault(column, record)
    if core.open_marker:
        core.integers.add(column)
    _store_pairs(core, record, pairs, Kind.COEFFICIENT, column)


def _read_marker(core: Core, record: Record) -> None:
    word, expected = record.fields[-1].strip("'").upper(), "INTEND" if core.open_marker else "INTORG"
    if word not in ("INTORG", "INTEND"):
        raise record.error(f"only the markers INTORG and INTEND are supported; got {shown(word)}")
    if word != expected:
        raise record.error(f"the next marker must be {expected}; got {word}")
    core.open_marker = None if core.open_marker else record


def _read_vector(core: Core, record: Record, section: str, kind: Kind) -> None:
    pairs = record.expect((2, 3, 4, 5), "a set's name, then one or two rows, each with a value")
    if len(pairs) % 2:
        _check_set(core, record, section, pairs[0])
    _store_pairs(core, record, pairs[len(pairs) % 2 :], kind)


def _store_pairs(core: Core, record: Record, pairs: list[str], kind: Kind, column: str = "") -> None:
    for row, word in zip(pairs[::2], pairs[1::2]):
        element, value = core.element(record, kind, row, column), record.number(word, kind in LIMITS)
        if element and core.values.get(element, value) != value:
            raise record.error(f"{element} is already given in line {core.sources[element].line}, with another value")
        if element:
            core.values[element], core.sources[element] = value, record


def _check_set(core: Core, record: Record, section: str, name: str) -> None:
    """Some readers skip a second set and others merge it, so neither is safe."""
    if (first := core.set_names.setdefault(section, name)) != name:
        raise record.error(f"{section} has a second set, {shown(name)}, after {shown(first)}. Keep one of them.")


def _read_bound(core: Core, record: Record) -> None:
    code = record.fields[0].upper()
    if code in ("SC", "SI"):
        raise record.error(f"semi-continuous variables are not supported (bound type {code})")
    types: dict[str, Any] = BOUND_TYPES | _INTEGER_BOUND_TYPES
    sides = record.find(code, types, f"a type of bound ({', '.join(types)})")
    has_value = None in sides.values()
    names = record.expect((3, 4) if has_value else (2, 3, 4), "a bound's type, set, column and value")[1:]
    # Some writers put a value after FR, MI, PL and BV too.
    if has_value or len(names) == 3 or (names[0] in core.columns and names[-1] not in core.columns):
        value = record.number(names.pop(), is_limit=True)
    if len(names) == 2:
        _check_set(core, record, "BOUNDS", names[0])
    for kind, constant in sides.items():
        element = Element(kind, column=core.check_column(record, names[-1]))
        core.values[element], core.sources[element] = value if constant is None else constant, record
    if code in _INTEGER_BOUND_TYPES:
        core.integers.add(names[-1])


def _read_quadratic(core: Core, section: Section) -> None:
    """Read Q of the term x'Qx / 2. QUADOBJ lists one triangle, QMATRIX both, and QSECTION either."""
    row = " ".join(section.header.fields[1:])
    if row in core.rows and row != core.objective:
        if core.rows[row] == "N":
            return
        raise section.header.error(f"quadratic constraints (row {shown(row)}) are not supported")
    if core.products:
        raise section.header.error("the objective has a quadratic section already")
    entries: dict[tuple[str, str], tuple[float, Record]] = {}
    for record in section.records:
        first, *pairs = record.expect((3, 5), "two columns and a value")
        for second, word in zip(pairs[::2], pairs[1::2]):
            pair = core.check_column(record, first), core.check_column(record, second)
            is_other = pair in entries and entries[pair][0] != record.number(word)
            if is_other or (section.name == "QUADOBJ" and first != second and pair[::-1] in entries):
                raise record.error(f"{section.name} has the entry of {shown(first)} and {shown(second)} already")
            entries[pair] = record.number(word), record
    is_full = section.name == "QMATRIX" or any(i != j and (j, i) in entries for i, j in entries)
    for (first, second), (value, record) in entries.items():
        if is_full and entries.get((second, first), (0.0,))[0] != value:
            raise record.error(f"{section.name} needs the same value for {shown(second)} and {shown(first)}")
        if value and (second, first) not in core.products:
            core.products[first, second] = value / 2 if first == second else value


_RECORD_READERS = {
    "ROWS": _read_row,
    "COLUMNS": _read_column,
    "RHS": lambda core, record: _read_vector(core, record, "RHS", Kind.RHS),
    "RANGES": lambda core, record: _read_vector(core, record, "RANGES", Kind.RANGE),
    "BOUNDS": _read_bound,
}
