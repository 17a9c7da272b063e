"""Writes tests/stored/NAME with this version: an installation, its backup, and the responses that both must give.

Backups record the installation's folder, so the work is done in one whose name says nothing of your machine:

    unshare -rm sh -c 'mount -t tmpfs none /srv && python -m tests.stored.make NAME /srv'
"""

import contextlib
import shutil
import sys
from pathlib import Path
from unittest import mock

from sqlalchemy import func, update

from dds_server.archive.upkeep.packing import pack
from dds_server.db.tables import ingests
from dds_server.service.queue import leases
from dds_server.service.schedules import firing, progress
from tests.integration.archive.test_commands import command, record
from tests.stored.running import make_running
from tests.support import wire
from tests.support.journal import Traffic
from tests.support.receivers import Receiver
from tests.support.site import Site
from tests.support.wire import DAY_START, request_xml, series

PORT = 2122
LASTING_TARGET = {"url": f"ftp://team@127.0.0.1:{PORT}/"}
REQUESTS = [
    request_xml(-4, "merged"),
    request_xml(1476, "filtered", filter=wire.leaf("P1Val", "EQ", 2), SampleRate=2),
    request_xml(1966, "correlations", sfdu=False),
    request_xml("CMDH", "commands", data_type="CMH"),
    request_xml("EVTR", "latest", data_type="AUX", sfdu=False),
    request_xml("EVTR", "first", data_type="AUX", sfdu=False, filter=wire.leaf("Issue", "EQ", 1)),
    request_xml("*", "catalogue", data_type="CAT"),
]


def answers(site, receiver):
    """To the request that was left in the queue, to the schedule, and to new ones."""
    site.clock.advance(3600)
    firing.tick(site.service)
    site.drop(*REQUESTS)
    site.work()
    return {name: receiver.wait(name) for name in receiver.names()}


def _fill(site):
    def run(*arguments, name, content):
        site.file(name, content)
        site.dds(*arguments, name)
        Path(name).unlink()

    site.file("new.xml", request_xml(1476, "new", sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1h", "window": "new"}})
    site.dds("correlation", "add", "--valid-from", "2014-01-01", "--offset", wire.ROSETTA_EPOCH + 0.25)
    untimed = wire.packet(1479, 7, DAY_START, synchronised=False)
    run("ingest", "--vc", "1", name="first.bin", content=[*series(1476, 20), untimed, *series(1479, 5, kind=5)])
    progress.register(site.service)
    run("ingest", name="second.bin", content=series(1476, 10, DAY_START + 30, first=30, p1=2))
    run("ingest", name="commands.bin", content=[record(command(n), DAY_START, DAY_START + n) for n in range(3)])
    for issue in (1, 2):
        run("aux", "add", name=f"EVTR_FDLRMA_DAP141112000000_0000{issue}.ROS", content=f"issue {issue}\n")
    run("ingest", "--station", "5", name="overlap.bin", content=[*series(1476, 22)[15:], untimed])
    run("ingest", name="mistake.bin", content=series(1484, 3))
    site.dds("ingests", "undo", "8")
    pack(site.service.store, up_to=2)  # so that there are segments of both versions
    link = Traffic(site, station=23)
    link.send(series(1476, 5, DAY_START + 40, first=40)).fold()
    link.send(series(1476, 5, DAY_START + 45, first=45)).end()  # only its journal has these
    site.drop(request_xml(821, "refused"))
    site.work()
    site.drop(request_xml(1479, "queued"))


def _without_this_machine(site):
    """Undoing notes the whole path of what it saved."""
    with site.service.database.write() as connection:
        connection.execute(update(ingests).values(saved=func.replace(ingests.c.saved, f"{site.folder}/", "")))
    site.service.store.update_ledger()
    with site.service.database.read() as connection:
        connection.exec_driver_sql("VACUUM")


def _make_site(scratch, receiver, out):
    site = Site(scratch / "site", receiver.target)
    with contextlib.chdir(site.folder):
        _fill(site)
    _without_this_machine(site)
    (receiver.folder / "refused").unlink()
    site.alice(targets={"home": LASTING_TARGET})
    site.dds("backup", scratch / "backup")
    site.service.database.close()
    shutil.copytree(scratch / "backup", out / "backup")
    shutil.copytree(site.folder, out / "site", ignore=shutil.ignore_patterns("locks"))
    site.alice(targets={"home": receiver.target})
    answers(site, receiver)
    shutil.copytree(receiver.folder, out / "responses")


def make(out, scratch):
    receiver = Receiver(scratch / "team")
    with mock.patch.object(leases, "NODE", "node:1"), contextlib.ExitStack() as stack:
        stack.callback(receiver.stop)
        _make_site(scratch, receiver, out)
        make_running(scratch, receiver, LASTING_TARGET, out / "running")


if __name__ == "__main__":
    make(Path(__file__).absolute().parent / sys.argv[1], Path(sys.argv[2]))
