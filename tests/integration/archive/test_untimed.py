"""Packets with no time of their own are duplicates only where their neighbours say so."""

import random
from itertools import cycle, takewhile

import pytest

from dds_server.archive.ingest.keeping import lookalikes
from dds_server.archive.query.following import Follower
from dds_server.archive.storage.selection import Selection
from tests.support import wire
from tests.support.journal import RECEIVED, Traffic
from tests.support.wire import DAY_START, bodies, packet

BEAT = wire.space_packet(5, 0, b"all is well", secondary=False)
ALL = "5,6,7,8,823"


def reading(count, apid=6, day=1):
    return wire.space_packet(apid, count, f"day {day} reading {count}".encode(), secondary=False)


def mixed(number, day=1):
    """Three APIDs in turn, and a packet that never changes."""
    return [one for n in range(number) for one in [reading(n // 3, 6 + n % 3, day)] + [BEAT] * (n % 5 == 2)]


def on_day(site, day, packets):
    return site.ingest(packets, "--received", wire.iso(DAY_START + day * 86400))


@pytest.mark.slow
@pytest.mark.parametrize("days_later", [0, 1])
def test_one_equal_packet_proves_nothing_and_a_whole_file_does(site, days_later):
    files = [[BEAT, *(reading(100 * day + n, day=day) for n in range(20))] for day in (1, 2)]
    assert on_day(site, 1, files[0])["stored"] == 21
    second = on_day(site, 1 + days_later, files[1])
    assert second["stored"] == 21
    assert "1 packets with no time have the octets of stored ones" in " ".join(second["warnings"])
    assert [on_day(site, 9, file)["stored"] for file in files] == [0, 0]
    site.undo("1", "2")
    site.redate()
    assert sorted(bodies(site.export(ALL))) == sorted(files[0] + files[1])


@pytest.mark.parametrize("later", [1, 60, 7200])
def test_beside_other_timed_packets_it_is_another_packet(site, later):
    site.ingest([packet(823, 0, DAY_START), BEAT])
    assert site.ingest([packet(823, 1, DAY_START + later), BEAT])["stored"] == 2
    assert site.ingest([packet(823, 1, DAY_START + later), BEAT, BEAT])["stored"] == 1


@pytest.mark.both_engines
@pytest.mark.parametrize("days_later", [0, 30, -30])
def test_an_overlap_is_stored_once_whenever_it_was_received(site, days_later):
    sent = mixed(100)
    on_day(site, 0, sent[:70])
    assert on_day(site, days_later, sent[40:])["duplicates"] == 30
    assert sorted(bodies(site.export(ALL))) == sorted(sent)


@pytest.mark.parametrize("seed", range(4))
def test_two_stations_with_their_own_losses_add_up(site, seed):
    noise, sent = random.Random(seed), [reading(n // 3, 6 + n % 3) for n in range(600)]
    copies = [[one for one in sent if noise.random() > 0.1] for _ in range(2)]
    for day, copy in enumerate(copies):
        on_day(site, day, copy)
    assert sorted(bodies(site.export(ALL))) == sorted({*copies[0], *copies[1]})


def test_a_file_of_one_apid_agrees_with_a_mixed_one(site):
    on_day(site, 0, mixed(90))
    assert on_day(site, 3, [reading(n, 7) for n in range(20, 40)])["stored"] == 10


def test_a_run_of_equal_packets_keeps_its_length(site):
    sent = [*(reading(n) for n in range(5)), *[BEAT] * 50, reading(5)]
    on_day(site, 0, sent[:25])
    on_day(site, 1, sent)
    assert sorted(bodies(site.export(ALL))) == sorted(sent)


def test_packets_that_only_count_do_not_agree_among_others_that_differ(site):
    """As after a restart, when a unit that is switched off reports the same again."""
    for day in (1, 2):
        off = [wire.space_packet(8, n, bytes(9), secondary=False) for n in range(30)]
        assert on_day(site, day, [one for n in range(30) for one in (reading(n, day=day), off[n])])["stored"] == 60


def test_undoing_the_first_of_three_copies_leaves_one(site):
    sent = mixed(60)
    for day, copy in enumerate([sent, sent[5:], sent[:-5]]):
        on_day(site, day, copy)
    site.undo("1")
    assert site.redate("5")["separated"] == 0
    assert sorted(bodies(site.export(ALL))) == sorted(sent)


def test_only_the_nearest_packets_are_searched(site, monkeypatch):
    monkeypatch.setattr(lookalikes, "UNDATED_SEARCHED", 30)
    for day in range(1, 5):
        on_day(site, day, [reading(n, day=day) for n in range(20)])
    assert [on_day(site, 5, [reading(n, day=day) for n in range(9)])["stored"] for day in (3, 1)] == [0, 9]


def beating(seconds):
    """A timed packet and a heartbeat in each of these seconds."""
    return [one for second in seconds for one in (packet(823, second, DAY_START + second), BEAT)]


def timed_alone(second):
    return beating([second])[:1]


def seconds_of_beats(site, start=DAY_START):
    return [header[0] - start for header, _ in wire.records(site.export(5))]


def interleaved(played, live):
    return [one for old, new in zip(cycle(played), live) for one in timed_alone(old) + beating([new])]


EARLY, SOON, NEXT_MONTH = range(40), range(100, 140), range(30 * 86400, 30 * 86400 + 40)
WITH_A_HOLE = [*range(10), *range(30, 60)]
OVERLAPS = {
    "one packet is played again soon": (EARLY, timed_alone(0) + beating(SOON), SOON),
    "one packet is played again next month": (EARLY, timed_alone(0) + beating(NEXT_MONTH), NEXT_MONTH),
    "one packet is played again at the end": (EARLY, beating(SOON) + timed_alone(39), SOON),
    "the last packet is played again soon": (EARLY, timed_alone(39) + beating(SOON), SOON),
    "a playback ends beside live packets soon": (EARLY, interleaved(EARLY, SOON), SOON),
    "the packet before a hole is played again": (WITH_A_HOLE, timed_alone(9) + beating(range(15, 25)), range(15, 25)),
    "a playback runs beside live packets soon": (EARLY, interleaved(EARLY[:30], SOON), SOON),
    "a playback runs beside live packets next month": (EARLY, interleaved(EARLY, NEXT_MONTH), NEXT_MONTH),
    "the end of a hole is filled": (WITH_A_HOLE, beating(range(20, 40)), range(20, 30)),
    "the start of a hole is filled": (WITH_A_HOLE, beating(range(5, 20)), range(10, 20)),
    "each has its own part of a hole": (
        [*range(13), *range(30, 40)],
        beating([*range(10), *range(27, 40)]),
        range(27, 30),
    ),
    "a hole is filled": (WITH_A_HOLE, beating(range(60)), range(10, 30)),
    "each fills the hole of the other": (range(10, 60), beating(WITH_A_HOLE), range(10)),
}


@pytest.mark.parametrize("is_live", [False, True])
@pytest.mark.parametrize("case", OVERLAPS)
def test_a_duplicate_takes_no_heartbeat_of_another_moment_with_it(site, case, is_live):
    stored, sent, new = OVERLAPS[case]
    site.ingest(beating(stored))
    if is_live:
        Traffic(site).send(sent).fold()
    else:
        site.ingest(sent, "--force")
    assert seconds_of_beats(site) == sorted([*stored, *new])


@pytest.mark.parametrize(
    ("stored", "played"), [([BEAT, *beating(EARLY)], 0), (beating(EARLY) + timed_alone(40), 40)], ids=["first", "last"]
)
def test_a_packet_that_is_played_again_takes_no_later_heartbeat_from_before_it(site, stored, played):
    site.ingest(stored)
    report = site.ingest(beating(SOON) + timed_alone(played), "--force")
    assert report["duplicates"] == 1
    assert seconds_of_beats(site)[-len(SOON) :] == list(SOON)


def test_a_heartbeat_that_starts_the_stored_file_is_found_from_behind(site):
    sent = beating(range(20))
    site.ingest(sent[11:])
    site.ingest(sent)
    assert seconds_of_beats(site) == [*range(5), 6, *range(6, 20)]


def test_a_heartbeat_that_starts_the_later_file_is_found_from_behind(site):
    sent = [one for second in range(0, 20, 2) for one in beating([second]) + timed_alone(second + 1)]
    site.ingest(sent)
    assert site.ingest(sent[sent.index(BEAT, 5) :])["stored"] == 0


@pytest.mark.parametrize("order", [1, -1])
def test_a_follower_has_the_heartbeats_of_the_archive_whichever_link_lost_a_lender(site, order):
    whole = beating(range(8))
    lossy = [one for one in whole if [one] != timed_alone(5)]
    flow = Follower(site.service.store, site.service.config, Selection((5,))).records()
    followed = []
    links = [(Traffic(site, "a"), whole), (Traffic(site, "b", received=RECEIVED + 1), lossy)]
    for link, sent in links[::order]:
        link.send(sent)
        followed += [record for part in takewhile(bool, flow) for record in part.each()]
    link.fold()
    assert seconds_of_beats(site) == [0, 1, 2, 3, 4, 4, 5, 6, 7]
    assert b"".join(sorted(followed)) == site.export(5)


def test_a_heartbeat_is_stored_once_though_each_file_lacks_some_of_its_lenders(site):
    sent = beating(range(20))
    for lost in (5, 12):
        site.ingest([one for one in sent if [one] != timed_alone(lost)])
    assert seconds_of_beats(site) == [*range(5), 4, *range(6, 20)]


@pytest.mark.parametrize("order", [1, -1])
def test_files_with_no_time_that_fill_holes_of_each_other_keep_every_heartbeat(site, order):
    for day, counts in enumerate([range(10, 60), WITH_A_HOLE][::order]):
        on_day(site, day, [one for count in counts for one in (reading(count), BEAT, reading(count, 7))])
    assert len(bodies(site.export(6))) == len(bodies(site.export(5))) == 60


def test_a_link_that_fills_the_hole_of_another_keeps_its_heartbeats_in_that_hole(site):
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    for delay, numbers in enumerate([WITH_A_HOLE, range(60)]):
        traffic = Traffic(site, f"station{delay}")
        for number in numbers:
            traffic.received = RECEIVED + 5 * number * 10**6 + delay
            traffic.send([BEAT])
    traffic.fold()
    assert seconds_of_beats(site, RECEIVED // 10**6) == list(range(0, 300, 5))


@pytest.mark.parametrize("second_link", ["bench", "other"])
def test_a_unit_with_no_clock_that_is_switched_on_again_loses_nothing(site, second_link):
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    run = [reading(count) for count in range(50)]
    Traffic(site).send(run).end().fold()
    Traffic(site, second_link, received=RECEIVED + 180 * 10**6).send(run).end().fold()
    assert bodies(site.export(ALL)) == run + run
    site.redate()
    assert bodies(site.export(ALL)) == run + run
    assert site.ingest(run)["stored"] == 0  # a recording of either run


def test_a_link_that_shared_the_start_of_one_run_keeps_all_of_the_next(site):
    site.profile('extends = "ccsds"\n[packets]\ntime = { code = "none" }')
    run = [reading(count) for count in range(50)]
    Traffic(site, "a").send(run).end()
    link = Traffic(site, "b").send(run[:4])
    link.received += 40 * 10**6
    link.send(run).end().fold()
    assert bodies(site.export(ALL)) == run + run


def test_a_unit_with_no_clock_loses_nothing_beside_a_unit_that_has_one(site):
    for start in (0, 300):
        sent = [one for count in range(30) for one in (*timed_alone(start + count), reading(count))]
        (report,) = Traffic(site, received=RECEIVED + start * 10**6).send(sent).end().fold()
    assert bodies(site.export(6)) == 2 * [reading(count) for count in range(30)]
    assert "30 packets with no time have the octets of stored ones" in " ".join(report.warnings)
