"""The FTP drop-box, of this server or of any other that speaks GDDS."""

import ftplib
import os
import secrets
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

from dds_server.client.connections import log_in, log_out, trusting, upload, wire
from dds_server.client.requests import request_xml
from dds_server.client.responses import Response
from dds_server.dialects.envelope import delivered_name, filename
from dds_server.errors import DdsError, explain
from dds_server.model.request import Destination, Request

_NOTHING_FOUND = (51, 52)
"""The numbers of the errors that an empty data file follows."""
_EMPTY_FILE_WITHIN = 10
"""Seconds."""
_FTP_PORT = 21
_FTP_TIMEOUT = 60


class DropBox:
    """Sends requests over ftp:// or ftps://, and looks for responses in the folder of the team's own server.

    The login is the URL's user if it has one, as with a mission's shared login, and else the account.
    """

    def __init__(
        self,
        url: str,
        account: str,
        password: str,
        request_password: str,
        *,
        arrivals: str | os.PathLike[str] = ".",
        ca_file: str | None = None,
    ) -> None:
        self._url = urlsplit(url)
        self._account = account
        self._password = password
        self._request_password = request_password
        self._arrivals = Path(arrivals)
        self._ca_file = ca_file

    def submit(self, request: Request) -> None:
        """Upload a request under a temporary name, then rename it."""
        if not request.destination:
            request = replace(request, destination=Destination(filename(request)))
        text = request_xml(request, self._account, self._request_password)
        name = secrets.token_hex(8)
        url = self._url
        address = (url.hostname or "", url.port or _FTP_PORT)
        user = unquote(url.username or "") or self._account
        try:
            context = trusting(self._ca_file) if url.scheme == "ftps" else None
            with closing(log_in(address, user, self._password, _FTP_TIMEOUT, context)) as ftp:
                if url.path.strip("/"):
                    ftp.cwd(wire(unquote(url.path)))
                upload(ftp, f"{name}.TMP", [text])
                ftp.rename(f"{name}.TMP", f"{name}.XML")
                log_out(ftp)
        except (ftplib.Error, OSError, EOFError, ValueError) as error:
            raise DdsError(f"{url.hostname}: {explain(error)}") from None

    def fetch(
        self, request: Request, timeout: float = 7200, waiting: Callable[[Path], None] = lambda path: None
    ) -> Response:
        """Submit, and wait for a new file in `arrivals`. An error response raises its RequestError.

        A wrong request password is never answered, so it ends in a TimeoutError. `waiting` is told the file's path.
        """
        folder = self._arrivals
        if request.destination:
            folder = folder.joinpath(*request.destination.folders)
        error_file = folder / f"{filename(request)}.err"
        data_file = folder / delivered_name(request)
        before = {path: _identity(path) for path in (error_file, data_file)}

        def arrived(path: Path) -> bool:
            return _identity(path) not in (before[path], None)

        self.submit(request)
        waiting(data_file)
        if not _wait(lambda: arrived(data_file) or arrived(error_file), timeout):
            raise TimeoutError(f"{data_file} did not arrive; the server's request log says why")
        response = Response(error_file if arrived(error_file) else data_file)
        if error := response.error:
            response.close()
            if error.number in _NOTHING_FOUND:  # the next request must not take the empty file for its own
                _wait(lambda: arrived(data_file), min(timeout, _EMPTY_FILE_WITHIN))
            raise error
        return response


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    """Wait for a condition, and say whether it was met in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.05)
    return True


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what tells this file from an earlier one of its name, or None if there is no file."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
