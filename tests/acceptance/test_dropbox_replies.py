"""Each way in which an upload can break off gets one reply (RFC 959, 5.4), and leaves no file."""

import ftplib
import inspect
import io
import signal
import socket
import struct
from contextlib import closing
from pathlib import Path

import pytest
from pyftpdlib.servers import ThreadedFTPServer

from tests.support.certificates import self_signed
from tests.support.machine import eventually


@pytest.fixture(params=["plain", "tls"])
def server(request, site):
    if request.param == "tls":
        site.configure(ftp={"certificate": self_signed(site.folder / "dds.pem")})
    return site.serve("--role", "ftp")


def replies_to(ftp, command):
    """The codes of all replies that come before that of a NOOP after the command."""
    ftp.putcmd(command)
    ftp.putcmd("NOOP")
    codes = []
    while (code := ftp.getmultiline()[:3]) != "200":
        codes.append(code)
    return codes


def uploads(site):
    return list(site.data.rglob("part.TMP"))


def is_stopped(process):
    return all("State:\tT" in path.read_text() for path in Path(f"/proc/{process}/task").glob("*/status"))


def send_a_part(site, data):
    data.sendall(b"part")
    eventually(lambda: [path.stat().st_size for path in uploads(site)] == [4])


@pytest.mark.parametrize(("command", "codes"), [("ABOR", ["426", "226"]), ("PASV", ["426", "227"])])
def test_a_command_that_ends_an_upload(site, server, command, codes):
    with server.ftp() as ftp, ftp.transfercmd("STOR part.TMP") as data:
        send_a_part(site, data)
        assert replies_to(ftp, command) == codes
        assert uploads(site) == []


def test_a_reset_is_answered_although_the_client_has_asked_to_quit(site, server):
    with closing(server.ftp()) as ftp:
        with ftp.transfercmd("STOR part.TMP") as data:
            send_a_part(site, data)
            assert ftp.sendcmd("QUIT").startswith("221")
            data.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        assert ftp.getmultiline().startswith("426")
        with pytest.raises(EOFError):
            ftp.getmultiline()
    eventually(lambda: uploads(site) == [])


def test_a_data_connection_that_is_reset_before_it_is_accepted(site, server):
    """This rests on pyftpdlib's private `_in_dtp_queue`, and fails if a new version changes that."""
    with server.ftp() as ftp:
        address = ftplib.parse227(ftp.sendcmd("PASV"))
        assert ftp.sendcmd("STOR part.TMP").startswith("150")
        server.process.send_signal(signal.SIGSTOP)
        try:
            eventually(lambda: is_stopped(server.process.pid))
            with socket.create_connection(address, 30) as data:
                data.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert ftp.getmultiline() == "426 The data connection was reset."
        with socket.create_connection(ftplib.parse227(ftp.sendcmd("PASV")), 30):
            pass  # if the old upload were still waiting, this would end it, and there would be a reply to that
        assert replies_to(ftp, "PWD") == ["257"]
        ftp.storbinary("STOR next.TMP", io.BytesIO(b"next"))
    assert {path.name: path.read_bytes() for path in site.data.glob("dropbox/ALICE/*")} == {"next.TMP": b"next"}


def test_pyftpdlib_still_has_the_private_names_that_the_listener_overrides():
    """An override of a name that the library has given up would never be called, and nothing else would say so."""
    assert "target=self._loop" in inspect.getsource(ThreadedFTPServer.handle_accepted)
    assert "self._exit.is_set()" in inspect.getsource(ThreadedFTPServer._loop)
