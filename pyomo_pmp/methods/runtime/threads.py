"""Running kernels side by side. They release the GIL, so plain threads do."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import kernel

# Handing work to a thread takes about as long as reading this many numbers.
WORK_PER_THREAD = 1_000_000
_LOOKS = 10_000  # at a mailbox before sleeping: a few milliseconds


def usable_cores() -> int:
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(wanted: int | None, work: float) -> int:
    """Return how many threads are worth using on a pass over `work` numbers."""
    worthwhile = int(work // WORK_PER_THREAD)
    return 1 if worthwhile < 2 else min(wanted or usable_cores(), worthwhile)


@intrinsic
def _look(_: Any, flag: Any) -> Any:
    """Let any other thread that wants this core run, and then read a flag that another thread sets."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return builder.load_atomic(context.make_array(signature.args[0])(context, builder, given[0]).data, "acquire", 8)

    return types.int64(flag), emit


@kernel
def _spin(flag: np.ndarray, looks: int) -> None:
    for _ in range(looks):
        if _look(flag):
            return


class _Mailbox:
    """Passes one item at a time to a thread, which spins for a while before it sleeps.

    A virtual core that sleeps is taken off the processor, and needs up to half a millisecond to wake. That is as
    long as many of our passes.
    """

    def __init__(self) -> None:
        self._items: queue.SimpleQueue = queue.SimpleQueue()
        self._is_full = np.zeros(1, dtype=np.int64)

    def put(self, item: Any) -> None:
        self._is_full[0] = 1
        self._items.put(item)

    def take(self) -> Any:
        _spin(self._is_full, _LOOKS)
        item = self._items.get()
        self._is_full[0] = 0
        return item


class _Pool:
    """Starts a thread whenever none is idle.

    `ThreadPoolExecutor` refuses all work once the main thread has ended, though other threads may still be solving.
    """

    def __init__(self) -> None:
        self._idle: list[_Mailbox] = []  # each idle thread's inbox

    def submit(self, job: Callable[[], Any]) -> _Mailbox:
        """Return the mailbox that will receive the job's result and its error."""
        outcome = _Mailbox()
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = _Mailbox()
            try:
                threading.Thread(target=self._serve, args=(inbox,), name="pyomo-pmp", daemon=True).start()
            except RuntimeError:  # the system, or a Python that is shutting down, allows no more threads
                outcome.put(_attempt(job))
                return outcome
        inbox.put((job, outcome))
        return outcome

    def _serve(self, inbox: _Mailbox) -> None:
        while True:
            job, outcome = inbox.take()
            found = _attempt(job)
            self._idle.append(inbox)
            outcome.put(found)
            del job, found  # they may hold a solve's arrays


def _attempt(job: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return job(), None
    except BaseException as error:
        return None, error


@cache
def _pool(process: int) -> _Pool:
    """One pool for each process, because a forked child inherits no threads."""
    return _Pool()


def at_once(tasks: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """Return the results of unlike tasks, which each get a thread if there are several."""
    on_errors = np.geterr()

    def run(task: Callable[[], Any]) -> Any:
        with np.errstate(**on_errors):  # each thread has its own setting
            return task()

    return side_by_side(run, tasks) if threads > 1 else [task() for task in tasks]


def side_by_side(function: Callable[..., Any], parts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Return function(part, *arguments) for each part."""
    if len(parts) < 2:
        return [function(part, *arguments) for part in parts]
    pool = _pool(os.getpid())
    others = [pool.submit(partial(function, part, *arguments)) for part in parts[1:]]
    outcomes = [_attempt(partial(function, parts[0], *arguments)), *(other.take() for other in others)]
    for _, error in outcomes:
        if error is not None:
            raise error
    return [result for result, _ in outcomes]
