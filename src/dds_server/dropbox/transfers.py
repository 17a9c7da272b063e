"""The drop-box's data connections, with and without TLS. An upload counts only if its end was really seen."""

import errno
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from OpenSSL import SSL
from pyftpdlib.exceptions import _RetryError
from pyftpdlib.handlers import DTPHandler
from pyftpdlib.handlers.ftp.dispatchers import PassiveDTP

from dds_server.model.request import MAX_REQUEST_SIZE

STALL = 60
"""Seconds in which something must move."""

log = logging.getLogger(__name__)


def _give_no_tickets(connection: SSL.Connection, where: int, outcome: int) -> None:
    """Turn off the tickets that TLS 1.3 sends after its handshake. A client that only uploads, as lftp does, never
    reads them; its close is then a reset, which drops what it has not yet sent.

    This waits until the client's hello is answered, or the control connection's session could not be resumed.
    """
    if connection.get_cipher_name() and connection.get_protocol_version_name() == "TLSv1.3":
        connection.set_options(SSL.OP_NO_TICKET)


class Passive(PassiveDTP):  # type: ignore[misc]
    """The listener for a passive data connection, which stays within the configured ports."""

    def __init__(self, cmd_channel: Any, extmode: bool = False) -> None:
        try:
            super().__init__(cmd_channel, extmode)
        except OSError:
            self.close()
            raise

    def listen(self, backlog: int) -> None:
        """Refuse a port outside the range.

        The library takes one when the range is used up, and no firewall lets that through.
        """
        allowed = self.cmd_channel.passive_ports
        if allowed and self.socket.getsockname()[1] not in allowed:
            raise OSError(errno.EADDRINUSE, "All passive ports are in use")
        super().listen(backlog)


class Transfer(DTPHandler):  # type: ignore[misc]
    """One data connection. With TLS, it comes before the library's TLS handler in a subclass of both."""

    timeout = STALL
    transfer_finished: bool
    tot_bytes_received: int
    _ssl_accepting = _ssl_closing = _ssl_want_write = _is_done = False

    def __init__(self, sock: Any, cmd_channel: Any) -> None:
        super().__init__(sock, cmd_channel)
        if not self.connected and cmd_channel._in_dtp_queue:  # reset before we accepted it; the library says nothing
            file = cmd_channel._in_dtp_queue[0]
            cmd_channel._in_dtp_queue = None
            file.close()
            cmd_channel.respond("426 The data connection was reset.")

    def secure_connection(self, context: SSL.Context) -> None:
        super().secure_connection(context)
        if self._ssl_accepting:
            self.socket.set_info_callback(_give_no_tickets)

    def initiate_send(self) -> None:
        """Send, except during the handshake.

        A send would drive the handshake too, and the library would then miss both its end and its failure.
        """
        if not self._ssl_accepting:
            super().initiate_send()

    def send(self, data: bytes) -> int:
        """Send the data, if there is any.

        TLS takes a send of nothing, as for an empty listing, for a broken connection.
        """
        return int(super().send(data)) if data else 0

    def close_when_done(self) -> None:
        """Close once all is sent and the handshake is over.

        With nothing to send, as for an empty listing, the library would close in the middle of the handshake.
        """
        self._is_done = True
        if self._ssl_accepting:
            self.modify_ioloop_events(self.ioloop.READ)
        else:
            super().close_when_done()

    def handle_ssl_established(self) -> None:
        if self._is_done:
            self.modify_ioloop_events(self.ioloop.WRITE)
            super().close_when_done()

    def enable_receiving(self, type: str, cmd: str) -> None:
        """Receive the file just as it is sent. Converting line ends, as TYPE A asks, would damage UTF-16."""
        super().enable_receiving("i", cmd)

    def _receive(self) -> bytes:
        """Return the next octets, or none at the end of the file.

        The library's own `recv` returns none for a reset too.
        """
        try:
            data: bytes = self.socket.recv(65536)
        except (BlockingIOError, SSL.WantReadError, SSL.WantWriteError) as error:
            self._ssl_want_write = isinstance(error, SSL.WantWriteError)
            raise _RetryError from None
        except SSL.ZeroReturnError:
            return b""
        except SSL.Error as error:
            # Some clients close without TLS's alert. So does one that is cut off, and only the text can tell.
            self._error = True
            if "unexpected eof" in str(error).lower() and self.cmd_channel.intake.is_complete(Path(self.file_obj.name)):
                return b""
            raise ConnectionError(errno.ECONNRESET, "The TLS connection broke off before the end of the file") from None
        return data

    def handle_read(self) -> None:
        try:
            chunk = self._receive()
            if not chunk:
                super().handle_close()
            elif self.file_obj.tell() + len(chunk) > MAX_REQUEST_SIZE:
                self._abort(f"552 A request may have {MAX_REQUEST_SIZE} octets at most.")
            self.tot_bytes_received += len(chunk)  # the stall timer goes by this
            while chunk and not self.file_obj.closed:
                written = self.file_obj.write(chunk)
                chunk = chunk[written:]
        except _RetryError:
            return
        except OSError as error:
            code = 426 if isinstance(error, ConnectionError) else 452
            self._abort(f"{code} {error.strerror}.")

    def handle_read_event(self) -> None:
        if self._ssl_accepting or self._ssl_closing:
            super().handle_read_event()
        elif self.receive:
            self.handle_read()

    def handle_close(self) -> None:
        """Abort an upload.

        The library calls this for an error on the socket too, and would take that for the end of an upload.
        """
        if self.receive:
            self._abort("426 The data connection was reset.")
        else:
            super().handle_close()

    def _abort(self, reply: str) -> None:
        if not self._closed and not self.transfer_finished:
            self._resp = reply, log.debug
        self._error = True  # no orderly end of TLS is waited for
        self.close()

    def close(self) -> None:
        if not self._closed and self.receive and self.file_obj and not self.file_obj.closed:
            self._end_upload()
        super().close()

    def _end_upload(self) -> None:
        """Hand a whole upload over, and remove any other."""
        self.file_obj.close()
        path = Path(self.file_obj.name)
        try:
            if self.transfer_finished:
                self.cmd_channel.received(path)  # before the reply, so 226 means that it is safe
        except OSError as error:
            self.transfer_finished = False
            self._resp = f"451 {error.strerror}.", log.debug
        except Exception:  # with TLS, the library would log this and still reply 226
            self.log_exception(self)
            self.transfer_finished = False
            self._resp = "426 Internal error; transfer aborted.", log.debug
        if not self.transfer_finished:
            if not self._resp and not self.cmd_channel.aborting:
                self._resp = "426 The upload was broken off.", log.debug
            with suppress(OSError):
                self.cmd_channel.desk.remove(path)
