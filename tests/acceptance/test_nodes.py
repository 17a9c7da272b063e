"""Several real processes on one PostgreSQL and one data folder."""

import json
import signal
import subprocess
import threading
from collections import Counter

import httpx
import pytest
from sqlalchemy.exc import DBAPIError

from tests.support import wire
from tests.support.machine import eventually
from tests.support.site import DDS, PASSWORD, Site, account
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 400, data=bytes(range(250)))
SIZE = sum(len(packet) + 18 for packet in PACKETS)


@pytest.fixture
def engine():
    return "postgresql"


def renames(receiver):
    return Counter(name for command, name in receiver.commands if command == "RNTO")


@pytest.mark.slow
def test_three_nodes_serve_each_request_and_firing_once_within_the_quota(site, receiver):
    site.ingest(PACKETS)
    teams = [f"TEAM{number}" for number in range(9)]
    site.configure(limits={"daily_quota": 20 * SIZE}, accounts={team: account(receiver.target) for team in teams})
    nodes = [site.serve("--role", "ftp,worker,scheduler") for _ in range(3)]

    def send(number, team):
        nodes[number % 3].send(*(request_xml(user=team, filename=f"{team}-{n}") for n in range(5)), user=team)

    senders = [threading.Thread(target=send, args=pair) for pair in enumerate(teams)]
    for sender in senders:
        sender.start()
    log = site.settled(45)
    assert Counter(request["state"] for request in log) == {"delivered": 20, "error": 25}
    assert list(renames(receiver).values()) == [1] * 45
    answers = [wire.Sfdu(receiver.wait(name)) for name in receiver.names()]
    assert [bodies(answer.data) for answer in answers if answer.message == "NO ERROR"] == [PACKETS] * 20
    assert site.dds("status", "--json").json["used"] == 20 * SIZE
    assert sum("delivered" in node.log for node in nodes) > 1

    site.file("each.xml", request_xml(filename="each", sfdu=False))
    schedule = {"account": "ALICE", "request": "each.xml", "every": "1s"}
    site.configure(limits={"daily_quota": "1 GB"}, schedules={"each": schedule})
    eventually(lambda: len(receiver.names()) >= 45 + 4)
    assert set(renames(receiver).values()) == {1}


@pytest.mark.slow
def test_overlapping_ingests_at_once_store_each_packet_once(site):
    packets = series(820, 3000)
    files = [[site.file(f"{n}-{at}", packets[at : at + 500]) for at in range(n * 100, 3000, 300)] for n in range(3)]
    commands = [[*DDS, "ingest", *paths, "--json", "--config", site.path] for paths in files]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
    assert sum(json.loads(process.communicate()[0])["stored"] for process in processes) == 3000
    assert bodies(site.export(820)) == packets


@pytest.mark.parametrize(("fate", "stage"), [("SIGKILL", "STOR"), ("SIGSTOP", "STOR"), ("SIGSTOP", "RNFR")])
@pytest.mark.slow
def test_a_lost_workers_request_is_taken_over_and_it_cannot_finish(site, receiver, fate, stage):
    site.ingest(PACKETS)
    front, first, reached = site.serve("--role", "ftp"), site.serve("--role", "worker"), threading.Event()

    def strike(*_):
        receiver.on.clear()
        first.process.send_signal(getattr(signal, fate))
        eventually(first.process.is_still)  # else it may run past the stage
        reached.set()

    receiver.on[stage] = strike
    front.send(request_xml(sfdu=False))
    assert reached.wait(60)
    second = site.serve("--role", "worker")
    assert [request["state"] for request in site.settled(1)] == ["delivered"]
    assert bodies(receiver.wait("out.dat")) == PACKETS
    (receiver.folder / "out.dat").write_bytes(b"the team has moved on")
    if fate == "SIGSTOP":
        first.process.send_signal(signal.SIGCONT)
        eventually(lambda: "handed on" in first.log, "the old worker to give up")
    assert (receiver.names(), receiver.wait("out.dat")) == (["out.dat"], b"the team has moved on")
    attempts = site.dds("requests", "show", 1, "--json").json["attempts"]
    assert [attempt["fault"] for attempt in attempts] == ["interrupted", None]
    assert ("delivered" in first.log, "delivered" in second.log) == (False, True)
    assert site.dds("status", "--json").json["used"] == SIZE


@pytest.mark.slow
def test_all_roles_ride_out_a_crash_of_the_database(site, receiver, postgresql):
    site.ingest(PACKETS[:200])
    site.file("new.xml", request_xml(823, filename="new", sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1s", "window": "new"}})
    front, *others = (site.serve("--role", roles) for roles in ("ftp,web", "worker", "worker,scheduler"))
    down = threading.Event()

    def crash(*_):
        receiver.on.clear()
        postgresql.stop("immediate")
        down.set()

    receiver.on["STOR"] = crash
    front.send(request_xml(filename="before", sfdu=False))
    assert down.wait(60)
    try:
        front.send(request_xml(filename="during", sfdu=False))
        site.file("data/inbox/pass.bin", series(823, 5))
        assert httpx.get(f"{front.url}/healthz").status_code == 503
        assert httpx.get(f"{front.url}/api/v1/requests", auth=("ALICE", PASSWORD)).status_code == 503
        assert "the database" in site.dds("status", status=1).err
    finally:
        postgresql.start()
    assert [request["state"] for request in site.settled(3)] == ["delivered"] * 3
    assert [bodies(receiver.wait(name)) for name in receiver.names()] == [PACKETS[:200]] * 2 + [series(823, 5)]
    assert httpx.get(f"{front.url}/healthz").status_code == 200
    assert [node.stop() for node in (front, *others)] == [0, 0, 0]


def test_an_ingest_that_lost_its_lock_publishes_nothing(site, postgresql):
    with pytest.raises(DBAPIError), site.service.store.turn() as turn:
        postgresql.stop()
        postgresql.start()
        site.ingest(PACKETS)
        with turn.publish() as connection:
            turn.number += 1
            turn.log(connection, "late", "raw")
    assert bodies(site.export(820)) == PACKETS


@pytest.mark.quick
def test_an_sqlite_installation_moves_to_postgresql_by_backup_and_restore(postgresql, receiver, tmp_path):
    old = Site(tmp_path / "old", receiver.target)
    old.ingest(PACKETS)
    old.dds("aux", "add", old.file("EVTR_A_00001.ROS", "events"))
    old.drop(request_xml(filename="first", sfdu=False))
    old.work()
    old.drop(request_xml(filename="waiting", sfdu=False))
    old.dds("backup", tmp_path / "backup")
    new = Site(tmp_path / "new", receiver.target, postgresql.create())
    new.dds("restore", tmp_path / "backup")
    assert new.requests() == old.requests()
    assert [new.export(source) for source in (820, "EVTR")] == [old.export(source) for source in (820, "EVTR")]
    assert new.ingest(PACKETS)["duplicates"] == len(PACKETS)
    new.dds("aux", "add", new.file("EVTR_A_00002.ROS", "more events"))
    new.drop(request_xml(filename="after", sfdu=False))
    first, waiting, after = new.work()
    assert [ticket.state for ticket in (first, waiting, after)] == ["delivered"] * 3
    assert (first.id, waiting.id) == (1, 2)
    assert after.id > 1000, "the old installation may have given out the next numbers since the backup"
    assert [bodies(receiver.wait(name)) for name in ("waiting", "after")] == [PACKETS] * 2
    old.close()
    new.close()


@pytest.mark.slow
def test_a_writer_that_freezes_in_its_transaction_is_cut_off(site):
    with pytest.raises(DBAPIError), site.service.database.write() as frozen:
        assert site.ingest(PACKETS)["stored"] == len(PACKETS)
        frozen.exec_driver_sql("DELETE FROM segments")
    assert bodies(site.export(820)) == PACKETS


def test_text_that_postgresql_cannot_hold_is_no_fault_of_the_database(site):
    server, odd = site.serve("--role", "web"), "a\0\ud800b"
    with httpx.Client(base_url=f"{server.url}/api/v1", auth=("ALICE", PASSWORD)) as api:
        for field in ("source", "data_type", "comment", "target", "directory", "filename", "name"):
            body = json.dumps({"source": "EVTR", "target": "home", field: odd})
            assert api.post("/requests", content=body).status_code in (202, 422)
        assert api.get("/catalogue?source=a%00b").status_code == 422
    site.drop(b"\0<a>\0", name="odd\udcff.xml")
    assert site.work()[-1].error_number == 11
