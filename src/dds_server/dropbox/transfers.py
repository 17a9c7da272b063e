"""The drop-box's data connections, with and without TLS. An upload counts only if its end was really seen."""

import errno
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from OpenSSL import SSL
from pyftpdlib.handlers import DTPHandler
from pyftpdlib.handlers.ftp.dispatchers import PassiveDTP

from dds_server.model.request import MAX_REQUEST_SIZE

STALL = 60
"""Seconds in which something must move."""

_RESET = "426 The data connection was reset."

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
    _is_shaking_hands = False
    _has_queued_all = False
    """Whether all of a download is queued, so that the connection is to close once that is sent."""
    _is_uploading = False
    """Whether there is an upload that is neither handed over nor removed yet."""
    _is_timing_out = False
    _is_closing = False
    _is_broken = False
    """Whether to close at once, without waiting for an orderly end of TLS."""

    def __init__(self, sock: Any, cmd_channel: Any) -> None:
        super().__init__(sock, cmd_channel)
        # If it was reset before we accepted it, the library says nothing, and keeps the upload for the next
        # connection. It has no public way to withdraw that.
        if not self.connected and cmd_channel._in_dtp_queue:
            file, _ = cmd_channel._in_dtp_queue
            cmd_channel._in_dtp_queue = None
            file.close()
            cmd_channel.respond(_RESET)

    def secure_connection(self, context: SSL.Context) -> None:
        super().secure_connection(context)
        if isinstance(self.socket, SSL.Connection):  # else the client has gone already
            self._is_shaking_hands = True
            self.socket.set_info_callback(_give_no_tickets)

    def initiate_send(self) -> None:
        """Send, except during the handshake.

        A send would drive the handshake too, and the library would then miss both its end and its failure.
        """
        if not self._is_shaking_hands:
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
        self._has_queued_all = True
        if self._is_shaking_hands:
            self.modify_ioloop_events(self.ioloop.READ)
        else:
            super().close_when_done()

    def handle_ssl_established(self) -> None:
        self._is_shaking_hands = False
        if self._has_queued_all:
            self.modify_ioloop_events(self.ioloop.WRITE)
            super().close_when_done()

    def enable_receiving(self, type: str, cmd: str) -> None:
        """Receive the file just as it is sent. Converting line ends, as TYPE A asks, would damage UTF-16."""
        super().enable_receiving("i", cmd)
        self._is_uploading = True

    def _receive(self) -> bytes | None:
        """Return the next octets, b"" at the end of the file, or None if nothing has come yet.

        The library's own `recv` returns b"" for a reset too.
        """
        try:
            data: bytes = self.socket.recv(65536)
        except (BlockingIOError, SSL.WantReadError, SSL.WantWriteError):
            return None
        except SSL.ZeroReturnError:
            return b""
        except SSL.Error as error:
            # Some clients close without TLS's alert. So does one that is cut off, and only the text can tell.
            self._is_broken = True
            if "unexpected eof" in str(error).lower() and self.cmd_channel.intake.is_complete(self._upload):
                return b""
            raise ConnectionError(errno.ECONNRESET, "The TLS connection broke off before the end of the file") from None
        return data

    @property
    def _upload(self) -> Path:
        return Path(self.file_obj.name)

    def handle_read(self) -> None:
        try:
            chunk = self._receive()
            if chunk is None:
                return
            if chunk:
                self._store(chunk)
            else:
                self._finish_upload()
        except OSError as error:
            code = 426 if isinstance(error, ConnectionError) else 452
            self._abort(f"{code} {error.strerror}.")

    def _store(self, chunk: bytes) -> None:
        """Add a chunk to the upload, or abort an upload that it would make too long."""
        if self.file_obj.tell() + len(chunk) > MAX_REQUEST_SIZE:
            self._abort(f"552 A request may have {MAX_REQUEST_SIZE} octets at most.")
            return
        self.tot_bytes_received += len(chunk)  # the stall timer goes by this
        while chunk:
            written = self.file_obj.write(chunk)
            chunk = chunk[written:]

    def _finish_upload(self) -> None:
        """Hand a whole upload over before the library replies, so that 226 means that it is safe."""
        try:
            self.file_obj.close()
            self.cmd_channel.received(self._upload)
        except OSError as error:
            self._discard_upload(f"451 {error.strerror}.")
            self.close()
        else:
            self._is_uploading = False
            super().handle_close()

    def handle_read_event(self) -> None:
        if self._is_shaking_hands or self._is_closing:  # the library carries on with TLS's own exchange
            super().handle_read_event()
        elif self.receive:
            self.handle_read()

    def handle_close(self) -> None:
        """Abort an upload.

        The library calls this for an error on the socket too, and would take that for the end of an upload.
        """
        if self.receive:
            self._abort(_RESET)
        else:
            super().handle_close()

    def handle_timeout(self) -> None:
        """Let the library check for a stall. If there is one, it closes the connection and replies 421."""
        self._is_timing_out = True
        super().handle_timeout()
        self._is_timing_out = False

    def handle_error(self) -> None:
        """Log the error that is being handled, and abort the transfer. With TLS, the library would give no reply."""
        if self._is_uploading:
            self.log_exception(self)
            self._abort("426 Internal error; transfer aborted.")
        else:
            super().handle_error()

    def _abort(self, reply: str) -> None:
        self._is_broken = True
        self._discard_upload(reply)
        self.close()

    def close(self) -> None:
        if self._is_timing_out or self.cmd_channel.aborting:  # the library replies to these
            self._discard_upload(None)
        else:
            self._discard_upload("426 The upload was broken off.")
        self._is_closing = True
        if self._is_broken:
            DTPHandler.close(self)  # past the TLS handler, if there is one
        else:
            super().close()

    def _discard_upload(self, reply: str | None) -> None:
        """Remove an upload that is under way, if there is one, and tell the client why."""
        if not self._is_uploading:
            return
        self._is_uploading = False
        with suppress(OSError):
            self.file_obj.close()
        with suppress(OSError):
            self.cmd_channel.desk.remove(self._upload)
        if reply:
            self.cmd_channel.respond(reply, logfun=log.debug)
