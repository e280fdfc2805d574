"""Limits, Ctrl-C and the record of a solve's iterations."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..basics.options import Iteration, Options, Status

_STOPS = (None, Status.TIME_LIMIT, Status.INTERRUPTED)


class Stopped(Exception):
    """The time limit or Ctrl-C ended work that has no iterations of its own."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """Methods report each iteration here, and are told whether to stop."""

    def __init__(self, options: Options, listener: Callable[[Iteration], None] | None = None) -> None:
        self.options = options
        self.listener = listener
        self.history: list[Iteration] = []
        self.iterations = 0
        self._counted_from = 0
        self.interrupted = False
        self.started = time.perf_counter()
        self._limit = math.inf if options.time_limit is None else options.time_limit
        self._soft_limit = math.inf  # until a search has a point
        # How the processes of one solve agree on a limit that only one of them has seen.
        self.agree: Callable[[float], float] = float
        # Maps a method's objective to the user's, which may be scaled, shifted or minimised.
        self.restate: Callable[[float], float] = float

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        return max(min(self._limit, self._soft_limit) - self.seconds, 0.0)

    @contextmanager
    def budget(self, seconds: float) -> Iterator[None]:
        """Within the block, the time is up after so many more seconds at the latest."""
        outer = self._limit
        self._limit = min(outer, self.seconds + seconds)
        try:
            yield
        finally:
            self._limit = outer

    @contextmanager
    def restating(self, inner: Callable[[float], float]) -> Iterator[None]:
        """Within the block, pass a method's objective through `inner` before it is restated as usual."""
        outer = self.restate
        self.restate = lambda value: outer(inner(value))
        try:
            yield
        finally:
            self.restate = outer

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """Within the block, iterations count, but are neither shown nor kept."""
        outer = self.listener, self.history
        self.listener, self.history = None, []
        try:
            yield
        finally:
            self.listener, self.history = outer

    def record(self, phase: str, objective: float, bound: float, gap: float) -> None:
        line = Iteration(self.iterations, phase, self.restate(objective), self.restate(bound), gap, self.seconds)
        self.history.append(line)
        if phase == "new point" and self.options.soft_time_limit is not None:
            self._soft_limit = self.options.soft_time_limit
        if self.listener:
            self.listener(line)

    def limit(self, default_iterations: float = math.inf) -> Status | None:
        """Return the limit that forbids another iteration. If none does, count that iteration."""
        stop = _STOPS[int(self.agree(2 if self.interrupted else int(self.seconds_left == 0)))]
        allowed = self._counted_from + default_iterations if self.options.max_iter is None else self.options.max_iter
        if stop is None and self.iterations >= allowed:
            stop = Status.ITERATION_LIMIT
        self.iterations += stop is None
        return stop

    @property
    def has_max_iter(self) -> bool:
        return self.options.max_iter is not None

    @property
    def has_limit(self) -> bool:
        return self.has_max_iter or self.options.time_limit is not None

    def renew_default_limit(self) -> None:
        """Give the next method its own default number of iterations. `max_iter` counts those of all methods."""
        self._counted_from = self.iterations

    def checkpoint(self) -> None:
        """Raise `Stopped` after Ctrl-C, or if the time is up. Long preparations call this between their pieces."""
        if self.interrupted or self.seconds_left == 0:
            raise Stopped(Status.INTERRUPTED if self.interrupted else Status.TIME_LIMIT)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let the first Ctrl-C end the solve after its iteration, and the second end it at once."""
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return

        def note(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
