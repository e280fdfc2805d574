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

from .calls import Call, chained, make_calls
from .jit import kernel

# Handing work to a thread takes about as long as reading this many numbers.
WORK_PER_THREAD = 1_000_000
_LOOKS = 10_000  # at a mailbox before sleeping: a few milliseconds
# The bytes at which a mailbox says whether it holds an item, and where there are calls to make.
_IS_FULL, _CALLS = 0, 8
_NONE, _TAKEN = 0, 1  # in place of the calls' address
_WORD = ir.IntType(64)


def usable_cores() -> int:
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(wanted: int | None, work: float) -> int:
    """Return how many threads are worth using on a pass over `work` numbers."""
    worthwhile = int(work // WORK_PER_THREAD)
    return 1 if worthwhile < 2 else min(wanted or usable_cores(), worthwhile)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


@intrinsic
def _look(_: Any, address: Any) -> Any:
    """Read a word that another thread sets."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load_atomic(_pointer(builder, given[0]), "acquire", 8)

    return types.int64(types.int64), emit


@intrinsic
def _swap(_: Any, address: Any, old: Any, new: Any) -> Any:
    """Set a word to `new` if it is still `old`, and say whether it was."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(_pointer(builder, given[0]), *given[1:], "seq_cst"), 1)

    return types.boolean(types.int64, types.int64, types.int64), emit


@intrinsic
def _give_way(_: Any) -> Any:
    """Let any other thread that wants this core run."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.void(), emit


@kernel
def _spin(mailbox: int, looks: int) -> None:
    """Wait for an item, or for so many idle looks. Meanwhile make any calls that are posted."""
    left = looks
    while left and not _look(mailbox + _IS_FULL):
        calls, left = _look(mailbox + _CALLS), left - 1
        if calls > _TAKEN and _swap(mailbox + _CALLS, calls, _TAKEN):
            make_calls(calls)
            _swap(mailbox + _CALLS, _TAKEN, _NONE)
            left = looks
        _give_way()


@kernel
def _share_out(own: int, others: np.ndarray) -> None:
    """`others` has rows of a mailbox and its calls. Those that its thread is too slow to take are made here."""
    for k in range(len(others)):
        _swap(others[k, 0] + _CALLS, _NONE, others[k, 1])
    make_calls(own)
    for k in range(len(others)):
        if _swap(others[k, 0] + _CALLS, others[k, 1], _NONE):
            make_calls(others[k, 1])
    for k in range(len(others)):
        while _look(others[k, 0] + _CALLS) != _NONE:
            _give_way()


class _Mailbox:
    """Passes one item at a time to a thread, which spins for a while before it sleeps.

    A virtual core that sleeps is taken off the processor, and needs up to half a millisecond to wake. That is as
    long as many of our passes.
    """

    def __init__(self) -> None:
        self._items: queue.SimpleQueue = queue.SimpleQueue()
        self._words = np.zeros(2, dtype=np.int64)
        self.address, self.is_asleep = self._words.ctypes.data, False

    def put(self, item: Any) -> None:
        self._words[0], self.is_asleep = 1, False
        self._items.put(item)

    def take(self) -> Any:
        _spin(self.address, _LOOKS)
        self.is_asleep = not self._words[0]
        item = self._items.get()
        self._words[0] = self.is_asleep = False
        return item


class _Pool:
    """Starts a thread whenever none is idle.

    `ThreadPoolExecutor` refuses all work once the main thread has ended, though other threads may still be solving.
    """

    def __init__(self) -> None:
        self._idle: list[_Mailbox] = []  # each idle thread's inbox

    def _lease(self) -> _Mailbox | None:
        try:
            return self._idle.pop()
        except IndexError:
            inbox = _Mailbox()
        try:
            threading.Thread(target=self._serve, args=(inbox,), name="pyomo-pmp", daemon=True).start()
        except RuntimeError:  # the system, or a Python that is shutting down, allows no more threads
            return None
        return inbox

    def submit(self, job: Callable[[], Any]) -> _Mailbox:
        """Return the mailbox that will receive the job's result and its error."""
        outcome = _Mailbox()
        if inbox := self._lease():
            inbox.put((job, outcome))
        else:
            outcome.put(_attempt(job))
        return outcome

    def make(self, by_thread: Sequence[Sequence[Call]]) -> None:
        own, others, leased = list(by_thread[0]), [], []
        for calls in by_thread[1:]:
            if calls and (inbox := self._lease()):
                if inbox.is_asleep:
                    inbox.put((None, None))
                leased.append(inbox)
                others.append((inbox.address, chained(calls)))
            else:
                own += calls
        try:
            _share_out(chained(own), np.array(others, dtype=np.int64).reshape(-1, 2))
        finally:  # in this order, each thread gets the same part next time, which is still in its cache
            self._idle += reversed(leased)

    def _serve(self, inbox: _Mailbox) -> None:
        while True:
            job, outcome = inbox.take()
            if job is not None:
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


def make_side_by_side(by_thread: Sequence[Sequence[Call]]) -> None:
    """Make each list of calls in order, on a thread of its own."""
    _pool(os.getpid()).make(by_thread)
    for calls in by_thread:
        for call in calls:
            call.check()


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
