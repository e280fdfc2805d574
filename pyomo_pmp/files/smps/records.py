"""The record layout that the three SMPS files share: sections of fields, in fixed or free MPS."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import NamedTuple, TypeVar

from ...basics.errors import DataError
from ..disk import PathLike, decode, read_bytes

Parsed = TypeVar("Parsed")

_LARGEST_FILE = 500_000_000  # bytes; the records take about twenty times as much memory
_INFINITE = 1e20  # MPS has no word for infinity, and solvers take any limit from here up for it
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_LONGEST_SHOWN = 60  # characters of a user's word in a message

# Where the six fields of fixed MPS start. The last character before each must be blank.
_FIELD_STARTS = (1, 4, 14, 24, 39, 49)
_COMMENT_STARTS = (14, 39)  # a $ in field 3 or 5 ends a fixed record
_ONE_WORD_RECORDS = ("OBJSENSE", "OBJNAME", "PERIODS")
_TAKE_A_NAME = ("OBJSENSE", "OBJNAME", "QSECTION", "PERIODS", "INDEP", "BLOCKS", "SCENARIOS")
_KEYWORDS = frozenset(["DISCRETE", "REPLACE", "ADD", "MULTIPLY"])

_UNSUPPORTED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "ARCS": "networks",
    "NODES": "networks and trees given node by node",
    "SIMPLE": "simple recourse penalties",
    "ROBUST": "robust penalties",
    "PLINQUAD": "piecewise linear-quadratic penalties",
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "DISTRIB": "named distributions",
}


class RecordError(DataError):
    """A fault at a known line."""

    line = 0


def shown(word: str) -> str:
    return repr(word if len(word) <= _LONGEST_SHOWN else word[:_LONGEST_SHOWN] + "...")


class Record(NamedTuple):
    path: PathLike
    line: int
    fields: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def error(self, cause: str) -> RecordError:
        error = RecordError(f"{self.place}: {cause}")
        error.line = self.line
        return error

    def expect(self, counts: Collection[int], layout: str) -> list[str]:
        """Return the fields, if there are as many as one of `counts`."""
        if len(self.fields) not in counts:
            raise self.error(f"expected {layout}; got {shown(' '.join(self.fields))}")
        return self.fields

    def number(self, word: str, is_limit: bool = False) -> float:
        """Only a limit, which is a bound, a range or a right-hand side, may be infinite."""
        if not _NUMBER.fullmatch(word):
            raise self.error(f"expected a number; got {shown(word)}")
        value = float(word.lower().replace("d", "e"))  # Fortran writes 1.5D+03
        if is_limit:
            return value if abs(value) < _INFINITE else math.copysign(math.inf, value)
        if math.isinf(value):
            raise self.error(f"expected a finite number; got {shown(word)}")
        return value

    def unknown(self, name: str, known: Collection[str], what: str) -> RecordError:
        hint = "".join(f". Did you mean {shown(close)}?" for close in get_close_matches(name, known, n=1))
        return self.error(f"{shown(name)} is not {what}{hint}")

    def find(self, name: str, known: Mapping[str, Parsed], what: str) -> Parsed:
        if name not in known:
            raise self.unknown(name, known, what)
        return known[name]


class Section(NamedTuple):
    name: str
    header: Record
    records: list[Record]


def parse_file(path: PathLike, names: Collection[str], parse: Callable[[list[Section]], Parsed]) -> Parsed:
    """Hand a file's sections, which must be among `names`, to `parse`.

    Nothing marks a file as fixed MPS. It differs from free MPS only where a name has a space in it or a record
    has a comment, and either gives free MPS the wrong fields. So it is tried second.
    """
    lines = decode(read_bytes(path, _LARGEST_FILE), path)[0].split("\n")
    try:
        return parse(_sections(path, lines, names, str.split))
    except RecordError as as_free:
        try:
            return parse(_sections(path, lines, names, _fixed_fields))
        except RecordError as as_fixed:  # the layout that got further is the file's own
            raise (as_fixed if as_fixed.line > as_free.line else as_free) from None


def _fixed_fields(line: str) -> list[str]:
    for start in _COMMENT_STARTS:
        if line[start - 1 : start + 1] == " $":
            line = line[:start]
    if "\t" in line or any(line[start - 1 : start].strip() for start in _FIELD_STARTS):
        return line.split()
    fields = (line[start:end].strip() for start, end in zip(_FIELD_STARTS, (*_FIELD_STARTS[1:], None)))
    return list(filter(None, fields))


def _sections(path: PathLike, lines: list[str], names: Collection[str], split: Callable) -> list[Section]:
    sections: list[Section] = []
    record, current = Record(path, 1, []), "ENDATA"
    for number, line in enumerate(lines, 1):
        if line.startswith("*") or not (fields := split(line)):
            continue
        record = Record(path, number, fields)
        is_indented = line[0].isspace()
        if not (
            _is_indented_header(line.split(), names, current) if is_indented else _is_header(fields, names, current)
        ):
            if current in ("ENDATA", "NAME", "TIME", "STOCH"):
                raise record.error(f"expected a section's name at the start of the line; got {shown(line.strip())}")
            sections[-1].records.append(record)
            continue
        if is_indented:
            record = Record(path, number, fields := line.split())
        current = fields[0].upper()
        if current in _UNSUPPORTED:
            raise record.error(f"{_UNSUPPORTED[current]} (section {current}) are not supported")
        if current in names:
            sections.append(Section(current, record, []))
        elif current != "ENDATA":
            raise record.error(f"expected one of the sections {', '.join(names)}; got {shown(fields[0])}")
    if not sections:
        raise record.error("the file is empty")
    if current != "ENDATA":
        raise record.error("the file ends without ENDATA, so it may have been cut short")
    return sections


def _is_indented_header(fields: list[str], names: Collection[str], current: str) -> bool:
    """A record may start with a section's name too, as in RHS CAP 10, but then it has a number or is a period's."""
    word = fields[0].upper()
    if word not in names and word not in _UNSUPPORTED and word != "ENDATA":
        return False
    if current == "ENDATA":
        return not (fields[2:] and _NUMBER.fullmatch(fields[-1]))
    has_name = len(fields) == 2 and word in _TAKE_A_NAME and not _NUMBER.fullmatch(fields[1])
    return has_name or _KEYWORDS.issuperset(map(str.upper, fields[1:]))


def _is_header(fields: list[str], names: Collection[str], current: str) -> bool:
    """Tell a section's header from a record of free MPS that is not indented."""
    word = fields[0].upper()
    if word in names or word in _UNSUPPORTED or word == "ENDATA":
        return current == "ENDATA" or len(fields) < 3 or not _NUMBER.fullmatch(fields[-1])
    return len(fields) == 1 and current not in _ONE_WORD_RECORDS
