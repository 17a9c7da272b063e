"""The ingest inbox: files that are put there are archived, then moved to `done` or `failed`."""

import errno
import hashlib
import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from dds_server.archive.ingest.auxiliary import add_file, source_in_name
from dds_server.archive.ingest.pipeline import ingest_all
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.db.database import BusyError
from dds_server.dropbox.settling import Settling
from dds_server.errors import DamagedArchiveError, LostDatabaseError, explain
from dds_server.files import make_folder, replacing
from dds_server.formats.text import printable
from dds_server.model.request import safe_filename
from dds_server.service.core import Service
from dds_server.service.upkeep.conditions import REASON

SETTLE = 2.0
"""Seconds for which a file must not have changed before it is read."""
RETRY = 10.0
MAX_TRIES = 3
"""A file that kills the process, or cannot be read, is tried so often."""

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~")
_NOT_THE_FILES_FAULT = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ENFILE)

log = logging.getLogger(__name__)


class _Tries:
    """How often a file has been tried.

    It is noted on the disk before each try, since the process may not live to note it afterwards.
    """

    def __init__(self, folder: Path, path: Path) -> None:
        status = path.stat()
        self._file = folder / hashlib.sha256(os.fsencode(path.name)).hexdigest()[:32]
        self._version = f"{status.st_size} {status.st_mtime_ns} "
        noted = self._file.read_text() if self._file.exists() else ""
        self.count = noted.count("+") if noted.startswith(self._version) else 0

    def note(self, count: int) -> None:
        if count:
            make_folder(self._file.parent)
            self._file.write_text(self._version + "+" * count)
        else:
            self._file.unlink(missing_ok=True)


class Inbox:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._settling = Settling()
        self._retry_at: dict[Path, float] = {}

    @property
    def folder(self) -> Path:
        return make_folder(self._service.config().inbox_dir)

    def _tries(self, path: Path) -> _Tries:
        return _Tries(self._service.data_dir / "inbox-tries", path)

    def _was_tried(self, path: Path) -> bool:
        with suppress(OSError):
            return self._tries(path).count > 0
        return False

    def poll(self) -> None:
        """Archive the files that have stopped changing.

        A fault of ours, such as a full disk, leaves the file for later. No file holds up another.
        """
        paths = (
            path
            for path in self.folder.iterdir()
            if path.name[0] != "." and not path.name.lower().endswith(_UNFINISHED)
        )
        waiting = dict(self._settling.quiet(paths, [self.folder]))
        stuck = self._service.stuck
        for path in stuck.keys() - waiting.keys():
            del stuck[path]
        ready = [path for path, quiet in waiting.items() if quiet >= SETTLE]
        for path in sorted(ready, key=self._was_tried):
            if path in stuck and time.monotonic() < self._retry_at.get(path, 0):
                continue
            try:
                with suppress(BusyError, FileNotFoundError), self._service.database.lock("inbox", wait=False):
                    self._take(path)
                stuck.pop(path, None)
                self._retry_at.pop(path, None)
            except (OSError, DamagedArchiveError) as error:
                if path not in stuck:
                    log.error("inbox: %s waits: %s", path.name, explain(error))
                stuck[path] = explain(error)
                self._retry_at[path] = time.monotonic() + RETRY

    def _take(self, path: Path) -> None:
        file = Input.of(path)
        tries = self._tries(path)
        if tries.count >= MAX_TRIES:
            fault = f"the server stopped {tries.count} times while it read this file, perhaps for lack of memory"
            reports = [Report(file.name, fault=fault)]
        else:
            reports = self._try(file, path, tries)
        now = Input.of(path)
        if (now.size, now.modified) == (file.size, file.modified):  # else it is read again when it has settled
            self._put_away(path, reports)
        tries.note(0)

    def _try(self, file: Input, path: Path, tries: _Tries) -> list[Report]:
        """Archive a file, and return its reports. A fault that is not the file's is raised, and counts as no try."""
        store = self._service.store
        config = self._service.config()
        tries.note(tries.count + 1)
        reports: list[Report] = []
        try:
            if source_in_name(config, path.name):
                reports.append(add_file(store, config, file))
            else:
                reports.extend(ingest_all(store, config, file))
        except (DamagedArchiveError, DBAPIError, BusyError, LostDatabaseError):
            tries.note(tries.count)
            raise
        except OSError as error:
            is_own = str(error.filename) == str(path)
            if error.errno in _NOT_THE_FILES_FAULT or (error.filename and not is_own):
                tries.note(tries.count)
                raise
            is_forbidden = is_own and error.errno == errno.EACCES
            if tries.count + 1 < MAX_TRIES and not is_forbidden:
                raise
            reports.append(Report(file.name, fault=explain(error)))
        except MemoryError:
            reports.append(Report(file.name, fault="there was not enough memory to read it"))
        except Exception as error:
            log.exception("inbox: an unexpected fault with %s", path.name)
            reports.append(Report(file.name, fault=f"an unexpected fault: {explain(error)}"))
        tries.note(tries.count)
        return reports

    def _put_away(self, path: Path, reports: list[Report]) -> None:
        """Move a file to `done`, or to `failed` with its reasons, and log its reports.

        A container has a report for each member.
        """
        lines = [line for report in reports for line in _reasons(report, path)]
        folder = make_folder(path.parent / ("failed" if lines else "done"))
        place = _free_place(folder, safe_filename(path.name))
        if lines:
            others = sum(not _reasons(report, path) for report in reports)
            if others:
                lines.append(f"Its other {others} members are archived.")
            with replacing(Path(f"{place}{REASON}")) as reason:
                reason.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))
        path.rename(place)
        level = logging.WARNING if lines else logging.INFO
        for report in reports:
            label = path.name + _member(report, path)
            log.log(level, "inbox: %s: %s", label, printable(report.fault or report.summary()))
            for warning in report.warnings:
                log.warning("inbox: %s: %s", label, warning)


def _free_place(folder: Path, name: str) -> Path:
    """Return a path in the folder that nothing has: the name itself, or the name with a number."""
    place = folder / name
    number = 0
    while place.exists():
        number += 1
        place = folder / f"{name}.{number}"
    return place


def _member(report: Report, path: Path) -> str:
    """Return a member's name within the file, from the slash on. For the file itself it is empty."""
    return report.name[len(printable(str(path))) :]


def _reasons(report: Report, path: Path) -> list[str]:
    """Return the lines that say why a file or member has failed, or none if it has not."""
    if report.fault:
        lines = [report.fault]
    else:
        lines = [str(damage) for damage in report.damage]
        if lines:
            lines.append(f"The rest is archived: {report.summary()}.")
    member = _member(report, path)
    return [f"{member[1:]}: {line}" if member else line for line in lines]
