"""TLS and SSH with Debian's servers, and the drop-box's guards."""

import ftplib
import getpass
import io
import ssl
import subprocess

import pytest

from dds_server.service.access.throttle import TOO_MANY, WRONG, Throttle
from tests.support import receivers
from tests.support.certificates import self_signed
from tests.support.machine import free_port, program
from tests.support.site import PASSWORD, Clock, cheap_hash
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 3000)


def deliver(site, **target):
    """Twice under one name. Gives the last attempt's fault, if there is one."""
    site.configure(delivery={"retries": 0}, accounts={"ALICE": {"targets": {"far": None}}})
    site.alice(targets={"far": target})
    site.drop(*(request_xml(target="far", sfdu=False, directory="sub", SampleRate=rate) for rate in (2, 1)))
    return site.dds("requests", "show", site.work()[-1].id, "--json").json["attempts"][-1]["fault"]


@pytest.mark.slow
def test_vsftpd_with_tls_receives_and_a_wrong_certificate_is_refused(site, tmp_path):
    site.ingest(PACKETS)
    right, wrong = (self_signed(tmp_path / f"{name}.pem") for name in ("right", "wrong"))
    with receivers.vsftpd(tmp_path / "vsftpd", right) as port:
        url = f"ftps://anonymous@127.0.0.1:{port}"
        for options in (
            {"url": url},
            {"url": url, "ca_file": wrong},
            {"url": url.replace("127.0.0.1", "localhost"), "ca_file": right},
        ):
            assert "certificate verify failed" in deliver(site, **options)
        assert "certificate verify failed" in site.dds("check", "--targets", status=1).out
        assert not list((tmp_path / "vsftpd").iterdir())
        for active in (False, True):
            assert deliver(site, url=url, ca_file=right, active=active) is None
        assert site.dds("check", "--targets").out.count("works") == 2
    assert [bodies(path.read_bytes()) for path in (tmp_path / "vsftpd").rglob("*.*")] == [PACKETS]


@pytest.mark.slow
def test_sshd_receives_and_a_wrong_or_unknown_host_key_is_refused(site, tmp_path):
    site.ingest(PACKETS)
    with receivers.sshd(tmp_path) as port:
        target = {
            "url": f"sftp://{getpass.getuser()}@127.0.0.1:{port}{tmp_path}/in",
            "private_key": str(tmp_path / "user"),
        }
        right, wrong = ((tmp_path / f"{name}.pub").read_text().strip() for name in ("host", "user"))
        assert "does not match" in deliver(site, **target, host_key=wrong)
        assert "not known" in deliver(site, **target, known_hosts=str(site.file("hosts", "")))
        assert "connecting to" in deliver(site, url=target["url"], host_key=right, password="wrong-secret")
        assert not (tmp_path / "in").exists()
        assert deliver(site, **target, host_key=right) is None
        assert deliver(site, **target, known_hosts=str(site.file("hosts", f"[127.0.0.1]:{port} {right}\n"))) is None
    assert [bodies(path.read_bytes()) for path in (tmp_path / "in").rglob("*.*")] == [PACKETS]


def test_sftp_with_a_password_to_a_server_that_will_not_replace_a_file(site, tmp_path, monkeypatch):
    site.ingest(PACKETS)
    monkeypatch.setenv("TEAM_PASSWORD", "target-secret")
    with receivers.plain_sftp(tmp_path / "in") as (port, key):
        assert deliver(site, url=f"sftp://team@127.0.0.1:{port}/", host_key=key, password_env="TEAM_PASSWORD") is None
    assert [bodies(path.read_bytes()) for path in (tmp_path / "in").rglob("*.*")] == [PACKETS]


def test_the_drop_box_can_require_tls_and_keeps_to_its_passive_ports(site, receiver, tmp_path):
    site.ingest(PACKETS)
    certificate, port = self_signed(tmp_path / "dds.pem"), free_port()
    options = {"require_tls": True, "passive_ports": f"{port}-{port}", "advertised_address": "127.0.0.2"}
    site.configure(ftp={"certificate": certificate} | options)
    server = site.serve()
    with pytest.raises(ftplib.error_perm, match="550"):
        server.ftp(tls=False)
    with ftplib.FTP_TLS(context=ssl.create_default_context(cafile=certificate), timeout=30) as ftp:
        ftp.connect("127.0.0.1", server.ports["ftp"])
        ftp.login("ALICE", PASSWORD)
        ftp.prot_p()
        assert ftplib.parse227(ftp.sendcmd("PASV")) == ("127.0.0.2", port)
        ftp.storbinary("STOR a.xml", io.BytesIO(request_xml(filename="a", sfdu=False)))
    upload = site.file("b.xml", request_xml(filename="b", sfdu=False))
    curl = [program("curl"), "-sS", "--noproxy", "*", "--ssl-reqd", "--cacert", certificate, "-u", f"ALICE:{PASSWORD}"]
    subprocess.run([*curl, "-T", upload, f"ftp://127.0.0.1:{server.ports['ftp']}/"], check=True, timeout=60)
    assert bodies(receiver.wait("a")) == bodies(receiver.wait("b")) == PACKETS


def test_failed_logins_shut_one_address_out_of_one_login_for_a_minute():
    clock, stored = Clock(0), cheap_hash("right")
    throttle = Throttle(lambda: clock() / 1e6)
    assert [throttle.check("a", "ALICE", stored, "wrong") for _ in range(10)] == [WRONG] * 10
    tries = [("a", "ALICE"), ("b", "ALICE"), ("a", "BOB")]
    assert [throttle.check(*who, stored, "right") for who in tries] == [TOO_MANY, None, None]
    clock.advance(61)
    assert throttle.check("a", "ALICE", stored, "right") is None
