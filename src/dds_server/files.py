"""Writes that survive a crash, and the files that ship with the package."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

BLOCK = 1 << 20
STANDARD_OUTPUT = Path("/dev/stdout")


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> Path:
    """Create a folder and its parents so that a crash cannot undo it."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)
    return path


def create(path: Path, mode: int = 0o666) -> BinaryIO:
    """Open a new file that has its permissions from the first moment."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    return os.fdopen(descriptor, "wb")


@contextmanager
def replacing(path: Path, mode: int = 0o666, temporary: Path | None = None) -> Iterator[BinaryIO]:
    """Write a file that appears whole under its name, or not at all."""
    temporary = temporary or path.with_name(f".{secrets.token_hex(8)}.TMP")
    try:
        with create(temporary, mode) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        sync(path.parent)
    except OSError as error:
        if str(error.filename) == str(temporary):  # the user knows only the real name
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def output(path: Path) -> Iterator[BinaryIO]:
    """Open a file that a user named for writing.

    An ordinary file is replaced whole, through any link. A pipe or a device is written to.
    """
    if path == STANDARD_OUTPUT:  # if that is a file, it is the shell's, which may be appending to it
        with os.fdopen(os.dup(1), "wb") as file:
            yield file
    elif path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
    else:
        target = path.resolve() if path.is_symlink() else path
        with replacing(target) as file:
            yield file


def spare_room(folder: Path, reserve: int) -> int:
    """Return how many octets may still be written. It is negative once the reserve is broken into."""
    return shutil.disk_usage(folder).free - reserve


def require_space(folder: Path, size: int, reserve: int) -> None:
    """Raise OSError unless `size` octets fit above the reserve, which leaves the database room to record why."""
    if spare_room(folder, reserve) < size:
        raise OSError(errno.ENOSPC, f"no room for {size} octets above limits.min_free_space", str(folder))


def blocks(path: Path) -> Iterator[bytes]:
    """Read a file block by block."""
    with path.open("rb") as file:
        while block := file.read(BLOCK):
            yield block


def _shipped(in_wheel: str, in_checkout: str) -> Path:
    """Find a folder that lies inside the package once installed, and at the top of a checkout before."""
    package = Path(__file__).parent
    if (package / in_wheel).is_dir():
        return package / in_wheel
    return package.parents[1] / in_checkout


SCHEMAS = _shipped("schemas", "schemas")
TEMPLATES = _shipped("templates", "config")
