"""One FTP connection's files.

Each connection works in a folder of its own, so that two uploads of request.TMP cannot collide. A finished
upload is also linked into the login's drop-box folder, where a later connection can rename it.
"""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from dds_server.dropbox.intake import Intake, private_folder

MAX_FILES = 1000
SHOWN_FOR = 5.0
"""Seconds."""

_ABANDONED = 24 * 3600
_open_desks: set["Desk"] = set()


def _desks(intake: Intake) -> Path:
    return private_folder(intake.service.data_dir / "uploads")


def clear_abandoned(intake: Intake) -> None:
    """Remove the desks of a process that was killed."""
    for path in _desks(intake).iterdir():
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _ABANDONED:
                shutil.rmtree(path)


class Desk:
    """The folder that one FTP connection works in."""

    def __init__(self, intake: Intake, login: str, home: str, address: str = "") -> None:
        self.intake = intake
        self.login = login
        self.root = Path(tempfile.mkdtemp(prefix=f"{login}~", dir=_desks(intake))).resolve()
        self.home = self.root / home.strip("/")
        self.home.mkdir(parents=True, exist_ok=True)
        self._folders = [folder for folder in (self.home, *self.home.parents) if folder.is_relative_to(self.root)]
        """A client can make no others."""
        self._shared = intake.folder(login)
        self._client = intake, login, address
        self._taken: dict[str, tuple[float, os.stat_result]] = {}
        _open_desks.add(self)

    def hand_in(self, path: Path, name: str, hold: float = 0) -> Path:
        """Give a finished request to the intake."""
        status = path.stat()
        entry = self.intake.take(path, self.login, name, hold)
        self._taken = self._still_shown() | {name: (time.monotonic() + SHOWN_FOR, status)}
        return entry

    def _still_shown(self) -> dict[str, tuple[float, os.stat_result]]:
        return {name: taken for name, taken in self._taken.items() if taken[0] > time.monotonic()}

    def just_taken(self) -> dict[str, os.stat_result]:
        """Return the requests that this client's open connections have just sent. They are still listed, but cannot be
        read.

        A client that looks for what it has uploaded, as rclone does, would otherwise send it again.
        """
        desks = [desk for desk in _open_desks.copy() if desk._client == self._client]
        return {name: status for desk in desks for name, (_, status) in desk._still_shown().items()}

    def close(self) -> None:
        _open_desks.discard(self)
        shutil.rmtree(self.root, ignore_errors=True)

    def has_room(self, limit: int) -> bool:
        """Say whether the login's files are below `limit` octets and MAX_FILES. A file with two links counts once."""
        sizes = {}
        for folder in (self._shared, *self._folders):
            for path in folder.iterdir():
                with suppress(OSError):
                    status = path.lstat()
                    sizes[status.st_ino] = 0 if stat.S_ISDIR(status.st_mode) else status.st_size
        return sum(sizes.values()) < limit and len(sizes) + self.intake.waiting(self.login) < MAX_FILES

    def fetch(self, path: Path) -> None:
        """Bring in what an earlier connection left under this name, unless this one has its own."""
        if not self.intake.wants(path.name) and not (self._shared / path.name).is_symlink():
            with suppress(OSError):
                os.link(self._shared / path.name, path, follow_symlinks=False)

    def fetch_all(self) -> None:
        for path in self._shared.iterdir():
            self.fetch(self.home / path.name)

    def publish(self, path: Path) -> None:
        """Link a finished upload into the login's folder, in place of any file of that name."""
        link = self.root / f".{secrets.token_hex(8)}"
        os.link(path, link)
        link.replace(self._shared / path.name)
        link.unlink(missing_ok=True)

    def unpublish(self, path: Path) -> None:
        """Remove this upload's link from the login's folder, unless another upload has taken its place."""
        with suppress(OSError):
            if (self._shared / path.name).samefile(path):
                (self._shared / path.name).unlink()

    def remove(self, path: Path) -> None:
        self.unpublish(path)
        path.unlink()

    def rename(self, old: Path, new: Path) -> None:
        """Rename an upload. Under the name of a request or a receipt, it is handed in."""
        if not old.is_file():
            raise IsADirectoryError(errno.EISDIR, "Only files can be renamed")
        self.unpublish(old)
        if self.intake.wants(new.name):
            self.hand_in(old, new.name)
        else:
            old.replace(new)
            self.publish(new)
