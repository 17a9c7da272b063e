"""Telling when another program has finished writing a file."""

import fcntl
import os
import signal
import stat
import time
from collections.abc import Iterable, Iterator
from pathlib import Path


def open_for_writing(path: Path) -> bool:
    """Linux grants a read lease only on a file that nobody is writing. Elsewhere we cannot know."""
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the default signal for a broken lease is fatal
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


class Settling:
    """Remembers since when each file has looked the same."""

    def __init__(self) -> None:
        self._seen: dict[Path, tuple[tuple[int, int, int], float]] = {}

    def quiet(self, paths: Iterable[Path]) -> Iterator[tuple[Path, float]]:
        """The plain files that nobody has open for writing, oldest first, with the seconds since they changed."""
        now, seen = time.monotonic(), {}
        for path in paths:
            try:
                status = path.lstat()
            except FileNotFoundError:
                continue
            if stat.S_ISREG(status.st_mode):
                looks = status.st_mtime_ns, status.st_size, status.st_ino
                before = self._seen.get(path)
                seen[path] = before if before and before[0] == looks else (looks, now)
        self._seen = seen
        for path, (_, since) in sorted(seen.items(), key=lambda item: (item[1][0][0], item[0])):
            if since < now and not open_for_writing(path):
                yield path, now - since
