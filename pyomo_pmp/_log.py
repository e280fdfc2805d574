"""The log of a solve, and progress bars."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO, TypeVar

from .basics.errors import PmpWarning
from .basics.options import Iteration, Options, Status

Item = TypeVar("Item")

_ENDINGS = {
    Status.OPTIMAL: "Optimal",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit",
    Status.TIME_LIMIT: "Stopped at the time limit",
    Status.INTERRUPTED: "Interrupted",
    Status.SMALL_CHANGE: "Stopped by eps1 or eps2",
    Status.STALLED: "Stalled",
    Status.INFEASIBLE: "Infeasible",
    Status.UNBOUNDED: "Unbounded",
}
_COMPILING = "Compiling kernels for this machine; they are cached for later runs. `pyomo-pmp compile` builds them all."
_EVERY_LINE = 30  # iterations of a phase that are all shown; later ones come once a second


def ending(
    status: Status, gap: float | None, options: Options, culprits: Sequence[str] = (), has_integers: bool = False
) -> str:
    """Return one sentence on how a solve ended. `gap` is None if there is no feasible point."""
    named = "; ".join(dict.fromkeys(culprits))  # no colons: Pyomo's results would show them escaped
    if status == Status.INFEASIBLE:
        detail = "No point meets every constraint" + (named and f". Most involved are {named}")
    elif status == Status.UNBOUNDED:
        detail = "The objective has no limit" + (named and f". Growing without end are {named}")
    elif gap is None:
        detail = "No feasible point was found"
    else:
        tolerance = options.gap_tolerance(has_integers)
        detail = f"The gap is {gap:.1e}, {'within' if gap <= tolerance else 'above'} the tolerance {tolerance:g}"
    if status == Status.STALLED and has_integers:
        detail += ". Some nodes of the search could not be settled. Try a larger mipgap, or tighter bounds"
    elif status == Status.STALLED and options.method not in ("ipopt", "highs"):
        detail += ". Try a larger tol, or method ipopt or highs" if gap is not None else ". Try method ipopt or highs"
    return f"{_ENDINGS[status]}. {detail}."


def _users_stack_level() -> int:
    """Return the `stacklevel` at which our caller's warning names the first line outside this package and Pyomo."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "pyomo"):
        frame, level = frame.f_back, level + 1
    return level


class Logger:
    """Writes to any number of streams, including none."""

    def __init__(self, tee: bool | TextIO | Sequence[TextIO] = False, is_silent: bool = False) -> None:
        """A silent logger only records its warnings."""
        self._is_silent, tee = is_silent, False if is_silent else tee
        if hasattr(tee, "write"):
            self.streams = [tee]
        else:
            self.streams = list(tee) if isinstance(tee, Sequence) else [sys.stdout] if tee else []
        self.warnings: list[str] = []
        self._shown: Iteration | None = None
        self._held: Iteration | None = None
        self._in_phase = 0
        self._compiled: Any = None  # the count of kernels, once one has been compiled

    def line(self, text: str) -> None:
        self._show_held()
        if self._compiled is not None and self.streams:
            self._compiled.clear()
        for stream in self.streams:
            print(text, file=stream, flush=True)  # type: ignore[arg-type]

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        if not self._is_silent:
            warnings.warn(text, PmpWarning, stacklevel=_users_stack_level())
        for stream in self.streams:
            if stream is not sys.stderr:  # Python shows the warning there itself
                print(f"Warning: {text}", file=stream, flush=True)  # type: ignore[arg-type]

    def iteration(self, line: Iteration) -> None:
        if self._shown is None:
            self.line(f"{'iter':>6}  {'phase':<11}{'objective':>18}{'bound':>18}{'gap':>10}{'seconds':>9}")
        if self._shown is None or line.phase != self._shown.phase:
            self._show_held()
            self._in_phase = 0
        self._in_phase += 1
        self._held = line
        if self._shown is None or self._in_phase <= _EVERY_LINE or line.seconds > self._shown.seconds + 1:
            self._show_held()

    def _show_held(self) -> None:
        if (line := self._held) is not None:
            self._shown, self._held = line, None
            figures = f"{line.objective:>18.10g}{line.bound:>18.10g}{line.gap:>10.1e}{line.seconds:>9.2f}"
            self.line(f"{line.iteration:>6}  {line.phase:<11}{figures}")

    def progress(self, items: Iterable[Item], total: int | None, what: str) -> Iterable[Item]:
        """Return `items`, behind a progress bar that appears if they take more than a second."""
        screens = [stream for stream in self.streams if stream in (sys.stdout, sys.stderr)]
        if not screens:
            return items
        return progress_bar(screens[0], iterable=items, desc=what, total=total, delay=1)  # type: ignore[arg-type]

    @contextmanager
    def announcing_compilation(self) -> Iterator[None]:
        """Explain the wait if kernels must be compiled, and count them, even with no log: it happens only once."""
        from .runtime.jit import announcing_compilation

        def announce(kernel: str) -> None:
            if self._is_silent or sys.stderr is None:
                return
            if self._compiled is None:
                print(_COMPILING, file=sys.stderr, flush=True)
                self._compiled = progress_bar(sys.stderr, bar_format="Kernel {n} after {elapsed}{postfix}", miniters=1)
            self._compiled.set_postfix_str(kernel, refresh=False)
            self._compiled.update()

        try:
            with announcing_compilation(announce):
                yield
        finally:
            if self._compiled is not None:
                self._compiled.close()
                self._compiled = None


def progress_bar(screen: TextIO, **settings: Any) -> Any:
    """Return a tqdm bar. On a terminal it moves often and then vanishes; in a file it leaves a line now and then."""
    from tqdm import tqdm

    is_terminal = screen.isatty()
    return tqdm(file=screen, leave=not is_terminal, mininterval=0.2 if is_terminal else 5, **settings)
