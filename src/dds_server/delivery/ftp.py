"""FTP (RFC 959) and explicit FTPS (RFC 4217)."""

import ftplib
from collections.abc import Iterable
from contextlib import suppress

from dds_server.client.connections import ReplyLostError, log_in, log_out, trusting, upload, wire
from dds_server.config.settings import Target
from dds_server.delivery.transport import RenameRefusedError
from dds_server.errors import DeliveryError

_REFUSALS = (ftplib.error_perm, ftplib.error_temp)


class FtpTransport:
    faults: tuple[type[Exception], ...] = (ftplib.Error, OSError, EOFError, ValueError)

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._timeout = timeout
        self._ftp = ftplib.FTP()
        self._entered: list[str] = []
        self._home = ""
        """The login's folder, if it had to be asked for and the server would say."""
        self._rewound_to: str | None = None
        """The absolute folder that `rewind` has just entered."""

    def connect(self) -> None:
        target = self._target
        context = trusting(target.ca_file) if target.parts.scheme == "ftps" else None
        self._ftp = log_in((target.host, target.port), target.user, target.secret() or "", self._timeout, context)
        self._ftp.set_pasv(not target.active)

    def enter(self, folder: str) -> None:
        path = wire(folder if folder.startswith("/") else f"./{folder}")  # a bare ~name would be a home folder
        if not self._entered and path == self._rewound_to:
            self._entered.append(path)
            return
        if not self._entered and not path.startswith("/"):
            with suppress(*_REFUSALS):
                self._home = self._ftp.pwd()
        try:
            self._ftp.cwd(path)
        except ftplib.error_perm:
            with suppress(ftplib.error_perm):  # another worker may have made it meanwhile
                self._ftp.voidcmd(f"MKD {path}")
            self._ftp.cwd(path)
        self._entered.append(path)

    def rewind(self) -> None:
        self._rewound_to = None
        if not self._entered:
            self._ftp.voidcmd("NOOP")
        elif self._entered[0].startswith("/"):  # the target's own folder, which each delivery enters first
            self._ftp.cwd(self._entered[0])
            self._rewound_to = self._entered[0]
        elif self._home.startswith("/"):
            self._ftp.cwd(self._home)
        else:
            raise OSError("the login's folder is not known")
        self._entered = []

    def _path(self, name: str) -> str:
        """Spell a name for the server, so that a leading ~ or space stays a part of it."""
        return wire(f"./{name}" if name[0] in "~ " else name)

    def _size(self, name: str) -> int | None:
        """Ask for a file's size. Return None if the server will not say."""
        with suppress(*_REFUSALS):
            return self._ftp.size(self._path(name))
        return None

    def write(self, name: str, chunks: Iterable[bytes]) -> None:
        try:
            sent = upload(self._ftp, self._path(name), chunks)
        except ReplyLostError as lost:  # then the size alone can show that the file is whole
            self._reconnect()
            sent = lost.sent
            size = self._size(name)
            if size is None:
                raise
        else:
            size = self._size(name)
        if size not in (None, sent):
            raise DeliveryError(f"the server kept {size} of {sent} octets")

    def _reconnect(self) -> None:
        self._ftp.close()
        self.connect()
        for path in self._entered:
            self._ftp.cwd(path)

    def rename(self, old: str, new: str) -> None:
        try:
            self._ftp.rename(self._path(old), self._path(new))
        except _REFUSALS as error:
            raise RenameRefusedError(str(error)) from None

    def is_file(self, name: str) -> bool:
        try:
            self._ftp.size(self._path(name))
        except _REFUSALS as error:
            return str(error)[:3] in ("500", "502")  # a server without SIZE cannot say
        return True

    def remove(self, name: str) -> bool:
        try:
            self._ftp.delete(self._path(name))
        except _REFUSALS:
            return False
        return True

    def close(self) -> None:
        log_out(self._ftp)
