"""The entry point: dispatch, and errors as one line."""

import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

from .._log import Log
from ..problem.errors import PmpError, PmpWarning, import_extra
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the result is not optimal, 2 for bad input, and 130 after Ctrl-C."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # any ticker prints on any console
    try:
        comm = _start_mpi() if "--mpi" in argv else None
    except (PmpError, RuntimeError) as error:  # mpi4py raises the latter if it finds no MPI library
        return _fail(f"{str(error).splitlines()[0]}. MPI needs mpi4py and an MPI library, such as PyPI's mpich.")
    if comm is None or comm.Get_rank() == 0:
        return _guarded(argv, comm)
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        return _guarded(argv, comm)


def _start_mpi() -> Any:
    """Return the world's communicator, with all that a solve needs loaded.

    Meanwhile Ctrl-C kills the process, and so the job. A rank that left in good order before the ranks listen to
    each other would wait for them in MPI_Finalize, and they for it.
    """
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        comm = import_extra("mpi4py.MPI", "mpi").COMM_WORLD
        for module in (".._solve", ".solve"):
            import_module(module, __package__)
        return comm
    finally:
        signal.signal(signal.SIGINT, handler)


def _fail(message: str, code: int = 2) -> int:
    print(f"pyomo-pmp: error: {message}", file=sys.stderr)
    return code


def _guarded(argv: list[str], comm: Any) -> int:
    arguments = parser().parse_args(argv)
    arguments.warnings = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in arguments.warnings:
            arguments.warnings.append(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PmpWarning)
            warnings.showwarning = show
            code = _dispatch(arguments, comm)
        sys.stdout.flush()
        return code
    except PmpError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory. Use fewer branches, stages or assets.")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except OSError as error:  # files report their own errors, so this is about the standard output
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A broken pipe is no fault: the reader, such as `head`, has seen enough.
        return 1 if isinstance(error, BrokenPipeError) else _fail(str(error))


def _dispatch(arguments: Namespace, comm: Any) -> int:
    log = Log(False if arguments.quiet else sys.stderr)
    if arguments.command == "solve":
        from . import solve

        return solve.run(arguments, log, comm)
    from . import compare, studies

    commands = {"compare": compare.run, "tree": studies.run_tree, "frontier": studies.run_frontier}
    return commands.get(arguments.command, studies.run_backtest)(arguments, log)
