"""Writing one file over SFTP version 3 (draft-ietf-secsh-filexfer-02), with every reply checked.

paramiko's file object drops the replies to its last hundred writes and to its close, so a file with a hole would pass.
These three requests therefore go straight to the channel, between the calls of paramiko's client.
"""

import errno
import struct
from typing import NamedTuple

import paramiko
from paramiko import sftp as protocol

from dds_server.errors import DeliveryError

REPLACE = protocol.SFTP_FLAG_WRITE | protocol.SFTP_FLAG_CREATE | protocol.SFTP_FLAG_TRUNC
APPEND_IF_THERE = protocol.SFTP_FLAG_WRITE | protocol.SFTP_FLAG_APPEND

_LENGTH = struct.Struct(">I")
_HEADER = struct.Struct(">IBI")
"""A packet's length, type and request number. The length does not count itself (section 3)."""
_SHORTEST_REPLY = 9
"""A type, a request number and a status code. paramiko would read a missing code as 0, which is success."""
_LONGEST_REPLY = (1 << 24) - 1
_FIRST_NUMBER = 1 << 31
"""paramiko numbers its requests from 1, so neither of us takes a late reply to the other for its own."""
_NO_ATTRIBUTES = 0
_ERRNOS = {protocol.SFTP_NO_SUCH_FILE: errno.ENOENT, protocol.SFTP_PERMISSION_DENIED: errno.EACCES}


class _Reply(NamedTuple):
    kind: int
    number: int
    body: paramiko.Message


class RemoteFile:
    """Writes one file at a time on an SFTP channel. A refusal to open or close is raised as OSError, as by paramiko."""

    def __init__(self, channel: paramiko.Channel) -> None:
        self._channel = channel
        self._requests_sent = 0
        self._handle = b""
        self.awaited: dict[int, int] = {}
        """The offset of each write that has no reply yet, by its request number."""

    def open(self, path: str, flags: int) -> None:
        self.awaited.clear()  # of an upload that failed
        request = paramiko.Message()
        request.add_string(path)
        request.add_int(flags)
        request.add_int(_NO_ATTRIBUTES)
        reply = self._ask(protocol.CMD_OPEN, request)
        if reply.kind != protocol.CMD_HANDLE:
            raise DeliveryError("the server did not open the file")
        self._handle = reply.body.get_binary()

    def start_write(self, offset: int, piece: bytes) -> None:
        """Send a piece of the file, without waiting for the reply."""
        request = paramiko.Message()
        request.add_string(self._handle)
        request.add_int64(offset)
        request.add_string(piece)
        number = self._send(protocol.CMD_WRITE, request)
        self.awaited[number] = offset

    def check_next_reply(self) -> None:
        """Wait for a reply, and raise DeliveryError if it refuses a write. They may come in any order."""
        reply = self._receive()
        if reply.number not in self.awaited:
            return
        offset = self.awaited.pop(reply.number)
        if reply.kind != protocol.CMD_STATUS:
            raise DeliveryError(f"the server gave no status for the write at offset {offset}")
        code = reply.body.get_int()
        if code == protocol.SFTP_OK:
            return
        words = reply.body.get_string().decode(errors="replace") or f"status {code}"
        if code == protocol.SFTP_FAILURE:
            words += "; is its disk or quota full?"
        raise DeliveryError(f"the server refused the write at offset {offset}: {words}")

    def close(self) -> None:
        """Close the file. Every write must have had its reply."""
        request = paramiko.Message()
        request.add_string(self._handle)
        reply = self._ask(protocol.CMD_CLOSE, request)
        if reply.kind != protocol.CMD_STATUS:
            raise DeliveryError("the server gave no status for closing the file")

    def _ask(self, kind: int, request: paramiko.Message) -> _Reply:
        """Send a request and return its reply, unless that is a refusal."""
        number = self._send(kind, request)
        reply = self._receive()
        while reply.number != number:
            reply = self._receive()
        if reply.kind == protocol.CMD_STATUS:
            _check_status(reply.body)
        return reply

    def _send(self, kind: int, request: paramiko.Message) -> int:
        """Send a request, and return its number."""
        number = _FIRST_NUMBER + self._requests_sent % _FIRST_NUMBER
        self._requests_sent += 1
        body = request.asbytes()
        length = _HEADER.size - _LENGTH.size + len(body)
        unsent = _HEADER.pack(length, kind, number) + body
        while unsent:
            taken = self._channel.send(unsent)
            if not taken:
                raise EOFError
            unsent = unsent[taken:]
        return number

    def _receive(self) -> _Reply:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        if not _SHORTEST_REPLY <= length <= _LONGEST_REPLY:
            raise DeliveryError("the server's reply is not SFTP")
        packet = paramiko.Message(self._read(length))
        kind = ord(packet.get_byte())
        number = packet.get_int()
        return _Reply(kind, number, packet)

    def _read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            more = self._channel.recv(size - len(data))
            if not more:
                raise EOFError
            data += more
        return bytes(data)


def _check_status(status: paramiko.Message) -> None:
    """Raise a status other than success (section 7) as paramiko's client does."""
    code = status.get_int()
    if code == protocol.SFTP_OK:
        return
    words = status.get_string().decode(errors="replace") or f"status {code}"
    if code == protocol.SFTP_EOF:
        raise EOFError(words)
    if code in _ERRNOS:
        raise OSError(_ERRNOS[code], words)
    raise OSError(words)
