"""FTP and TLS connections as real servers need them. The server's own deliveries use these too."""

import ftplib
import os
import selectors
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress

from dds_server.sockets import watch_peer

_CONTROL_PATIENCE = 320
"""Seconds. The control connection is silent during an upload, which may crowd out many of its probes."""
_REASON_WITHIN = 3.0
"""Seconds to wait for a server to say why it broke an upload off."""
_HANGING_UP = "421"
"""The reply of a server that closes the control connection."""
_SENT_AT_ONCE = 1 << 20


class ReplyLostError(OSError):
    """All of a file was sent, and the control connection did not say how it arrived."""

    def __init__(self, sent: int, cause: BaseException) -> None:
        super().__init__(f"no reply came after the upload ({str(cause) or 'the connection was closed'})")
        self.sent = sent


def trusting(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Make a TLS context that verifies the server, by this file's authority or else by the system's."""
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file:  # from Python 3.13 on, an authority needs extensions that `openssl req -x509` does not write
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


class _Secure(ftplib.FTP_TLS):
    def ntransfercmd(self, cmd: str, rest: int | str | None = None) -> tuple[socket.socket, int | None]:
        """Resume the control connection's TLS session, which servers take as proof of the same client."""
        data, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        assert isinstance(self.sock, ssl.SSLSocket)
        return self.context.wrap_socket(data, server_hostname=self.host, session=self.sock.session), size


def wire(text: str) -> str:
    """Prepare text to leave as UTF-8. The connection is set to Latin-1, so that no reply can fail to decode."""
    return text.encode().decode("latin-1")


def log_in(
    address: tuple[str, int], user: str, password: str, timeout: float, context: ssl.SSLContext | None
) -> ftplib.FTP:
    """Connect and log in, for binary transfers. With a context, it is over explicit TLS (RFC 4217)."""
    ftp = _Secure(context=context, encoding="latin-1") if context else ftplib.FTP(encoding="latin-1")
    try:
        ftp.connect(*address, timeout=timeout)
        assert ftp.sock
        ftp.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        watch_peer(ftp.sock, _CONTROL_PATIENCE)
        ftp.login(wire(user), wire(password))
        if isinstance(ftp, _Secure):
            ftp.prot_p()
        ftp.voidcmd("TYPE I")
    except BaseException:
        ftp.close()
        raise
    return ftp


def log_out(ftp: ftplib.FTP) -> None:
    """Send QUIT and close, without waiting for the answer."""
    with suppress(OSError):
        if ftp.sock:
            ftp.putcmd("QUIT")
    ftp.close()


def upload(ftp: ftplib.FTP, name: str, chunks: Iterable[bytes]) -> int:
    """Store a file, and return how many octets were sent. If the server breaks it off, its own reply is raised."""
    sent = 0
    with ftp.transfercmd(f"STOR {name}") as data:
        try:
            for chunk in chunks:
                _send(data, chunk)
                sent += len(chunk)
            _end(data)
        except OSError:
            _raise_reason(ftp)
            raise
        # The data connection stays open until the reply: closed with anything unread, it would drop what is unsent.
        try:
            ftp.voidresp()
        except (OSError, EOFError) as error:
            raise ReplyLostError(sent, error) from None
        except ftplib.error_temp as error:
            if str(error).startswith(_HANGING_UP):
                raise ReplyLostError(sent, error) from None
            raise
    return sent


def _send(data: socket.socket, chunk: bytes) -> None:
    """Send all of a chunk. Unlike `sendall`, this times out only when nothing at all moves."""
    rest = memoryview(chunk)
    while rest:
        taken = data.send(rest[:_SENT_AT_ONCE])
        rest = rest[taken:]


def _end(data: socket.socket) -> None:
    """Say that the file is whole. Not every server answers TLS's closing alert, so nothing waits for that."""
    timeout = data.gettimeout()
    data.setblocking(False)
    if isinstance(data, ssl.SSLSocket):
        _send_closing_alert(data, timeout)
    with suppress(OSError):
        socket.socket.shutdown(data, socket.SHUT_WR)


def _send_closing_alert(data: ssl.SSLSocket, timeout: float | None) -> None:
    while True:
        try:
            data.unwrap()
            return
        except ssl.SSLWantWriteError:
            with selectors.DefaultSelector() as selector:
                selector.register(data, selectors.EVENT_WRITE)
                if not selector.select(timeout):
                    raise TimeoutError("timed out") from None
        except OSError:  # the alert has left; or the server has closed, and its reply says why
            return


def _raise_reason(ftp: ftplib.FTP) -> None:
    """Raise the error that waits on the control connection, if any. The data connection only says "broken pipe"."""
    assert ftp.sock
    ftp.sock.settimeout(min(ftp.sock.gettimeout() or _REASON_WITHIN, _REASON_WITHIN))
    with suppress(OSError, EOFError):
        ftp.getresp()
