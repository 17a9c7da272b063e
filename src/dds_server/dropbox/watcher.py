"""Taking requests that another FTP or SFTP server wrote into the drop-box folders."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from dds_server.dropbox.desk import clear_abandoned
from dds_server.dropbox.intake import Intake
from dds_server.dropbox.settling import Settling

POLL = 0.25
PATIENCE = 5.0
"""How long a file that does not show its own end must stay unchanged."""
LEFTOVER_AGE = 24 * 3600

log = logging.getLogger(__name__)


class Watcher:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._settling = Settling()
        self._unreadable: set[Path] = set()

    def _folders(self) -> list[Path]:
        settings = self._intake.service.config().settings
        return [self._intake.folder(login) for login in (*settings.accounts, *settings.ftp.shared_logins)]

    def poll(self) -> None:
        """Take the files that show their own end, or have stayed unchanged for long enough."""
        intake = self._intake
        folders = self._folders()
        wanted = (path for folder in folders for path in folder.iterdir() if intake.wants(path.name))
        for path, quiet in self._settling.quiet(wanted, folders):
            try:
                if quiet >= PATIENCE or intake.is_complete(path):
                    intake.take(path, path.parent.name, path.name)
                    self._unreadable.discard(path)
            except FileNotFoundError:
                continue
            except OSError as error:
                if path not in self._unreadable:
                    log.error("cannot take %s: %s", path, error.strerror)
                self._unreadable.add(path)

    def tidy(self) -> None:
        """Remove uploads that were never renamed; they hold passwords, and use up the drop-box's space."""
        clear_abandoned(self._intake)
        for folder in self._folders():
            for path in folder.iterdir():
                with suppress(OSError):
                    if not self._intake.wants(path.name) and path.lstat().st_ctime < time.time() - LEFTOVER_AGE:
                        path.unlink()
