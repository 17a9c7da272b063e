"""A database and a data folder each know when the other is foreign, empty or behind; and who may migrate them."""

import fcntl
import os
import shutil
import socket
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest

from tests.support.machine import ROOT
from tests.support.site import DDS, Site
from tests.support.wire import bodies, request_xml, series

PACKETS = series(820, 30)
CHANGES = {"redate": ["archive", "redate"], "undo": ["ingests", "undo", 2], "pack": ["archive", "pack"]}


@pytest.fixture
def filled(site):
    site.ingest(PACKETS[:20])
    site.ingest(PACKETS[20:])
    return site


def keep_the_database(site, request):
    """Returns what puts this copy of it back."""
    if url := site.settings["server"].get("database"):
        copy = request.getfixturevalue("postgresql").create(template=url.rpartition("/")[2])
        return lambda: site.configure(server={"database": copy})
    shutil.copy(site.data / "dds.sqlite", site.folder / "copy")
    return lambda: shutil.copy(site.folder / "copy", site.data / "dds.sqlite")


@pytest.mark.both_engines
@pytest.mark.parametrize("change", CHANGES)
def test_a_database_from_before_any_change_is_refused_and_rebuilt(filled, request, change):
    put_back = keep_the_database(filled, request)
    filled.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2004-01-01T00:00:00 }')
    filled.dds(*CHANGES[change])
    after = filled.export(820)
    put_back()
    for command in (["catalogue"], ["archive", "compact"], ["ingest", filled.folder / "input.bin"]):
        assert "older than its data folder" in filled.dds(*command, status=1).err
    filled.dds("archive", "rebuild")
    assert filled.export(820) == after


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["postgresql"])
@pytest.mark.parametrize("has_data", [False, True])
def test_a_node_whose_folder_is_not_mounted_leaves_the_mount_point_empty(site, tmp_path, has_data):
    site.ingest(PACKETS) if has_data else site.dds("status")
    node = Site(tmp_path / "node", {"url": tmp_path.as_uri()}, site.settings["server"]["database"])
    node.data.mkdir()
    for command in (["ingest", node.file("pass", series(821, 3))], ["serve"], ["catalogue"]):
        assert "Is it mounted?" in node.dds(*command, status=1).err
    if has_data:
        assert "Is it mounted?" in node.dds("archive", "rebuild", status=1).err
    assert list(node.data.iterdir()) == []
    site.dds("archive", "verify")


@pytest.mark.both_engines
@pytest.mark.slow
@pytest.mark.parametrize("engine", ["postgresql"])
def test_a_running_service_notices_a_failover_to_a_replica_that_lags(site, postgresql):
    url = site.settings["server"]["database"]
    name = url.rpartition("/")[2]
    site.ingest(series(821, 5))
    lagging = postgresql.create(template=name).rpartition("/")[2]
    site.ingest(PACKETS)
    site.drop(request_xml())
    assert site.work()[-1].state == "delivered"
    postgresql.drop(url)
    postgresql.create(name, template=lagging)
    for _ in range(2):
        site.drop(request_xml())
        assert "does not match its archive" in site.work()[-1].refusal.detail


def test_another_archives_database_is_neither_used_nor_overwritten(filled, tmp_path):
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    other.ingest(series(821, 3))
    if url := filled.settings["server"].get("database"):
        other.configure(server={"database": url})
    else:
        shutil.copy(filled.data / "dds.sqlite", other.data)
    for command in (["catalogue"], ["archive", "rebuild"]):
        assert "belongs to another archive" in other.dds(*command, status=1).err
    assert bodies(filled.export(820)) == PACKETS


def test_a_restored_copy_is_another_archive(filled, tmp_path):
    filled.dds("backup", tmp_path / "backup")
    copy = Site(tmp_path / "copy", {"url": tmp_path.as_uri()})
    copy.dds("restore", tmp_path / "backup")
    shutil.copy(copy.data / "dds.sqlite", filled.data)
    assert "belongs to another archive" in filled.dds("catalogue", status=1).err


@pytest.mark.both_engines
def test_a_folder_from_before_an_ingest_is_refused_and_a_rebuild_names_what_it_lacks(filled):
    ledger, segments = (filled.data / "ledger.jsonl").read_bytes(), set(filled.data.glob("segments/*/*"))
    filled.ingest(series(821, 3))
    filled.file("data/ledger.jsonl", ledger)
    (later,) = set(filled.data.glob("segments/*/*")) - segments
    later.unlink()
    assert "is older than the database" in filled.dds("catalogue", status=1).err
    assert later.name in filled.dds("archive", "rebuild", status=3).err
    assert bodies(filled.export(820)) == PACKETS


@pytest.mark.both_engines
@pytest.mark.parametrize("harm", ["deleted", "older", "cut short"])
def test_a_ledger_that_is_only_behind_is_written_afresh(filled, harm):
    path = filled.data / "ledger.jsonl"
    older = path.read_bytes()
    filled.ingest(series(821, 3))
    path.unlink() if harm == "deleted" else path.write_bytes(older if harm == "older" else path.read_bytes()[:-30])
    filled.dds("archive", "verify")
    assert filled.service.store.ledger.last_arrival() == 3


@pytest.fixture
def released(site):
    site.configure(server={"database": None})
    shutil.copytree(ROOT / "tests/stored/0002/site/data", site.data)
    return site


def in_sqlite(site, statement, *values):
    with closing(sqlite3.connect(site.data / "dds.sqlite")) as database, database:
        return database.execute(statement, values).fetchall()


def add_node(site, name):
    in_sqlite(site, "INSERT INTO nodes VALUES (?, 'web', '{}', ?)", name, time.time_ns() // 1000)


@pytest.mark.parametrize("node", ["elsewhere:1", f"{socket.gethostname()}:{os.getpid()}"], ids=["far", "here"])
def test_nothing_is_migrated_under_an_older_server(released, node):
    add_node(released, node)
    assert f"an older server is running ({node})" in released.dds("catalogue", status=1).err
    assert in_sqlite(released, "SELECT version_num FROM alembic_version") == [("0002",)]


def test_nothing_is_migrated_under_an_older_command(released):
    with released.file("data/locks/archive", "").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "is changing the archive" in released.dds("catalogue", status=1).err


@pytest.mark.slow
def test_a_migration_is_told_once_and_a_killed_server_does_not_hold_it_up(released):
    with subprocess.Popen(["true"]) as ended:
        add_node(released, f"{socket.gethostname()}:{ended.pid}")
    command = [*DDS, "catalogue", "--config", released.path]
    first, second = (subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2))
    assert "migrated from schema 0002 to 0003" in first.stderr
    assert second.stderr == ""


def test_a_released_database_from_before_a_pack_is_refused(released):
    ((path,),) = in_sqlite(released, "SELECT path FROM segments WHERE stream = 1479")
    in_sqlite(released, "UPDATE segments SET path = '1479/00000002-000000000000-1.seg' WHERE path = ?", path)
    assert "has replaced or added files since" in released.dds("catalogue", status=1).err
    released.dds("archive", "rebuild")
    released.dds("archive", "verify")
