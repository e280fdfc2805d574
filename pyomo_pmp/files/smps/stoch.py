"""The stoch file: discrete distributions of the core file's numbers, as independent blocks or as scenarios."""

import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from ...basics.errors import PmpWarning
from ..disk import PathLike
from .core import BOUND_TYPES, LIMITS, Core, Element, Kind
from .records import Record, Section, parse_file, shown
from .time import Periods

Changes = dict[Element, float]

_SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
# Each takes the core file's value and the stoch file's.
_MODIFIERS: dict[str, Callable[[float, float], float]] = {
    "REPLACE": lambda _, value: value,
    "ADD": operator.add,
    "MULTIPLY": operator.mul,
}
# Besides the core file's own names for its sets, which it may leave blank.
_USUAL_SET_NAMES = {"RHS": Kind.RHS, "RIGHT": Kind.RHS, "RANGES": Kind.RANGE, "RANGE": Kind.RANGE, "RNG": Kind.RANGE}
_QUIET_ROUNDING = 1e-6  # probabilities whose sum is further from one get a warning
_MOST_ROUNDING = 0.1  # thirds written as 0.3 are this far off; beyond it, an outcome is missing or extra
_SUM_ERROR = 1e-12  # of floating point, so that a sum exactly at either limit is within it


@dataclass
class Outcome:
    """One realisation of a block, or one scenario. `changes` holds final values, with the modifier applied."""

    record: Record
    probability: float
    period: int  # in which it becomes known
    changes: Changes = field(default_factory=dict)
    parent: str | None = None  # the scenario that this one branches from


@dataclass
class Stoch:
    header: Record
    blocks: dict[str, list[Outcome]] = field(default_factory=dict)  # an INDEP element is a block of its own
    scenarios: dict[str, Outcome] = field(default_factory=dict)


def read_stoch(path: PathLike, core: Core, periods: Periods) -> Stoch:
    stoch = parse_file(path, _SECTIONS, lambda sections: _Parser(core, periods, sections[0].header).parse(sections))
    distributions = stoch.blocks or ({"the scenarios": list(stoch.scenarios.values())} if stoch.scenarios else {})
    remarks = []
    for name, outcomes in distributions.items():
        total = math.fsum(outcome.probability for outcome in outcomes)
        cause, error = f"the probabilities of {name} add up to {total:.9g}", abs(total - 1) - _SUM_ERROR
        if error > _MOST_ROUNDING:
            raise outcomes[0].record.error(f"{cause}, which is too far from 1 to come from rounding")
        if error > _QUIET_ROUNDING:
            remarks.append(f"{outcomes[0].record.place}: {cause}, and were scaled to add up to 1")
        for outcome in outcomes:
            outcome.probability /= total
    if remarks:
        others = f". So were those of {len(remarks) - 1} more." if remarks[1:] else ""
        warnings.warn(remarks[0] + others, PmpWarning, stacklevel=3)
    return stoch


class _Parser:
    def __init__(self, core: Core, periods: Periods, header: Record) -> None:
        self.core, self.periods, self.stoch = core, periods, Stoch(header)
        self.modify = _MODIFIERS["REPLACE"]
        self.owners: dict[Element, str] = {}  # the block of each random element

    def parse(self, sections: list[Section]) -> Stoch:
        for section in sections:
            if section.name in ("STOCH", "NAME"):
                continue
            self._read_header(section)
            if section.name == "INDEP":
                self._read_independent(section)
            else:
                self._read_outcomes(section)
            if self.stoch.blocks and self.stoch.scenarios:
                raise section.header.error("SCENARIOS cannot be combined with INDEP or BLOCKS")
        for first, *others in self.stoch.blocks.values():
            for outcome in others:  # these list only what differs from the block's first realisation
                outcome.changes = first.changes | outcome.changes
        return self.stoch

    def _read_header(self, section: Section) -> None:
        words = [word.upper() for word in section.header.fields[1:]]
        if words and words[0] not in _MODIFIERS and (distribution := words.pop(0)) != "DISCRETE":
            raise section.header.error(f"only DISCRETE distributions are supported; got {shown(distribution)}")
        self.modify = section.header.find(" ".join(words) or "REPLACE", _MODIFIERS, "REPLACE, ADD or MULTIPLY")

    def _code(self, record: Record) -> str:
        """Return the first field, unless it is a column that only looks like a code such as UP or SC."""
        first, second = (*record.fields, "")[:2]
        return "" if first in self.core.columns and second in self.core.rows else first.upper()

    def _read_independent(self, section: Section) -> None:
        for record in section.records:
            if self._code(record) in BOUND_TYPES:
                changes, rest = self._bound(record)
            else:
                name, row, word, *rest = record.expect((4, 5), "a column, a row, a value, a period and a probability")
                changes = self._entry(record, name, row, word)
            if len(rest) not in (1, 2):
                raise record.error("expected a period and a probability after the bound's value")
            if changes:
                element = next(iter(changes))
                period = self.periods.find(record, rest[0]) if rest[1:] else self.periods.of(element)
                name = f"{element} (INDEP, line {section.header.line})"
                outcome = self._add_to_block(name, Outcome(record, _probability(record, rest[-1]), period))
                self._store(record, changes, outcome, name)

    def _read_outcomes(self, section: Section) -> None:
        """Read BLOCKS or SCENARIOS, where a record with the code BL or SC starts each outcome."""
        opener, outcome, block = section.name[:2], None, None
        for record in section.records:
            code = self._code(record)
            if code == opener == "SC":
                outcome = self._start_scenario(record)
            elif code == opener:
                _, name, period, chance = record.expect((4,), "BL, a block's name, its period and a probability")
                block = f"block {shown(name)}"
                outcome = Outcome(record, _probability(record, chance), self.periods.find(record, period))
                self._add_to_block(block, outcome)
            elif outcome is None:
                raise record.error(f"{section.name} must start with a record of type {opener}")
            elif code in BOUND_TYPES:
                changes, rest = self._bound(record)
                if rest:
                    raise record.error(f"expected nothing after the bound; got {shown(rest[0])}")
                self._store(record, changes, outcome, block)
            else:
                name, *pairs = record.expect((3, 5), "a column, then one or two rows, each with a value")
                for row, word in zip(pairs[::2], pairs[1::2]):
                    self._store(record, self._entry(record, name, row, word), outcome, block)

    def _start_scenario(self, record: Record) -> Outcome:
        _, name, parent, chance, period = record.expect((5,), "SC, a name, a parent, a probability and a period")
        scenarios = self.stoch.scenarios
        if name in scenarios:
            raise record.error(f"scenario {shown(name)} is already declared in line {scenarios[name].record.line}")
        outcome = Outcome(record, _probability(record, chance), self.periods.find(record, period))
        if parent in scenarios or parent.strip("'\"").upper() != "ROOT":
            record.find(parent, scenarios, "ROOT or an earlier scenario")
            outcome.parent = parent
        scenarios[name] = outcome
        return outcome

    def _add_to_block(self, name: str, outcome: Outcome) -> Outcome:
        outcomes = self.stoch.blocks.setdefault(name, [])
        if outcomes and outcomes[0].period != outcome.period:
            raise outcome.record.error(f"{name} has another period in line {outcomes[0].record.line}")
        if outcomes and outcome.period == 0:
            raise outcome.record.error(f"{name} is random in the first period, so the tree has no single root")
        outcomes.append(outcome)
        return outcome

    def _store(self, record: Record, changes: Changes, outcome: Outcome, block: str | None) -> None:
        for element, value in changes.items():
            self.core.check_limit(record, element, value)
            self.periods.check_order(record, element, value)
            # Under ADD or MULTIPLY a repeated entry might be meant to act twice.
            is_repeat = outcome.changes.get(element) == value and self.modify is _MODIFIERS["REPLACE"]
            if element in outcome.changes and not is_repeat:
                raise record.error(f"{element} is given twice since line {outcome.record.line}")
            if block and (owner := self.owners.setdefault(element, block)) != block:
                raise record.error(f"{element} already has a distribution, in {owner}")
            if block and self.periods.of(element) < outcome.period:
                raise record.error(
                    f"{element} is needed in period {self.periods.name(self.periods.of(element))}, "
                    f"but becomes known only in {self.periods.name(outcome.period)}"
                )
            outcome.changes[element] = value

    def _entry(self, record: Record, name: str, row: str, word: str) -> Changes:
        """Read a coefficient, a cost, a right-hand side or a range."""
        core = self.core
        kinds = [Kind.COEFFICIENT] * (name in core.columns) + [Kind.RHS] * (name == core.set_names.get("RHS"))
        if name == core.set_names.get("RANGES") and (not kinds or Element(Kind.RANGE, row) in core.values):
            kinds.append(Kind.RANGE)
        if len(kinds) > 1:
            raise record.error(f"{shown(name)} may mean the {kinds[0].value} or the {kinds[1].value}. Rename one.")
        # Where the core file names its set, RHS2 would be a second set or a mistyped column.
        usual = name.upper() if "RHS" in core.set_names else name.upper().rstrip("0123456789")
        kind = kinds[0] if kinds else _USUAL_SET_NAMES.get(usual)
        if kind is None:
            raise record.unknown(name, core.columns, "a column of the core file, or its set of RHS or RANGES")
        element = core.element(record, kind, row, name if kind is Kind.COEFFICIENT else "")
        value = record.number(word, kind in LIMITS)
        if element and kind is Kind.RANGE and math.isinf(core.value(Element(Kind.RHS, row))):
            raise record.error(f"row {shown(row)} has an infinite right-hand side, so it cannot have a range")
        return {element: self.modify(core.value(element), value)} if element else {}

    def _bound(self, record: Record) -> tuple[Changes, list[str]]:
        """Read a bound, and return it with the fields that follow it."""
        code, *rest = record.fields
        sides, columns = BOUND_TYPES[code.upper()], self.core.columns
        has_value = None in sides.values()
        if rest[1:] and (rest[0] not in columns or rest[0] == self.core.set_names.get("BOUNDS")):
            rest.pop(0)  # the set's name
        if len(rest) < 1 + has_value:
            raise record.error("expected a bound's type, set, column and value")
        column, changes = self.core.check_column(record, rest.pop(0)), {}
        value = record.number(rest.pop(0), is_limit=True) if has_value else math.nan
        for kind, constant in sides.items():
            element = Element(kind, column=column)
            changes[element] = self.modify(self.core.value(element), value) if constant is None else constant
        return changes, rest


def _probability(record: Record, word: str) -> float:
    if not 0 <= (value := record.number(word)) <= 1:
        raise record.error(f"a probability lies between 0 and 1; got {shown(word)}")
    return value
