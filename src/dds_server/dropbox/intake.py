"""Request files that have been taken but not yet recorded. From here none is lost, and none counts twice."""

import logging
import os
import secrets
import threading
import time
from pathlib import Path
from urllib.parse import quote, unquote

from sqlalchemy.exc import DBAPIError

from dds_server.errors import DdsError
from dds_server.files import make_folder, sync
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Request, Submission
from dds_server.service.core import Service
from dds_server.service.requests.admission import Sender, admit
from dds_server.service.schedules import receipts

log = logging.getLogger(__name__)


def private_folder(path: Path) -> Path:
    """For files that hold request passwords."""
    if not path.is_dir():
        make_folder(path).chmod(0o700)
    return path


def read_capped(path: Path) -> bytes:
    """One octet more than a request may have, at most; never through a link."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        return file.read(MAX_REQUEST_SIZE + 1)


def _short(name: str) -> str:
    """As much of the name's end as fits into a spool entry's own name."""
    while len(quoted := quote(name, errors="surrogateescape")) > 150:
        name = name[1:]
    return quoted


class Intake:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.wake = threading.Event()
        self._spool = private_folder(service.data_dir / "intake")

    def folder(self, login: str) -> Path:
        path = self.service.data_dir / "dropbox" / login
        if not path.is_dir():
            make_folder(path).chmod(0o770)  # another FTP server's users come in through the group
        return path

    def wants(self, name: str) -> bool:
        """A name that starts with a dot is a client's for an upload that it will rename, as lftp's .in.NAME."""
        return not name.startswith(".") and (self.service.dialect.is_request(name) or receipts.is_receipt(name))

    def is_complete(self, path: Path) -> bool:
        """Whether the file shows by itself that its end is there."""
        data = read_capped(path)
        is_whole_receipt = receipts.is_complete(data, path.name)  # it may still have a temporary name
        return is_whole_receipt or (not receipts.is_receipt(path.name) and self.service.dialect.is_complete(data))

    def take(self, path: Path, login: str, name: str, hold: float = 0) -> Path:
        """Move a finished file out of its sender's reach. For `hold` seconds it can still be withdrawn."""
        sync(path)
        due = time.time_ns() + int(hold * 1e9)
        entry = self._spool / f"{due:020d}{secrets.token_hex(4)}~{login}~{_short(name)}"
        path.rename(entry)
        sync(self._spool)
        self.wake.set()
        return entry

    def waiting(self, login: str) -> int:
        return sum(f"~{login}~" in name for name in os.listdir(self._spool))  # noqa: PTH208

    def drain(self) -> None:
        """Record what is due, oldest first. A fault of the database leaves it all for the next time."""
        for entry in sorted(self._spool.glob("*~*~*")):
            key, login, name = entry.name.split("~", 2)
            if 0 < int(key[:20]) - time.time_ns() < 5e9:
                continue
            try:
                data = read_capped(entry)
            except FileNotFoundError:  # withdrawn, or another node's by now
                continue
            except OSError as error:
                log.error("cannot read %s from %s: %s", unquote(name), login, error.strerror)
                data = b""
            self._record(data, key, login, unquote(name))
            entry.unlink(missing_ok=True)

    def _record(self, data: bytes, key: str, login: str, name: str) -> None:
        service, config = self.service, self.service.config()
        sender = Sender(f"ftp:{login}", config.account_name(login))
        try:
            if receipts.is_receipt(name):
                receipts.take(service, data, name, sender.account)
            else:
                admit(service, service.dialect.parse(data, name, config, sender.account, service.clock()), sender, key)
            return
        except (DBAPIError, OSError):
            raise
        except DdsError as error:
            refusal = Refusal(Reason.MALFORMED, f"{name}: {error}")
        except Exception:  # one request that trips us must not stop those behind it
            log.exception("cannot make sense of %s from %s", name, login)
            refusal = Refusal(Reason.SYSTEM_ERROR, "the request could not be read; the server's log has the cause")
        admit(service, [Submission(Request(config.profile.dialect), refusal)], Sender(sender.origin, None), key)
