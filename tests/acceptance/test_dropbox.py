"""Real senders against `dds serve`."""

import ftplib
import io
import socket
import struct
import subprocess
import time

import pytest

from tests.support import receivers, wire
from tests.support.machine import eventually, program
from tests.support.site import DDS, PASSWORD, account
from tests.support.wire import bodies, request_xml

PACKETS = wire.series(820, 50)


@pytest.fixture
def server(site):
    site.configure(ftp={"shared_logins": {"roreq": {"home": "/home/roreq/incoming"}}})
    site.ingest(PACKETS)
    return site.serve()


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
    rename = ["-Q", "-RNFR request.TMP", "-Q", "-RNTO request.XML"]
    subprocess.run([*curl, "-T", site.file("a", bare("a")), f"{url}/request.TMP", *rename], check=True)
    subprocess.run([*curl, "-T", site.file("b", bare("b")), f"{url}/direct.xml"], check=True)
    subprocess.run([*curl, "-T", site.file("c", bare("c")), f"{url}/request.TMP"], check=True)
    subprocess.run([*curl, f"{url}/", *rename], check=True)
    script = f"set ftp:proxy ''; put {site.file('d', bare('d'))} -o request.TMP && mv request.TMP request.XML; bye"
    subprocess.run([program("lftp"), "-u", f"roreq,{PASSWORD}", "-e", script, url], check=True, timeout=60)
    assert [bodies(receiver.wait(name)) for name in "abcd"] == [PACKETS] * 4


def test_vsftpd_receives_also_over_an_existing_name(site, tmp_path):
    site.ingest(PACKETS)
    with receivers.vsftpd(tmp_path / "vsftpd") as port:
        site.alice(targets={"vs": {"url": f"ftp://anonymous@127.0.0.1:{port}"}})
        site.drop(bare("x", target="vs", directory="sub", SampleRate=2), bare("x", target="vs", directory="sub"))
        assert [ticket.state for ticket in site.work()] == ["delivered"] * 2
    assert [bodies(path.read_bytes()) for path in (tmp_path / "vsftpd" / "sub").iterdir()] == [PACKETS]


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


def test_a_port_in_use_is_named(site, server):
    site.configure(ftp={"listen": f"127.0.0.1:{server.ports['ftp']}"})
    outcome = subprocess.run([*DDS, "serve", "--config", site.path], capture_output=True, text=True, timeout=60)
    assert outcome.returncode == 1
    assert outcome.stderr.startswith("ftp.listen: cannot listen on")


def test_the_demo_checks_its_own_delivery():
    outcome = subprocess.run([*DDS, "demo"], capture_output=True, text=True, check=True, timeout=120)
    assert "All 1800 delivered packets are the simulated ones" in outcome.stdout
