"""The statements `set`, `param` and `include`, and the limits on a file."""

from pathlib import Path

import numpy as np

from ..._log import Logger
from ...basics.checks import choice, require_memory
from ...basics.errors import DataError
from ..disk import PathLike, decode, read_bytes
from .cursor import KEYWORDS, Cursor
from .store import Entries, Store
from .tables import read_load, read_table
from .tokens import tokenize

LARGEST_INPUT = 1_000_000_000  # bytes, with all included and loaded files
DEEPEST_INCLUDE = 16
MOST_FILES = 256


class Parser:
    """Reads a file, and those it names, into a `Store`."""

    def __init__(self, store: Store, log: Logger) -> None:
        self.store, self.log = store, log
        self._open: list[Path] = []
        self._bytes = self._files = 0

    def text_of(self, path: PathLike) -> str:
        content = read_bytes(path, LARGEST_INPUT)
        self._bytes, self._files = self._bytes + len(content), self._files + 1
        if self._bytes > LARGEST_INPUT or self._files > MOST_FILES:
            raise DataError(f"{path} is past the limit of {MOST_FILES} files or {LARGEST_INPUT / 1e6:,.0f} MB in all")
        require_memory(10 * len(content), f"Reading {path}")
        text, encoding = decode(content, path)
        if encoding == "cp1252":
            self.log.line(f"{path} is not UTF-8, so it is read as cp1252")
        return text

    def read(self, path: PathLike) -> None:
        tokens = tokenize(self.text_of(path), str(path), self.log)
        self._open.append(Path(path).resolve())
        start = 0
        for end in (mark for mark in tokens.marks if tokens.items[mark] == ";"):
            if start < end:
                self._statement(Cursor(tokens, start, end))
            start = end + 1
        if start < len(tokens.items):
            self._keyword(Cursor(tokens, start, start))
            raise tokens.error(len(tokens.items), "the file ends without a semicolon: it may have been cut off")
        self._open.pop()

    def _keyword(self, cursor: Cursor) -> str:
        try:
            return choice("a statement's first word", cursor.peek()[:40], KEYWORDS)
        except DataError as error:
            raise cursor.tokens.error(cursor.at, str(error)) from None

    def _statement(self, cursor: Cursor) -> None:
        cursor.accept(keyword := self._keyword(cursor))
        if keyword == "set":
            at = cursor.word("a set's name")
            cursor.expect(":=")
            members = cursor.words()
            while cursor.peek() == "(":
                members = np.concatenate([members, cursor.enclosed("(", ")"), cursor.words()])
            cursor.finish()
            self.store.add_set(self.store.known(cursor.tokens, at, is_set=True), cursor.tokens, members, at)
        elif keyword == "param":
            (self._columns if cursor.peek() in (":", "default") else self._parameter)(cursor)
        elif keyword == "table":
            read_table(cursor, self.store)
        elif keyword == "load":
            path = self._named_file(cursor)
            read_load(cursor, self.store, path, lambda: self.text_of(path))
        elif keyword == "include":
            path = self._named_file(cursor)
            if path.resolve() in self._open or len(self._open) > DEEPEST_INCLUDE:
                cause = (
                    "includes itself"
                    if path.resolve() in self._open
                    else f"is more than {DEEPEST_INCLUDE} includes deep"
                )
                raise cursor.tokens.error(cursor.at, f"{path} {cause}")
            self.read(path)
        cursor.finish()

    def _named_file(self, cursor: Cursor) -> Path:
        """Look beside the file that names it, and then, as Pyomo does, in the working directory."""
        name = cursor.tokens.text(at := cursor.word("a file's name"))
        for path in (Path(cursor.tokens.source).parent / name, Path(name)):
            if len(name) < 255 and path.is_file():
                return path
        raise cursor.tokens.error(at, f"there is no file {cursor.tokens.shown(at)}")

    def _parameter(self, cursor: Cursor) -> None:
        tokens = cursor.tokens
        name = self.store.known(tokens, cursor.word("a parameter's name"))
        dimension = len(self.store.schema[name])
        if cursor.accept("default"):
            self.store.add_default(name, tokens, cursor.word("a default value"))
        template: list[int | None] = [None] * dimension
        is_transposed = False
        while cursor.at < cursor.end:
            if cursor.accept("(", "tr", ")"):
                is_transposed = True
            elif cursor.accept("["):
                template = [None if cursor.accept("*") else cursor.word("an index or *") for _ in range(dimension)]
                cursor.expect("]")
            elif template.count(None) == 2 and cursor.accept(":"):
                is_transposed |= cursor.accept("(", "tr", ")")
                columns = cursor.words()
                cursor.expect(":=")
                rows = cursor.rows(len(columns) + 1)
                keys = rows[:, :1], columns[None, :]
                self.store.add(name, Entries(tokens, keys[::-1] if is_transposed else keys, rows[:, 1:]))
            elif cursor.accept(":=") or tokens.items[cursor.at - 1] == "]":
                self._listed(cursor, name, template)
            else:
                raise cursor.unexpected(":= or ;")

    def _listed(self, cursor: Cursor, name: str, template: list[int | None]) -> None:
        tokens = cursor.tokens
        if not template or (template == [None] and cursor.at + 1 == cursor.end):
            self.store.add(name, Entries(tokens, (), np.array([cursor.word("a value")])))
            if cursor.at < cursor.end and cursor.peek() not in KEYWORDS:
                raise tokens.error(cursor.at, f"{name} takes one value, written with a decimal point; found more")
            cursor.finish()
            return
        before, rows = cursor.at, cursor.rows(template.count(None) + 1)
        if cursor.at == before and cursor.peek() not in ("[", ":", "(", ";", ":="):
            raise cursor.unexpected("a value")
        columns = iter(rows.T)
        keys = tuple(next(columns) if fixed is None else np.array([fixed]) for fixed in template)
        self.store.add(name, Entries(tokens, keys, rows[:, -1]))

    def _columns(self, cursor: Cursor) -> None:
        """param [default v] : [SET :] name name ... := rows"""
        tokens = cursor.tokens
        default = cursor.word("a default value") if cursor.accept("default") else None
        cursor.expect(":")
        heads, set_at = cursor.words(), None
        if len(heads) == 1 and cursor.accept(":"):
            heads, set_at = cursor.words(), heads[0]
        cursor.expect(":=")
        names = [self.store.known(tokens, head) for head in heads]
        if len({self.store.schema[name] for name in names}) != 1:
            raise tokens.error(cursor.at - 1, "the parameters of one table must be indexed by the same sets")
        dimension = len(self.store.schema[names[0]])
        rows = cursor.rows(dimension + len(names))
        if set_at is not None:
            self.store.add_set(self.store.known(tokens, set_at, is_set=True), tokens, rows[:, 0], set_at)
        for name, values in zip(names, rows.T[dimension:]):
            self.store.add(name, Entries(tokens, tuple(rows.T[:dimension]), values))
            if default is not None:
                self.store.add_default(name, tokens, default)
