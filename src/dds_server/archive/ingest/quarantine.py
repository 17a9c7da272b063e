"""The place for what is wrong in an input. It is evidence, not an archive: the input itself is never changed."""

import os
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

from dds_server.archive.ingest.report import MAX_REPORTED, Damage, Report
from dds_server.config.settings import Limits
from dds_server.files import make_folder, spare_room, sync
from dds_server.formats.text import format_size
from dds_server.model.request import safe_filename

MAX_KEPT = 10_000_000
"""So many rejected octets of one input are kept."""
MAX_LISTED = 10_000
"""So many rejected ranges of one input are listed."""

_LISTING_ROOM = 200 * MAX_LISTED
_ZEROS = re.compile(b"\0" * 256 + b"\0*")


def quarantine_use(folder: Path) -> tuple[int, int]:
    """Return how many files the quarantine folder holds, and their size in octets."""
    sizes = []
    for path in folder.glob("*"):
        with suppress(FileNotFoundError):
            sizes.append(path.stat().st_size)
    return len(sizes), sum(sizes)


class _Files(NamedTuple):
    rejected: IO[bytes]
    listing: IO[bytes]


@dataclass
class _Fate:
    """What became of the octets of one rejected range."""

    kept: int = 0
    zeros: int = 0
    """Left out, since they lie in long runs of zeros."""
    dropped: int = 0
    """Left out for lack of room."""

    def note(self) -> str:
        """Return what the listing adds to the range's line. That is nothing if all of it was kept."""
        left_out = ""
        if self.zeros:
            left_out += f"; {self.zeros} left out in runs of zeros"
        if self.dropped:
            left_out += f"; {self.dropped} left out for lack of room"
        return f" ({self.kept} octets kept{left_out})" if left_out else ""


class Quarantine:
    """Keeps rejected octets end to end in one file, and says in another where each range came from.

    Without `limits` it only counts, for a dry run.
    """

    def __init__(self, folder: Path, arrival: int, report: Report, limits: Limits | None) -> None:
        self._stem = folder / f"{arrival:08d}-{safe_filename(Path(report.name).name)}"
        self._paths = Path(f"{self._stem}.rejected"), Path(f"{self._stem}.txt")
        self._report = report
        self._limits = limits
        self._closing = ExitStack()
        self._files: _Files | None = None
        self._room: int | None = None
        """How many more rejected octets may be kept. None until the first of them come."""
        self._why_full = ""
        self._ranges = 0
        """How many ranges came before the last one."""
        self._last: Damage | None = None
        self._fate_of_last = _Fate()

    def _start(self, limits: Limits) -> int:
        """Open the files if there is room for them, and return the room for octets."""
        folder = make_folder(self._stem.parent)
        rooms = {
            "limits.quarantine_size is reached": limits.quarantine_size - quarantine_use(folder)[1],
            "the disk is down to limits.min_free_space": spare_room(folder, limits.min_free_space) - _LISTING_ROOM,
            f"one file may leave {format_size(MAX_KEPT)} there": MAX_KEPT,
        }
        self._why_full = min(rooms, key=lambda reason: rooms[reason])
        if rooms[self._why_full] <= 0:
            return 0
        rejected, listing = (self._closing.enter_context(path.open("wb")) for path in self._paths)
        self._files = _Files(rejected, listing)
        listing.write(f"{self._report.name}\n".encode())
        self._report.quarantine = str(self._paths[0])
        return rooms[self._why_full]

    def reject(self, offset: int, octets: bytes | memoryview, cause: str) -> None:
        """Take octets that are wrong. They join the last range if they follow it and have the same cause."""
        if self._room is None and self._limits:
            self._room = self._start(self._limits)
        self._report.rejected_bytes += len(octets)
        last = self._last
        if last and offset > 0 and (last.offset + last.length, last.cause) == (offset, cause):
            last.length += len(octets)
        else:
            self._list_last()
            self._last = Damage(offset, len(octets), cause)
            if len(self._report.damage) < MAX_REPORTED:
                self._report.damage.append(self._last)
        if self._limits:
            self._store(memoryview(octets))

    def _store(self, octets: memoryview) -> None:
        """Write the octets, but for long runs of zeros."""
        at = 0
        for run in _ZEROS.finditer(octets):
            self._write(octets[at : run.start()])
            self._fate_of_last.zeros += run.end() - run.start()
            at = run.end()
        self._write(octets[at:])

    def _write(self, octets: memoryview) -> None:
        """Write as many of the octets as there is room for, and warn if that is not all."""
        is_listed = self._ranges < MAX_LISTED
        kept = 0
        if self._files and self._room and is_listed:
            kept = min(self._room, len(octets))
            self._files.rejected.write(octets[:kept])
            self._room -= kept
            self._fate_of_last.kept += kept
        if kept < len(octets):
            self._fate_of_last.dropped += len(octets) - kept
            why = self._why_full if is_listed else f"it lists {MAX_LISTED} places of one file"
            self._report.warn(f"quarantine does not hold all that was rejected, since {why}; keep the original")

    def reject_text(self, text: str, cause: str) -> None:
        """Take a wrong row of a table. The cause must say where it is."""
        self.reject(-1, text.encode(errors="replace") + b"\n", cause)

    def note(self, cause: str) -> None:
        """Report damage that has no octets of its own."""
        self.reject(-1, b"", cause)

    def _list_last(self) -> None:
        """Write the last range's line into the listing, since that range is complete."""
        if self._last:
            if self._files and self._ranges < MAX_LISTED:
                self._files.listing.write(f"{self._last}{self._fate_of_last.note()}\n".encode())
            self._ranges += 1
        self._fate_of_last = _Fate()

    def keep(self) -> None:
        """Finish the files, and make them last."""
        with self._closing:
            self._list_last()
            if not self._files:
                return
            if self._ranges > MAX_LISTED:
                self._files.listing.write(f"and {self._ranges - MAX_LISTED} more places\n".encode())
            for file in self._files:
                file.flush()
                os.fsync(file.fileno())
        sync(self._stem.parent)

    def discard(self) -> None:
        """Remove the files. An input of which nothing is stored is itself the evidence."""
        self._report.quarantine = None
        if self._files:
            for path in self._paths:
                path.unlink(missing_ok=True)
        with suppress(OSError):  # a full disk cannot take the rest of the buffer, which is not wanted anyway
            self._closing.close()
