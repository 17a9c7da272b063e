"""SFTP, with every reply checked."""

import errno
import posixpath
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import paramiko

from dds_server.config.settings import Target
from dds_server.delivery.sftpfile import APPEND_IF_THERE, REPLACE, RemoteFile
from dds_server.delivery.ssh import Ssh
from dds_server.delivery.transport import RenameRefusedError
from dds_server.errors import DeliveryError, explain

_PIECE = 32768
"""The longest write that every server must take."""
_IN_FLIGHT = 64


class _RefusedError(OSError):
    """The server answered, and said no."""


class SftpTransport:
    faults: tuple[type[Exception], ...] = (Exception,)
    """paramiko raises KeyError, struct.error and plain Exception too, when a peer is not as it expects."""

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._timeout = timeout
        self._ssh: Ssh | None = None
        self._folder = ""

    def connect(self) -> None:
        self._ssh = Ssh(self._target, self._timeout)
        self._limit = self._ssh.watchdog.limit
        self._sftp = self._ssh.open_sftp()
        channel = self._sftp.get_channel()
        assert channel
        self._channel = channel
        self._file = RemoteFile(channel)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Limit a call's time, and raise a refusal as _RefusedError.

        paramiko raises OSError both for that and for a broken connection.
        """
        try:
            with self._limit():
                yield
        except OSError as error:
            if isinstance(error, TimeoutError) or not self._is_open():
                raise
            raise _RefusedError(error.errno, explain(error)) from None

    def _is_open(self) -> bool:
        """Say whether SFTP is still served. A server may end SFTP and keep the SSH connection."""
        return not self._channel.closed and self._channel.get_transport().is_active()

    def _path(self, name: str) -> str:
        return posixpath.join(self._folder, name)

    def _stat(self, path: str) -> paramiko.SFTPAttributes | None:
        """Ask for a file's attributes.

        Return None if the server will not say, as for an account that may only upload.
        """
        try:
            with self._asking():
                found = self._sftp.stat(path)
        except _RefusedError as refusal:
            if refusal.errno == errno.ENOENT:
                raise FileNotFoundError(errno.ENOENT, refusal.strerror) from None
            return None
        return found

    def enter(self, folder: str) -> None:
        """Note the folder, since SFTP has no current one, and make it if it is missing.

        Whether this one can be written to shows at the upload.
        """
        self._folder = self._path(folder)
        with suppress(FileNotFoundError):
            if self._stat(self._folder):
                return
        with suppress(_RefusedError), self._asking():  # it may be there, unseen, or another worker may have made it
            self._sftp.mkdir(self._folder)

    def rewind(self) -> None:
        self._folder = ""
        with suppress(FileNotFoundError):  # any answer shows that the server is still there
            self._stat(".")

    def write(self, name: str, chunks: Iterable[bytes]) -> None:
        self._create(name)
        sent = self._send(chunks)
        try:
            with self._asking():
                self._file.close()
        except _RefusedError as refusal:
            raise DeliveryError(f"the server refused to close the file: {refusal.strerror}") from None
        with suppress(FileNotFoundError):  # some hide what was uploaded; if it is really gone, the rename fails
            found = self._stat(self._path(name))
            if found and found.st_size not in (None, sent):
                raise DeliveryError(f"the server kept {found.st_size} of {sent} octets")

    def _create(self, name: str) -> None:
        """Open an empty file for writing."""
        try:
            with self._asking():
                self._file.open(self._path(name), REPLACE)
        except _RefusedError as refusal:
            if refusal.errno == errno.ENOENT:
                raise DeliveryError(f"the folder {self._folder} is not there, and cannot be made") from None
            raise

    def _send(self, chunks: Iterable[bytes]) -> int:
        """Write the chunks, wait for every reply, and return how many octets they had."""
        sent = 0
        for chunk in chunks:
            for start in range(0, len(chunk), _PIECE):
                self._await_replies(_IN_FLIGHT)
                with self._limit():
                    self._file.start_write(sent + start, chunk[start : start + _PIECE])
            sent += len(chunk)
        self._await_replies(0)
        return sent

    def _await_replies(self, leaving: int) -> None:
        """Take replies until no more than `leaving` writes are without one."""
        while len(self._file.awaited) > leaving:
            with self._limit():
                self._file.check_next_reply()

    def rename(self, old: str, new: str) -> None:
        """Rename with OpenSSH's extension, or else without.

        The extension replaces a file in one step; the protocol's own rename refuses to.
        """
        with suppress(_RefusedError), self._asking():
            self._sftp.posix_rename(self._path(old), self._path(new))
            return
        try:
            with self._asking():
                self._sftp.rename(self._path(old), self._path(new))
        except _RefusedError as refusal:
            raise RenameRefusedError(refusal.strerror) from None

    def is_file(self, name: str) -> bool:
        try:
            found = self._stat(self._path(name))
        except FileNotFoundError:
            return False
        if found is None:
            return self._opens_as_a_file(name)
        return stat.S_ISREG(found.st_mode or stat.S_IFREG)

    def _opens_as_a_file(self, name: str) -> bool:
        """Say whether the name opens for appending, which even an account that may only upload can ask.

        A folder does not open, and nothing is written.
        """
        with suppress(_RefusedError), self._asking():
            self._file.open(self._path(name), APPEND_IF_THERE)
            self._file.close()
            return True
        return False

    def remove(self, name: str) -> bool:
        try:
            with self._asking():
                self._sftp.remove(self._path(name))
        except _RefusedError:
            return False
        return True

    def close(self) -> None:
        if self._ssh:
            self._ssh.close()
