import os
import pty
import shlex
import subprocess
from pathlib import Path

import pytest

from dds_server.service.schedules import firing, progress
from tests.acceptance import test_cluster
from tests.integration.archive.test_commands import command, record
from tests.support import wire
from tests.support.site import DDS
from tests.support.wire import DAY_START, bodies, iso, packet, records, request_xml, series

pytestmark = pytest.mark.both_engines

PACKETS = series(820, 30)


def bring_back(site, report):
    site.dds(*report["ingests"][0]["restore"][1:])


def test_undoing_keeps_what_another_ingest_brought_as_that_one_brought_it(site):
    site.ingest(PACKETS[:20], "--station", 1)
    site.ingest(PACKETS[15:], "--station", 2)
    site.dds("archive", "compact")
    before = site.export(820)
    dry = site.undo(1, "--dry-run")
    assert (dry["removed"], dry["kept"], site.export(820), list(site.data.glob("undone/*"))) == (15, 5, before, [])
    report = site.undo(1)
    assert (report["removed"], report["kept"]) == (15, 5)
    assert [(header[3], body) for header, body in records(site.export(820))] == [(2, made) for made in PACKETS[15:]]
    assert [row["state"] for row in site.dds("ingests", "list", "--json").json] == ["standing", "undone"]
    assert site.dds("ingests", "show", 2, "--json").json["holds"][0]["count"] == 15
    site.undo(2)
    assert site.dds("catalogue", "--json").json == []
    assert not [*site.data.glob("segments/*/*"), *site.data.glob("repeats/*")]
    bring_back(site, report)
    assert [(header[3], body) for header, body in records(site.export(820))] == [(1, made) for made in PACKETS[:20]]


def test_the_saved_packets_are_dated_by_the_profile_of_the_day_they_come_back(site):
    site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 1990-01-01T00:00:00 }')
    site.ingest([wire.space_packet(821, 0, b"no time", secondary=False), *PACKETS], "--vc", 1, "--sle", 8)
    site.ingest(wire.dds_record(packet(823, 0, DAY_START), DAY_START + 42, 7, 0x67, quality=1))
    headed = site.export(823)
    saved = [site.undo(number, "--save-to", site.folder / "kept") for number in (1, 2)]
    site.profile('extends = "rosetta"')
    for report in saved:
        assert report["ingests"][0]["saved"].startswith(str(site.folder / "kept"))
        bring_back(site, report)
    assert site.export(820) == b"".join(
        wire.dds_record(made, DAY_START + n, 0, 0, 1, 8) for n, made in enumerate(PACKETS)
    )
    assert (records(site.export(821))[0][0][::6], site.export(823)) == ((DAY_START, 2), headed)


def test_a_file_with_no_times_takes_the_time_of_its_second_coming_once_the_first_is_undone(site):
    untimed = [wire.space_packet(821, count, b"no time", secondary=False) for count in range(3)]
    for day in range(3):
        site.ingest(untimed, "--received", iso(DAY_START + day * 86400))
    site.undo(1)
    assert [header[0] for header, _ in records(site.export(821))] == [DAY_START + 86400] * 3
    site.undo(2, 3)
    site.ingest(untimed, "--received", iso(DAY_START + 5))
    assert [header[0] for header, _ in records(site.export(821))] == [DAY_START + 5] * 3


def test_what_cannot_be_undone_is_named_and_changes_nothing(site):
    site.ingest(PACKETS)
    site.ingest(series(821, 2))
    site.undo(2)
    assert "there is no ingest 7" in site.dds("ingests", "undo", 1, 7, status=1).err
    assert "ingest 2 was undone at" in site.dds("ingests", "undo", 1, 2, status=1).err
    assert bodies(site.export(820)) == PACKETS


def table(*rows):
    lines = [f"{iso(DAY_START + count)},{name},{command(count).hex()},{rest}" for name, count, rest in rows]
    return "uplink_time,name,packet,completion,description,parameters\n" + "\n".join(lines)


@pytest.mark.slow
def test_undoing_commands_takes_back_what_the_file_said_and_no_more(site):
    first = table(("A", 1, "pending,first,X=1"), ("B", 2, "passed,,"))
    second = table(("A", 1, "failed,,"), ("B", 2, "passed,,"), ("#C", 3, 'passed,"=1+1, ""é""",Y=-2; Z=a b'))

    def history():
        return site.export("CMDH"), site.export("CMDPF").split(b"\n")[2:]

    site.ingest(first)
    alone = history()
    site.ingest(second)
    both = history()
    report = site.undo(2)
    assert (report["removed"], report["reverted"], history()) == (1, 1, alone)
    assert '" =1+1' in Path(report["ingests"][0]["saved"]).read_text()
    bring_back(site, report)
    assert history() == both
    report = site.undo(1)
    assert (report["removed"], report["kept"], site.export("CMDH")) == (0, 2, both[0])
    assert b"first" not in site.export("CMDPF")


def test_command_records_are_saved_as_records(site):
    made = b"".join(record(command(count), DAY_START, DAY_START + count) for count in range(3))
    site.ingest(made)
    report = site.undo(1)
    assert (report["removed"], site.dds("catalogue", "--json").json) == (3, [])
    bring_back(site, report)
    assert site.export("CMDH") == made


def test_undoing_an_auxiliary_file_brings_back_the_version_before(site):
    old, new = (site.file(f"ORHR_A_0000{issue}.ROS", f"issue {issue}") for issue in (1, 2))
    site.dds("aux", "add", old, new, new, "--valid-from", "2014-01-01", "--valid-until", "2015-01-01")
    listed = site.dds("catalogue", "--json").json
    assert (site.undo(2)["kept"], site.export("ORHR")) == (1, b"issue 2")
    told = site.dds("ingests", "undo", 3).out
    assert (site.export("ORHR"), len(list(site.data.glob("auxiliary/*")))) == (b"issue 1", 1)
    site.dds(*shlex.split(told.partition("bring it back: dds ")[2]))
    assert site.dds("catalogue", "--json").json == listed


def test_undoing_a_correlation_points_to_redating(site):
    site.dds("correlation", "add", "--valid-from", "2014-01-01", "--offset", wire.ROSETTA_EPOCH + 355)
    site.ingest(PACKETS)
    assert "dds archive redate" in site.dds("ingests", "undo", 1).err
    assert (site.dds("correlation", "list", "--json").json, site.redate()["new_times"]) == ([], 30)
    assert records(site.export(820))[0][0][0] == DAY_START


def test_cluster_records_are_undone_and_brought_back(site):
    site.configure(server={"mission": "cluster"})
    site.ingest([test_cluster.record(next(iter(test_cluster.IDS)), 1, iso(DAY_START + second)) for second in range(3)])
    (entry,) = site.dds("catalogue", "--json").json
    before, report = site.export(entry["source"]), site.undo(1)
    assert (report["removed"], site.dds("catalogue", "--json").json) == (3, [])
    bring_back(site, report)
    assert site.export(entry["source"]) == before


def test_it_says_who_has_had_the_data(site):
    hourly = {"account": "ALICE", "request": "hk.xml", "every": "1h"}
    site.file("hk.xml", request_xml(sfdu=False))
    windows = {"new": "new", "hour": ["-1h", "0s"], "long-ago": ["-9d", "-8d"]}
    site.configure(schedules={name: hourly | {"window": window} for name, window in windows.items()})
    site.clock.now = DAY_START * 10**6
    progress.register(site.service)
    site.ingest(PACKETS)
    site.ingest(series(821, 3))
    site.clock.advance(3600)
    firing.tick(site.service)
    site.drop(request_xml(820), request_xml(820, catalogue=True))
    site.work()
    site.ingest(series(820, 3, DAY_START + 100, first=100))
    sent = [
        {(one["account"], one["schedule"], *one["requests"]) for one in report["sent"]}
        for report in site.undo(1, 2, 3, "--dry-run")["ingests"]
    ]
    assert sent == [{("ALICE", "new", 1), ("ALICE", "hour", 2), ("ALICE", None, 4)}, set(), set()]
    assert "ALICE has already had some of it, through the schedule hour" in site.dds("ingests", "undo", 1).out


@pytest.mark.slow
def test_a_terminal_is_asked_first(site):
    site.ingest(PACKETS)
    for answer, status, state in ((b"n\n", 1, "standing"), (b"y\n", 0, "undone")):
        keyboard, terminal = pty.openpty()
        os.write(keyboard, answer)
        done = subprocess.run(
            [*DDS, "ingests", "undo", "1", "--config", site.path], stdin=terminal, capture_output=True
        )
        os.close(keyboard)
        os.close(terminal)
        assert (done.returncode, b"Undo ingest 1" in done.stderr) == (status, True)
        assert site.dds("ingests", "show", 1, "--json").json["state"] == state


def test_what_an_undo_leaves_at_one_instant_is_in_the_order_of_a_clean_ingest(site):
    low, middle, high = (wire.packet(820, count, wire.DAY_START) for count in (100, 5000, 10_000))
    site.ingest([low, high])
    site.ingest([middle])
    site.dds("archive", "compact")
    site.undo(2)
    assert wire.bodies(site.export(820)) == [high, low]  # the count has wrapped between them
