"""Correcting an archive beside a running server, being killed at it, and what the operator is shown."""

import re
import subprocess
import sys
import threading

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dds_server.archive.upkeep.compaction import compact
from dds_server.cli.serve.daemon import serving
from dds_server.service.upkeep.status import report_node, status
from tests.support import wire
from tests.support.machine import eventually
from tests.support.site import PASSWORD
from tests.support.wire import DAY_START, bodies, request_xml, series

PACKETS = series(820, 40)

DIE_AT_A_SYNC = """
import os, sys
from dds_server.cli import main

left, sync = int(sys.argv.pop(1)), os.fsync

def counting(descriptor):
    global left
    if (left := left - 1) < 0:
        os.kill(os.getpid(), 9)
    sync(descriptor)

os.fsync = counting
main()
"""


def stray_files(site):
    listed = site.dds("archive", "verify", "--json").json["segments"]
    others = [
        *site.data.glob("pending/*"),
        *site.data.glob(".*"),
        *site.data.glob("undone/????????-????????????"),
    ]
    return len(list(site.data.glob("segments/*/*"))) - listed, others


@pytest.mark.parametrize("command", [["ingests", "undo", "1"], ["archive", "redate"]], ids=["undo", "redate"])
@pytest.mark.slow
def test_a_kill_at_any_step_leaves_all_or_nothing(site, command):
    site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2000-01-01T00:00:00 }')
    site.ingest(PACKETS[:30])
    site.ingest(PACKETS[20:], "--station", 2)
    site.profile('extends = "rosetta"')
    before, kills = site.export(820), 0
    while site.export(820) == before:
        died = subprocess.run([sys.executable, "-c", DIE_AT_A_SYNC, str(kills), *command, "--config", site.path])
        assert died.returncode == -9
        site.dds("archive", "compact", "--json")
        assert stray_files(site) == (0, [])
        kills += 1
    assert kills > 3
    after = site.export(820)
    assert bodies(after) == (PACKETS[20:] if "undo" in command else PACKETS)
    assert wire.records(after)[0][0][0] == (DAY_START + 20 - 1096 * 86400 if "undo" in command else DAY_START)
    if not site.settings["server"].get("database"):  # the ledger has caught up too
        (site.data / "dds.sqlite").unlink()
        site.dds("archive", "rebuild")
        assert site.export(820) == after


@pytest.mark.slow
def test_quarantine_is_swept_after_a_kill(site):
    site.ingest([*PACKETS[:9], b"\xff" * 99], status=3)
    kept = sorted(site.data.glob("quarantine/*"))
    path = site.file("second", [*PACKETS[:9], b"\xff" * 99])
    subprocess.run([sys.executable, "-c", DIE_AT_A_SYNC, "2", "ingest", path, "--config", site.path])
    assert len(list(site.data.glob("quarantine/*"))) == 4
    site.dds("status")
    assert (sorted(site.data.glob("quarantine/*")), list(site.data.glob("repeats/*"))) == (kept, [])


@pytest.mark.both_engines
def test_requests_beside_an_undo_and_a_redating_see_one_state_or_the_other(site):
    site.ingest(PACKETS[:30])
    site.ingest(PACKETS[20:])
    server, seen, stop = site.serve("--role", "web"), set(), threading.Event()

    def ask():
        with httpx.Client(auth=("ALICE", PASSWORD), base_url=server.url) as client:
            while not stop.is_set():
                seen.add(client.get("/api/v1/packets?source=820").content)

    thread = threading.Thread(target=ask)
    thread.start()
    states = []
    try:
        for change in ([], ["ingests", "undo", 1], ["archive", "redate"]):
            if change:
                site.dds(*change)
            states.append(site.export(820))
            eventually(lambda: states[-1] in seen)
            site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2000-01-01T00:00:00 }')
    finally:
        stop.set()
        thread.join()
    assert (seen, len(seen)) == (set(states), 3)


@pytest.mark.slow
def test_status_the_operators_page_and_the_metrics_show_what_is_wrong(site):
    site.file("leaps.list", "#@ 3900000000\n3692217600 37\n")
    site.profile('extends = "rosetta"\n[packets]\nleap_seconds = "leaps.list"\ntime = { scale = "tai" }')
    for start in range(8):
        site.ingest([*PACKETS[start::8], b"\xff" * 9], status=3)
    victim = next(site.data.glob("segments/820/*"))
    victim.write_bytes(b"?" + victim.read_bytes()[1:])
    site.file("data/inbox/notes.txt", "no data")
    site.alice(operator=True)
    server = site.serve()
    eventually(lambda: all(words in site.attention() for words in ("Failed inbox", "Damage", "Compaction")))
    site.configure(limits={"min_free_space": "900 TB"})
    with httpx.Client(base_url=server.url) as client:
        (token,) = re.findall(r'name="csrf" value="(.*?)"', client.get("/login").text)
        form = {"csrf": token, "account": "ALICE", "password": PASSWORD}
        page = client.post("/login", data=form | {"next": "/operator"}, follow_redirects=True).text
        families = text_string_to_metric_families(client.get("/metrics").text)
    for words in (
        victim.name,
        "Compaction is failing",
        "disk is low",
        "Failed inbox files: 1",
        "Quarantine holds",
        "expired",
    ):
        assert words in site.dds("status").out
        assert words in page
    values = {sample.name.removeprefix("dds_"): sample.value for family in families for sample in family.samples}
    names = "damaged_files", "compaction_failing", "disk_low", "inbox_failed_files", "leap_seconds_expired"
    assert ([values[name] for name in names], values["quarantine_files"]) == ([1] * 5, 16)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_health_fails_when_a_loop_has_died(site, monkeypatch):
    with serving(site.service, ["web", "worker"]) as addresses:
        url = f"http://127.0.0.1:{addresses['web'][1]}/healthz"
        assert httpx.get(url).status_code == 200
        monkeypatch.setattr(site.service.queue, "claim_up_to", sys.exit)
        eventually(lambda: httpx.get(url).status_code == 503)
        assert httpx.get(url).json()["dispatch"] == "dead"
        report_node(site.service, ["worker"])
        assert "dispatch has died" in status(site.service)["attention"][0]


@pytest.fixture
def on_postgresql(site, postgresql):
    site.configure(server={"database": postgresql.create(template="migrated")})


def test_postgresql_is_told_to_drop_a_silent_node_within_a_minute(site, on_postgresql):
    with site.service.database.read() as connection:
        connection.rollback()
        rows = connection.exec_driver_sql("SELECT name, setting::int FROM pg_settings WHERE name LIKE 'tcp%%'")
        tcp = {name.rpartition("_")[2]: value for name, value in rows}
    assert 0 < tcp["idle"] + tcp["interval"] * tcp["count"] < 60
    assert 0 < tcp["timeout"] < 60_000


@pytest.mark.parametrize(("size", "attempts"), [(20_000, 2), (8, 1)])
def test_a_database_restart_during_a_delivery_gives_a_retry(site, on_postgresql, postgresql, receiver, size, attempts):
    """A small response is in memory before the upload begins, and needs none."""
    packets = series(820, 40, data=bytes(size))

    def restart_and_compact(handler, path):
        del receiver.on["STOR"]
        postgresql.stop()
        postgresql.start()
        compact(site.service.store, least=2)

    site.ingest(packets[:20])
    site.ingest(packets[20:])
    site.drop(request_xml(sfdu=False))
    receiver.on["STOR"] = restart_and_compact
    (ticket,) = site.work()
    assert (ticket.state, ticket.attempts, bodies(receiver.wait("out.dat"))) == ("delivered", attempts, packets)
    assert ("reorganised" in site.dds("requests", "show", 1).out) == (attempts > 1)
    assert site.attention() == ""
