"""Splitting .dat text into tokens that know their lines."""

import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..._log import Logger
from ...basics.errors import DataError

_SPECIAL = ";:#\"'*[](){}="
_QUOTED = {'"': re.compile(r'"((?:[^"\n]|"")*+)"'), "'": re.compile(r"'((?:[^'\n]|'')*+)'")}
MISSING = "."
PUNCTUATION = frozenset([*";:[](){}=*", ":="])


class Tokens:
    """Words and punctuation. A quoted word keeps one leading quote, which tells it from a number."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.items: list[str] = []
        self.marks: list[int] = []  # where the punctuation is
        self._on_line = [0]  # how many tokens each line has

    def add_lines(self, lines: Iterable[list[str]]) -> None:
        """Continue the present line with the first of `lines`."""
        so_far = self._on_line.pop()
        for line in lines:
            self.items += line
            self._on_line.append(so_far + len(line))
            so_far = 0

    @cached_property
    def line_ends(self) -> np.ndarray:
        return np.cumsum(self._on_line)

    @cached_property
    def array(self) -> np.ndarray:
        return np.array(self.items, dtype=object)

    @cached_property
    def is_given(self) -> np.ndarray:
        return self.array != MISSING if MISSING in self.items else np.ones(len(self.items), dtype=bool)

    def place(self, position: int) -> str:
        """Return the file and line of the token at `position`, or of the last one."""
        line = np.searchsorted(self.line_ends, min(position, len(self.items) - 1), side="right") + 1
        return f"{self.source}, line {line}"

    def error(self, position: int, cause: str) -> DataError:
        return DataError(f"{self.place(position)}: {cause}")

    def text(self, position: int) -> str:
        return self.items[position].removeprefix('"')

    def shown(self, position: int) -> str:
        return repr(self.text(position)[:40])


def tokenize(text: str, source: str, log: Logger) -> Tokens:
    """The long runs of plain numbers between special characters go through `str.split`, which is fast."""
    tokens, done = Tokens(source), 0

    def add_plain(plain: str) -> None:
        lines = plain.replace(",", " ").split("\n")
        tokens.add_lines(
            map(str.split, log.progress(lines, len(lines), "Reading lines") if len(lines) > 9999 else lines)
        )

    # One search for each character, kept until it is passed, is far faster than a regular expression.
    ahead = dict.fromkeys(_SPECIAL, -1)
    while True:
        for mark, at in ahead.items():
            if at < done:
                ahead[mark] = found if (found := text.find(mark, done)) >= 0 else len(text)
        mark = min(ahead, key=ahead.__getitem__)
        if (at := ahead[mark]) == len(text):
            break
        opens_comment = mark == "*" and at > done and text[at - 1] == "/"
        if at > done:
            add_plain(text[done : at - opens_comment])
        if mark == "#":
            done = end if (end := text.find("\n", at)) >= 0 else len(text)
        elif opens_comment:
            if (end := text.find("*/", at + 1)) < 0:
                raise DataError(f"{source}, line {text.count(chr(10), 0, at) + 1}: this comment is never closed")
            add_plain("\n" * text.count("\n", at, end))
            done = end + 2
        elif mark in _QUOTED:
            if not (quoted := _QUOTED[mark].match(text, at)):
                raise DataError(f"{source}, line {text.count(chr(10), 0, at) + 1}: the quote {mark} is never closed")
            tokens.add_lines([['"' + quoted.group(1).replace(mark * 2, mark)]])
            done = quoted.end()
        else:
            mark = ":=" if text.startswith(":=", at) else mark
            tokens.marks.append(len(tokens.items))
            tokens.add_lines([[mark]])
            done = at + len(mark)
    add_plain(text[done:])
    return tokens
