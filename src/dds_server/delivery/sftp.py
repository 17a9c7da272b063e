"""SFTP, with the host's key verified."""

import stat
from collections.abc import Iterable
from contextlib import suppress

import paramiko
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

from dds_server.config.settings import Target
from dds_server.delivery.transport import RenameRefusedError
from dds_server.errors import DeliveryError


class _Unknown(paramiko.MissingHostKeyPolicy):
    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        raise DeliveryError(f"the host's key is not known; if {key.fingerprint} is right, set host_key or known_hosts")


class SftpTransport:
    faults: tuple[type[Exception], ...] = (
        paramiko.SSHException,
        paramiko.SFTPError,
        InvalidHostKey,
        OSError,
        EOFError,
        ValueError,
    )

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._timeout = timeout
        self._ssh = paramiko.SSHClient()

    def _trust(self) -> None:
        target = self._target
        self._ssh.set_missing_host_key_policy(_Unknown())
        if target.host_key:
            name = target.host if target.port == 22 else f"[{target.host}]:{target.port}"
            entry = HostKeyEntry.from_line(f"{name} {target.host_key}")
            if entry is None or entry.key is None:
                raise DeliveryError('host_key must be a public key\'s line, such as "ssh-ed25519 AAAA..."')
            self._ssh.get_host_keys().add(name, entry.key.get_name(), entry.key)
        else:
            self._ssh.load_system_host_keys(str(target.known_hosts) if target.known_hosts else None)

    def connect(self) -> None:
        target, timeout = self._target, self._timeout
        self._trust()
        self._ssh.connect(
            target.host,
            target.port,
            target.user or None,
            target.secret(),
            key_filename=str(target.private_key) if target.private_key else None,
            allow_agent=False,
            look_for_keys=False,
            timeout=timeout,
            banner_timeout=timeout,
            auth_timeout=timeout,
            channel_timeout=timeout,
        )
        transport = self._ssh.get_transport()
        assert transport
        channel = transport.open_session(timeout=timeout)
        channel.settimeout(timeout)
        channel.invoke_subsystem("sftp")
        self._sftp = paramiko.SFTPClient(channel)

    def enter(self, folder: str) -> None:
        try:
            self._sftp.chdir(folder)
        except FileNotFoundError:
            with suppress(OSError):  # another worker may have made it meanwhile
                self._sftp.mkdir(folder)
            self._sftp.chdir(folder)

    def write(self, name: str, chunks: Iterable[bytes]) -> None:
        sent = 0
        with self._sftp.open(name, "wb") as file:
            file.set_pipelined(True)
            for chunk in chunks:
                for start in range(0, len(chunk), file.MAX_REQUEST_SIZE):  # else each piece copies all the rest
                    file.write(chunk[start : start + file.MAX_REQUEST_SIZE])
                sent += len(chunk)
        if (size := self._sftp.stat(name).st_size) != sent:  # a pipelined write's failure is not reported
            raise DeliveryError(f"the server kept {size} of {sent} octets")

    def rename(self, old: str, new: str) -> None:
        """The extension replaces a file in one step; the protocol's own rename refuses to."""
        for rename in (self._sftp.posix_rename, self._sftp.rename):
            try:
                return rename(old, new)
            except (TimeoutError, ConnectionError):
                raise
            except OSError as error:
                refusal = str(error)
        raise RenameRefusedError(refusal)

    def is_file(self, name: str) -> bool:
        try:
            return stat.S_ISREG(self._sftp.stat(name).st_mode or 0)
        except FileNotFoundError:
            return False

    def remove(self, name: str) -> bool:
        try:
            self._sftp.remove(name)
        except (FileNotFoundError, PermissionError):
            return False
        return True

    def close(self) -> None:
        self._ssh.close()
