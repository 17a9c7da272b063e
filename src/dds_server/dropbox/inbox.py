"""The ingest inbox: files that are put there are archived, then moved to `done` or `failed`."""

import errno
import hashlib
import logging
import os
import time
from contextlib import suppress
from itertools import count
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
RETRY = 10.0
MAX_TRIES = 3
"""Of a file that kills the process, or cannot be read."""

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~")
_NOT_THE_FILES_FAULT = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EMFILE, errno.ENFILE)

log = logging.getLogger(__name__)


class _Tries:
    """Counted on the disk before each try, since the process may not live to count it afterwards."""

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
        """A fault of ours, such as a full disk, leaves the file for later. No file holds up another."""
        paths = (
            path
            for path in self.folder.iterdir()
            if path.name[0] != "." and not path.name.lower().endswith(_UNFINISHED)
        )
        waiting = dict(self._settling.quiet(paths, [self.folder]))
        stuck = self._service.stuck
        for path in stuck.keys() - waiting.keys():
            del stuck[path]
        for path in sorted((path for path, quiet in waiting.items() if quiet >= SETTLE), key=self._was_tried):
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
                stuck[path], self._retry_at[path] = explain(error), time.monotonic() + RETRY

    def _take(self, path: Path) -> None:
        file, tries = Input.of(path), self._tries(path)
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
        store, config = self._service.store, self._service.config()
        tries.note(tries.count + 1)
        reports: list[Report] = []
        try:
            is_auxiliary = source_in_name(config, path.name)
            reports.extend([add_file(store, config, file)] if is_auxiliary else ingest_all(store, config, file))
        except (DamagedArchiveError, DBAPIError, BusyError, LostDatabaseError):
            tries.note(tries.count)
            raise
        except OSError as error:
            is_own = str(error.filename) == str(path)
            if error.errno in _NOT_THE_FILES_FAULT or (error.filename and not is_own):
                tries.note(tries.count)
                raise
            if tries.count + 1 < MAX_TRIES and not (is_own and error.errno == errno.EACCES):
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
        """A container has a report for each member."""
        lines = [line for report in reports for line in _reasons(report, path)]
        folder = make_folder(path.parent / ("failed" if lines else "done"))
        name = safe_filename(path.name)
        names = (folder / (f"{name}.{number}" if number else name) for number in count())
        place = next(name for name in names if not name.exists())
        if lines:
            others = sum(not _reasons(report, path) for report in reports)
            lines += [f"Its other {others} members are archived."] if others else []
            with replacing(Path(f"{place}{REASON}")) as reason:
                reason.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))
        path.rename(place)
        for report in reports:
            label, level = path.name + _member(report, path), logging.WARNING if lines else logging.INFO
            log.log(level, "inbox: %s: %s", label, printable(report.fault or report.summary()))
            for warning in report.warnings:
                log.warning("inbox: %s: %s", label, warning)


def _member(report: Report, path: Path) -> str:
    """Its name within the file, from the slash on; nothing for the file itself."""
    return report.name[len(printable(str(path))) :]


def _reasons(report: Report, path: Path) -> list[str]:
    lines = [report.fault] if report.fault else [str(damage) for damage in report.damage]
    lines += [f"The rest is archived: {report.summary()}."] if lines and not report.fault else []
    member = _member(report, path)
    return [f"{member[1:]}: {line}" if member else line for line in lines]
