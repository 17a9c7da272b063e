"""The drop-box's FTP server. Each connection has a thread, so a password hash or a flush delays no other."""

import errno
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from pyftpdlib.exceptions import FilesystemError, _RetryError
from pyftpdlib.filesystems import AbstractedFS
from pyftpdlib.handlers import DTPHandler, FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import ThreadedFTPServer

from dds_server.dropbox.desk import Desk
from dds_server.dropbox.intake import Intake
from dds_server.dropbox.logins import Logins
from dds_server.errors import ConfigError, DdsError, explain
from dds_server.model.request import MAX_REQUEST_SIZE

WITHDRAWAL = 0.2
"""Seconds in which an ABOR may follow an upload; a client cancels one by closing it as if it were whole."""

log = logging.getLogger(__name__)


class _Files(AbstractedFS):  # type: ignore[misc]
    def chdir(self, path: str) -> None:
        """The library's own changes the whole process's directory."""
        if not Path(path).is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such directory")
        self.cwd = self.fs2ftp(path)

    def open(self, filename: str, mode: str) -> IO[bytes]:
        desk, path = self.cmd_channel.desk, Path(filename)
        if mode != "rb":
            if not desk.has_room(desk.intake.service.config().settings.ftp.dropbox_size):
                raise FilesystemError("The drop-box is full; delete files or wait")
            if mode == "wb" and path.is_file():  # a new file, not the old one's inode, which others may hold
                desk.remove(path)
        return path.open(mode, buffering=0)

    def rename(self, src: str, dst: str) -> None:
        """Called before the reply, so 250 means that the request is safe."""
        self.cmd_channel.desk.rename(Path(src), Path(dst))

    def remove(self, path: str) -> None:
        self.cmd_channel.desk.remove(Path(path))


class _Upload(DTPHandler):  # type: ignore[misc]
    timeout = 60
    transfer_finished: bool

    def __init__(self, sock: Any, cmd_channel: Any) -> None:
        super().__init__(sock, cmd_channel)
        if not self.connected and cmd_channel._in_dtp_queue:  # reset before we accepted it; the library says nothing
            file, cmd_channel._in_dtp_queue = cmd_channel._in_dtp_queue[0], None
            file.close()
            cmd_channel.respond("426 The data connection was reset.")

    def recv(self, buffer_size: int) -> bytes:
        """The library takes a reset for the end of the file; here it is raised."""
        try:
            data: bytes = self.socket.recv(buffer_size)
        except BlockingIOError:
            raise _RetryError from None
        if not data:
            self.handle_close()
        return data

    def enable_receiving(self, type: str, cmd: str) -> None:
        """Always as it is sent: converting line ends, as TYPE A asks, would damage UTF-16."""
        super().enable_receiving("i", cmd)

    def handle_read(self) -> None:
        try:
            chunk = self.recv(65536)
            if chunk and self.file_obj.tell() + len(chunk) > MAX_REQUEST_SIZE:
                self._abort(f"552 A request may have {MAX_REQUEST_SIZE} octets at most.")
            while chunk and not self._closed:
                chunk = chunk[self.file_obj.write(chunk) :]
        except _RetryError:
            return
        except OSError as error:
            self._abort(f"{426 if isinstance(error, ConnectionError) else 452} {error.strerror}.")

    handle_read_event = handle_read

    def _abort(self, reply: str) -> None:
        self.transfer_finished, self._resp = False, (reply, log.debug)
        self.close()

    def close(self) -> None:
        if not self._closed and self.receive and self.file_obj and not self.file_obj.closed:
            self.file_obj.close()
            path = Path(self.file_obj.name)
            try:
                if self.transfer_finished:
                    self.cmd_channel.received(path)  # before the reply, so 226 means that it is safe
                else:
                    self.cmd_channel.desk.remove(path)
            except OSError as error:
                self._resp = (f"451 {error.strerror}.", log.debug) if self.transfer_finished else self._resp
        super().close()


class _Control(FTPHandler):  # type: ignore[misc]
    intake: Intake
    desk: Desk | None = None
    authorizer: Logins
    username: str
    _held: Path | None = None

    def handle_auth_success(self, home: str, password: str, msg_login: str) -> None:
        self._clear_desk()
        self.username = self.authorizer.name(self.username) or self.username
        self.desk = Desk(self.intake, self.username, home)
        super().handle_auth_success(str(self.desk.root), "", msg_login)
        self.fs.chdir(str(self.desk.home))

    def pre_process_command(self, line: str, cmd: str, arg: str) -> None:
        if "\0" in line:
            self.respond("501 A command may not hold a NUL.")
        else:
            super().pre_process_command(line, cmd, arg)

    def process_command(self, cmd: str, *args: Any, **kwargs: Any) -> None:
        held, self._held = self._held, None
        if cmd == "ABOR" and held:
            held.unlink(missing_ok=True)
        if self.desk and args and args[0]:
            may_read = self.authorizer.has_perm(self.username, "r")
            if cmd == "RNFR" or (may_read and cmd in ("SIZE", "MDTM", "DELE", "RETR")):
                self.desk.fetch(Path(args[0]))
            elif may_read and cmd in ("LIST", "NLST", "MLSD"):
                self.desk.fetch_all()
        super().process_command(cmd, *args, **kwargs)

    def received(self, path: Path) -> None:
        assert self.desk
        if not self.intake.wants(path.name):
            self.desk.publish(path)
        elif self.intake.is_complete(path):
            self.intake.take(path, self.desk.login, path.name)
        else:
            self._held = self.intake.take(path, self.desk.login, path.name, WITHDRAWAL)

    def _clear_desk(self) -> None:
        if self.desk:
            self.desk.close()

    def close(self) -> None:
        super().close()
        self._clear_desk()


def _handler(intake: Intake) -> type:
    settings = intake.service.config().settings.ftp
    control: Any = _Control
    data: Any = _Upload
    options: dict[str, Any] = {}
    if settings.certificate:
        from pyftpdlib.handlers import TLS_DTPHandler, TLS_FTPHandler

        control, data = (
            type("Secure", (TLS_FTPHandler, control), {}),
            type("Secure", (TLS_DTPHandler, data), {}),
        )
        options = {
            "certfile": str(settings.certificate),
            "keyfile": str(settings.private_key or settings.certificate),
            "tls_control_required": settings.require_tls,
            "tls_data_required": settings.require_tls,
        }
    ports = settings.passive_ports
    options |= {
        "intake": intake,
        "authorizer": Logins(intake.service.config),
        "abstracted_fs": _Files,
        "dtp_handler": data,
        "proto_cmds": {name: spec for name, spec in control.proto_cmds.items() if name != "STOU"},
        "banner": "DDS drop-box ready.",
        "timeout": 300,
        "passive_ports": ports and list(range(ports[0], ports[1] + 1)),
        "masquerade_address": settings.advertised_address,
    }
    return type("Control", (control,), options)


@contextmanager
def listening(intake: Intake) -> Iterator[tuple[str, int]]:
    config = intake.service.config()
    settings = config.settings.ftp
    try:
        server = ThreadedFTPServer(settings.listen, _handler(intake), ioloop=IOLoop(), backlog=256)
    except OSError as error:
        raise DdsError(
            f"ftp.listen: cannot listen on {settings.listen[0]}:{settings.listen[1]}: {explain(error)}"
        ) from None
    except Exception as error:  # OpenSSL's errors share no useful base
        raise ConfigError(f"{config.path}: ftp.certificate: cannot be used with its key: {error}") from None
    server.max_cons, server.max_cons_per_ip = settings.max_connections, settings.max_connections_per_address
    server.poll_timeout = 0.5
    stopping = server._exit = threading.Event()  # the library shares one among all its servers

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
