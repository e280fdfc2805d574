"""Finding a bad output path before the work is done, not after; and what every command ends with."""

import json
import os
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..basics.errors import DataError, PmpWarning
from ..basics.options import Status
from ..files.disk import is_device
from ..files.solutions import SUFFIXES, plain
from .arguments import given

_ENDINGS = {
    ("solve", "output"): SUFFIXES,
    ("solve", "report"): (".html", ".htm"),
    ("solve", "orders"): (".csv",),
    ("init", "output"): (".toml",),
    ("compare", "plot"): (".png", ".svg", ".pdf"),
    ("tree", "output"): (".dat",),
    ("frontier", "output"): (".csv",),
    ("backtest", "output"): (".csv",),
}
# The ending picks the format, or the command prints its own results.
_NEED_A_NAME = (("solve", "output"), ("solve", "report"), ("solve", "orders"), ("compare", "plot"))
_OUR_HEADINGS = (
    b",wealth,stage,probability,",
    b",certainty_equivalent,mean,",
    b",multistage,one-period,",
    b",probability,column,value",
    b"asset,side,units,price,value,cost",
)


def check_outputs(arguments: Namespace) -> None:
    outputs = given(arguments, ("output", "report", "plot", "orders"))
    if len({os.path.realpath(path) for path in outputs.values()}) < len(outputs):
        raise DataError(f"--{' and --'.join(outputs)} must name different files")
    for flag, path in outputs.items():
        output, is_file = (arguments.command, flag), not is_device(path)
        if is_file and any(os.path.realpath(path) == os.path.realpath(source) for source in arguments.files):
            raise DataError(f"{path} is an input; write to another file")
        if Path(path).suffix.lower() not in _ENDINGS[output] and (is_file or output in _NEED_A_NAME):
            raise DataError(f"--{flag} must end in {' or '.join(_ENDINGS[output])}; got {path!r}")
        if not is_file:
            continue
        if arguments.command == "init" and os.path.exists(path):
            raise DataError(
                f"{path} exists, and may hold your changes. Choose another name with -o, or delete it first."
            )
        try:
            _check_writable(Path(os.path.realpath(path)), path)
        except OSError as error:
            raise DataError(f"cannot write {path}: {error.strerror}") from None


def warn(text: str) -> None:
    warnings.warn(text, PmpWarning, stacklevel=1)


def print_json(results: Any) -> None:
    print(json.dumps(plain(results), indent=2))


def exit_code(status: Status) -> int:
    return {Status.OPTIMAL: 0, Status.INTERRUPTED: 130}.get(status, 1)


def takes_the_output(arguments: Namespace) -> bool:
    """Say whether --output is the standard output, where nothing else may then be printed."""
    path = arguments.output
    return path is not None and is_device(path) and os.path.samestat(os.stat(path), os.fstat(1))


def _check_writable(target: Path, name: str) -> None:
    if not target.parent.is_dir():
        raise DataError(f"cannot write {name}: its folder does not exist")
    tempfile.TemporaryFile(dir=target.parent).close()
    if target.exists():
        with open(target, "rb+") as file:
            heading = file.readline(1000)
        # With the output's name forgotten, `-o *.csv` names a file of prices.
        if name.lower().endswith(".csv") and heading and not any(ours in heading for ours in _OUR_HEADINGS):
            raise DataError(f"{name} exists, and is not an earlier result. Choose another name, or delete it first.")
