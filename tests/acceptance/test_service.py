"""A server in service: certificates, reloading, roles, passwords, and the operator's walk-through."""

import ftplib
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

import httpx
import pytest
import tomlkit
from playwright.sync_api import expect

from dds_server import __version__
from dds_server.archive.storage.store import system_clock
from dds_server.client import Client, RequestError
from dds_server.config import certificates
from dds_server.errors import FormatError
from dds_server.formats.times import DAY
from dds_server.service.upkeep.needs import Notices
from dds_server.service.upkeep.status import report_node, status
from tests.acceptance.test_examples import run
from tests.acceptance.test_live import TCP, connect
from tests.integration.test_stored import STORED, check
from tests.stored.make import PORT
from tests.support.browser import look, sign_in
from tests.support.certificates import self_signed
from tests.support.machine import ROOT, eventually, program
from tests.support.manual import blocks
from tests.support.site import PASSWORD, merged
from tests.support.wire import bodies, request_xml, series


def with_tls(site, **options):
    path = self_signed(site.folder / "server.pem", **options)
    site.configure(ftp={"certificate": path}, web={"certificate": path})
    return Path(path)


def served(server):
    """The certificates that new clients get from the web and from FTP."""
    anything = ssl.create_default_context()
    anything.check_hostname, anything.verify_mode = False, ssl.CERT_NONE
    with ftplib.FTP_TLS(context=anything, timeout=30) as ftp:
        ftp.connect("127.0.0.1", server.ports["ftp"])
        ftp.auth()
        of_ftp = ssl.DER_cert_to_PEM_cert(ftp.sock.getpeercert(binary_form=True))
    return {of_ftp, ssl.get_server_certificate(("127.0.0.1", server.ports["web"]))}


def halves(path):
    certificate, mark, key = path.read_text().partition("-----BEGIN PRIVATE")
    return certificate, mark + key


def gauges(server):
    text = httpx.get(f"{server.url.replace('http', 'https')}/metrics", verify=False).text
    return {name: float(value) for name, value in re.findall(r"^(dds_\S+) (\S+)$", text, re.M)}


def test_a_renewed_certificate_is_served_at_once_and_half_of_one_never(site, receiver):
    old, old_key = halves(with_tls(site, days=(-9, -1)))
    site.file("key.pem", old_key)
    site.file("server.pem", old)
    site.configure(ftp={"private_key": "key.pem"}, web={"private_key": "key.pem"})
    site.ingest(series(820, 5))
    server = site.serve()
    assert "web.certificate: expired at" in site.dds("check", status=2).err
    assert "ftp.certificate: expired at" in site.attention()
    assert gauges(server)['dds_certificate_unusable{listener="web"}'] == 1

    new, new_key = halves(Path(self_signed(site.folder / "renewed.pem")))
    site.file("server.pem", new)
    assert served(server) == {old}
    assert "the key belongs to another certificate" in site.attention()
    site.file("key.pem", new_key)
    assert served(server) == {new}
    assert (site.attention(), site.dds("check").err) == ("", "")
    assert gauges(server)['dds_certificate_unusable{listener="web"}'] == 0
    server.send(request_xml(820, sfdu=False))
    assert bodies(receiver.wait("out.dat")) == series(820, 5)


@pytest.mark.parametrize("days", [(-9, -1), (1, 90)])
def test_a_certificate_that_is_not_valid_now_does_not_replace_a_good_one(site, days):
    good, _ = halves(with_tls(site))
    server = site.serve()
    Path(self_signed(site.folder / "renewed.pem", days=days)).replace(site.folder / "server.pem")
    assert served(server) == {good}
    assert "web.certificate: " in site.attention()


def test_a_certificate_that_could_not_be_loaded_is_tried_again(site, monkeypatch):
    path = with_tls(site)
    faults = []

    def make(certificate, key):
        if faults:
            raise faults.pop()
        return certificate.read_text()

    monkeypatch.setattr(certificates, "RETRY_AFTER", 0)
    renewing = certificates.Renewing(site.service.config, "web", make)
    old = path.read_text()
    self_signed(path)
    faults.append(FormatError("Too many open files"))
    assert renewing.current() == old
    assert renewing.current() == path.read_text() != old


def test_status_names_a_certificate_that_only_the_server_cannot_read(site, monkeypatch):
    with_tls(site)
    notices = Notices(site.service, ["web"])
    with monkeypatch.context() as as_the_server:
        as_the_server.setattr(os, "access", lambda path, mode: False)  # root may read all
        report_node(site.service, ["web"], notices())
    assert "web.certificate: the server may not read" in "".join(status(site.service)["attention"])


def test_a_node_loads_only_the_certificates_that_it_serves_and_only_when_they_change(site, monkeypatch, caplog):
    of_web = Path(self_signed(site.folder / "web.pem"))
    site.configure(ftp={"certificate": self_signed(site.folder / "ftp.pem")}, web={"certificate": str(of_web)})
    now = system_clock()
    monkeypatch.setattr(site.service, "clock", lambda: now)
    worker = Notices(site.service, ["worker"])
    web = Notices(site.service, ["web"])
    loading = mock.Mock(wraps=certificates.server_context)
    monkeypatch.setattr(certificates, "server_context", loading)
    for notices in (worker, web, web):
        notices()
    assert (loading.call_args_list, caplog.text) == ([mock.call(of_web, of_web)], "")

    now += 80 * DAY
    web()
    assert "web.certificate: expires at" in caplog.text and loading.call_count == 1

    self_signed(of_web, days=(-9, -1))
    loading.side_effect = [FormatError("Too many open files"), mock.DEFAULT]
    for _ in range(3):
        web()
    assert "web.certificate: expired at" in caplog.text and loading.call_count == 3


def test_a_session_goes_on_through_a_renewal(site):
    with_tls(site)
    server = site.serve()
    with server.ftp() as ftp:
        Path(self_signed(site.folder / "renewed.pem")).replace(site.folder / "server.pem")
        assert served(server) == {halves(site.folder / "server.pem")[0]}
        assert ftp.nlst() == []


@pytest.mark.parametrize(("days", "warns"), [(13.9, True), (14.1, False)])
def test_expiry_is_announced_two_weeks_ahead(site, days, warns):
    with_tls(site, days=(-1, days))
    server = site.serve()
    assert ("expires at" in site.dds("check").err) == ("expires at" in site.attention()) == warns
    assert gauges(server)['dds_certificate_expiring{listener="ftp"}'] == warns


@pytest.mark.parametrize("content", ["", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"])
def test_a_file_that_is_no_certificate_is_named(site, content):
    with_tls(site).write_text(content)
    assert "ftp.certificate: cannot be used with its key" in site.dds("check", status=2).err


@pytest.mark.slow
def test_sighup_reloads_and_ends_nothing(site):
    site.configure(links={"bench": TCP})
    server = site.serve()
    with connect(server.ports["bench"]) as link:
        tasks = Path(f"/proc/{server.process.pid}/task")
        children = [int(pid) for path in tasks.glob("*/children") for pid in path.read_text().split()]
        for pid in (server.process.pid, *children):
            os.kill(pid, signal.SIGHUP)
        eventually(lambda: "configuration reloaded" in server.log)
        link.sendall(b"".join(series(820, 5)))
        eventually(lambda: site.live("bench")["packets"] == 5)
    reply = httpx.head(f"{server.url}/healthz")
    assert (reply.status_code, reply.content, server.stop()) == (200, b"", 0)


def test_status_names_the_roles_that_no_node_has(site):
    site.configure(links={"bench": TCP}, ftp={"enabled": False})
    site.serve("--role", "web,scheduler")
    eventually(lambda: site.dds("status", "--json").json["missing_roles"] == ["worker", "link"])
    assert "No living node has the role link" in site.attention()
    site.serve("--role", "worker,link")
    eventually(lambda: site.dds("status", "--json").json["missing_roles"] == [])


def test_a_password_variable_is_named_where_it_is_not_set(site, monkeypatch):
    site.alice(targets={"home": {"password": None, "password_env": "TEAM_WORD"}})
    lack = "accounts.ALICE.targets.home: the environment variable TEAM_WORD is not set"
    assert lack in site.dds("check").err
    site.serve()
    monkeypatch.setenv("TEAM_WORD", "x")
    assert site.dds("check").err == ""
    eventually(lambda: lack in site.attention())


@pytest.mark.slow
def test_an_edit_that_needs_a_restart_is_named(site):
    site.serve()
    with_tls(site)
    eventually(lambda: "the change to ftp.certificate, web.certificate needs a restart" in site.attention())


def change_password(page, current, new, which="password"):
    page.get_by_label("Which").select_option(which)
    page.get_by_label("Current login password").fill(current)
    page.get_by_label("New password").fill(new)
    page.get_by_label("The new one again").fill(new)
    page.get_by_role("button", name="Change it").click()


def test_a_team_changes_its_own_passwords(site, page, receiver):
    site.ingest(series(820, 5))
    server, new = site.serve(), 'nëw "login-secret'
    sign_in(page, server.url)
    page.get_by_role("link", name="Password").click()
    change_password(page, "wrong", new)
    expect(page.get_by_role("alert")).to_have_text("The current login password is wrong")
    change_password(page, PASSWORD, new)
    expect(page.get_by_role("status")).to_have_text("The login password is changed.")
    look(page, "password")
    change_password(page, new, "other-secret", "request_password")
    expect(page.get_by_role("status")).to_have_text("The request password is changed.")
    assert "-secret" not in str(tomllib.loads(site.path.read_text())["accounts"]["ALICE"] | {"targets": None})
    with Client(server.url, "ALICE", PASSWORD) as client, pytest.raises(RequestError):
        client.quota()
    with server.ftp(password=new) as ftp, site.file("r", request_xml(820, password="other-secret")).open("rb") as file:
        ftp.storbinary("STOR request.XML", file)
    assert site.settled(1)[0]["state"] == "delivered"

    site.path.write_text(site.path.read_text() + "[broken")
    change_password(page, new, "third-secret")
    expect(page.get_by_role("alert")).to_contain_text("ask the operator")


def test_the_systemd_unit_is_valid(tmp_path):
    unit = (ROOT / "deploy/dds.service").read_text().replace("/opt/dds/bin", str(Path(sys.executable).parent))
    (tmp_path / "dds.service").write_text(unit)
    command = [program("systemd-analyze"), "verify", "--man=no", tmp_path / "dds.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "dds.service" in line]) == (0, [])


def walk_through(site, tmp_path):
    """The page's blocks of commands, and a function that adds its tables. Only places and ports differ."""
    moved = dict.fromkeys(["0.0.0.0:2121", "0.0.0.0:8443"], "127.0.0.1:0")
    moved["/var/backups/dds"] = str(tmp_path / "backups")

    def local(text):
        return re.sub("|".join(moved), lambda match: moved[match[0]], text)

    def add_tables(**changes):
        self_signed(site.folder / "server.pem")
        tables = merged(tomllib.loads(local(blocks("docs/service.md", "toml")[0])), changes)
        site.path.write_text(tomlkit.dumps(tomllib.loads(site.path.read_text()) | tables))

    return [local(block) for block in blocks("docs/service.md", "sh")], add_tables


def destroy(site):
    site.forget_service()
    for path in site.folder.iterdir():
        if not path.name.startswith("serve-"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def test_the_operators_walk_through(site, tmp_path, monkeypatch):
    (init, start, before, after, restore), add_tables = walk_through(site, tmp_path)
    monkeypatch.chdir(site.folder)
    destroy(site)
    run(init)
    add_tables()
    site.ingest(series(820, 5))
    server = site.serve()
    assert "The last whole backup is under a minute old" in run(start)["dds status"]
    alerts = re.findall(r"`(dds_\w+)", (ROOT / "docs/service.md").read_text())
    found = {name.partition("{")[0]: value for name, value in gauges(server).items()}
    assert {name for name in alerts if found[name]} <= {"dds_backup_age_seconds"}
    assert found["dds_backup_age_seconds"] < 90000
    server.stop()
    run(before)
    assert __version__ in run(after)["dds --version"]
    destroy(site)
    run(restore)
    assert bodies(site.export(820)) == series(820, 5)
    assert served(site.serve()) == {halves(site.folder / "server.pem")[0]}


@pytest.mark.slow
@STORED
def test_an_earlier_installation_is_upgraded_backed_up_by_itself_and_restored(
    site, receiver, stored, tmp_path, monkeypatch
):
    (*_, after, restore), add_tables = walk_through(site, tmp_path)
    monkeypatch.chdir(site.folder)
    shutil.copytree(stored / "site", site.folder, dirs_exist_ok=True)
    site.path.write_text(site.path.read_text().replace(f":{PORT}/", f":{receiver.port}/"))
    run(after)
    add_tables(backup={"cron": "* * * * *"}, retention={"request_log": "36500d"})
    site.path.write_text(site.path.read_text().replace("[schedules.new]", "[schedules.new]\nenabled = false"))
    server = site.serve("--role", "scheduler")
    eventually(lambda: site.dds("status", "--json").json["backup"]["last_whole"], "a backup", 120)
    server.stop()
    destroy(site)
    run(restore)
    site.path.write_text(site.path.read_text().replace("[schedules.new]\nenabled = false", "[schedules.new]"))
    check(site, receiver, stored)
