"""Reading and writing users' files, with every failure as a ModelError that names the file."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from motlang_backends.errors import ModelError


def as_path(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"a path must be a string or a Path, not {type(path).__name__}")
    return Path(path)


def open_regular(path: Path, most_bytes: float = float("inf")) -> IO[bytes]:
    """Open a file for reading. A pipe or a device could block or never end, so it is refused."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= most_bytes:
            return path.open("rb")
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {_reason(error)}") from None
    if not stat.S_ISREG(status.st_mode):
        raise ModelError(f"cannot read {path}: it is not a regular file")
    raise ModelError(f"{path} has {status.st_size:,} bytes; the limit is {most_bytes:,.0f}")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    with open_regular(path, most_bytes) as file:
        try:
            return file.read(os.fstat(file.fileno()).st_size)
        except OSError as error:
            raise ModelError(f"cannot read {path}: {_reason(error)}") from None


def writable(path: Any) -> Path:
    """The file that `path` stands for, after the checks that need no writing."""
    try:
        target = Path(os.path.realpath(as_path(path)))
        if not target.parent.is_dir():
            raise OSError("its folder does not exist")
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        if not os.access(target.parent, os.W_OK):
            raise OSError("its folder is read-only")
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot write {path}: {_reason(error)}") from None
    return target


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete, and leaves no trace otherwise."""
    target = writable(path)
    draft = target.with_name(f".motlang-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {_reason(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
