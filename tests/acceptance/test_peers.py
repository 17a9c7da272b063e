"""Receivers as teams have them: restricted, old, full, frozen, or behind a firewall."""

import getpass
import random
import socket
import ssl
import subprocess
import threading
from contextlib import closing

import paramiko
import pytest

from dds_server.client import DropBox, build_request
from dds_server.client.connections import log_in, trusting
from dds_server.config.settings import Target
from dds_server.delivery.push import push
from dds_server.errors import DeliveryError
from dds_server.model.result import ResponseFile
from tests.support import receivers
from tests.support.certificates import self_signed
from tests.support.machine import program
from tests.support.site import PASSWORD

CONTENT = random.Random(1).randbytes(1_000_000)


def send(timeout=30, content=CONTENT, folders=(), attempt=1, **target):
    """The fault, if there is one."""
    try:
        file = ResponseFile("out", lambda: iter([content[:700_001], content[700_001:]]))
        push(Target(**target), folders, [file], tag="t", timeout=timeout, attempt=attempt)
    except DeliveryError as error:
        return str(error)
    return None


def held(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def by_password(port, key):
    return {"url": f"sftp://team@127.0.0.1:{port}/", "host_key": key, "password": "target-secret"}


def by_key(folder, port):
    url = f"sftp://{getpass.getuser()}@127.0.0.1:{port}{folder}/in"
    return {"url": url, "private_key": folder / "user", "host_key": (folder / "host.pub").read_text()}


@pytest.mark.parametrize(
    ("refused", "said"),
    [
        (("write", 0), "write at offset 0"),
        (("write", 962_145), "write at offset 962145"),
        (("close", None), "to close"),
    ],
)
def test_one_refused_sftp_write_or_close_fails_the_delivery_and_leaves_nothing(tmp_path, refused, said):
    with receivers.plain_sftp(tmp_path / "in", lambda *asked: paramiko.SFTP_FAILURE * (asked == refused)) as peer:
        assert said in send(**by_password(*peer))
    assert held(tmp_path / "in") == {}


def refuse_with(monkeypatch, kind, body):
    """Make `plain_sftp` send this reply in place of each failure."""
    send_status = paramiko.SFTPServer._send_status

    def reply(server, number, code, desc=None):
        if code == paramiko.SFTP_FAILURE:
            server._send_packet(kind, paramiko.Message(number.to_bytes(4) + body))
        else:
            send_status(server, number, code, desc)

    monkeypatch.setattr(paramiko.SFTPServer, "_send_status", reply)


@pytest.mark.parametrize("refused", [("write", 0), ("close", None)], ids=["write", "close"])
@pytest.mark.parametrize(
    ("kind", "body", "said"),
    [(paramiko.sftp.CMD_STATUS, b"", "not SFTP"), (paramiko.sftp.CMD_ATTRS, bytes(4), "gave no status")],
    ids=["no code", "no status"],
)
def test_an_sftp_reply_that_does_not_say_success_fails_the_delivery(tmp_path, monkeypatch, refused, kind, body, said):
    refuse_with(monkeypatch, kind, body)
    with receivers.plain_sftp(tmp_path / "in", lambda *asked: paramiko.SFTP_FAILURE * (asked == refused)) as peer:
        assert said in str(send(**by_password(*peer)))
    assert held(tmp_path / "in") == {}


def test_an_sftp_refusal_without_words_is_named_by_its_status(tmp_path, monkeypatch):
    refuse_with(monkeypatch, paramiko.sftp.CMD_STATUS, paramiko.SFTP_FAILURE.to_bytes(4))
    with receivers.plain_sftp(tmp_path / "in", lambda action, _: paramiko.SFTP_FAILURE * (action == "close")) as peer:
        assert send(**by_password(*peer)) == "uploading out: the server refused to close the file: status 4"


@pytest.mark.parametrize("after", [0, 900, 2600, 300_000], ids=["greeting", "keys", "session", "upload"])
def test_a_frozen_ssh_server_is_given_up(tmp_path, after):
    passed = [0]

    def forward(data, upstream):
        passed[0] += len(data) * upstream
        return passed[0] <= after

    with receivers.sshd(tmp_path) as port, receivers.relay(port, forward) as relayed:
        assert "timed out" in send(0.5, content=CONTENT * 20, **by_key(tmp_path, relayed))


def test_an_ssh_connection_that_ends_during_an_upload_fails_the_delivery_and_leaves_nothing(tmp_path):
    passed = [0]

    def forward(data, upstream):
        passed[0] += len(data) * upstream
        if passed[0] > 300_000:
            passed[0] = 0
            raise ConnectionResetError
        return True

    with receivers.sshd(tmp_path) as port, receivers.relay(port, forward) as relayed:
        assert send(**by_key(tmp_path, relayed)).startswith("uploading out: ")
    assert held(tmp_path / "in") == {}


@pytest.mark.parametrize("request_name", ["open", "write"])
def test_a_request_that_openssh_forbids_is_named_as_denied(tmp_path, request_name):
    with receivers.sshd(tmp_path, f"internal-sftp -P {request_name}") as port:
        assert send(**by_key(tmp_path, port)).endswith("Permission denied")
    assert held(tmp_path / "in") == {}


def test_an_sftp_subsystem_that_never_starts_is_given_up(tmp_path):
    with receivers.sshd(tmp_path, sftp="/bin/sh -c 'cat >/dev/null; :'") as port:
        assert "timed out" in send(1, **by_key(tmp_path, port))


def test_an_account_that_may_only_upload(tmp_path):
    with receivers.sshd(tmp_path, "internal-sftp -P stat,lstat,fstat,realpath,opendir,read,posix-rename") as port:
        for content in (b"old", CONTENT):
            assert send(content=content, folders=["sub"], **by_key(tmp_path, port)) is None
    assert held(tmp_path / "in" / "sub") == {"out": CONTENT}


def test_such_an_account_moves_no_folder_aside_and_names_a_missing_one(tmp_path):
    with receivers.sshd(tmp_path, "internal-sftp -P stat,lstat,fstat,opendir,read,posix-rename,mkdir") as port:
        (tmp_path / "in" / "out").mkdir(parents=True)
        assert "renaming" in send(**by_key(tmp_path, port))
        assert [path.name for path in (tmp_path / "in").iterdir()] == ["out"]
        assert (tmp_path / "in" / "out").is_dir()
        assert "in/sub is not there, and cannot be made" in send(folders=["sub"], **by_key(tmp_path, port))
        (tmp_path / "user-cert.pub").write_text("damaged")
        assert "user-cert.pub is no OpenSSH certificate" in send(**by_key(tmp_path, port))


def test_known_hosts_as_openssh_has_it(tmp_path):
    receivers.ssh_key(tmp_path / "second", "ecdsa")
    with receivers.sshd(tmp_path, settings=f"HostKey {tmp_path}/second") as port:
        name, path = f"[127.0.0.1]:{port}", tmp_path / "known_hosts"
        own, second, other = ((tmp_path / f"{key}.pub").read_text() for key in ("host", "second", "user"))
        clutter = f"# a comment\n@cert-authority * {other}@revoked * {other}nonsense\nx ssh-ed25519 !!!\n"

        def with_lines(lines):
            path.write_text(clutter + lines)
            return send(content=b"x", **by_key(tmp_path, port) | {"host_key": None, "known_hosts": path})

        assert with_lines(f"{name} {own}") is with_lines(f"other,[127.0.0.?]:* {second}") is None
        assert "revoked" in with_lines(f"{name} {own}@revoked {name} {own}")
        assert "not known; host certificates" in with_lines(f"*,!{name} {own}")
        path.write_text(f"{name} {own}")
        subprocess.run([program("ssh-keygen"), "-q", "-H", "-f", path], check=True, capture_output=True)
        assert with_lines(path.read_text()) is None


def test_a_refused_key_is_called_refused_and_its_passphrase_stays_here(tmp_path):
    key, heard = receivers.ssh_key(tmp_path / "key", passphrase="key-secret"), []
    with receivers.plain_sftp(tmp_path / "in", lambda *asked: heard.append(asked)) as peer:
        target = by_password(*peer) | {"private_key": key, "password": "key-secret"}
        assert "refused the key SHA256:" in send(**target)
        assert "passphrase is wrong" in send(**target | {"password": "other"})
    assert heard == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rsa", "ecdsa"])
def test_keys_of_other_kinds_with_a_passphrase(tmp_path, kind):
    receivers.ssh_key(tmp_path / "user", kind, "key-secret")
    receivers.ssh_key(tmp_path / "host", kind)
    with receivers.sshd(tmp_path) as port:
        assert send(**by_key(tmp_path, port), password="key-secret") is None


@pytest.mark.slow
@pytest.mark.skipif(int(paramiko.__version__.split(".")[0]) < 5, reason="this paramiko still speaks SHA-1")
@pytest.mark.parametrize("only", ["HostKeyAlgorithms ssh-rsa", "KexAlgorithms diffie-hellman-group14-sha1"])
def test_a_host_with_only_sha_1_is_named_as_such(tmp_path, only):
    receivers.ssh_key(tmp_path / "host", "rsa")
    with receivers.sshd(tmp_path, settings=only) as port:
        assert "only SHA-1" in send(**by_key(tmp_path, port))


@pytest.mark.parametrize("tls", [False, True])
def test_a_full_ftp_target_gives_its_own_reply_and_keeps_no_part(tmp_path, tls):
    certificate = tls and self_signed(tmp_path / "vsftpd.pem")
    limited = ["/bin/sh", "-c", 'trap "" XFSZ; ulimit -f 100; exec "$@"', "sh"]
    with receivers.vsftpd(tmp_path / "in", certificate, limited) as port:
        url = f"ftp{'s' * tls}://anonymous@127.0.0.1:{port}"
        assert "451 Failure writing" in send(content=CONTENT * 30, url=url, ca_file=certificate or None)
    assert held(tmp_path / "in") == {}


@pytest.mark.parametrize("lost", [2, 3], ids=["setting aside", "putting in place"])
def test_a_connection_lost_between_two_renames_leaves_the_old_file_under_its_name(receiver, lost):
    renames = []

    def rename(handler, path):
        renames.append(path)
        if len(renames) == lost:
            if lost == 2:
                handler.fs.rename(handler._rnfr, path)
            handler.close()
        elif path.endswith("/out") and (receiver.folder / "out").exists():
            handler.respond("553 It exists.")
        else:
            return False
        return True

    (receiver.folder / "out").write_bytes(b"old")
    receiver.on["RNTO"] = rename
    assert "renaming" in send(**receiver.target)
    assert held(receiver.folder) == {"out": b"old"}


def test_what_a_killed_attempt_had_set_aside_is_removed(receiver):
    for name in ("dds-t-1.TMP", "dds-t-1-old.TMP"):
        (receiver.folder / name).write_bytes(b"left")
    assert send(attempt=2, **receiver.target) is None
    assert held(receiver.folder) == {"out": CONTENT}


@pytest.mark.parametrize("whole", [True, False])
def test_after_a_lost_reply_the_size_decides(receiver, whole):
    def forward(data, upstream):
        if data.startswith(b"226") and not whole:
            next(receiver.folder.rglob("*.TMP")).write_bytes(b"short")
        return not data.startswith(b"226")

    with receivers.relay(receiver.port, forward) as port:
        fault = send(1, folders=["sub"], **receiver.target | {"url": f"ftp://team@127.0.0.1:{port}/"})
    assert fault == (None if whole else "uploading out: the server kept 5 of 1000000 octets")
    assert held(receiver.folder) == ({"out": CONTENT} if whole else {})
    assert [command for command, _ in receiver.commands].count("STOR") == 1


@pytest.mark.skipif(not hasattr(socket, "TCP_KEEPIDLE"), reason="the option has another name here")
def test_the_control_connection_is_kept_alive(receiver):
    with closing(log_in(("127.0.0.1", receiver.port), "team", "target-secret", 30, None)) as ftp:
        assert ftp.sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert ftp.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) <= 60


def test_a_tls_close_that_is_never_answered_is_not_waited_for(tmp_path):
    certificate, got = self_signed(tmp_path / "peer.pem"), bytearray()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)

    def serve():
        """It keeps the data connection open, unanswered, until the rename; so waiting for it would never end."""
        control = listener.accept()[0]
        control.sendall(b"220 ready\r\n")
        control.recv(99)
        control.sendall(b"234 go on\r\n")
        with (
            context.wrap_socket(control, server_side=True) as control,
            socket.create_server(("127.0.0.1", 0)) as passive,
        ):
            port = ",".join(map(str, divmod(passive.getsockname()[1], 256)))
            replies = {
                b"PASV": f"227 (127,0,0,1,{port})",
                b"RNFR": "350 go on",
                b"SIZE": "500 no",
                b"STOR": "150 go on",
            }
            while (command := control.recv(999)[:4]) not in (b"", b"QUIT"):
                control.sendall(replies.get(command, "200 done").encode() + b"\r\n")
                if command == b"STOR":
                    data = context.wrap_socket(passive.accept()[0], server_side=True)
                    while piece := data.recv(65536):
                        got.extend(piece)
                    control.sendall(b"226 done\r\n")
            data.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        url, faults = f"ftps://team@127.0.0.1:{listener.getsockname()[1]}", []
        sender = threading.Thread(target=lambda: faults.append(send(3600, url=url, ca_file=certificate)), daemon=True)
        sender.start()
        sender.join(60)
    assert (faults, got) == ([None], CONTENT)


def test_the_clients_drop_box_over_tls_to_a_vsftpd_that_wants_its_session_reused(tmp_path):
    certificate = self_signed(tmp_path / "vsftpd.pem")
    with receivers.vsftpd(tmp_path / "in", certificate) as port:
        DropBox(f"ftps://anonymous@127.0.0.1:{port}", "ALICE", "x", "word", ca_file=certificate).submit(
            build_request(820)
        )
    assert [(name[-4:], b"<dataSource>820<" in text) for name, text in held(tmp_path / "in").items()] == [
        (".XML", True)
    ]


def test_our_own_drop_box_lets_a_data_connection_resume_the_session(site):
    site.configure(ftp={"certificate": (certificate := self_signed(site.folder / "dds.pem"))})
    address = "127.0.0.1", site.serve("--role", "ftp").ports["ftp"]
    with closing(log_in(address, "ALICE", PASSWORD, 30, trusting(certificate))) as ftp:
        for _ in range(2):
            with ftp.transfercmd("STOR x.TMP") as data:
                assert data.session_reused
                data.unwrap()
            ftp.voidresp()


def test_a_home_made_authority_is_trusted_where_python_is_strict(tmp_path, monkeypatch):
    def as_in_python_3_13(**options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    script = """
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=home -keyout ca.key -out ca.pem
    openssl req -newkey rsa:2048 -nodes -subj /CN=ftp -keyout ftp.pem -out ftp.csr
    echo subjectAltName=IP:127.0.0.1 > names
    openssl x509 -req -in ftp.csr -CA ca.pem -CAkey ca.key -CAcreateserial -extfile names >> ftp.pem
    """
    program("openssl")
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    default = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with receivers.vsftpd(tmp_path / "in", tmp_path / "ftp.pem") as port:
        with pytest.raises(ssl.SSLCertVerificationError):
            log_in(("127.0.0.1", port), "anonymous", "", 30, as_in_python_3_13(cafile=tmp_path / "ca.pem"))
        assert send(url=f"ftps://anonymous@127.0.0.1:{port}", ca_file=tmp_path / "ca.pem") is None
