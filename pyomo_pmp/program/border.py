"""What joins the parts of one program that is spread over MPI ranks."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..basics.shape import spans


class Gathering(Protocol):
    rank: int

    def allgather(self, value: Any, subject: str = "") -> list[Any]: ...


def _none() -> np.ndarray:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Border:
    """The variables and rows that every rank has, in the same order. In a single process there are none.

    Rank 0 owns them. On the other ranks they are *ghosts*, with the same limits and values. A row of the border is
    the sum of all ranks' entries, so an entry that joins two ghosts is zero.

    Every method that takes a value is collective. It combines the values in rank order, so all get the same bits.
    """

    variables: np.ndarray = field(default_factory=_none)
    rows: np.ndarray = field(default_factory=_none)
    ranks: Gathering | None = None

    @property
    def is_alone(self) -> bool:
        return self.ranks is None

    @property
    def is_owner(self) -> bool:
        return self.ranks is None or self.ranks.rank == 0

    @property
    def ghost_variables(self) -> np.ndarray:
        return _none() if self.is_owner else self.variables

    @property
    def ghost_rows(self) -> np.ndarray:
        return _none() if self.is_owner else self.rows

    def with_more(self, variables: np.ndarray, rows: np.ndarray) -> "Border":
        return Border(np.append(self.variables, variables), np.append(self.rows, rows), self.ranks)

    def gather(self, value: Any, subject: str = "a list") -> list[Any]:
        return [value] if self.ranks is None else self.ranks.allgather(value, subject)

    def sum(self, value: Any) -> Any:
        return reduce(np.add, self.gather(value, "a sum"))

    def max(self, value: Any) -> Any:
        return reduce(np.maximum, self.gather(value, "a maximum"))

    def min(self, value: Any) -> Any:
        return reduce(np.minimum, self.gather(value, "a minimum"))

    def any(self, value: Any) -> bool:
        return bool(self.max(bool(value)))

    def add_up(self, places: np.ndarray, *arrays: np.ndarray) -> None:
        """Replace the values at these places by their sums over the ranks."""
        for array in () if self.is_alone else arrays:
            array[places] = self.sum(array[places])

    def broadcast(self, places: np.ndarray, *arrays: np.ndarray) -> None:
        """Replace the values at these places by the owner's."""
        for array in () if self.is_alone else arrays:
            array[places] = self.gather(array[places] if self.is_owner else None, "the owner's")[0]

    def clear_ghost_entries(self, matrix: sparse.csr_array) -> None:
        first = matrix.indptr[self.ghost_rows]
        entries = spans(first, matrix.indptr[self.ghost_rows + 1] - first)
        matrix.data[entries[marks(self.ghost_variables, matrix.shape[1])[matrix.indices[entries]]]] = 0


ALONE = Border()


def marks(places: np.ndarray, count: int) -> np.ndarray:
    """Return `count` flags, which are set at these places."""
    found = np.zeros(count, dtype=bool)
    found[places] = True
    return found


def without(values: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
    """Return `values` with zeros for the ghosts, so that a sum over the ranks counts each once."""
    if len(ghosts):
        values = values.copy()
        values[ghosts] = 0
    return values
