"""The place for what is wrong in an input. It is evidence, not an archive: the input itself is never changed."""

import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from dds_server.archive.ingest.report import MAX_REPORTED, Damage, Report
from dds_server.config.settings import Limits
from dds_server.files import make_folder, spare_room, sync
from dds_server.formats.text import format_size
from dds_server.model.request import safe_filename

MAX_KEPT = 10_000_000
"""Octets of one input."""
MAX_LISTED = 10_000
"""Ranges of one input."""

_LISTING_ROOM = 200 * MAX_LISTED
_ZEROS = re.compile(b"\0" * 256 + b"\0*")


def quarantine_use(folder: Path) -> tuple[int, int]:
    """How many files it holds, and their octets."""
    sizes = []
    for path in folder.glob("*"):
        with suppress(FileNotFoundError):
            sizes.append(path.stat().st_size)
    return len(sizes), sum(sizes)


class Quarantine:
    """Keeps rejected octets end to end in one file, and says in another where each range came from.

    Without `limits` it only counts, for a dry run.
    """

    def __init__(self, folder: Path, arrival: int, report: Report, limits: Limits | None) -> None:
        self._stem = folder / f"{arrival:08d}-{safe_filename(Path(report.name).name)}"
        self._paths = Path(f"{self._stem}.rejected"), Path(f"{self._stem}.txt")
        self._report = report
        self._limits = limits
        self._files = ExitStack()
        self._open: list[IO[bytes]] = []
        self._room: int | None = None
        self._why_full = ""
        self._last: Damage | None = None
        self._ranges = self._kept = self._zeros = self._dropped = 0
        """How many ranges there were; and of the last one, the octets kept, noted as zeros, and dropped."""

    def _start(self, limits: Limits) -> int:
        """Open the files if there is room for them, and return the room for octets."""
        folder = make_folder(self._stem.parent)
        shared = {
            "limits.quarantine_size is reached": limits.quarantine_size - quarantine_use(folder)[1],
            "the disk is down to limits.min_free_space": spare_room(folder, limits.min_free_space) - _LISTING_ROOM,
        }
        rooms = shared | {f"one file may leave {format_size(MAX_KEPT)} there": MAX_KEPT}
        self._why_full = min(rooms, key=lambda reason: rooms[reason])
        if rooms[self._why_full] <= 0:
            return 0
        self._open = [self._files.enter_context(path.open("wb")) for path in self._paths]
        self._open[1].write(f"{self._report.name}\n".encode())
        self._report.quarantine = str(self._paths[0])
        return rooms[self._why_full]

    def reject(self, offset: int, octets: bytes | memoryview, cause: str) -> None:
        if self._room is None and self._limits:
            self._room = self._start(self._limits)
        self._report.rejected_bytes += len(octets)
        last = self._last
        if last and offset > 0 and (last.offset + last.length, last.cause) == (offset, cause):
            last.length += len(octets)
        else:
            self._list()
            self._last = Damage(offset, len(octets), cause)
            if len(self._report.damage) < MAX_REPORTED:
                self._report.damage.append(self._last)
        if self._limits:
            self._store(memoryview(octets))

    def _store(self, octets: memoryview) -> None:
        at = 0
        for run in _ZEROS.finditer(octets):
            self._write(octets[at : run.start()])
            self._zeros, at = self._zeros + run.end() - run.start(), run.end()
        self._write(octets[at:])

    def _write(self, octets: memoryview) -> None:
        room = self._room if self._room and self._ranges < MAX_LISTED else 0
        if kept := min(room, len(octets)):
            self._open[0].write(octets[:kept])
            self._room, self._kept = room - kept, self._kept + kept
        if kept < len(octets):
            self._dropped += len(octets) - kept
            why = self._why_full if self._ranges < MAX_LISTED else f"it lists {MAX_LISTED} places of one file"
            self._report.warn(f"quarantine does not hold all that was rejected, since {why}; keep the original")

    def reject_text(self, text: str, cause: str) -> None:
        """A row of a table, whose place is in the cause."""
        self.reject(-1, text.encode(errors="replace") + b"\n", cause)

    def note(self, cause: str) -> None:
        """Damage that has no octets of its own."""
        self.reject(-1, b"", cause)

    def _list(self) -> None:
        if self._last and self._open and self._ranges < MAX_LISTED:
            left_out = {"in runs of zeros": self._zeros, "for lack of room": self._dropped}
            notes = "".join(f"; {count} left out {why}" for why, count in left_out.items() if count)
            self._open[1].write(f"{self._last}{notes and f' ({self._kept} octets kept{notes})'}\n".encode())
        self._ranges += self._last is not None
        self._kept = self._zeros = self._dropped = 0

    def keep(self) -> None:
        with self._files:
            self._list()
            if self._open and self._ranges > MAX_LISTED:
                self._open[1].write(f"and {self._ranges - MAX_LISTED} more places\n".encode())
            for file in self._open:
                file.flush()
                os.fsync(file.fileno())
        if self._open:
            sync(self._stem.parent)

    def discard(self) -> None:
        """For a file of which nothing is stored: it is itself the evidence."""
        self._report.quarantine = None
        for path in self._paths if self._open else ():
            path.unlink(missing_ok=True)
        with suppress(OSError):  # a full disk cannot take the rest of the buffer, which is not wanted anyway
            self._files.close()
