"""The ingest inbox: files that are put there are archived, then moved to `done` or `failed`."""

import errno
import logging
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from dds_server.archive.ingest.auxiliary import add_file, source_in_name
from dds_server.archive.ingest.inputs import Input, Report
from dds_server.archive.ingest.pipeline import ingest
from dds_server.db.database import BusyError
from dds_server.dropbox.settling import Settling
from dds_server.errors import DamagedArchiveError, explain
from dds_server.files import make_folder, replacing
from dds_server.model.request import safe_filename
from dds_server.service.core import Service

SETTLE = 2.0
RETRY = 10.0
_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~")

log = logging.getLogger(__name__)


class Inbox:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._settling = Settling()
        self._retry_at: dict[Path, float] = {}

    @property
    def folder(self) -> Path:
        return make_folder(self._service.config().settings.server.inbox or self._service.data_dir / "inbox")

    def poll(self) -> None:
        """A fault of ours, such as a full disk, leaves the file for later and holds up no other."""
        paths = (
            path
            for path in self.folder.iterdir()
            if path.name[0] != "." and not path.name.lower().endswith(_UNFINISHED)
        )
        waiting = dict(self._settling.quiet(paths))
        stuck = self._service.stuck
        for path in stuck.keys() - waiting.keys():
            del stuck[path]
        for path, quiet in waiting.items():
            if quiet < SETTLE or (path in stuck and time.monotonic() < self._retry_at.get(path, 0)):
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
        store, config, file = self._service.store, self._service.config(), Input.of(path)
        try:
            report = (add_file if source_in_name(config, path.name) else ingest)(store, config, file)
        except OSError as error:
            if error.errno != errno.EACCES or str(error.filename) != str(path):
                raise
            report = Report(file.name, fault=explain(error))
        now = Input.of(path)
        if (now.size, now.modified) != (file.size, file.modified):
            return  # it grew meanwhile, and is read again when it has settled
        reasons = [report.fault] if report.fault else [str(damage) for damage in report.damage]
        folder = make_folder(path.parent / ("failed" if reasons else "done"))
        name = safe_filename(path.name)
        names = (folder / (f"{name}.{number}" if number else name) for number in count())
        place = next(name for name in names if not name.exists())
        if reasons:
            kept = [] if report.fault else [f"The rest is archived: {report.summary()}."]
            with replacing(Path(f"{place}.reason.txt")) as reason:
                reason.write("".join(f"{line}\n" for line in reasons + kept).encode(errors="replace"))
        path.rename(place)
        log.log(
            logging.WARNING if reasons else logging.INFO, "inbox: %s: %s", path.name, report.fault or report.summary()
        )
