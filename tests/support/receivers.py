"""The instrument team's servers, on loopback."""

import os
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import paramiko
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.filesystems import AbstractedFS
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from tests.support.machine import eventually, free_port, is_listening, program


class _Files(AbstractedFS):
    def chdir(self, path):
        if not self.isdir(path):
            raise FileNotFoundError(2, "No such directory")
        self.cwd = self.fs2ftp(path)


class Receiver:
    """An FTP server that notes each command. `on[command]` may answer in its place, by returning true."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder, self.port, self.commands, self.on = folder, 0, [], {}
        self.start()

    @property
    def target(self):
        return {"url": f"ftp://team@127.0.0.1:{self.port}/", "password": "target-secret"}

    def start(self):
        receiver = self

        class Handler(FTPHandler):
            authorizer = DummyAuthorizer()
            abstracted_fs = _Files
            auth_failed_timeout = 0

            def process_command(self, cmd, *args, **kwargs):
                receiver.commands.append((cmd, args[0].removeprefix(f"{receiver.folder}/")))
                if not receiver.on.get(cmd, lambda *_: False)(self, args[0]):
                    super().process_command(cmd, *args, **kwargs)

        Handler.authorizer.add_user("team", "target-secret", str(self.folder), perm="elradfmw")
        server = FTPServer(("127.0.0.1", self.port), Handler, ioloop=IOLoop())
        self.port, self._stop = server.address[1], threading.Event()

        def run():
            while not self._stop.is_set():
                server.ioloop.loop(0.02, blocking=False)
            server.close_all()

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()

    def stop(self):
        self._stop.set()
        self._thread.join()

    def names(self):
        return sorted(str(path.relative_to(self.folder)) for path in self.folder.rglob("*") if path.is_file())

    def wait(self, name):
        eventually((self.folder / name).exists, f"the delivery of {name}")
        return (self.folder / name).read_bytes()


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            eventually(lambda: process.poll() is not None or is_listening(port), f"{command[0]} to listen")
            assert process.poll() is None, f"{command[0]} ended with status {process.returncode}"
            yield port
        finally:
            process.terminate()


def vsftpd(folder, certificate=None, prefix=()):
    """Takes anonymous uploads into `folder`; with a certificate, only over TLS with session reuse."""
    port, config = free_port(), folder.with_suffix(".conf")
    folder.mkdir()
    settings = f"""listen=YES listen_address=127.0.0.1 listen_port={port} background=NO run_as_launching_user=YES
        anonymous_enable=YES anon_root={folder} write_enable=YES anon_upload_enable=YES anon_other_write_enable=YES
        anon_mkdir_write_enable=YES anon_world_readable_only=NO seccomp_sandbox=NO isolate=NO isolate_network=NO
        connect_from_port_20=NO ftp_username={"root" if os.geteuid() == 0 else os.environ.get("USER", "nobody")}"""
    if certificate:
        settings += f""" ssl_enable=YES allow_anon_ssl=YES force_anon_logins_ssl=YES force_anon_data_ssl=YES
            require_ssl_reuse=YES rsa_cert_file={certificate}"""
    config.write_text("\n".join(settings.split()) + "\n")
    return running([*prefix, program("vsftpd"), str(config)], port)


def ssh_key(path, kind="ed25519", passphrase=""):
    subprocess.run([program("ssh-keygen"), "-q", "-t", kind, "-N", passphrase, "-f", path], check=True)
    return str(path)


def sshd(folder, sftp="internal-sftp", settings=""):
    """OpenSSH, for this user with the key `folder/user`. Its own key is `folder/host`."""
    for name in ("host", "user"):
        if not (folder / name).exists():
            ssh_key(folder / name)
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    port = free_port()
    (folder / "sshd.conf").write_text(f"""ListenAddress 127.0.0.1:{port}
        HostKey {folder}/host
        AuthorizedKeysFile {folder}/user.pub
        StrictModes no
        PasswordAuthentication no
        PidFile none
        Subsystem sftp {sftp}
        {settings}
        """)
    return running([program("sshd"), "-D", "-f", folder / "sshd.conf", "-E", folder / "sshd.log"], port)


@contextmanager
def plain_sftp(folder, trouble=lambda action, detail: None):
    """SFTP with a password and no extensions. OpenSSH checks passwords only for the machine's own users.

    `trouble` hears of each password, write, close and rename, and may answer with a status in their place.
    """
    folder.mkdir()
    key = paramiko.ECDSAKey.generate()

    class Login(paramiko.ServerInterface):
        def get_allowed_auths(self, username):
            return "publickey,password"

        def check_auth_password(self, username, password):
            trouble("password", password)
            return paramiko.AUTH_SUCCESSFUL if password == "target-secret" else paramiko.AUTH_FAILED

        def check_channel_request(self, kind, chanid):
            return paramiko.OPEN_SUCCEEDED

    class Handle(paramiko.SFTPHandle):
        def write(self, offset, data):
            return trouble("write", offset) or super().write(offset, data)

    class Server(paramiko.SFTPServer):
        def _process(self, kind, number, message):
            if kind == paramiko.sftp.CMD_CLOSE and (status := trouble("close", None)):
                self._send_status(number, status)
            else:
                super()._process(kind, number, message)

    class Files(paramiko.SFTPServerInterface):
        def at(self, path):
            return folder / path.lstrip("/")

        def stat(self, path):
            exists = self.at(path).exists()
            return paramiko.SFTPAttributes.from_stat(self.at(path).stat()) if exists else paramiko.SFTP_NO_SUCH_FILE

        def mkdir(self, path, attr):
            return self.at(path).mkdir() or paramiko.SFTP_OK

        def remove(self, path):
            return self.at(path).unlink() or paramiko.SFTP_OK

        def rename(self, old, new):
            return trouble("rename", new) or (
                paramiko.SFTP_FAILURE
                if self.at(new).exists()
                else self.at(old).rename(self.at(new)) and paramiko.SFTP_OK
            )

        def open(self, path, flags, attr):
            handle = Handle()
            handle.writefile = self.at(path).open("wb", buffering=0)
            return handle

    def accept():
        with suppress(OSError):
            while True:
                transport = paramiko.Transport(listener.accept()[0])
                transport.add_server_key(key)
                transport.set_subsystem_handler("sftp", Server, Files)
                transport.start_server(server=Login())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1], f"{key.get_name()} {key.get_base64()}"
        listener.shutdown(socket.SHUT_RDWR)


@contextmanager
def relay(port, forward=lambda data, upstream: True):
    """A TCP relay to a loopback port. What `forward` does not agree to is swallowed, as by a firewall."""

    def pump(source, sink, upstream):
        with suppress(OSError):
            while data := source.recv(65536):
                if forward(data, upstream):
                    sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def accept():
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                for arguments in ((near, far, True), (far, near, False)):
                    threading.Thread(target=pump, args=arguments, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)
