"""The sets and parameters that statements have given, checked and turned into arrays on request."""

import re
from collections.abc import Callable, Mapping
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ...basics.checks import choice
from ...basics.errors import DataError
from .tokens import Tokens


class Entries(NamedTuple):
    """Positions of tokens. Each array of `keys` broadcasts against `values`."""

    tokens: Tokens
    keys: tuple[np.ndarray, ...]
    values: np.ndarray


class Store:
    """`schema` gives the sets that index each parameter."""

    def __init__(self, sets: tuple[str, ...], schema: Mapping[str, tuple[str, ...]]) -> None:
        self.set_names, self.schema = sets, schema
        self.labels: dict[str, list[Any]] = {}
        self._number: dict[str, dict[str, int]] = {}
        self.entries: dict[str, list[Entries]] = {}
        self.defaults: dict[str, Entries] = {}

    def known(self, tokens: Tokens, position: int, is_set: bool = False) -> str:
        """Return the name at `position`. Nothing in a file is ever ignored, so an unknown one is an error."""
        try:
            kind, names = ("a set's name", self.set_names) if is_set else ("a parameter's name", tuple(self.schema))
            return choice(kind, tokens.text(position)[:40], names)
        except DataError as error:
            raise tokens.error(position, str(error)) from None

    def add_set(self, name: str, tokens: Tokens, members: np.ndarray, at: int) -> None:
        if name in self.labels:
            raise tokens.error(at, f"set {name} is given twice")
        words = tokens.array[members].tolist()
        texts = [word.removeprefix('"') for word in words]
        number = dict(zip(texts[::-1], range(len(texts) - 1, -1, -1)))
        if len(number) < len(texts):
            again = members[next(k for k, text in enumerate(texts) if number[text] != k)]
            raise tokens.error(again, f"{tokens.shown(again)} is listed twice in {name}")
        # Keyed by tokens, so that "1" and 1 are found alike, and a label with a quote is not mistaken.
        self._number[name] = {text: k for text, k in number.items() if text[:1] != '"'}
        self._number[name].update(('"' + text, k) for text, k in number.items())
        self.labels[name] = list(map(_label, words))

    def add(self, name: str, entries: Entries) -> None:
        self.entries.setdefault(name, []).append(entries)

    def add_default(self, name: str, tokens: Tokens, position: int) -> None:
        if name in self.defaults:
            raise tokens.error(position, f"the default of {name} is given twice")
        self.defaults[name] = Entries(tokens, (), np.array([position]))

    def has(self, name: str) -> bool:
        return name in self.entries or name in self.defaults

    def place(self, name: str) -> str:
        first = self.entries[name][0] if name in self.entries else self.defaults[name]
        return first.tokens.place(first.values.flat[0] if first.values.size else 0)

    def word(self, name: str) -> str:
        words: list[str] = []

        def collect(tokens: Tokens, positions: np.ndarray) -> np.ndarray:
            words.append(tokens.text(positions[0]))
            return np.array([len(words) - 1.0])

        return words[int(self.array(name, collect))]

    def numbers(self, name: str, positive: bool = False) -> np.ndarray:
        """Return the parameter over its sets, with NaN where it has no value."""
        return self.array(name, lambda tokens, positions: _numbers(name, tokens, positions, positive))

    def members(self, name: str, of: str) -> np.ndarray:
        """Return a parameter whose values are labels, as their positions in the set `of`."""
        return self.array(name, lambda tokens, positions: self._positions(of, tokens, positions).astype(float))

    def array(self, name: str, convert: Callable[[Tokens, np.ndarray], np.ndarray]) -> np.ndarray:
        sets = self.schema[name]
        shape = tuple(len(self.labels[each]) for each in sets)
        found = np.full(int(np.prod(shape)), np.nan)
        given = np.zeros(len(found), dtype=bool)
        for tokens, keys, values in self.entries.get(name, ()):
            is_given = tokens.is_given[values]
            cell: np.ndarray
            if len(keys) < len(sets):  # one value for all members
                cell, values = np.arange(len(found)), values[is_given]
            else:
                cell = np.zeros(values.shape, dtype=np.int64)
                for each, size, key in zip(sets, shape, keys):
                    cell = cell * size + self._positions(each, tokens, key)
                cell, values = cell[is_given], values[is_given]
            if not len(values):
                continue
            before, repeated = given.sum(), given[cell]
            given[cell] = True
            if given.sum() - before < len(cell):
                repeated[np.setdiff1d(np.arange(len(cell)), np.unique(cell, return_index=True)[1])] = True
                k = int(repeated.argmax())
                index = ", ".join(
                    str(self.labels[each][i]) for each, i in zip(sets, np.unravel_index(cell[k], shape or 1))
                )
                raise tokens.error(values[min(k, len(values) - 1)], f"{name}{index and f'[{index}]'} is given twice")
            found[cell] = convert(tokens, values)
        if name in self.defaults:
            found[~given] = convert(self.defaults[name].tokens, self.defaults[name].values)
        return found.reshape(shape)

    def _positions(self, name: str, tokens: Tokens, keys: np.ndarray) -> np.ndarray:
        number = self._number[name]
        found = np.fromiter(map(number.get, tokens.array[keys.ravel()].tolist(), repeat(-1)), np.int64, keys.size)
        for k in np.flatnonzero(found < 0).tolist():  # as in Pyomo, 1.0 and 01 may stand for 1
            whole = re.fullmatch(r"0*([0-9]+)(?:\.0*)?", tokens.items[keys.flat[k]])
            if not whole or whole[1] not in number:
                break
            found[k] = number[whole[1]]
        if found.min(initial=0) < 0:
            position = keys.flat[found.argmin()]
            raise tokens.error(position, f"{tokens.shown(position)} is unknown: it is not in the set {name}")
        return found.reshape(keys.shape)


def _label(word: str) -> Any:
    """A plain whole number is an int. Anything else stays text, as the ticker 0700 must."""
    digits = word.removeprefix("-")
    is_number = digits.isascii() and digits.isdigit() and len(digits) < 19 and str(int(word)) == word
    return int(word) if is_number else word.removeprefix('"')


def _numbers(name: str, tokens: Tokens, positions: np.ndarray, positive: bool) -> np.ndarray:
    words = tokens.array[positions]
    try:
        found = words.astype(float)
    except ValueError:
        found = np.array([_number_or_nan(word) for word in words])
    is_valid = np.isfinite(found) & (found > 0 if positive else True)
    if not is_valid.all():
        position = positions[is_valid.argmin()]
        kind = "a positive number" if positive else "a number"
        raise tokens.error(position, f"{name} must be {kind}; got {tokens.shown(position)}")
    return found


def _number_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
