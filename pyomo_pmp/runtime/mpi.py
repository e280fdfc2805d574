"""The one place that talks to MPI."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..basics.errors import DataError, PmpError, SolveError, UnsupportedModelError

_KEPT_KINDS = (DataError, UnsupportedModelError, KeyboardInterrupt)  # any other failure becomes a SolveError
_KNOWN = "_all_ranks_know"  # marks the error itself, because `together` blocks nest
DRIFTED_APART = (
    "the ranks' numbers drifted apart, so there is no answer. Run all ranks on one kind of processor with the same "
    "library versions, or solve in a single process."
)


class _Failure(NamedTuple):
    rank: int
    kind: type[BaseException]
    message: str


class Ranks:
    """A communicator in which every operation starts with an allgather.

    A rank that fails sends its error in place of its next message, whichever that would have been.
    So every rank raises the same error, and none is left waiting.
    """

    def __init__(self, comm: Any) -> None:
        if not all(hasattr(comm, name) for name in ("allgather", "Get_rank", "Get_size")):
            raise DataError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD; got {comm!r}")
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()

    def allgather(self, value: Any, subject: str = "") -> list[Any]:
        """Return every rank's value. Ranks that took different branches would send different subjects."""
        subjects, values = zip(*self.comm.allgather((subject, value)))
        if failures := [value for value in values if isinstance(value, _Failure)]:
            first = failures[0]
            error = first.kind(("" if len(failures) == self.size else f"on rank {first.rank}: ") + first.message)
        elif subjects.count(subject) < self.size:
            error = SolveError(DRIFTED_APART)
        else:
            return list(values)
        setattr(error, _KNOWN, True)
        raise error

    def gather(self, value: Any) -> list[Any] | None:
        """Return every rank's value on rank 0, and None on the others, which need no memory for them."""
        self.allgather(None, "gather")
        return self.comm.gather(value)

    def require_same(self, values: Mapping[str, Any]) -> None:
        """Refuse unless every rank has these values. Sums over different problems would still look like an answer."""
        first, *others = self.allgather(values)
        for rank, theirs in enumerate(others, 1):
            if names := [name for name in values if theirs.get(name) != first.get(name)]:
                raise DataError(f"ranks 0 and {rank} differ in {', '.join(names)}; all ranks must make the same call")


def checksum(*arrays: np.ndarray) -> tuple:
    """Return the shapes and CRCs of `arrays`, to compare in `Ranks.require_same`."""
    return tuple((array.shape, zlib.crc32(np.ascontiguousarray(array).data)) for array in arrays)


def is_known_to_all(error: BaseException) -> bool:
    return hasattr(error, _KNOWN)


@contextmanager
def together(comm: Any) -> Iterator[Ranks | None]:
    """Leave the block on every rank or on none. With no communicator, there are no ranks."""
    if comm is None:
        yield None
        return
    ranks = Ranks(comm)
    try:
        yield ranks
    except (Exception, KeyboardInterrupt) as error:
        if is_known_to_all(error):
            raise
        kind = next((kind for kind in _KEPT_KINDS if isinstance(error, kind)), SolveError)
        message = str(error) if isinstance(error, PmpError) else f"{type(error).__name__}: {error}"
        ranks.allgather(_Failure(ranks.rank, kind, message))
    ranks.allgather(None, "the end")
