"""The drop-box's FTP server. Each connection has a thread, so a password hash or a flush delays no other."""

import errno
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from OpenSSL import SSL
from pyftpdlib.exceptions import FilesystemError
from pyftpdlib.filesystems import AbstractedFS
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import ThreadedFTPServer

from dds_server.config.certificates import Renewing, server_context
from dds_server.dropbox.desk import Desk
from dds_server.dropbox.intake import Intake
from dds_server.dropbox.logins import Logins
from dds_server.dropbox.transfers import Passive, Transfer
from dds_server.errors import DdsError, FormatError, explain

WITHDRAWAL = 0.2
"""Seconds in which an ABOR may follow an upload; a client cancels one by closing it as if it were whole."""

_NOT_OFFERED = ("STOU", "MFMT", "SITE CHMOD")
"""A client that is offered these and then refused takes its upload for failed, and sends it again."""
_LAPSED = "This login's password has changed, or it is disabled"
_AFTER_A_FAULT = 0.1
"""Seconds for which the listener rests when it could not take a connection."""

log = logging.getLogger(__name__)


class _Files(AbstractedFS):  # type: ignore[misc]
    """The files that a connection sees: those on its desk, and the names of the requests that it has just sent."""

    def chdir(self, path: str) -> None:
        """Enter a folder. The library's own method changes the whole process's directory."""
        if not Path(path).is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such directory")
        self.cwd = self.fs2ftp(path)

    def realpath(self, path: str) -> str:
        """Resolve links. The root is resolved already, so only the names below it are looked at."""
        path = os.path.normpath(path)
        part = path
        while part != self.root:
            if not part.startswith(self.root + os.sep) or os.path.islink(part):  # noqa: PTH114
                return os.path.realpath(path)
            part = part.rpartition(os.sep)[0]
        return path

    def open(self, filename: str, mode: str) -> IO[bytes]:
        desk = self.cmd_channel.desk
        path = Path(filename)
        if mode != "rb":
            if not desk.has_room(desk.intake.service.config().settings.ftp.dropbox_size):
                raise FilesystemError("The drop-box is full; delete files or wait")
            if mode == "wb" and path.is_file():  # a new file, not the old one's inode, which others may hold
                desk.remove(path)
        return path.open(mode, buffering=0)

    def _just_taken(self, path: str) -> os.stat_result | None:
        """Return the status that a request of this name had when it was taken, unless a file has the name now."""
        if os.path.lexists(path):
            return None
        taken: dict[str, os.stat_result] = self.cmd_channel.desk.just_taken()
        return taken.get(Path(path).name)

    def listdir(self, path: str) -> list[str]:
        return sorted({*super().listdir(path), *self.cmd_channel.desk.just_taken()})

    def stat(self, path: str) -> os.stat_result:
        return self._just_taken(path) or Path(path).stat()

    def lstat(self, path: str) -> os.stat_result:
        return self._just_taken(path) or Path(path).lstat()

    def isfile(self, path: str) -> bool:
        return bool(self._just_taken(path)) or Path(path).is_file()

    def getsize(self, path: str) -> int:
        return self.stat(path).st_size

    def getmtime(self, path: str) -> float:
        return self.stat(path).st_mtime

    def rename(self, src: str, dst: str) -> None:
        """Rename a file, or hand it in. This comes before the reply, so 250 means that the request is safe."""
        self.cmd_channel.desk.rename(Path(src), Path(dst))

    def remove(self, path: str) -> None:
        self.cmd_channel.desk.remove(Path(path))


class _Control(FTPHandler):  # type: ignore[misc]
    """One control connection.

    With TLS, it comes before the library's TLS handler in a subclass of both, since that skips what follows it.
    """

    intake: Intake
    desk: Desk | None = None
    authorizer: Logins
    username: str
    aborting = False
    """Whether the command in hand is ABOR."""
    proven_hash: str | None = None
    """The stored hash against which this session's password was checked."""
    _held: Path | None = None
    """The spool's entry for the last upload, while an ABOR can still withdraw it."""

    def handle_auth_success(self, home: str, password: str, msg_login: str) -> None:
        self._clear_desk()
        self.username = self.authorizer.name(self.username) or self.username
        try:
            self.desk = Desk(self.intake, self.username, home, self.remote_ip)
        except OSError as error:
            self._dismiss(f"The drop-box cannot be used now: {error.strerror}.")
            return
        super().handle_auth_success(str(self.desk.root), "", msg_login)
        self.fs.chdir(str(self.desk.home))

    def _dismiss(self, why: str) -> None:
        self.respond(f"421 {why}")
        self.close_when_done()

    def _has_lapsed(self) -> bool:
        """Say whether the login was disabled, or its password changed, since this session gave it."""
        return bool(self.authenticated) and not self.authorizer.still_holds(self.username, self.proven_hash)

    def pre_process_command(self, line: str, cmd: str, arg: str) -> None:
        if "\0" in line:
            self.respond("501 A command may not hold a NUL.")
            return
        with self.intake.service.config.steady():
            if self._has_lapsed():
                self._dismiss(_LAPSED + ".")
            else:
                super().pre_process_command(line, cmd, arg)

    def process_command(self, cmd: str, *args: Any, **kwargs: Any) -> None:
        self.aborting = cmd == "ABOR"
        held = self._held
        self._held = None
        if self.aborting and held:
            held.unlink(missing_ok=True)
        if self.desk and args and args[0]:
            self._fetch_for(cmd, Path(args[0]), self.desk)
        super().process_command(cmd, *args, **kwargs)
        self.aborting = False

    def _fetch_for(self, cmd: str, path: Path, desk: Desk) -> None:
        """Bring to the desk those files of earlier connections that a command is about."""
        may_read = self.authorizer.has_perm(self.username, "r")
        if cmd == "RNFR" or (may_read and cmd in ("SIZE", "MDTM", "MLST", "DELE", "RETR")):
            desk.fetch(path)
        elif may_read and cmd in ("LIST", "NLST", "MLSD"):
            desk.fetch_all()

    def ftp_PASV(self, line: str) -> None:
        with self._answering_no_port():
            super().ftp_PASV(line)

    def ftp_EPSV(self, line: str) -> None:
        with self._answering_no_port():
            super().ftp_EPSV(line)

    @contextmanager
    def _answering_no_port(self) -> Iterator[None]:
        """Answer 425 if no passive port can be opened. The library would close the connection."""
        try:
            yield
        except OSError as error:
            self.respond(f"425 {error.strerror}; try again later.")

    def received(self, path: Path) -> None:
        """Take a whole upload. A request that does not show its own end can still be withdrawn for a moment."""
        assert self.desk
        if self._has_lapsed():
            raise PermissionError(errno.EACCES, _LAPSED)
        if not self.intake.wants(path.name):
            self.desk.publish(path)
        elif self.intake.is_complete(path):
            self.desk.hand_in(path, path.name)
        else:
            self._held = self.desk.hand_in(path, path.name, WITHDRAWAL)

    def _clear_desk(self) -> None:
        if self.desk:
            self.desk.close()

    def close(self) -> None:
        super().close()
        self._clear_desk()


class _Server(ThreadedFTPServer):  # type: ignore[misc]
    """A listener that outlives a fault, such as being out of descriptors for a moment. The library's would close."""

    _fault: str | None = None

    def handle_error(self) -> None:
        fault = explain(sys.exception() or OSError())
        if fault != self._fault:
            log.error("the drop-box cannot take a connection: %s", fault)
        self._fault = fault
        time.sleep(_AFTER_A_FAULT)

    def handle_accepted(self, sock: Any, addr: Any) -> None:
        super().handle_accepted(sock, addr)
        self._fault = None

    def _loop(self, handler: Any) -> None:
        """Serve a connection in its own thread, and close it at a fault that the library would leave it open for."""
        try:
            super()._loop(handler)
        except OSError as error:
            log.error("a drop-box connection is closed: %s", explain(error))
            handler.close()


def _tls_context(certificate: Path, key: Path) -> SSL.Context:
    """Load a certificate and its key as the library would, or raise FormatError."""
    from pyftpdlib.handlers import TLS_FTPHandler

    server_context(certificate, key)  # it names a fault better, and never asks for a passphrase
    handler: Any = type("Loading", (TLS_FTPHandler,), {"certfile": str(certificate), "keyfile": str(key)})
    try:
        context: SSL.Context = handler.get_ssl_context()
        context.check_privatekey()
    except (SSL.Error, OSError) as error:
        raise FormatError(explain(error)) from None
    # Sessions are resumed by ticket, and only with no cache can a connection do without those.
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    return context


def _handler(intake: Intake) -> type:
    """Make the class of this server's control connections, since the library takes its options from the class."""
    settings = intake.service.config().settings.ftp
    control: Any = _Control
    data: Any = Transfer
    options: dict[str, Any] = {}
    if settings.certificate:
        from pyftpdlib.handlers import TLS_DTPHandler, TLS_FTPHandler

        control = type("Secure", (control, TLS_FTPHandler), {})
        data = type("Secure", (data, TLS_DTPHandler), {})
        options = {
            "get_ssl_context": Renewing(intake.service.config, "ftp", _tls_context).current,  # once for each session
            "tls_control_required": settings.require_tls,
            "tls_data_required": settings.require_tls,
        }
    if settings.passive_ports:
        first, last = settings.passive_ports
        options["passive_ports"] = list(range(first, last + 1))
    options |= {
        "intake": intake,
        "authorizer": Logins(intake.service.config),
        "abstracted_fs": _Files,
        "dtp_handler": data,
        "passive_dtp": Passive,
        "proto_cmds": {name: spec for name, spec in control.proto_cmds.items() if name not in _NOT_OFFERED},
        "banner": "DDS drop-box ready.",
        "timeout": 300,
        "masquerade_address": settings.advertised_address,
    }
    return type("Control", (control,), options)


@contextmanager
def listening(intake: Intake) -> Iterator[tuple[str, int]]:
    """Run the drop-box until the block ends, and give its address."""
    settings = intake.service.config().settings.ftp
    host, port = settings.listen
    try:
        server = _Server((host, port), _handler(intake), ioloop=IOLoop(), backlog=256)
    except OSError as error:
        raise DdsError(f"ftp.listen: cannot listen on {host}:{port}: {explain(error)}") from None
    server.max_cons = settings.max_connections
    server.max_cons_per_ip = settings.max_connections_per_address
    server.poll_timeout = 0.5
    stopping = threading.Event()
    server._exit = stopping  # the library shares one among all its servers

    def accept() -> None:
        while not stopping.is_set():
            server.ioloop.loop(0.2, blocking=False)
        with suppress(OSError):
            server.close_all()

    thread = threading.Thread(target=accept, name="ftp", daemon=True)
    thread.start()
    try:
        with intake.service.parts.watching("the FTP listener", lambda: thread.is_alive() and server.accepting):
            yield server.address
    finally:
        stopping.set()
        thread.join(3)
