"""The entry point: dispatch, and errors as one line."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import Any

from .._log import Logger
from ..basics.errors import PmpError, PmpWarning, import_extra
from ..runtime.mpi import is_known_to_all
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the result is not optimal, 2 for bad input, and 130 after Ctrl-C."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # any ticker prints on any console
    uses_mpi = "--mpi" in argv
    with ExitStack() as silence:
        try:
            return _run(argv, _join_ranks(silence) if uses_mpi else None)
        except PmpError as error:
            return _fail(str(error))
        except MemoryError as error:
            code, is_known = _fail("out of memory. Use fewer branches, stages or assets."), is_known_to_all(error)
        except KeyboardInterrupt as error:
            code, is_known = _fail("interrupted", 130), is_known_to_all(error)
    if uses_mpi and not is_known:
        os._exit(code)  # mpiexec then ends the other ranks; MPI_Finalize would wait for them, and they for us
    return code


def _join_ranks(silence: ExitStack) -> Any:
    """Return the world's communicator. Only rank 0 prints until `silence` closes."""
    try:
        comm = import_extra("mpi4py.MPI", "mpi").COMM_WORLD
    except (PmpError, RuntimeError) as error:  # mpi4py raises the latter if it finds no MPI library
        cause = str(error).splitlines()[0]
        raise PmpError(f"{cause}. MPI needs mpi4py and an MPI library, such as PyPI's mpich.") from error
    if comm.Get_rank() > 0:
        nowhere = silence.enter_context(open(os.devnull, "w"))  # noqa: SIM115
        silence.enter_context(redirect_stdout(nowhere))
        silence.enter_context(redirect_stderr(nowhere))
    return comm


def _fail(message: str, code: int = 2) -> int:
    print(f"pyomo-pmp: error: {message}", file=sys.stderr)
    return code


def _run(argv: list[str], comm: Any) -> int:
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
    except OSError as error:  # files report their own errors, so this is about the standard output
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # A broken pipe is no fault: the reader, such as `head`, has seen enough.
        return 1 if isinstance(error, BrokenPipeError) else _fail(str(error))


def _dispatch(arguments: Namespace, comm: Any) -> int:
    log = Logger(False if arguments.quiet else sys.stderr)
    if arguments.command == "init":  # which need not wait for the solver to load
        from . import init

        return init.run(arguments, log)
    if arguments.command == "compile":
        from .compile import run

        return run(log)
    from . import compare, inputs, smps, solve, studies

    if arguments.command == "solve":
        return smps.run(arguments, log) if inputs.is_smps(arguments) else solve.run(arguments, log, comm)
    commands = {"compare": compare.run, "tree": studies.run_tree, "frontier": studies.run_frontier}
    return commands.get(arguments.command, studies.run_backtest)(arguments, log)
