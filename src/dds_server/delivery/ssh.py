"""An SSH connection with the host's key verified, on which no call waits for ever."""

import getpass
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import paramiko
from paramiko.ssh_exception import IncompatiblePeer

from dds_server.config.settings import Target
from dds_server.delivery.knownhosts import KnownKeys, known_keys
from dds_server.delivery.sshkeys import load_key
from dds_server.errors import DeliveryError

_SIGNATURES = {"ssh-rsa": ("rsa-sha2-512", "rsa-sha2-256")}
"""The signature algorithms of each kind of key whose own name is not that of its algorithm."""
_ONLY_OLD = "; it may offer only SHA-1 or other retired algorithms, which its operator has to replace"


class Watchdog:
    """Cuts the connection under a call that takes too long. Several of paramiko's ignore every time-out."""

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        self._connection = connection
        self._timeout = timeout
        self._deadline: float | None = None
        self._has_cut = False
        self._over = threading.Event()
        threading.Thread(target=self._watch, name="ssh watchdog", daemon=True).start()

    def _watch(self) -> None:
        while not self._over.wait(min(self._timeout / 4, 1)):
            deadline = self._deadline  # another thread may clear it
            if deadline and time.monotonic() > deadline:
                self._has_cut = True
                self.cut()

    def cut(self) -> None:
        """Stop watching, and shut the connection, which ends any call that waits on it."""
        self._over.set()
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def limit(self) -> Iterator[None]:
        """Cut the connection, and raise TimeoutError, if the block takes too long."""
        self._deadline = time.monotonic() + self._timeout
        try:
            yield
        except Exception:
            if self._has_cut:
                raise TimeoutError(f"timed out: the server did not answer for {self._timeout:g} s") from None
            raise
        finally:
            self._deadline = None


def _prefer_known_kinds(transport: paramiko.Transport, known: KnownKeys) -> None:
    """Put the kinds of key that are known for the host first. A host with several shows the first that we ask for."""
    wanted: set[str] = set()
    for kind in known.trusted.values():
        wanted.update(_SIGNATURES.get(kind, (kind,)))
    options = transport.get_security_options()
    options.key_types = sorted(options.key_types, key=lambda name: name not in wanted)


class Ssh:
    """A connection to a target. `open_sftp` verifies the host and logs in."""

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._known = known_keys(target)
        self._key: paramiko.PKey | None = None
        self._secret_is_passphrase = False
        if target.private_key:
            self._key, self._secret_is_passphrase = load_key(target.private_key, target.secret())
        self._socket = socket.create_connection((target.host, target.port), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._transport = paramiko.Transport(self._socket)
        # Its own limits would call a slow server's silence a refusal; the watchdog's comes first.
        self._transport.banner_timeout = 3 * timeout
        self._transport.handshake_timeout = 3 * timeout
        self._transport.auth_timeout = 3 * timeout
        self.watchdog = Watchdog(self._socket, timeout)

    def open_sftp(self) -> paramiko.SFTPClient:
        """Verify the host, log in and start SFTP. Each of these steps has the whole time-out."""
        with self.watchdog.limit():
            self._greet()
        with self.watchdog.limit():
            self._log_in()
        with self.watchdog.limit():
            channel = self._transport.open_session()
            channel.invoke_subsystem("sftp")
            return paramiko.SFTPClient(channel)

    def _greet(self) -> None:
        """Agree on the algorithms, and verify the host's key."""
        _prefer_known_kinds(self._transport, self._known)
        try:
            self._transport.start_client()
        except IncompatiblePeer as error:
            raise DeliveryError(f"{error}{_ONLY_OLD}") from None
        key = self._transport.get_remote_server_key()
        self._known.verify(key.asbytes(), key.fingerprint)

    def _log_in(self) -> None:
        """Log in with the key, the password or both. A key's passphrase never leaves this machine."""
        user = self._target.user or getpass.getuser()
        password = self._target.secret()
        if self._key:
            with self._offering(f"key {self._key.fingerprint}", user):
                still_wanted = self._transport.auth_publickey(user, self._key)
            if not still_wanted:
                return
            if self._secret_is_passphrase or password is None:
                raise DeliveryError(f"the server wants more than the key: {', '.join(still_wanted)}")
        if password is None:
            raise DeliveryError("the target has neither a private_key nor a password")
        with self._offering("password", user):
            still_wanted = self._transport.auth_password(user, password)
        if still_wanted:
            raise DeliveryError("the server wants a key as well as the password")

    @contextmanager
    def _offering(self, credential: str, user: str) -> Iterator[None]:
        """Raise a failed login in the block as a DeliveryError that names what was offered."""
        try:
            yield
        except paramiko.AuthenticationException as error:
            if not self._transport.is_active():
                raise DeliveryError("the server closed the connection during the login") from None
            takes = ""
            if isinstance(error, paramiko.BadAuthenticationType):
                takes = f"; it takes: {', '.join(error.allowed_types)}"
            raise DeliveryError(f"the server refused the {credential} for {user}{takes}") from None

    def close(self) -> None:
        self.watchdog.cut()
        self._transport.close()
        self._socket.close()
