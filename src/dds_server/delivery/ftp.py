"""FTP (RFC 959) and explicit FTPS (RFC 4217)."""

import ftplib
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress

from dds_server.config.settings import Target
from dds_server.delivery.transport import RenameRefusedError
from dds_server.errors import DeliveryError

_REFUSALS = (ftplib.error_perm, ftplib.error_temp)


class _Secure(ftplib.FTP_TLS):
    def ntransfercmd(self, cmd: str, rest: int | str | None = None) -> tuple[socket.socket, int | None]:
        """Resume the control connection's TLS session, which servers take as proof of the same client."""
        data, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        assert isinstance(self.sock, ssl.SSLSocket)
        return self.context.wrap_socket(data, server_hostname=self.host, session=self.sock.session), size


def _wire(text: str) -> str:
    """UTF-8 on a connection that is read as Latin-1, so that no reply can fail to decode."""
    return text.encode().decode("latin-1")


class FtpTransport:
    faults: tuple[type[Exception], ...] = (ftplib.Error, OSError, EOFError, ValueError)

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._timeout = timeout
        self._ftp = ftplib.FTP(timeout=timeout, encoding="latin-1")

    def connect(self) -> None:
        target = self._target
        if target.parts.scheme == "ftps":
            context = ssl.create_default_context(cafile=target.ca_file)
            self._ftp = _Secure(context=context, timeout=self._timeout, encoding="latin-1")
        self._ftp.connect(target.host, target.port)
        assert self._ftp.sock
        self._ftp.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._ftp.login(_wire(target.user), _wire(target.secret() or ""))
        if isinstance(self._ftp, _Secure):
            self._ftp.prot_p()
        self._ftp.set_pasv(not target.active)
        self._ftp.voidcmd("TYPE I")

    def enter(self, folder: str) -> None:
        path = _wire(folder if folder.startswith("/") else f"./{folder}")  # a bare ~name would be a home folder
        try:
            self._ftp.cwd(path)
        except ftplib.error_perm:
            with suppress(ftplib.error_perm):  # another worker may have made it meanwhile
                self._ftp.voidcmd(f"MKD {path}")
            self._ftp.cwd(path)

    def _path(self, name: str) -> str:
        return _wire(f"./{name}" if name[0] in "~ " else name)

    def write(self, name: str, chunks: Iterable[bytes]) -> None:
        sent = 0
        with self._ftp.transfercmd(f"STOR {self._path(name)}") as data:
            for chunk in chunks:
                view = memoryview(chunk)
                while view:  # unlike sendall, this times out only when nothing at all moves
                    view = view[data.send(view[: 1 << 20]) :]
                sent += len(chunk)
            if isinstance(data, ssl.SSLSocket):
                with suppress(OSError):  # not every server answers the closing alert; the size is checked below
                    data.unwrap()
        self._ftp.voidresp()
        with suppress(*_REFUSALS):
            if (size := self._ftp.size(self._path(name))) not in (None, sent):
                raise DeliveryError(f"the server kept {size} of {sent} octets")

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
        with suppress(*self.faults):
            if self._ftp.sock:
                self._ftp.putcmd("QUIT")
        self._ftp.close()
