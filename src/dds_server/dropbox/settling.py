"""Telling when another program has finished writing a file."""

import fcntl
import os
import signal
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

IN_DOUBT = 30.0
"""More seconds of quiet for a file of which it cannot be told whether it is open."""
NEVER_CLOSED = 3600.0
"""Likewise for one that was seen to change and not to be closed. Setting only its time looks the same."""


def open_for_writing(path: Path) -> bool | None:
    """Say whether a program has the file open for writing, or return None if that cannot be told.

    Linux grants a read lease only on a file that nobody is writing. It tells only the file's owner.
    """
    if not hasattr(fcntl, "F_SETLEASE"):
        return None
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError:
        return False  # whoever takes it meets the same fault, and reports it
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the default signal for a broken lease is fatal
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    finally:
        os.close(descriptor)
    return False


class _Writers:
    """Knows which of other users' files were written to and not closed since, as far as this kernel has seen."""

    def __init__(self) -> None:
        self.is_open: dict[Path, bool] = {}
        self._folders: dict[int, Path] = {}
        self._events = None
        if sys.platform == "linux":
            from inotify_simple import INotify

            with suppress(OSError):  # the user's share of these may be used up
                self._events = INotify()

    def update(self, folders: Iterable[Path]) -> None:
        """Watch these folders too, and take in what has happened since the last call."""
        if self._events is None:
            return
        from inotify_simple import flags

        for folder in set(folders) - set(self._folders.values()):
            with suppress(OSError):
                wanted = flags.MODIFY | flags.CLOSE_WRITE | flags.MOVED_FROM | flags.MOVED_TO | flags.DELETE
                self._folders[self._events.add_watch(folder, wanted)] = folder
        for event in self._events.read(timeout=0):
            if event.mask & flags.Q_OVERFLOW:
                self.is_open = {path: True for path, is_open in self.is_open.items() if is_open}
            elif event.mask & flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif event.mask & (flags.MOVED_FROM | flags.DELETE):
                self.is_open.pop(self._folders[event.wd] / event.name, None)
            elif event.name:
                self.is_open[self._folders[event.wd] / event.name] = bool(event.mask & flags.MODIFY)


class _Looks(NamedTuple):
    modified: int
    size: int
    inode: int


class _Sighting(NamedTuple):
    looks: _Looks
    since: float


class Settling:
    """Remembers since when each file has looked the same."""

    def __init__(self) -> None:
        self._seen: dict[Path, _Sighting] = {}
        self._writers = _Writers()

    def quiet(self, paths: Iterable[Path], folders: Iterable[Path] = ()) -> Iterator[tuple[Path, float]]:
        """Yield the plain files that nobody is known to be writing, oldest first, with the seconds since they changed.

        For a file in doubt, those start below zero. `folders` are where the files appear.
        """
        self._writers.update(folders)
        now = time.monotonic()
        self._seen = self._look_at(paths, now)
        for path, sighting in sorted(self._seen.items(), key=lambda item: (item[1].looks.modified, item[0])):
            if sighting.since == now:  # it is new, or has just changed
                continue
            is_open = open_for_writing(path)
            if is_open:
                continue
            if is_open is None:
                is_open = self._writers.is_open.get(path)
            quiet = now - sighting.since
            if is_open is None:
                yield path, quiet - IN_DOUBT
            elif not is_open or quiet > NEVER_CLOSED:
                yield path, quiet

    def _look_at(self, paths: Iterable[Path], now: float) -> dict[Path, _Sighting]:
        seen = {}
        for path in paths:
            try:
                status = path.lstat()
            except FileNotFoundError:
                continue
            if stat.S_ISREG(status.st_mode):
                looks = _Looks(status.st_mtime_ns, status.st_size, status.st_ino)
                before = self._seen.get(path)
                seen[path] = before if before and before.looks == looks else _Sighting(looks, now)
        return seen
