"""Reading users' files whatever their encoding, and writing files whole or not at all."""

import codecs
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..basics.errors import DataError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _check(path: PathLike) -> None:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected the path of a file; got {type(path).__name__}")


def is_device(path: PathLike) -> bool:
    """Say whether `path` is a pipe or the like, such as /dev/stdout, which cannot be replaced or read twice."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def read_bytes(path: PathLike, limit: int) -> bytes:
    _check(path)
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > limit else file.read(size + 1 if size else limit + 1)
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if max(size, len(content)) > limit:
        raise DataError(f"{path} is too large: the limit is {limit / 1e6:,.0f} MB")
    return content


def decode(content: bytes, path: PathLike, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with plain line ends, and its encoding: the one marked, else UTF-8, else cp1252."""
    head = content[:2000]
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if marked in (None, "utf-8") and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise DataError(f"{name!r} is not a known text encoding") from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            continue
        if "\0" in text:
            raise DataError(f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: a NUL byte, so not text")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return text.replace("\ufeff", "").removesuffix("\x1a"), name
    raise DataError(f"{path}, line {line}: this is not {marked or 'UTF-8, UTF-16 or cp1252'} text. Save it as UTF-8.")


@contextmanager
def writing(path: PathLike, binary: bool = False) -> Iterator[IO[Any]]:
    """Write beside `path`, and put the result in its place only when it is complete."""
    _check(path)
    in_place = is_device(path) or os.path.isdir(path)  # opening a folder gives the clearest error
    target = Path(path if in_place else os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):  # replacing it would get round that
        raise DataError(f"cannot write {path}: it is read-only")
    draft = target if in_place else target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") if binary else open(draft, "w", encoding="utf-8", newline="") as file:
            yield file
            if not in_place:
                file.flush()
                os.fsync(file.fileno())
        if not in_place:
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if not in_place and os.path.lexists(draft):
            draft.unlink()
