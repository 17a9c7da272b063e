"""Real senders against `dds serve`."""

import ftplib
import io
import random
import resource
import socket
import ssl
import struct
import subprocess
import time
from contextlib import closing

import pytest

from dds_server.cli.serve.daemon import serving
from dds_server.client.connections import log_in, upload
from dds_server.dropbox import transfers
from dds_server.dropbox.desk import Desk
from tests.support import receivers, wire
from tests.support.certificates import self_signed
from tests.support.machine import eventually, free_port, program
from tests.support.site import DDS, PASSWORD, account, cheap_hash
from tests.support.wire import bodies, request_xml

PACKETS = wire.series(820, 50)


@pytest.fixture(params=["plain", "tls"])
def certificate(request, site):
    if request.param == "tls":
        site.configure(ftp={"certificate": self_signed(site.folder / "dds.pem")})
    return site.settings["ftp"].get("certificate")


@pytest.fixture
def server(site, certificate):
    site.configure(ftp={"shared_logins": {"roreq": {"home": "/home/roreq/incoming"}}})
    site.ingest(PACKETS)
    return site.serve("--role", "ftp,worker")


def lftp(server, script, user="roreq"):
    tls = f"set ftp:ssl-force on; set ftp:ssl-protect-data on; set ssl:ca-file {server.certificate};"
    script = f"set ftp:proxy ''; set net:max-retries 1; {tls if server.certificate else ''} {script}"
    url = f"ftp://127.0.0.1:{server.ports['ftp']}"
    return subprocess.run(
        [program("lftp"), "-u", f"{user},{PASSWORD}", "-e", f"{script} && bye; exit 1", url], timeout=60
    ).returncode


def bare(name, **options):
    return request_xml(filename=name, sfdu=False, **options)


def store(ftp, name, data):
    ftp.storbinary(f"STOR {name}", io.BytesIO(data))


def test_the_steps_of_a_real_client(site, server, receiver):
    name = "MD_TLM_820_2014-11-12T000000Z--2014-11-13T000000Z.DAT"
    ftp = server.ftp("roreq")
    assert ftp.pwd() == "/home/roreq/incoming"
    ftp.cwd("/home/roreq/incoming/")
    ftp.storlines("STOR 17.tmp", io.BytesIO(bare(name, directory="./", target="home")))
    ftp.rename("17.tmp", "17.XML")
    ftp.close()
    assert bodies(receiver.wait(name)) == PACKETS
    assert site.dds("status", "--json").json["accounts"][0]["used"] == 50 * 44
    assert server.stop() == 0
    assert not [path for path in site.data.rglob("*") if path.is_file() and b"-secret" in path.read_bytes()]


def test_curl_and_lftp_send(site, server, receiver):
    url, login = f"ftp://127.0.0.1:{server.ports['ftp']}", f"ALICE:{PASSWORD}"
    curl = [program("curl"), "-sS", "--noproxy", "*", "-u", login]
    curl += ["--ssl-reqd", "--cacert", server.certificate] if server.certificate else []
    rename = ["-Q", "-RNFR request.TMP", "-Q", "-RNTO request.XML"]
    subprocess.run([*curl, "-T", site.file("a", bare("a")), f"{url}/request.TMP", *rename], check=True)
    subprocess.run([*curl, "-T", site.file("b", bare("b")), f"{url}/direct.xml"], check=True)
    subprocess.run([*curl, "-T", site.file("c", bare("c")), f"{url}/request.TMP"], check=True)
    subprocess.run([*curl, f"{url}/", *rename], check=True)
    assert lftp(server, f"put {site.file('d', bare('d'))} -o request.TMP && mv request.TMP request.XML") == 0
    assert [bodies(receiver.wait(name)) for name in "abcd"] == [PACKETS] * 4


def test_vsftpd_receives_also_over_an_existing_name(site, tmp_path):
    site.ingest(PACKETS)
    with receivers.vsftpd(tmp_path / "vsftpd") as port:
        site.alice(targets={"vs": {"url": f"ftp://anonymous@127.0.0.1:{port}"}})
        site.drop(bare("x", target="vs", directory="sub", SampleRate=2), bare("x", target="vs", directory="sub"))
        assert [ticket.state for ticket in site.work()] == ["delivered"] * 2
    assert [bodies(path.read_bytes()) for path in (tmp_path / "vsftpd" / "sub").iterdir()] == [PACKETS]


@pytest.mark.slow
def test_requests_under_one_name_neither_collide_nor_overwrite(site, server, receiver):
    with server.ftp("roreq") as one, server.ftp("roreq") as other:
        for ftp, name in ((one, "one"), (other, "other")):
            store(ftp, "request.TMP", bare(name))
        for ftp in (one, other):
            ftp.rename("request.TMP", "request.XML")
    server.send(b"not XML", *(bare(number) for number in range(8)), name="Request.xMl")
    site.settled(11)
    assert receiver.names() == sorted(["one", "other", "Request.xMl.err", *map(str, range(8))])
    assert not [path for path in (site.data / "dropbox").rglob("*") if path.is_file()]


def test_logins_are_confined_and_a_shared_one_cannot_read(site, server, receiver):
    site.configure(accounts={"BOB": account(receiver.target)})
    with server.ftp() as alice, server.ftp("BOB") as bob, server.ftp("roreq") as one, server.ftp("roreq") as other:
        store(alice, "draft.TMP", b"mine")
        store(one, "draft.TMP", b"mine")
        bob.cwd("../..")
        assert (bob.pwd(), bob.nlst(), other.nlst(), alice.nlst()) == ("/", [], [], ["draft.TMP"])
        for ftp, path in ((bob, "../ALICE/draft.TMP"), (bob, "../../dds.sqlite"), (one, "draft.TMP")):
            with pytest.raises(ftplib.error_perm, match="550"):
                ftp.retrbinary(f"RETR {path}", print)
        with pytest.raises(ftplib.error_perm, match="550"):
            other.delete("draft.TMP")


def test_an_unfinished_upload_is_never_read(site, server, receiver):
    with server.ftp() as ftp:
        store(ftp, "never.TMP", bare("never"))
        with ftp.transfercmd("STOR reset.XML") as data:
            data.sendall(bare("reset")[:200])
            data.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with pytest.raises(ftplib.error_temp, match="426"):
            ftp.voidresp()
        with ftp.transfercmd("STOR cancelled.XML") as data:
            data.sendall(bare("cancelled")[:200])
        ftp.putcmd("ABOR")
        ftp.putcmd("NOOP")
        eventually(lambda: ftp.getmultiline().startswith("200"))
    server.send(b"<late", name="last.XML")
    with server.ftp() as ftp:
        store(ftp, "direct.XML", b"<late")
    assert len(site.settled(2)) == 2
    assert receiver.names() == ["direct.XML.err", "last.XML.err"]


def test_upload_size_drop_box_space_and_connections_are_limited(site, certificate):
    site.configure(ftp={"dropbox_size": "1 MB", "max_connections_per_address": 2})
    server = site.serve("--role", "ftp")
    with server.ftp() as ftp, server.ftp():
        with socket.create_connection(("127.0.0.1", server.ports["ftp"])) as third:
            assert third.recv(3) == b"421"
        with ftp.transfercmd("STOR big.XML") as data:
            data.sendall(bytes((1 << 20) + 1))
        with pytest.raises(ftplib.error_perm, match=r"552 .* 1048576"):
            ftp.voidresp()
        ftp.storbinary("STOR one.TMP", io.BytesIO(bytes(1 << 20)))
        with pytest.raises(ftplib.error_perm, match="full"):
            ftp.storbinary("STOR two.TMP", io.BytesIO(b"x"))
        ftp.delete("one.TMP")
        ftp.storbinary("STOR two.TMP", io.BytesIO(b"x"))
    assert site.requests() == []
    assert [(site.data / name).stat().st_mode & 0o077 for name in ("intake", "uploads")] == [0, 0]


def test_a_large_upload_by_lftp_is_kept_whole(site, server):
    content = random.Random(1).randbytes(900_000)
    for number in range(5):
        assert lftp(server, f"put {site.file('big', content)} -o {number}.TMP", "ALICE") == 0
        assert (site.data / f"dropbox/ALICE/{number}.TMP").read_bytes() == content


def test_lftps_temporary_name_is_not_taken_for_the_request(site, server, receiver):
    assert lftp(server, f"set xfer:use-temp-file on; put {site.file('request.XML', bare('a'))}") == 0
    assert (bodies(receiver.wait("a")), len(site.settled(1))) == (PACKETS, 1)


@pytest.mark.parametrize("user", ["ALICE", "roreq"])
def test_one_rclone_copy_is_one_request(site, server, receiver, user):
    rclone = [program("rclone"), "--config", ""]
    password = subprocess.run([*rclone, "obscure", PASSWORD], capture_output=True, text=True, check=True).stdout.strip()
    remote = f":ftp,host=127.0.0.1,port={server.ports['ftp']},user={user},pass={password}"
    tls = ["--ftp-explicit-tls", "--ftp-no-check-certificate"] if server.certificate else []
    subprocess.run([*rclone, *tls, "copy", site.file("request.XML", bare("a")), f"{remote}:"], check=True, timeout=60)
    assert (bodies(receiver.wait("a")), len(site.settled(1))) == (PACKETS, 1)


def test_a_tls_upload_that_ends_with_no_alert_counts_only_if_it_shows_its_own_end(site, receiver):
    site.configure(ftp={"certificate": self_signed(site.folder / "dds.pem")})
    site.ingest(PACKETS)
    with site.serve("--role", "ftp,worker").ftp() as ftp:
        for content, reply in ((bare("cut")[:-30], "426"), (bare("whole"), "226")):
            with ftp.transfercmd("STOR request.XML") as data:
                data.sendall(content)
                socket.socket.shutdown(data, socket.SHUT_WR)
                assert ftp.getmultiline()[:3] == reply
    assert (len(site.settled(1)), receiver.names()) == (1, ["whole"])


def test_a_steady_upload_outlasts_the_stall_time_and_a_stalled_one_does_not(site, certificate, monkeypatch):
    monkeypatch.setattr(transfers.Transfer, "timeout", 0.5)
    secure = certificate and ssl.create_default_context(cafile=certificate)
    with (
        serving(site.service, ["ftp"]) as addresses,
        closing(log_in(addresses["ftp"], "ALICE", PASSWORD, 30, secure)) as ftp,
    ):
        assert upload(ftp, "steady.TMP", (time.sleep(0.02) or b"x" for _ in range(80))) == 80
        with ftp.transfercmd("STOR stalled.TMP") as data:
            data.sendall(b"x")
            assert ftp.getmultiline().startswith("421")
    assert [path.name for path in site.data.glob("dropbox/ALICE/*")] == ["steady.TMP"]


def test_an_upload_that_an_unforeseen_fault_keeps_from_being_taken_is_not_called_complete(
    site, certificate, monkeypatch
):
    def fail(*arguments):
        raise RuntimeError("unforeseen")

    monkeypatch.setattr(Desk, "hand_in", fail)
    secure = certificate and ssl.create_default_context(cafile=certificate)
    with (
        serving(site.service, ["ftp"]) as addresses,
        closing(log_in(addresses["ftp"], "ALICE", PASSWORD, 30, secure)) as ftp,
    ):
        with ftp.transfercmd("STOR request.XML") as data:
            data.sendall(bare("lost"))
            socket.socket.shutdown(data, socket.SHUT_WR)
            assert ftp.getmultiline() == "426 Internal error; transfer aborted."
        assert ftp.sendcmd("NOOP").startswith("200")
        assert not list(site.data.rglob("request.XML"))


def test_a_used_up_passive_range_gives_425(site, certificate):
    port = free_port()
    site.configure(ftp={"passive_ports": f"{port}-{port}"})
    server = site.serve("--role", "ftp")
    with server.ftp() as one, server.ftp() as other:
        assert ftplib.parse227(one.sendcmd("PASV"))[1] == port
        for command in ("PASV", "EPSV"):
            with pytest.raises(ftplib.error_temp, match="425"):
                other.sendcmd(command)
        one.sendcmd("ABOR")
        store(other, "now.TMP", b"x")


def test_a_session_ends_with_its_password(site, server):
    with closing(server.ftp()) as idle, closing(server.ftp()) as busy, closing(server.ftp("roreq")) as shared:
        with busy.transfercmd("STOR late.XML") as data:
            data.sendall(bare("late"))
            site.alice(password=cheap_hash("another"))
            if server.certificate:
                data.unwrap()
        assert busy.getmultiline().startswith("451")
        with pytest.raises(ftplib.error_temp, match="421"):
            idle.pwd()
        shared.pwd()
        site.configure(ftp={"shared_logins": {"roreq": None}})
        with pytest.raises(ftplib.error_temp, match="421"):
            shared.pwd()
    assert (site.requests(), list(site.data.glob("intake/*"))) == ([], [])


def test_the_drop_box_outlives_a_lack_of_descriptors(site, server, receiver):
    process, limits = server.process.pid, resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(process, resource.RLIMIT_NOFILE, (3, limits[1]))
    with socket.create_connection(("127.0.0.1", server.ports["ftp"]), 30) as waiting:
        eventually(lambda: "cannot take a connection: Too many open files" in server.log)
        resource.prlimit(process, resource.RLIMIT_NOFILE, limits)
        assert waiting.recv(3) == b"220"
    server.send(bare("after"))
    assert bodies(receiver.wait("after")) == PACKETS


def test_the_server_raises_its_limit_of_descriptors(site):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(512, hard), hard))
    try:
        server = site.serve("--role", "ftp")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)[0] >= min(256 * 4, hard)


def test_the_watcher_takes_what_was_there_and_waits_for_a_slow_writer(site, receiver):
    site.ingest(PACKETS)
    site.file("data/dropbox/ALICE/before.XML", bare("before"))
    site.file("data/dropbox/ALICE/draft.TMP", bare("draft"))
    (site.data / "dropbox/ALICE/link.XML").symlink_to(site.file("elsewhere", bare("link")))
    site.serve()
    with (site.data / "dropbox/ALICE/slow.xml").open("wb", buffering=0) as file:
        file.write(bare("slow")[:300])
        receiver.wait("before")
        time.sleep(1)
        file.write(bare("slow")[300:])
    assert bodies(receiver.wait("slow")) == PACKETS
    assert len(site.settled(2)) == 2


@pytest.mark.parametrize("certificate", ["plain"], indirect=True)
def test_inspect_explains_requests_and_responses(site, server, receiver):
    server.send(request_xml(compression="ZIP"), request_xml(821, "none"))
    eventually(lambda: receiver.names() == ["none", "out.datZ"])
    said = site.dds("inspect", receiver.folder / "out.datZ").out
    assert all(word in said for word in ("EROS3IB0T334", "packets: 50", "3,25 Housekeeping", "zip member: out.dat"))
    assert site.dds("inspect", receiver.folder / "none", "--json").json["error"]["number"] == 52
    said = site.dds("inspect", site.file("r.xml", request_xml(SampleRate="x"))).out
    assert "Illegal sample rate" in said
    assert "secret" not in said
    assert "claims" in site.dds("inspect", site.file("cut", receiver.wait("none")[:-5]), status=1).err


@pytest.mark.slow
def test_a_port_in_use_is_named(site, server):
    site.configure(ftp={"listen": f"127.0.0.1:{server.ports['ftp']}"})
    outcome = subprocess.run([*DDS, "serve", "--config", site.path], capture_output=True, text=True, timeout=60)
    assert outcome.returncode == 1
    assert outcome.stderr.startswith("ftp.listen: cannot listen on")


def test_the_demo_checks_its_own_delivery():
    outcome = subprocess.run([*DDS, "demo"], capture_output=True, text=True, check=True, timeout=120)
    assert "All 1800 delivered packets are the simulated ones" in outcome.stdout


def test_listings_and_downloads_end_however_the_handshake_is_timed(server):
    with server.ftp() as ftp:
        assert [ftp.nlst() for _ in range(60)] == [[]] * 60
        ftp.storbinary("STOR note.txt", io.BytesIO(b"a note"))
        for command in ("LIST", "RETR note.txt") * 60:
            pieces = []
            ftp.retrbinary(command, pieces.append)
            assert b"note" in b"".join(pieces)
