"""A packet has one fate: the archive, an answer before the fold and a follower all agree with a plain model."""

import random
from collections import Counter
from itertools import takewhile
from unittest import mock

import pytest

from dds_server.archive.ingest import unfolded
from dds_server.archive.ingest.correlations import add_correlation
from dds_server.archive.ingest.folding import fold
from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.query import following
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import snapshot
from dds_server.archive.upkeep import originals
from dds_server.archive.upkeep.compaction import compact
from dds_server.archive.upkeep.redating import redate
from dds_server.archive.upkeep.undo.whole import undo
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.framing import chunks, walking
from dds_server.links import writing
from tests.support import fates, wire
from tests.support.fates import Profile
from tests.support.journal import RECEIVED, Traffic
from tests.support.machine import seeds
from tests.support.wire import DAY_START, ROSETTA_EPOCH

TIMED, GROUPED, READINGS, BEATS = (820, 821), 100, (6, 7), 200
EVERYTHING = Selection((*TIMED, GROUPED, *READINGS, BEATS))
CORRELATED_FROM = DAY_START - 86400
BASE = 'extends = "mex"\n'
FIRST_DATED = CORRELATED_FROM - ROSETTA_EPOCH
PROFILES = [
    Profile(BASE, {}, FIRST_DATED),
    Profile(BASE + "[packets.by_apid.900]\ntime = { code = 'cuc', epoch = 2010-01-01 }", {}, FIRST_DATED),
    Profile(BASE + "[packets.by_apid.821]\ntime = { code = 'none' }", {821: None}, FIRST_DATED),
    Profile(
        BASE + "[packets.by_apid.821]\ntime = { code = 'cuc', unsynchronised_bit = true, epoch = 2002-12-31 }",
        {821: ROSETTA_EPOCH - 86400},
        FIRST_DATED,
    ),
]
STEPS = ["link"] * 9 + ["file"] * 3 + ["fold"] * 4 + ["restart", "silence", "profile", "undo", "redate", "compact"]


def flagged(one, grouping):
    return one[:2] + bytes([one[2] & 0x3F | grouping << 6]) + one[3:]


def telemetry(noise):
    """What a spacecraft sends in a few hours: timed, untimed, unchanging, segmented and undatable packets."""
    counts, sent, segments_left, seconds = Counter(), [], 0, DAY_START
    kinds = ["timed"] * noise.choice([1, 6]) + ["reading"] * 4 + ["beat", "beat", "segment", "segment", "rare"]
    while len(sent) < 150:
        seconds += noise.choice([0, 1, 20, 200])
        kind = noise.choice(kinds)
        apid = {"reading": noise.choice(READINGS), "segment": GROUPED}.get(kind, noise.choice(TIMED))
        counts[apid] += 1
        if kind == "timed":
            sent.append(wire.packet(apid, counts[apid], seconds, synchronised=noise.random() > 0.1))
        elif kind == "rare":
            sent.append(wire.packet(820, 9000 + len(sent), ROSETTA_EPOCH + 5))
        elif kind == "beat":
            sent.append(wire.space_packet(BEATS, 0, b"all is well", secondary=False))
        elif kind == "reading":
            sent.append(wire.space_packet(apid, counts[apid], noise.randbytes(noise.choice([1, 9])), secondary=False))
        elif segments_left:
            segments_left -= 1
            segment = wire.space_packet(apid, counts[apid], noise.randbytes(4), secondary=False)
            sent.append(flagged(segment, 0 if segments_left else 2))
        else:
            segments_left = noise.randrange(1, 5)
            sent.append(flagged(wire.packet(apid, counts[apid], seconds), 1))
    return sent


def sorted_records(parts):
    return sorted(record for part in parts for record in part.each())


class History:
    """Does each step to an installation and to the model."""

    def __init__(self, site, noise):
        self.site, self.noise, self.sent = site, noise, telemetry(noise)
        self.use(PROFILES[0])
        self.store = site.service.store
        add_correlation(self.store, Correlation(CORRELATED_FROM * 10**6, 1.0, float(ROSETTA_EPOCH)))
        self.ingests, self.waiting = {}, []
        """The model: the packets of each standing ingest, and those that are not folded."""
        self.traffic, self.link_source, self.link_count, self.playing = Traffic(site, station=1), (1, 0), 0, 0
        self.contact, self.contacts = 0, {}
        self.flow = following.Follower(self.store, site.service.config, EVERYTHING).records()
        self.followed()

    @property
    def config(self):
        return self.site.service.config()

    def use(self, profile):
        self.profile = profile
        self.site.profile(profile.text)

    def followed(self):
        return sorted_records(takewhile(bool, self.flow))

    def stored(self):
        return [packet for packets in self.ingests.values() for packet in packets]

    def judge(self):
        """Packets that wait are dated by today's profile."""
        before = next((packet for packet in reversed(self.stored()) if packet.is_live), None)
        for packet in self.waiting:
            fates.date_live(packet, self.profile, before)
            before = packet
        fates.Judgement(self.stored() + self.waiting)

    def last_packets(self, ingests):
        """Of each file and contact, the newest first."""
        last = {}
        for number, packets in ingests.items():
            last.pop(key := self.contacts.get(packets[0], -number), None)
            last[key] = packets[-1]
        return list(last.values())[::-1]

    def some(self, start, count):
        return [one for one in self.sent[start : start + count] if self.noise.random() > 0.07]

    def link(self):
        """It goes on where it was, or plays something again."""
        if self.noise.random() < 0.25 or self.playing >= len(self.sent):
            self.playing = self.noise.randrange(max(self.playing - 30, 0), self.playing + 1) % len(self.sent)
        count, new = self.noise.choice([1, 1, 2, 5, 12]), []
        for octets in self.some(self.playing, count):
            new.append(fates.Packet(octets, self.link_source, self.link_count, self.traffic.received, 1, True))
            self.contacts[new[-1]] = self.contact
            self.link_count += 1
            self.traffic.send([octets])
        self.playing += count
        self.waiting += new
        self.judge()
        return [packet for packet in new if not packet.holder]

    def file(self):
        """It may overtake packets that wait, as when they come while it is being read."""
        if self.noise.random() < 0.7:
            self.fold()
        start = max(self.playing + self.noise.randrange(-40, 10), 0) % len(self.sent)
        octets = self.some(start, self.noise.randrange(3, 40))
        lender = wire.packet(820, 12000 + start, DAY_START + 60 * start)
        octets.insert(self.noise.randrange(len(octets) + 1), lender)
        source = Input.of(self.site.file("pass", octets))
        report = ingest(self.store, self.config, source, Options(station=2, received=RECEIVED, force=True))
        packets = [fates.Packet(one, (0, report.arrival), n, RECEIVED, 2, False) for n, one in enumerate(octets)]
        fates.date_file(packets, self.profile, self.last_packets(self.ingests))
        self.ingests[report.arrival] = packets
        self.judge()
        new = [packet for packet in packets if not packet.holder]
        assert (report.stored, report.duplicates) == (len(new), len(packets) - len(new))
        return [packet for packet in new if not any(other.holder is packet for other in self.waiting)]

    def fold(self):
        for report in fold(self.store, self.config):
            count = report.stored + report.duplicates
            self.ingests[report.arrival], self.waiting = self.waiting[:count], self.waiting[count:]
            assert report.stored == sum(not packet.holder for packet in self.ingests[report.arrival])
        assert self.waiting == []

    def restart(self):
        """Of the server and its link, which may have been killed."""
        if self.noise.random() < 0.5:
            self.traffic.end()
        self.traffic, self.contact = Traffic(self.site, station=1, received=self.traffic.received), self.contact + 1
        unfolded._shared.clear()

    def silence(self):
        self.traffic.end()
        self.traffic.received += self.noise.choice([100, 10_000]) * 10**6
        self.link_source, self.link_count, self.contact = (1, self.traffic.received), 0, self.contact + 1

    def profile_edit(self):
        self.use(self.noise.choice(PROFILES))

    def undo(self):
        if self.ingests:
            numbers = self.noise.sample(sorted(self.ingests), min(len(self.ingests), self.noise.choice([1, 1, 3])))
            undo(self.store, self.config, numbers)
            self.ingests = {number: packets for number, packets in self.ingests.items() if number not in numbers}

    def redate(self):
        redate(self.store, self.config, force=True)
        done, before = {}, None
        for number, packets in self.ingests.items():
            if not packets[0].is_live:
                fates.date_file(packets, self.profile, self.last_packets(done))
            for packet in packets if packets[0].is_live else ():
                fates.date_live(packet, self.profile, before)
                before = packet
            done[number] = packets

    def compact(self):
        compact(self.store, least=2)

    def cut_anew(self, monkeypatch):
        choice = self.noise.choice
        monkeypatch.setattr(chunks, "MAX_RECORDS", size := choice([1, 2, 3, 7, 1000]))
        monkeypatch.setattr(walking, "MAX_RUN", size)
        monkeypatch.setattr(originals, "BLOCK_BITS", choice([1, 3, 16]))
        monkeypatch.setattr(writing, "FULL_AT_PACKETS", choice([2, 9, 1000]))
        monkeypatch.setattr(following, "_AT_ONCE", choice([1, 200, 1 << 20]))

    def check(self, step):
        self.judge()
        with snapshot(self.store) as view:
            archive = sorted_records(view.scan(EVERYTHING).records())
        assert archive == sorted(packet.record for packet in self.stored() if not packet.holder), step
        with up_to_date(self.store, self.config) as view:
            answer = sorted_records(view.scan(EVERYTHING).records())
        everything = self.stored() + self.waiting
        assert answer == sorted(packet.record for packet in everything if not packet.holder), step
        assert {record[18:] for record in answer} == {packet.octets for packet in everything}


def play(site, monkeypatch, seed):
    history = History(site, noise := random.Random(seed))
    with mock.patch("os.fsync"):
        for step in noise.choices(STEPS, k=45):
            history.cut_anew(monkeypatch)
            news = getattr(history, step.replace("profile", "profile_edit"))() or []
            assert history.followed() == sorted(packet.record for packet in news), step
            history.check(step)
        history.fold()
        history.check("the last fold")


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_all_agree_with_the_model_whatever_happens(site, monkeypatch, seed):
    play(site, monkeypatch, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1040))
def test_all_agree_in_more_histories(site, monkeypatch, seed):
    play(site, monkeypatch, seed)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["postgresql"])
@pytest.mark.parametrize("seed", range(3))
def test_all_agree_on_postgresql(site, monkeypatch, seed):
    play(site, monkeypatch, seed)
