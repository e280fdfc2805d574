"""The one place that talks to MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..problem.errors import PmpError, SolveError


class _Failure(NamedTuple):
    rank: int
    message: str


class RankError(SolveError):
    """Some rank failed, and all ranks know it."""


class Ranks:
    """A communicator whose only operation is allgather.

    A rank that fails sends its error in place of its next message, whichever that would have been.
    So every rank raises the same error, and none is left waiting.
    """

    def __init__(self, comm: Any, cut: int = 0) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self.cut = cut  # the stage that holds the roots of all ranks' subtrees

    def allgather(self, value: Any) -> list[Any]:
        values = self.comm.allgather(value)
        failures = [value for value in values if isinstance(value, _Failure)]
        if failures:
            where = "" if len(failures) == self.size else f"on rank {failures[0].rank}: "
            raise RankError(where + failures[0].message)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block on every rank or on none."""
        try:
            yield
        except RankError:
            raise
        except (Exception, KeyboardInterrupt) as error:
            message = str(error) if isinstance(error, PmpError) else f"{type(error).__name__}: {error}"
            self.allgather(_Failure(self.rank, message))
        self.allgather(None)
