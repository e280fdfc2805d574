"""Stepping through one statement's tokens."""

from bisect import bisect_left

import numpy as np

from ...basics.errors import DataError
from .tokens import PUNCTUATION, Tokens

KEYWORDS = ("set", "param", "table", "load", "include", "data", "end")


class Cursor:
    """A position in a statement, whose semicolon is at `end`."""

    def __init__(self, tokens: Tokens, at: int, end: int) -> None:
        self.tokens, self.at, self.end = tokens, at, end

    def peek(self, ahead: int = 0) -> str:
        return self.tokens.items[min(self.at + ahead, self.end)]

    def accept(self, *words: str) -> bool:
        """Step over `words` if they come next."""
        found = all(self.peek(k) == word for k, word in enumerate(words))
        self.at += found * len(words)
        return found

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected(word)

    def finish(self) -> None:
        if self.at != self.end:
            raise self.unexpected(";")

    def unexpected(self, wanted: str) -> DataError:
        for position in range(max(self.at - 3, 0), self.at + 1):
            if position and self.tokens.items[position] in KEYWORDS and self.tokens.items[position - 1] != ";":
                return self.tokens.error(position - 1, "a semicolon is missing at the end of this statement")
        return self.tokens.error(self.at, f"expected {wanted}, but found {self.tokens.shown(self.at)}")

    def word(self, what: str) -> int:
        """Return the position of the next token, which must not be punctuation."""
        if self.peek() in PUNCTUATION:
            raise self.unexpected(what)
        self.at += 1
        return self.at - 1

    def words(self) -> np.ndarray:
        """Return the positions of all tokens up to the next punctuation."""
        first, self.at = self.at, self.tokens.marks[bisect_left(self.tokens.marks, self.at)]
        return np.arange(first, self.at)

    def enclosed(self, opening: str, closing: str) -> np.ndarray:
        self.expect(opening)
        found = self.words()
        self.expect(closing)
        return found

    def rows(self, width: int) -> np.ndarray:
        """Return the next run of words as rows of `width`."""
        run = self.words()
        if self.peek() in (":", ":=") and not {*KEYWORDS}.isdisjoint(self.tokens.items[self.at - 4 : self.at]):
            raise self.unexpected(";")
        return _as_rows(self.tokens, run, width)


def _as_rows(tokens: Tokens, run: np.ndarray, width: int) -> np.ndarray:
    """Rows may be laid out freely. But where most lines hold one row, a line that overlaps two is a slip."""
    if len(run):
        ends = tokens.line_ends[(tokens.line_ends > run[0]) & (tokens.line_ends <= run[-1])] - run[0]
        edges = np.concatenate([[0], ends[np.diff(ends, prepend=0) > 0], [len(run)]])
        count, column = np.diff(edges), edges[:-1] % width
        overlaps = (column > 0) & (column + count > width)
        if len(run) % width or (overlaps.any() and 3 * (count == width).sum() >= len(count)):
            # The slip is in the last row that began a line before things went wrong.
            wrong = overlaps.argmax() if overlaps.any() else len(count) - 1
            line = np.flatnonzero(column[: wrong + 1] == 0)[-1]
            raise tokens.error(run[edges[line]], f"this row has {count[line]} entries, but {width} are needed")
    return run.reshape(-1, width)
