"""The statements `table` and `load`, which take sets and parameters from the columns of a table."""

import csv
import io
import shlex
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...basics.errors import DataError
from .cursor import Cursor
from .store import Entries, Store
from .tokens import MISSING, Tokens


class _Table:
    """Rows of token positions, whose columns a statement picks by name or by number."""

    def __init__(self, statement: Tokens, tokens: Tokens, names: list[str], rows: np.ndarray) -> None:
        self.statement, self.tokens, self.names, self.rows = statement, tokens, names, rows

    def column(self, at: int) -> np.ndarray:
        if self.names.count(self.statement.text(at)) != 1:
            raise self.statement.error(at, f"the table needs exactly one column {self.statement.shown(at)}")
        return self.rows[:, self.names.index(self.statement.text(at))]

    def give_set(self, store: Store, at: int, columns: list[np.ndarray]) -> None:
        name = store.known(self.statement, at, is_set=True)
        if len(columns) != 1:
            raise self.statement.error(at, f"set {name} takes one column; got {len(columns)}")
        store.add_set(name, self.tokens, columns[0], 0)

    def give_parameter(self, store: Store, at: int, keys: list[np.ndarray], values: np.ndarray) -> None:
        name = store.known(self.statement, at)
        if len(keys) != len(store.schema[name]):
            raise self.statement.error(at, f"{name} has {len(store.schema[name])} indices; got {len(keys)}")
        store.add(name, Entries(self.tokens, tuple(keys), values))


def read_table(cursor: Cursor, store: Store) -> None:
    """table [columns=k] SET={columns} name(columns)[={column}] ... [: column names] := rows"""
    tokens, width = cursor.tokens, 0
    if cursor.accept("columns", "="):
        count = tokens.text(cursor.word("the number of columns"))
        width = int(count) if count.isdecimal() and len(count) < 6 else 0
    parts = []
    while cursor.peek() not in (":", ":="):
        at = cursor.word("a set or a parameter")
        keys = cursor.enclosed("(", ")") if cursor.peek() == "(" else None
        parts.append((at, keys, cursor.enclosed("{", "}") if cursor.accept("=") else None))
    names = [tokens.text(at) for at in cursor.words()] if cursor.accept(":") else [str(k + 1) for k in range(width)]
    cursor.expect(":=")
    if not names:  # table name := value
        if len(parts) != 1:
            raise tokens.error(cursor.at - 1, "a table needs column names, or columns=N")
        store.add(store.known(tokens, parts[0][0]), Entries(tokens, (), np.array([cursor.word("a value")])))
        return
    table = _Table(tokens, tokens, names, cursor.rows(len(names)))
    for at, keys, source in parts:
        columns = [table.column(each) for each in ([at] if source is None else source)]
        if keys is None and tokens.text(at) not in store.schema:
            table.give_set(store, at, columns)
        elif len(columns) == 1:
            table.give_parameter(store, at, [table.column(key) for key in ([] if keys is None else keys)], columns[0])
        else:
            raise tokens.error(at, "a parameter takes its values from one column")


def read_load(cursor: Cursor, store: Store, path: Path, text: Callable[[], str]) -> None:
    """load file [format=...] : [SET=][index columns] name[=column] ..."""
    statement, settings = cursor.tokens, {"format": "table", "using": path.suffix.lower().lstrip(".")}
    while cursor.peek() not in (":", ";"):
        option = statement.text(at := cursor.word("an option"))
        if option not in settings:
            raise statement.error(at, f"load takes the options format and using; got {statement.shown(at)}")
        cursor.expect("=")
        settings[option] = statement.text(cursor.word("the option's value"))
    layout = settings["format"]
    if settings["using"] not in ("csv", "tab"):
        raise statement.error(cursor.at, f"load reads .csv and .tab files; save {path.name} as one of those")
    if layout not in ("table", "array", "transposed_array", "set", "param"):
        raise statement.error(cursor.at, "format must be table, array, transposed_array, set or param")
    tokens, heads, rows = _cells(text(), path, settings["using"])
    table = _Table(statement, tokens, [tokens.text(head) for head in heads], rows)
    cursor.expect(":")
    set_at, index = None, np.arange(0)
    if cursor.peek(1) == "=" and cursor.peek(2) == "[":
        set_at, cursor.at = cursor.at, cursor.at + 2
    if cursor.peek() == "[":
        index = cursor.enclosed("[", "]")
    keys = [rows[:, 0]] if layout.endswith("array") else [table.column(at) for at in index.tolist()]
    if set_at is not None:
        table.give_set(store, set_at, keys)
    while cursor.at < cursor.end:
        at = cursor.word("a set or a parameter")
        source = cursor.word("a column") if cursor.accept("=") else at
        if layout.endswith("array"):
            pair = [rows[:, :1], heads[None, 1:]]
            table.give_parameter(store, at, pair if layout == "array" else pair[::-1], rows[:, 1:])
        elif layout == "set" or statement.text(at) in store.set_names:
            table.give_set(store, at, list(rows.T))
        elif layout == "param" or not len(rows):
            table.give_parameter(store, at, [], np.append(heads, rows))
        else:
            table.give_parameter(store, at, keys, table.column(source))


def _cells(text: str, path: Path, kind: str) -> tuple[Tokens, np.ndarray, np.ndarray]:
    """Return a file's tokens, with the positions of its first row and of the others."""
    try:
        if kind == "csv":
            lines = [[cell.strip() or MISSING for cell in row] for row in csv.reader(io.StringIO(text))]
        else:
            lines = [shlex.split(line) if '"' in line else line.split() for line in text.split("\n")]
    except (csv.Error, ValueError) as error:
        raise DataError(f"{path}: {error}") from None
    tokens = Tokens(str(path))
    tokens.add_lines(lines or [[]])
    if not tokens.items:
        raise DataError(f"{path} is empty")
    width = len(next(line for line in lines if line))
    for number, line in enumerate(lines, 1):
        if line and len(line) != width:
            raise DataError(f"{path}, line {number}: this row has {len(line)} entries, but {width} are needed")
    rows = np.arange(len(tokens.items)).reshape(-1, width)
    return tokens, rows[0], rows[1:]
