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


def vsftpd(folder, certificate=None):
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
    return running([program("vsftpd"), str(config)], port)


def sshd(folder):
    """OpenSSH, for this user with the key `folder/user`. Its own key is `folder/host`."""
    for name in ("host", "user"):
        subprocess.run([program("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    port = free_port()
    (folder / "sshd.conf").write_text(f"""ListenAddress 127.0.0.1:{port}
        HostKey {folder}/host
        AuthorizedKeysFile {folder}/user.pub
        StrictModes no
        PasswordAuthentication no
        PidFile none
        Subsystem sftp internal-sftp
        """)
    return running([program("sshd"), "-D", "-f", folder / "sshd.conf", "-E", folder / "sshd.log"], port)


@contextmanager
def plain_sftp(folder):
    """SFTP with a password and no extensions. OpenSSH checks passwords only for the machine's own users."""
    folder.mkdir()
    key = paramiko.ECDSAKey.generate()

    class Login(paramiko.ServerInterface):
        def check_auth_password(self, username, password):
            return paramiko.AUTH_SUCCESSFUL if password == "target-secret" else paramiko.AUTH_FAILED

        def check_channel_request(self, kind, chanid):
            return paramiko.OPEN_SUCCEEDED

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
            return (
                paramiko.SFTP_FAILURE
                if self.at(new).exists()
                else self.at(old).rename(self.at(new)) and paramiko.SFTP_OK
            )

        def open(self, path, flags, attr):
            handle = paramiko.SFTPHandle()
            handle.writefile = self.at(path).open("wb")
            return handle

    def accept():
        with suppress(OSError):
            while True:
                transport = paramiko.Transport(listener.accept()[0])
                transport.add_server_key(key)
                transport.set_subsystem_handler("sftp", paramiko.SFTPServer, Files)
                transport.start_server(server=Login())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1], f"{key.get_name()} {key.get_base64()}"
        listener.shutdown(socket.SHUT_RDWR)
