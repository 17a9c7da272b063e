"""Packets in a journal: in answers at once, folded once, and followed with no hole or repeat."""

import os
import random
import time
from dataclasses import replace
from itertools import takewhile
from unittest import mock

import pytest

from dds_server.archive.ingest import folding
from dds_server.archive.query import recent, unfolded
from dds_server.archive.query.following import Follower
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.selection import Selection
from dds_server.archive.upkeep.compaction import compact
from dds_server.links import writing
from dds_server.links.pacing import FoldPacer
from dds_server.model.filters import Compare, Field
from dds_server.service.schedules import firing
from tests.support import wire
from tests.support.journal import RECEIVED, Traffic
from tests.support.machine import seeds
from tests.support.site import Site
from tests.support.wire import DAY_START, bodies, packet, records, request_xml, series


def ingests(site):
    return site.dds("ingests", "list", "--json").json[::-1]


def remove_folded(site):
    folding.remove_folded(site.service.store, lambda: time.time() + 61)


@pytest.mark.both_engines
def test_an_answer_is_the_same_before_and_after_the_fold(site):
    sent = series(820, 50)
    site.ingest(sent[:20])
    link = Traffic(site, station=23).send(sent[10:30], channel=2).send(sent[25:40] + series(821, 5)).send(sent[41:])

    def answers():
        return site.export("820,821"), site.dds("catalogue", "--json").json, site.dds("gaps", 820, "--json").json

    before = answers()
    assert bodies(site.export(820)) == sent[:40] + sent[41:]
    assert records(site.export(820))[20][0][3:5] == (23, 2)
    assert (before[2]["missing"], list(site.data.glob("segments/821/*"))) == (1, [])
    assert [(report.stored, report.duplicates) for report in link.fold()] == [(34, 15)]
    assert (answers(), link.fold()) == (before, [])


def test_each_packet_has_its_own_time_of_reception(site):
    link = Traffic(site).send(series(820, 10))
    for _ in range(2):
        with recent.up_to_date(site.service.store, site.service.config()) as view:
            (rows,) = view.scan(Selection((820,), Compare(Field.RECEIVED, ">=", RECEIVED + 7000))).rows()
        assert rows["received"].tolist() == [RECEIVED + 7000, RECEIVED + 8000, RECEIVED + 9000]
        link.fold()


def test_a_view_is_not_changed_by_a_fold_that_comes_while_it_is_open(site):
    link = Traffic(site).send(sent := series(820, 30))
    with recent.up_to_date(site.service.store, site.service.config()) as view:
        link.fold()
        compact(site.service.store, least=2)
        assert bodies(b"".join(view.scan(Selection((820,))).chunks())) == sent


def test_answers_go_on_while_an_ingest_holds_the_archive(site):
    with site.service.store.turn():
        Traffic(site).send(sent := series(820, 30))
        assert bodies(site.export(820)) == sent


def test_too_much_for_memory_is_folded_first(site, monkeypatch):
    monkeypatch.setattr(unfolded, "MAX_IN_MEMORY", 100)
    Traffic(site).send(sent := series(820, 30))
    assert (bodies(site.export(820)), folding.unfolded(site.service.store)) == (sent, {})


def test_a_playback_fills_the_holes_and_a_link_can_be_undone_and_redated(site):
    sent = series(820, 40)
    Traffic(site).send(sent[:10] + sent[30:])
    report = site.ingest(sent[:35])
    assert (report["stored"], report["duplicates"], bodies(site.export(820))) == (20, 15, sent)
    assert [row["format"] for row in ingests(site)] == ["link", "raw"]
    before = site.export(820)
    assert (site.redate()["new_times"], site.export(820)) == (0, before)
    (undone,) = site.undo("1")["ingests"]
    assert (bodies(site.export(820)), folding.unfolded(site.service.store)) == (sent[:35], {})
    site.dds("ingest", undone["saved"])
    assert bodies(site.export(820)) == sent


def test_with_no_time_to_borrow_a_packet_is_dated_by_its_reception(site):
    sent = [wire.space_packet(5, n, b"no time %d" % n, secondary=False) for n in range(3)]
    link = Traffic(site).send(sent)
    expected = b"".join(wire.dds_record(one, RECEIVED // 10**6, 1000 * n, quality=1) for n, one in enumerate(sent))
    assert site.export(5) == expected
    link.fold()
    site.redate()
    assert site.export(5) == expected
    site.dds("ingest", site.undo("1")["ingests"][0]["saved"])
    assert site.export(5) == expected


def test_a_torn_or_damaged_block_costs_only_itself(site):
    sent, link = series(820, 40), Traffic(site)
    for first in range(0, 40, 10):
        link.send(sent[first : first + 10])
    (journal,) = journals(site.data / "journal")
    data = bytearray(journal.path.read_bytes()[:-5])
    data[len(data) * 3 // 8] ^= 1
    journal.path.write_bytes(data)
    assert bodies(site.export(820)) == sent[:10] + sent[20:30]
    assert sum(report.rejected_bytes for report in link.fold()) == journal.size // 4
    os.utime(journal.path, (time.time() - 100,) * 2)
    remove_folded(site)
    assert sum(report.rejected_bytes for report in link.fold()) == journal.size // 4 - 5
    remove_folded(site)
    assert (journals(site.data / "journal"), bodies(site.export(820))) == ([], sent[:10] + sent[20:30])


def test_a_backup_has_what_is_not_yet_folded(site, tmp_path):
    link = Traffic(site).send((sent := series(820, 20))[:10])
    link.fold()
    link.send(sent[10:])
    site.dds("backup", tmp_path / "backup")
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    other.dds("restore", tmp_path / "backup")
    assert ([row["stored"] for row in ingests(other)], bodies(other.export(820))) == ([10, 10], sent)


def test_an_hour_of_many_apids_leaves_few_ingests(site):
    link, second = Traffic(site), 0
    folder = FoldPacer(site.service, lambda: float(second))
    with mock.patch("os.fsync"):
        for second in range(0, 3600, 5):
            link.send([packet(apid, second // 5, DAY_START + second) for apid in range(5)])
            folder()
    rows = ingests(site)
    assert sum(row["stored"] for row in rows) == 3600
    assert 12 <= len(rows) <= 20


def test_a_new_schedule_sends_a_links_packets_once(site, receiver):
    site.file("new.xml", request_xml(820, "new", sfdu=False))
    site.configure(schedules={"new": {"account": "ALICE", "request": "new.xml", "every": "1m", "window": "new"}})
    firing.tick(site.service)
    link, sent = Traffic(site), series(820, 30)
    for first in range(0, 30, 10):
        link.send(sent[first : first + 10])
        site.clock.advance(60)
        firing.tick(site.service)
        site.work()
    assert [bodies(receiver.wait(name)) for name in sorted(receiver.names())] == [sent[:10], sent[10:20], sent[20:]]


@pytest.mark.parametrize("seed", seeds(8, 25))
def test_a_follower_gets_each_packet_once_whatever_happens_and_however_slow_it_is(site, monkeypatch, seed):
    monkeypatch.setattr(writing, "FULL_AT_PACKETS", 12)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    noise, store, links = random.Random(seed), site.service.store, [Traffic(site, name) for name in "ab"]
    sent, got, untimed = [], [], 0
    flow = Follower(store, site.service.config, Selection((820, 821))).records()

    def fresh():
        new = [packet(noise.choice([820, 821, 822]), n, DAY_START + n) for n in range(len(sent), len(sent) + 7)]
        sent.extend(new)
        return sent[max(len(sent) - 7 - noise.randrange(6), 0) :]

    for step in noise.choices(
        ["link"] * 5 + ["file", "fold", "fold", "remove", "end", "compact", "take", "take"], k=40
    ):
        if step == "link":
            untimed += 1
            noise.choice(links).send([*fresh(), wire.space_packet(821, untimed, b"untimed", secondary=False)])
        elif step == "file":
            site.ingest(fresh())
        elif step == "take":
            got += [one for part in takewhile(bool, flow) for one in bodies(part.data)]
        else:
            {"fold": links[0].fold, "remove": lambda: remove_folded(site), "end": noise.choice(links).end}.get(
                step, lambda: compact(store, least=2)
            )()
    for _ in range(2):
        got += [one for part in takewhile(bool, flow) for one in bodies(part.data)]
    assert sorted(got) == sorted(bodies(site.export("820,821")) if sent else [])
    assert len(got) == untimed + sum(one[1] != 822 % 256 for one in sent)


def test_a_block_that_was_half_written_when_its_journal_was_listed_is_no_damage_later(site):
    Traffic(site).send(sent := series(820, 20))
    (whole,) = journals(site.data / "journal")
    with mock.patch("time.time", return_value=time.time() + 500):  # it has waited for the lock
        assert folding.fold(site.service.store, site.service.config(), chosen=[replace(whole, size=100)]) == []
    assert ([row["stored"] for row in ingests(site)], bodies(site.export(820))) == ([20], sent)


def test_packets_that_nothing_dates_hold_up_no_other_apid(site):
    site.profile('extends = "mex"\n[packets.by_apid.821]\ntime = { code = "cuc", epoch = 2003-01-01T00:00:00 }')
    Traffic(site).send(series(820, 3) + series(821, 3))
    flow = Follower(site.service.store, site.service.config, Selection((821,))).records()
    assert bodies(next(flow).data) == bodies(site.export(821)) == series(821, 3)


def test_a_follower_knows_a_packet_with_no_time_when_it_comes_by_another_way(site):
    beat = wire.space_packet(820, 0, b"all is well", secondary=False)
    site.ingest(sent := [one for timed in series(820, 5) for one in (timed, beat)])
    Traffic(site).send([*sent, beat])
    flow = Follower(site.service.store, site.service.config, Selection((820,))).records()
    assert [one for part in takewhile(bool, flow) for one in bodies(part.data)] == [*sent, beat]


def test_rubbish_does_not_name_a_contact_and_idle_traffic_keeps_it_going(site):
    link = Traffic(site)
    link.writer.add_damage(b"rubbish", "no packet")
    for second in range(0, 200, 40):
        with mock.patch.object(writing, "time", mock.Mock(monotonic=lambda second=second: time.monotonic() + second)):
            link.send(series(820, 1, DAY_START + second)) if second in (0, 160) else link.writer.note_traffic()
    assert [journal.started for journal in journals(site.data / "journal")][:1] == [RECEIVED]
    assert len(journals(site.data / "journal")) == 2
