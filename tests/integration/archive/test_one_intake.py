"""Single cases in which files, folds, followers, feeds and redating must agree. test_one_fate.py has random ones."""

import errno
import shutil
import struct
import threading
import time
from contextlib import nullcontext, suppress
from itertools import takewhile
from unittest import mock

import pytest
from sqlalchemy import update

from dds_server.archive.ingest import unfolded
from dds_server.archive.ingest.dating import layouts, rereading
from dds_server.archive.ingest.dating.correlations import calendar_for_links
from dds_server.archive.ingest.keeping.copies import Match
from dds_server.archive.ingest.keeping.trail import Trail
from dds_server.archive.query.following import Follower
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.upkeep import compaction, originals, redating
from dds_server.archive.upkeep.retention import prune
from dds_server.config.settings import Retention
from dds_server.db.database import BusyError
from dds_server.db.tables import ingests
from dds_server.errors import DamagedArchiveError
from dds_server.formats.framing import chunks, walking
from dds_server.links.feedreaders import FeedReader
from dds_server.links.pacing import LONGEST_WAIT, FoldPacer
from dds_server.links.writing import JournalWriter
from tests.support.journal import RECEIVED, Traffic
from tests.support.wire import DAY_START, ROSETTA_EPOCH, bodies, dds_record, iso, packet, records, series, space_packet

MONTH = 30 * 86400
BEAT = space_packet(200, 0, b"all is well", secondary=False)
FOR_ANOTHER_APID = 'extends = "rosetta"\n[packets.by_apid.900]\ntime = { code = "cuc", epoch = 2010-01-01 }'


def follow(site, *apids):
    flow = Follower(site.service.store, site.service.config, Selection(apids)).records()
    return lambda: b"".join(part.data for part in takewhile(bool, flow))


def times_and_quality(data):
    return [(header[0], header[6]) for header, _ in records(data)]


def test_a_packet_with_no_time_just_after_a_fold_has_one_time(site):
    traffic = Traffic(site).send(series(820, 3))
    traffic.fold()
    followed = follow(site, 200)
    traffic.send([BEAT])
    first_seen = followed()
    assert times_and_quality(first_seen) == [(DAY_START + 2, 1)]
    assert site.export(200) == first_seen
    traffic.send(series(820, 1, DAY_START + 500, first=3))
    assert site.export(200) == first_seen
    traffic.fold()
    assert site.export(200) == first_seen
    site.redate()
    assert site.export(200) == first_seen


def with_heartbeats(start):
    return [one for timed in series(820, 100, start) for one in (timed, BEAT)]


def test_a_profile_edit_for_another_apid_makes_no_duplicates_in_a_file(site):
    site.ingest(with_heartbeats(DAY_START))
    site.profile(FOR_ANOTHER_APID)
    report = site.ingest(with_heartbeats(DAY_START + MONTH))
    assert (report["stored"], report["duplicates"], report["warnings"]) == (200, 0, [])
    assert len(records(site.export(200))) == 200


def test_a_profile_edit_for_another_apid_makes_no_duplicates_on_a_link(site):
    site.ingest(with_heartbeats(DAY_START))
    site.profile(FOR_ANOTHER_APID)
    traffic = Traffic(site, received=RECEIVED + MONTH * 10**6).send(with_heartbeats(DAY_START + MONTH))
    answer = site.export(200)
    traffic.fold()
    assert len(records(answer)) == 200
    assert site.export(200) == answer


@pytest.mark.parametrize("ingest_cut", [1, 2, 5, 1000])
@pytest.mark.parametrize("block_bits", [1, 2, 16])
def test_redating_with_nothing_changed_changes_nothing_wherever_either_cuts(site, monkeypatch, ingest_cut, block_bits):
    monkeypatch.setattr(chunks, "MAX_RECORDS", ingest_cut)
    monkeypatch.setattr(walking, "MAX_RUN", ingest_cut)
    monkeypatch.setattr(originals, "BLOCK_BITS", block_bits)
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    sent = [space_packet(5, count, b"reading %d" % count, secondary=False) for count in range(10)]
    site.ingest(sent[4:], "--force", "--received", iso(DAY_START))
    assert site.ingest(sent[:8], "--force", "--received", iso(DAY_START + 60))["duplicates"] == 4
    before = site.export(5)
    assert sorted(bodies(before)) == sorted(sent)
    outcome = site.redate()
    assert (outcome["records"], outcome["merged"], outcome["separated"]) == (10, 0, 0)
    assert site.export(5) == before


def test_a_file_stays_in_a_run_of_the_clock_that_had_begun_at_its_ingest(site):
    def correlate(start):
        site.dds("correlation", "add", "--gradient", 1, "--offset", start, "--valid-from", iso(start))

    in_2021, in_2099 = 1609459200, 4070908800
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "cuc" }')
    correlate(in_2021)
    site.ingest([space_packet(5, count, struct.pack(">IH", 100 + count, 0) + b"data") for count in range(20)])
    before = site.export(5)
    assert records(before)[0][0][0] == in_2021 + 100
    correlate(in_2099)
    assert site.redate()["new_times"] == 0
    assert site.export(5) == before


def test_a_file_that_redating_moves_into_a_later_run_is_named(site):
    def correlate(start):
        site.dds("correlation", "add", "--gradient", 1, "--offset", start, "--valid-from", iso(start))

    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "cuc" }')
    correlate(DAY_START)
    site.ingest([space_packet(5, count, struct.pack(">IH", 100 + count, 0) + b"data") for count in range(20)])
    correlate(DAY_START + MONTH)
    (warning,) = site.redate()["warnings"]
    assert "in a later run of the clock" in warning
    assert "--received" in warning


def test_a_live_packet_that_cannot_be_dated_is_stored_counted_and_dated_later(site):
    def correlate(start):
        site.dds("correlation", "add", "--gradient", 1, "--offset", ROSETTA_EPOCH, "--valid-from", iso(start))

    site.profile('extends = "mex"')
    correlate(DAY_START - 86400)
    early = packet(820, 3, ROSETTA_EPOCH + 5)
    traffic = Traffic(site).send([*series(820, 3), early])
    answer = site.export(820)
    assert times_and_quality(answer) == [*((DAY_START + n, 0) for n in range(3)), (RECEIVED // 10**6, 2)]
    assert [report.stored for report in traffic.fold()] == [4]
    assert site.export(820) == answer
    assert "1 packets could not be dated" in site.attention()
    correlate(ROSETTA_EPOCH)
    site.redate()
    assert times_and_quality(site.export(820))[0] == (ROSETTA_EPOCH + 5, 0)
    assert "could not be dated" not in site.attention()


def test_a_file_of_which_nothing_can_be_dated_is_refused(site):
    site.profile('extends = "mex"')
    outcome = site.dds("ingest", site.file("pass", series(820, 3)), status=1)
    assert "correlation" in outcome.out + outcome.err
    assert site.dds("catalogue", "--json").json == []


def test_a_damaged_segment_stops_no_fold_and_no_other_apid(site):
    site.ingest(series(100, 50))
    (path,) = (site.data / "segments/100").iterdir()
    octets = bytearray(path.read_bytes())
    octets[40] ^= 1
    path.write_bytes(octets)
    traffic = Traffic(site).send([series(100, 50)[0], *series(820, 3)])
    other = Traffic(site, link="other").send(series(821, 3))
    assert bodies(site.export(820)) == series(820, 3)
    reports = {report.name: report for report in traffic.fold() + other.fold()}
    assert (reports["link bench"].stored, reports["link other"].stored) == (4, 3)
    assert "dds archive verify" in reports["link bench"].warnings[0]
    assert bodies(site.export("820-821")) == sorted(series(820, 3) + series(821, 3), key=lambda one: one[2:4])


@pytest.mark.slow
def test_compaction_reaches_every_apid_of_a_busy_link(site):
    traffic = Traffic(site)
    for count in range(compaction.WORTHWHILE):
        traffic.send([packet(apid, count, DAY_START + count) for apid in range(300)]).fold()
    is_done = threading.Event()

    def keep_folding():
        count = compaction.WORTHWHILE
        while not is_done.wait(0.05):
            traffic.send([packet(apid, count, DAY_START + count) for apid in range(10)]).fold()
            count += 1

    link = threading.Thread(target=keep_folding)
    link.start()
    try:
        compaction.compact(site.service.store, wait=False)
    finally:
        is_done.set()
        link.join()
    compaction.purge(site.service.store)
    assert [len(list((site.data / f"segments/{apid}").iterdir())) for apid in range(10, 300)] == [1] * 290


def test_a_link_on_a_full_disk_makes_no_empty_journals(site):
    traffic = Traffic(site)
    traffic.writer = JournalWriter(site.data / "journal", "bench", 0, 60, 2 * shutil.disk_usage(site.folder).total)
    for _ in range(5):
        with pytest.raises(OSError, match="free"):
            traffic.send(series(820, 3))
    assert journals(site.data / "journal") == []


def flagged(one, grouping):
    return one[:2] + bytes([one[2] & 0x3F | grouping << 6]) + one[3:]


def answer_here(site, apid):
    """From the test's own process, which keeps what it has read of the journals."""
    with up_to_date(site.service.store, site.service.config()) as view:
        return b"".join(part.data for part in view.scan(Selection((apid,))).records())


@pytest.mark.parametrize("quality", [0, 1])
def test_a_profile_edit_makes_no_duplicates_of_heartbeats_with_a_header(site, quality):
    site.ingest(with_heartbeats(DAY_START))
    site.profile('extends = "rosetta"\n[packets.time]\ncode = "cuc"\nunsynchronised_bit = true\nepoch = 2003-01-02')
    later = [dds_record(BEAT, DAY_START + MONTH + n, quality=quality) for n in range(100)]
    assert site.ingest(later, "--format", "dds")["stored"] == 100


@pytest.mark.parametrize("cut", [1, 2, 1000])
def test_a_run_of_equal_records_with_a_rough_time_keeps_its_length(site, monkeypatch, cut):
    site.ingest([*series(820, 3), BEAT, BEAT])
    monkeypatch.setattr(chunks, "MAX_RECORDS", cut)
    monkeypatch.setattr(walking, "MAX_RUN", cut)
    five = [dds_record(BEAT, DAY_START + 2, quality=1)] * 5
    assert [site.ingest(five, "--format", "dds")["stored"] for _ in range(2)] == [3, 0]
    site.redate()
    assert bodies(site.export(200)) == [BEAT] * 5


def test_a_group_of_equal_segments_that_is_longer_than_its_count_stays_whole_and_in_order(site):
    rest = [flagged(space_packet(100, count, bytes(16), secondary=False), 0) for count in range(1, 17_000)]
    sent = [flagged(packet(100, 0, DAY_START), 1), *rest]
    assert [site.ingest(sent, "--force")["stored"] for _ in range(2)] == [17_000, 0]
    assert bodies(site.export(100)) == sent


@pytest.mark.parametrize("is_heartbeat", [False, True])
def test_two_links_that_take_the_lead_in_turn_bring_each_packet_with_no_time_once(site, is_heartbeat):
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    followed, seen = follow(site, 200), b""
    followed()
    links = [Traffic(site, "a", 1), Traffic(site, "b", 2, RECEIVED + 1)]
    sent = [BEAT if is_heartbeat else space_packet(200, n, b"reading %d" % n, secondary=False) for n in range(30)]
    for number, one in enumerate(sent):
        for link in links if number // 2 % 2 else links[::-1]:
            link.send([one]).received += 10**6
            seen += followed()
        if number == 16:
            links[0].fold()
    answers = [answer_here(site, 200), site.export(200)]
    links[0].fold()
    assert [bodies(data) for data in (seen + followed(), *answers, site.export(200))] == [sent] * 4


def test_a_unit_that_boots_twice_on_a_link_sends_its_first_packets_twice(site):
    boot = [space_packet(6, count, b"boot step %d" % count, secondary=False) for count in range(10)]
    traffic = Traffic(site).send(boot + series(820, 20)).end()
    traffic.received += 600 * 10**6
    traffic.send(boot + series(820, 20, DAY_START + 600)).fold()
    assert bodies(site.export(6)) == boot * 2


def test_a_link_that_cannot_be_folded_holds_up_no_follower_of_other_apids(site, monkeypatch):
    monkeypatch.setattr(unfolded, "MAX_KEPT", 20_000)
    followed = follow(site, 820)
    site.file("data/segments/100", "a file in the place of the folder")
    bad, good, seen = Traffic(site, "bad"), Traffic(site, "good"), b""
    for first in range(0, 1000, 100):
        bad.send(series(100, 100, DAY_START + first, first=first))
        followed()
    for first in range(0, 9, 3):
        good.send(series(820, 3, DAY_START + first, first=first))
        with pytest.raises(OSError, match="100"):
            good.fold()
        seen += followed()
    assert bodies(seen) == series(820, 9)


def test_small_packets_that_outgrow_the_memory_are_folded_for_an_answer(site, monkeypatch):
    monkeypatch.setattr(unfolded, "MAX_KEPT", 80_000)
    monkeypatch.setattr("dds_server.archive.query.unfolded._SURELY_KEPT", 10_000)
    Traffic(site).send(series(820, 1000))
    assert bodies(site.export(820)) == series(820, 1000)


@pytest.mark.parametrize("restart_is_known", [False, True])
def test_all_packets_of_a_file_are_in_one_run_of_the_clock(site, restart_is_known):
    def correlate(start):
        site.dds("correlation", "add", "--gradient", 1, "--offset", start, "--valid-from", iso(start))

    now = int(time.time())
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "cuc" }')
    correlate(now - 100 * 86400)
    if restart_is_known:
        correlate(now - 86400)
    site.ingest([space_packet(5, hour, struct.pack(">IH", 3600 * hour, 0) + b"data") for hour in range(48)])
    correlate(now - 86400)
    assert site.redate()["new_times"] == 0
    assert [header[0] for header, _ in records(site.export(5))] == [now - 100 * 86400 + 3600 * n for n in range(48)]


def test_redating_keeps_a_time_whose_lender_retention_has_removed(site):
    traffic = Traffic(site).send(series(820, 3))
    traffic.fold()
    site.clock.advance(10 * 86400)
    traffic.send([BEAT]).fold()
    traffic.send([BEAT, *series(820, 3, DAY_START + 10, first=3)]).fold()
    prune(site.service.store, Retention(telemetry="5d"), dry_run=False)
    assert site.redate()["new_times"] == 0
    assert times_and_quality(site.export(200)) == [(DAY_START + 2, 1)] * 2


def test_a_duplicate_that_waits_for_its_fold_is_served_once_retention_has_removed_its_holder(site):
    traffic = Traffic(site).send(series(820, 3))
    traffic.fold()
    site.clock.advance(10 * 86400)
    traffic.send(series(820, 3))
    assert bodies(answer_here(site, 820)) == series(820, 3)
    prune(site.service.store, Retention(telemetry="5d"), dry_run=False)
    assert bodies(answer_here(site, 820)) == series(820, 3)


def test_a_journal_of_only_rubbish_does_not_stand_between_a_packet_and_its_lender(site):
    now = time.time_ns() // 1000 - 1000
    traffic = Traffic(site, received=now)
    traffic.writer.add_damage(b"xx", "rubbish")  # its journal is named for a later moment than the packets'
    traffic.send(series(820, 3)).fold()
    traffic.send(series(820, 3, DAY_START + 1000, first=3)).end().fold()
    Traffic(site, received=now + 5 * 10**6).send([BEAT]).fold()
    site.redate()
    assert times_and_quality(site.export(200)) == [(DAY_START + 1002, 1)]


def test_a_link_that_takes_over_from_another_loses_no_heartbeat(site):
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    for name, seconds in (("a", range(21)), ("b", range(10, 31))):
        traffic = Traffic(site, name)
        for second in seconds:
            traffic.received = RECEIVED + second * 10**6
            traffic.send([BEAT])
    traffic.fold()
    assert [header[0] - RECEIVED // 10**6 for header, _ in records(site.export(200))] == list(range(31))


def test_a_saved_trail_is_read_without_the_keys_that_it_may_lack():
    saved = {"last": [5, "0000000001", 7, 99], "anchor": None, "taken": [], "spans": [], "runs": [], "start": None}
    assert Trail.from_json(saved) == Trail(last=Match(5, "0000000001", 7, 99))


def make_unreadable(path):
    """As a bad sector or a wrong owner does, whoever runs the test."""
    path.unlink()
    path.mkdir()


def test_an_unreadable_segment_stops_no_fold_and_no_other_apid(site):
    site.ingest(series(100, 50))
    (path,) = (site.data / "segments/100").iterdir()
    make_unreadable(path)
    traffic = Traffic(site).send([series(100, 50)[0], *series(820, 3)])
    assert bodies(site.export(820)) == series(820, 3)
    (report,) = traffic.fold()
    assert report.stored == 4
    assert path.name in report.warnings[0]


def test_a_link_that_cannot_be_folded_stops_no_file(site):
    site.file("data/segments/100", "a file in the place of the folder")
    Traffic(site).send(series(100, 3))
    assert site.ingest(series(820, 3))["stored"] == 3


def test_a_stream_that_cannot_be_compacted_holds_up_no_other(site):
    for count in range(3):
        site.ingest([packet(apid, count, DAY_START + count) for apid in (100, 820)])
    make_unreadable(min((site.data / "segments/100").iterdir()))
    assert "Is a directory" in site.dds("archive", "compact", status=1).err
    assert len(list((site.data / "segments/820").iterdir())) == 1
    assert "Is a directory" in site.attention()


@pytest.mark.parametrize("is_unreadable", [False, True])
def test_compaction_that_is_cut_short_still_tells_of_its_fault(site, monkeypatch, is_unreadable):
    for count in range(3):
        site.ingest([packet(apid, count, DAY_START + count) for apid in (100, 820)])
    path = min((site.data / "segments/100").iterdir())
    if is_unreadable:
        make_unreadable(path)
    else:
        path.write_bytes(b"")
    merge = compaction._merge_in_turn

    def merge_once(*arguments):
        monkeypatch.setattr(compaction, "_merge_in_turn", mock.Mock(side_effect=BusyError))
        return merge(*arguments)

    monkeypatch.setattr(compaction, "_merge_in_turn", merge_once)
    with pytest.raises(IsADirectoryError) if is_unreadable else nullcontext():
        compaction.compact(site.service.store, least=2, wait=False)
    told = site.attention()
    assert ("Is a directory" if is_unreadable else path.name) in told
    compaction.compact(site.service.store, least=2, wait=False)
    assert site.attention() == told


def test_unreadable_correlations_stop_no_link_and_no_answer(site):
    site.dds("correlation", "add", "--gradient", 1, "--offset", ROSETTA_EPOCH, "--valid-from", iso(DAY_START))
    (path,) = site.data.glob("segments/*/*.seg")
    site.ingest(series(820, 3))
    octets = path.read_bytes()
    make_unreadable(path)
    traffic = Traffic(site).send(series(821, 3))
    assert bodies(site.export(820)) == series(820, 3)
    assert [report.stored for report in traffic.fold()] == [3]
    assert "3 packets could not be dated" in site.attention()
    path.rmdir()
    path.write_bytes(octets)
    site.redate()
    assert times_and_quality(site.export(821)) == [(DAY_START + n, 0) for n in range(3)]


def test_an_unreadable_journal_stops_the_folds_of_no_other_link(site):
    Traffic(site, "bad").send(series(100, 3)).end()
    (bad,) = journals(site.data / "journal")
    make_unreadable(bad.path)
    Traffic(site, "good").send(series(820, 3)).end()
    pacer = FoldPacer(site.service, elapsed=iter([0, LONGEST_WAIT]).__next__)
    pacer()
    with snapshot(site.service.store) as view:
        assert list(view.streams()) == [820]
    with pytest.raises(IsADirectoryError):
        pacer()
    assert bad.path.name in site.dds("export", 100, "--out", site.folder / "out", status=1).err


@pytest.mark.parametrize(
    "fault", [OSError(errno.EACCES, "no"), OSError(errno.EMFILE, "no"), DamagedArchiveError("it is missing")], ids=str
)
def test_packets_that_cannot_be_read_do_not_pass_for_dated_by_todays_profile(site, fault):
    site.ingest(series(820, 5))
    with site.service.store.turn() as turn, turn.publish(revises=True) as connection:
        connection.execute(update(ingests).values(clock_layout=layouts.UNKNOWN, layout=None))  # as a rebuild leaves it
    site.profile('extends = "rosetta"\n[packets]\ntime = { offset = 5 }')
    traffic = Traffic(site).send([BEAT])
    with mock.patch.object(rereading, "Segment", side_effect=fault), suppress(OSError):
        traffic.fold()
    assert site.ingest(series(820, 5), "--force")["duplicates"] == 5


def test_a_profile_edit_for_another_apid_moves_no_correlated_time(site):
    site.dds("correlation", "add", "--gradient", 1.00000123, "--offset", ROSETTA_EPOCH, "--valid-from", "2014-01-01")
    sent = [packet(820, count, DAY_START + count, fine=997 * count) for count in range(50)]
    site.ingest(sent)
    site.profile(FOR_ANOTHER_APID)
    assert site.ingest(sent)["warnings"] == []
    assert site.redate()["new_times"] == 0


def test_compaction_that_is_cut_short_again_and_again_reaches_every_apid(site, monkeypatch):
    traffic, merge = Traffic(site), compaction._merge_in_turn
    for count in range(3):
        traffic.send([packet(apid, count, DAY_START + count) for apid in range(4)]).fold()

    def merge_once(*arguments):
        monkeypatch.setattr(compaction, "_merge_in_turn", mock.Mock(side_effect=BusyError))
        return merge(*arguments)

    for count in range(3, 10):
        monkeypatch.setattr(compaction, "_merge_in_turn", merge_once)
        compaction.compact(site.service.store, least=2, wait=False)
        traffic.send([packet(0, count, DAY_START + count)]).fold()
    assert [len(list((site.data / f"segments/{apid}").iterdir())) for apid in (1, 2, 3)] == [1, 1, 1]


def test_a_file_that_redating_moves_to_after_its_own_ingest_is_named(site):
    """The profile's epoch dated it, so no earlier correlation shows that the new one is for a restart."""
    site.ingest(series(820, 20))
    restart = int(time.time()) - 86400
    site.dds("correlation", "add", "--gradient", 1, "--offset", restart, "--valid-from", iso(restart))
    (warning,) = site.redate("--dry-run")["warnings"]
    assert "after its own ingest" in warning


def test_many_warnings_of_one_kind_hide_no_other_from_a_redate(site, monkeypatch):
    def correlate(start):
        site.dds("correlation", "add", "--gradient", 1, "--offset", start, "--valid-from", iso(start))

    monkeypatch.setattr(redating, "_WARNINGS_TOLD", 2)
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "cuc" }')
    correlate(DAY_START)
    timed = [space_packet(5, count, struct.pack(">IH", 100 + count, 0) + b"data") for count in range(24)]
    traffic = Traffic(site)
    for one in timed[:4]:
        traffic.send([one, BEAT, BEAT]).fold()
    site.ingest(timed[4:])
    correlate(DAY_START + MONTH)
    *of_folds, more, of_file = site.redate()["warnings"]
    assert ["only 1 of 3 packets have a time" in warning for warning in of_folds] == [True, True]
    assert more == "there are more such warnings"
    assert "in a later run of the clock" in of_file


def test_a_feed_sends_each_packet_as_the_archive_has_it_across_folds_and_restarts(site):
    site.configure(links={"bench": {"listen": "udp://127.0.0.1:0"}})
    service, traffic, fed = site.service, Traffic(site), b""
    calendar = calendar_for_links(service.store, service.config().profile.packets)
    last_part = flagged(space_packet(100, 1, b"rest", secondary=False), 2)
    sent = [BEAT, flagged(packet(100, 0, DAY_START), 1), packet(820, 0, DAY_START + 5), BEAT, last_part, BEAT]
    for number, one in enumerate(sent):
        reader = FeedReader.at_the_end(service, "dds", (100, 200, 820), calendar)
        traffic.send([one])
        while found := reader.read(service.config(), calendar)[0] or reader.read(service.config(), calendar)[0]:
            fed += found[0].data
        if number % 2:
            traffic.end().fold()
            traffic = Traffic(site, received=traffic.received)
    assert [header[0] - DAY_START for header, _ in records(fed)] == [100_000, 0, 5, 5, 0, 5]
    assert sorted(records(fed)) == sorted(records(site.export("100,200,820")))
