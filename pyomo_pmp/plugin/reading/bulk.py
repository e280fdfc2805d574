"""Turning long lists of Python objects into arrays, several times faster than one call for each object."""

import ctypes
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

_SLOTS_PER_OBJECT = 4  # in a hash table. Objects made in a row lie in a row, so few of them collide.
_SMALLEST_OBJECT = 6  # bits: every Pyomo object takes 64 bytes or more, so lower bits tell no two apart


def floats(numbers: Sequence[Any]) -> np.ndarray | None:
    """Return the numbers as an array, or None if one of them is no plain number, such as a mutable Param."""
    found = np.empty(len(numbers))
    try:
        struct.Struct(f"{len(numbers)}d").pack_into(found.data, 0, *numbers)
    except (struct.error, ArithmeticError, TypeError):
        return None
    return found


def identities(objects: Sequence[Any]) -> np.ndarray:
    """Return the `id` of each object.

    A CPython tuple ends in the addresses of its items, and copying those is five times as fast as any loop.
    """
    held = tuple(objects)
    found = np.frombuffer(ctypes.string_at(id(held) + tuple.__basicsize__, tuple.__itemsize__ * len(held)), np.intp)
    if held and (found[0] != id(held[0]) or found[-1] != id(held[-1])):  # another layout
        return np.fromiter(map(id, held), np.intp, len(held))
    return found


def distinct(objects: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first place of each distinct object, and which of those each place holds. Long runs cost least."""
    keys = identities(objects)
    starts = np.flatnonzero(np.diff(keys, prepend=0))
    _, first, kind = np.unique(keys[starts], return_index=True, return_inverse=True)
    return starts[first], np.repeat(kind, np.diff(starts, append=len(keys)))


def are_same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return np.array_equal(identities(these), identities(those))


class Positions:
    """Finds objects in a list by identity. Pyomo's `==` builds a constraint, so a dict cannot."""

    def __init__(self, objects: Sequence[Any]) -> None:
        self._objects = list(objects)  # kept alive, so that no other object takes an identity
        self._keys = np.append(identities(objects), 0)  # position -1 matches nothing
        self._table = np.full(1 << (_SLOTS_PER_OBJECT * len(objects)).bit_length(), -1, dtype=np.int32)
        slots, positions = self._slots(self._keys[:-1]), np.arange(len(objects))
        self._table[slots] = positions
        collided = np.flatnonzero(self._table[slots] != positions)
        self._collided = np.append(collided[np.argsort(self._keys[collided])], -1)
        self._collided_keys = self._keys[self._collided[:-1]]

    def _slots(self, keys: np.ndarray) -> np.ndarray:
        return (keys >> _SMALLEST_OBJECT) & (len(self._table) - 1)

    def of(self, objects: Sequence[Any]) -> np.ndarray:
        """Return each object's position, or -1."""
        keys = identities(objects)
        found = self._table.take(self._slots(keys))
        missed = np.flatnonzero(self._keys.take(found) != keys)
        nearest = self._collided[np.searchsorted(self._collided_keys, keys[missed])]
        found[missed] = np.where(self._keys[nearest] == keys[missed], nearest, -1)
        return found
