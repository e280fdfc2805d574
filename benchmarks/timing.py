"""Timing and tables, alike for us and for the peers."""

import gc
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def timed(work: Callable[[], Any], budget: float = 3.0, most: int = 41) -> tuple[float, Any]:
    """Return the median time of as many runs as fit in `budget` seconds (at least one), and the result."""
    gc.collect()  # so that no run pays for the garbage of an earlier one
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < most):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), result


def in_turn(works: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Return the median time of each. They take turns, so that a busy spell on the machine hits all alike."""
    times = [[timed(work, budget=0)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times)]


def _answer(pipe: Any, function: Callable[..., Any], arguments: tuple) -> None:
    pipe.send(function(*arguments))


def in_new_process(function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
    """Return function(*arguments) from a process of its own; or "timeout", or "died"."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(timeout) else "timeout"
    except EOFError:
        return "died"
    finally:
        process.kill()
        process.join()


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(_shown, cells)) + " |", flush=True)


def _shown(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.1e}" if 0 < abs(cell) < 1e-4 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def ratio_row(what: str, ours: float, peer: str, theirs: float, *more: Any) -> None:
    row(what, ours, peer, theirs, theirs / ours, *more)


def ratio_heading(more: Iterable[str] = ()) -> None:
    heading("What", "Ours, s", "Peer", "Peer, s", "Ratio", *more)
