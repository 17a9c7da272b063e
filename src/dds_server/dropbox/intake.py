"""Request files that have been taken but not yet recorded. From here none is lost, and none counts twice."""

import logging
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from urllib.parse import quote, unquote

from sqlalchemy.exc import DBAPIError

from dds_server.baton import BATON, LONGEST_HOLD
from dds_server.errors import DdsError
from dds_server.files import make_folder, sync
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Request, Submission
from dds_server.service.core import Service
from dds_server.service.requests.admission import Sender, admit, conclude, submit
from dds_server.service.schedules import receipts

_LONGEST_QUOTED_NAME = 150
_LONGEST_HOLD_NS = 5e9

log = logging.getLogger(__name__)


def private_folder(path: Path) -> Path:
    """Make a folder that only this user can read, if it is missing. It is for files that hold request passwords."""
    if not path.is_dir():
        make_folder(path).chmod(0o700)
    return path


def read_capped(path: Path) -> bytes:
    """Read a file up to one octet more than a request may have, and never through a link."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        return file.read(MAX_REQUEST_SIZE + 1)


def _short(name: str) -> str:
    """Quote as much of the name's end as fits into a spool entry's own name."""
    while len(quoted := quote(name, errors="surrogateescape")) > _LONGEST_QUOTED_NAME:
        name = name[1:]
    return quoted


class Intake:
    """The spool of request files and receipts. `take` moves a file into it, and `drain` records what it holds."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self.wake = threading.Event()
        self._spool = private_folder(service.data_dir / "intake")
        self._spooled = self._list_spool()
        """The entries' names at the last listing, with this process's changes since."""

    def _list_spool(self) -> set[str]:
        return {name for name in os.listdir(self._spool) if name.count("~") >= 2}  # noqa: PTH208

    def folder(self, login: str) -> Path:
        """Return a login's drop-box folder, which is made if it is missing."""
        path = self.service.data_dir / "dropbox" / login
        if not path.is_dir():
            make_folder(path).chmod(0o770)  # another FTP server's users come in through the group
        return path

    def wants(self, name: str) -> bool:
        """Say whether a file of this name is a request or a receipt.

        A name that starts with a dot is a client's for an upload that it will rename, as lftp's .in.NAME.
        """
        return not name.startswith(".") and (self.service.dialect.is_request(name) or receipts.is_receipt(name))

    def is_complete(self, path: Path) -> bool:
        """Say whether the file shows by itself that its end is there."""
        data = read_capped(path)
        if receipts.is_complete(data, path.name):  # it may still have a temporary name
            return True
        return not receipts.is_receipt(path.name) and self.service.dialect.is_complete(data)

    def take(self, path: Path, login: str, name: str, hold: float = 0) -> Path:
        """Move a finished file out of its sender's reach. For `hold` seconds it can still be withdrawn."""
        sync(path)
        due = time.time_ns() + int(hold * 1e9)
        entry = self._spool / f"{due:020d}{secrets.token_hex(4)}~{login}~{_short(name)}"
        path.rename(entry)
        self._spooled.add(entry.name)
        sync(self._spool)
        self.wake.set()
        return entry

    def waiting(self, login: str) -> int:
        """Count this login's files in the spool."""
        mark = f"~{login}~"
        return sum(mark in name for name in self._spooled.copy())

    def drain(self) -> None:
        """Record what is due, oldest first. A fault of the database leaves it all for the next time."""
        self._spooled = self._list_spool()
        entries = deque(_Entry(self._spool / name) for name in sorted(self._spooled.copy()))
        while entries:
            for entry in self._read_some(entries):
                self._conclude(entry)

    def _read_some(self, entries: deque["_Entry"]) -> list["_Entry"]:
        """Take entries from the front for half the baton's LONGEST_HOLD, and submit those that are due.

        One round records them.
        """
        read: list[_Entry] = []
        with BATON.held(), self.service.config.steady():
            until = time.monotonic() + LONGEST_HOLD / 2
            while entries and (not read or time.monotonic() < until):
                entry = entries.popleft()
                if not entry.is_due():
                    continue
                data = entry.read()
                if data is not None:
                    self._submit(entry, data)
                    read.append(entry)
        return read

    def _submit(self, entry: "_Entry", data: bytes) -> None:
        """Prepare the recording. The database is not used here, since its fault would strand what is submitted."""
        service = self.service
        config = service.config()
        sender = Sender(entry.origin, config.account_name(entry.login))
        with entry.noting_refusal():
            if receipts.is_receipt(entry.name):
                entry.record = partial(receipts.take, service, data, entry.name, sender.account)
            else:
                submissions = service.dialect.parse(data, entry.name, config, sender.account, service.clock())
                entry.record = partial(conclude, service, submit(service, submissions, sender, entry.key))

    def _conclude(self, entry: "_Entry") -> None:
        """Remove the entry once its request or receipt is recorded, or else its refusal."""
        if entry.record:
            with entry.noting_refusal():
                entry.record()
        if entry.refusal:
            unread = Submission(Request(self.service.config().profile.dialect), entry.refusal)
            admit(self.service, [unread], Sender(entry.origin, None), entry.key)
        entry.path.unlink(missing_ok=True)
        self._spooled.discard(entry.path.name)


class _Entry:
    """A file in the spool, on its way into the request log."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.key, self.login, quoted = path.name.split("~", 2)
        self.name = unquote(quoted)
        self.origin = f"ftp:{self.login}"
        self.record: Callable[[], object] | None = None
        self.refusal: Refusal | None = None

    def is_due(self) -> bool:
        """Say whether its hold is over. One that seems to be held for long was taken before the clock stepped back."""
        left = int(self.key[:20]) - time.time_ns()
        return left <= 0 or left >= _LONGEST_HOLD_NS

    def read(self) -> bytes | None:
        """Return the content, or None if it was withdrawn, or is another node's by now."""
        try:
            return read_capped(self.path)
        except FileNotFoundError:
            return None
        except OSError as error:
            log.error("cannot read %s from %s: %s", self.name, self.login, error.strerror)
            return b""

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Turn a fault of this one file into its refusal, so that it does not stop those behind it."""
        try:
            yield
        except (DBAPIError, OSError):
            raise
        except DdsError as error:
            self.refusal = Refusal(Reason.MALFORMED, f"{self.name}: {error}")
        except Exception:
            log.exception("cannot make sense of %s from %s", self.name, self.login)
            self.refusal = Refusal(Reason.SYSTEM_ERROR, "the request could not be read; the server's log has the cause")
