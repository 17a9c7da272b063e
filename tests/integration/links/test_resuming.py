"""A follower that is cut, and taken up from its last cursor."""

import base64
import json
import os
import random
import shutil
import zlib
from contextlib import closing
from dataclasses import replace
from itertools import takewhile

import pytest

from dds_server.archive.ingest import unfolded
from dds_server.archive.ingest.unfolded import read_unfolded
from dds_server.archive.query.following import Follower
from dds_server.archive.query.places import LostPlaceError, Place
from dds_server.archive.storage import scan
from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.selection import Selection
from dds_server.archive.upkeep.compaction import compact
from dds_server.archive.upkeep.retention import prune
from dds_server.config.loading import load
from dds_server.config.settings import Retention
from dds_server.formats.resumable import LONGEST_CURSOR
from dds_server.links import writing
from dds_server.model.filters import Compare, Field
from dds_server.model.refusal import Refusal
from dds_server.service.core import Service
from dds_server.service.requests.cursors import Cursor, read_cursor, write_cursor
from tests.integration.links.test_journals import remove_folded
from tests.support import wire
from tests.support.journal import RECEIVED, Traffic
from tests.support.machine import seeds
from tests.support.wire import DAY_START, bodies, packet, series

OWN = Selection((820, 821))
SELECTIONS = [
    OWN,
    replace(OWN, filter=Compare(Field.TIME, ">=", (DAY_START + 2) * 10**6)),
    replace(OWN, filter=Compare(Field.RECEIVED, ">=", 0)),
]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(scan, "BATCH_OCTETS", 20)
    monkeypatch.setattr(os, "fsync", lambda file: None)


class Caller:
    """It keeps packets only once a cursor has followed them, as the client does."""

    def __init__(self, site, selection=OWN):
        self.site, self.selection = site, selection
        self.got, self.chunk, self.cursor, self.steps = [], [], None, None

    def step(self):
        """Whether there may be more at present."""
        if not self.steps:
            place = self.cursor and read_cursor(self.cursor).place
            self.steps = Follower(self.site.service.store, self.site.service.config, self.selection, place).steps()
        step = next(self.steps)
        if isinstance(step, Place):
            self.cursor = write_cursor(Cursor(0, "", step)).decode()
            self.got += self.chunk
            self.chunk = []
        elif step:
            self.chunk += bodies(step.data)
        return step is not None

    def cut(self):
        if self.steps:
            self.steps.close()
        self.chunk, self.steps = [], None
        return self

    def take_some(self):
        while not self.got:
            self.step()
        return self

    def take_all(self):
        while self.step():
            continue
        return self


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(6))
def test_a_follower_that_is_cut_anywhere_gets_what_an_uncut_one_does(site, monkeypatch, seed):
    monkeypatch.setattr(writing, "FULL_AT_PACKETS", 20)
    noise, selection = random.Random(seed), SELECTIONS[seed % 3]
    links = [Traffic(site, name, received=RECEIVED + number) for number, name in enumerate("abc")]
    sent, uncut = [], []

    def some():
        """New packets, five to a second, after some that have come before."""
        for number in range(len(sent), len(sent) + noise.randrange(1, 9)):
            sent.append(packet(noise.choice([820, 821, 822]), number, DAY_START + number // 5))
        return sent[-noise.randrange(1, 20) :]

    def send():
        untimed = wire.space_packet(821, len(sent), b"untimed", secondary=False)
        noise.choice(links).send([*some(), untimed])
        if noise.random() < 0.7:  # another reader has the journals judged in the order of their traffic
            read_unfolded(site.service.store, site.service.config().profile.packets)

    def restart():
        caller.cut()
        site.forget_service()

    def step_and_cut():
        if noise.random() < 0.3:
            caller.take_all()
            send()
            send()
        for _ in range(noise.randrange(1, 8)):
            caller.step()
        if noise.random() < 0.7:
            caller.cut()

    for _ in range(3):
        site.ingest(some())
    caller = Caller(site, selection)
    caller.step()
    other_node = Service(load(site.path), site.clock)
    with (
        closing(other_node.database),
        closing(Follower(other_node.store, other_node.config, selection).records()) as flow,
    ):

        def take_uncut():
            uncut.extend(one for part in takewhile(bool, flow) for one in bodies(part.data))

        take_uncut()
        in_archive = len(uncut)
        weights = {
            send: 6,
            step_and_cut: 10,
            restart: 1,
            take_uncut: 2,
            links[0].fold: 1.5,
            lambda: site.ingest(some()): 1.5,
            lambda: noise.choice(links).end(): 1,
            lambda: remove_folded(site): 1,
            lambda: compact(site.service.store, least=2): 1,
        }
        for act in noise.choices(list(weights), list(weights.values()), k=60):
            act()
        take_uncut()
    caller.take_all().take_all().cut()  # the first may only finish a look that began earlier
    assert len(set(uncut)) == len(uncut) > 20
    assert caller.got[:in_archive] == uncut[:in_archive]
    assert sorted(caller.got) == sorted(uncut)


def test_a_cut_between_a_duplicate_and_its_holder_leaves_no_hole(site):
    first, second = Traffic(site, "a").send(series(822, 1)), Traffic(site, "b", received=RECEIVED + 1)
    caller = Caller(site).take_all()
    second.send(series(820, 3))
    Caller(site).take_all().cut()  # so that the later journal is judged first
    first.send(series(820, 3) + series(821, 1))
    while not caller.chunk:
        caller.step()
    caller.step()
    assert sorted(caller.cut().take_all().cut().got) == sorted(series(820, 3) + series(821, 1))


@pytest.mark.parametrize(("busy", "quiet"), ["ab", "ba"])
def test_a_duplicate_whose_holder_waits_for_its_fold_leaves_no_hole(site, monkeypatch, busy, quiet):
    monkeypatch.setattr(unfolded, "MAX_KEPT", 20_000)
    links = {name: Traffic(site, name, received=RECEIVED + ord(name)).send(series(822, 1)) for name in "ab"}
    caller = Caller(site).take_all().cut()
    for name, sent in (
        (busy, series(820, 5)),
        (quiet, series(821, 2) + series(820, 5) + series(821, 2, DAY_START + 2, first=2)),
        (busy, series(823, 400)),
    ):
        links[name].send(sent)
        read_unfolded(site.service.store, site.service.config().profile.packets)
    assert caller.take_all().cut().got[:2] == series(821, 2)
    links[busy].fold()
    assert sorted(caller.take_all().cut().got) == sorted(series(820, 5) + series(821, 4))


def test_packets_that_a_fold_does_not_store_are_not_taken_for_lost(site):
    link = Traffic(site).send([wire.space_packet(2047, 0, b"idle", secondary=False), *series(820, 3)])
    caller = Caller(site).take_all().cut()
    link.end().fold()
    site.forget_service()
    journals(site.data / "journal")[0].path.unlink()
    assert caller.take_all().cut().got == series(820, 3)


def refusal_of(caller):
    with pytest.raises(LostPlaceError) as caught:
        caller.take_all()
    return str(caught.value)


@pytest.mark.both_engines
def test_it_does_not_go_on_after_an_undo(site):
    site.ingest(series(820, 5))
    caller = Caller(site).take_all().cut()
    site.undo(1)
    assert "an ingest was undone" in refusal_of(caller)


def test_it_goes_on_after_redating_only_if_that_changed_nothing(site):
    site.ingest(series(820, 5))
    caller = Caller(site).take_all().cut()
    site.redate()
    assert caller.take_all().cut().got == series(820, 5)
    site.profile('extends = "rosetta"\n[packets.by_apid.820]\ntime = { code = "cuc", epoch = 2003-01-02T00:00:00 }')
    site.redate()
    assert "was redated" in refusal_of(caller)


def test_it_does_not_go_on_after_a_rebuild(site):
    site.ingest(series(820, 5))
    caller = Caller(site).take_all().cut()
    site.dds("archive", "rebuild")
    assert "was rebuilt" in refusal_of(caller)


def test_it_does_not_go_on_in_a_restored_archive(site, tmp_path):
    site.ingest(series(820, 5))
    caller = Caller(site).take_all().cut()
    site.dds("backup", tmp_path / "backup")
    site.forget_service()
    shutil.rmtree(site.data)
    site.dds("restore", tmp_path / "backup")
    assert "was restored, or is another one" in refusal_of(caller)


def test_it_does_not_go_on_where_its_last_ingests_number_is_anothers(site, tmp_path):
    site.ingest(series(820, 5))
    shutil.copytree(site.data, tmp_path / "yesterday")
    site.ingest(series(821, 5))
    caller = Caller(site).take_all().cut()
    site.forget_service()
    shutil.rmtree(site.data)
    shutil.copytree(tmp_path / "yesterday", site.data)
    site.ingest(series(821, 5, DAY_START + 100))
    assert "was restored" in refusal_of(caller)


@pytest.mark.both_engines
def test_retention_stops_only_a_follower_that_has_not_had_what_it_removed(site):
    behind = Caller(site).take_all().cut()
    link = Traffic(site).send(series(820, 20))
    link.fold()
    in_archive, abreast = Caller(site).take_some().cut(), Caller(site).take_all().cut()
    site.clock.advance(10 * 86400)
    link.send(series(821, 5)).fold()
    assert prune(site.service.store, Retention(telemetry="5d"), dry_run=False)["telemetry"] == 20
    assert abreast.take_all().cut().got == series(820, 20) + series(821, 5)
    for caller in (behind, in_archive):
        assert "retention has removed" in refusal_of(caller)


def test_retention_that_overtakes_a_connected_follower_stops_it(site):
    link = Traffic(site)
    caller = Caller(site).take_all().cut()
    for sent in (series(820, 1), series(821, 5)):
        link.send(sent).fold()
    caller.take_some()
    site.clock.advance(10 * 86400)
    assert prune(site.service.store, Retention(telemetry="5d"), dry_run=False)["telemetry"] == 6
    assert "retention has removed" in refusal_of(caller)


@pytest.mark.parametrize("is_folded", [False, True])
@pytest.mark.parametrize("harm", ["the end", "the middle", "all"])
def test_it_does_not_go_on_if_packets_that_it_was_sent_were_lost_with_the_power(site, harm, is_folded):
    link, ends = Traffic(site), []
    caller, of_other_apid = Caller(site), Caller(site, Selection((822,)))
    for sent in (series(822, 2), series(820, 2), series(821, 2)):
        link.send(sent)
        ends.append(journals(site.data / "journal")[0].size)
    caller.take_all().cut()
    of_other_apid.take_all().cut()
    site.forget_service()
    path = journals(site.data / "journal")[0].path
    data = path.read_bytes()
    zeroed = data[: ends[0]] + bytes(ends[1] - ends[0]) + data[ends[1] :]
    path.write_bytes({"the end": data[: ends[1] + 5], "the middle": zeroed, "all": b""}[harm])
    if is_folded:
        os.utime(path, (0, 0))
        link.fold()
    assert "has lost packets of the link bench" in refusal_of(caller)
    if harm != "all":
        assert of_other_apid.take_all().cut().got == series(822, 2)


def test_a_place_within_an_instant_must_have_the_same_packets_before_it(site):
    site.ingest(series(820, 20, step=0))
    caller = Caller(site).take_some().cut()
    cursor = read_cursor(caller.cursor)
    for changes in ({"checksum": 1}, {"count": 21}, {"instant": 1 << 60}):
        place = replace(cursor.place, partway=replace(cursor.place.partway, **changes))
        caller.cut().cursor = write_cursor(replace(cursor, place=place)).decode()
        assert "not those that were sent" in refusal_of(caller)


def test_a_place_after_the_last_ingest_is_refused(site):
    caller = Caller(site).take_all().cut()
    cursor = read_cursor(caller.cursor)
    caller.cursor = write_cursor(replace(cursor, place=replace(cursor.place, arrival=5))).decode()
    assert "was restored, or is another one" in refusal_of(caller)


def test_a_cursor_that_the_server_cannot_have_written_is_refused(site):
    Traffic(site).send(series(820, 3))
    text = Caller(site).take_all().cut().cursor
    sound = json.loads(zlib.decompress(base64.urlsafe_b64decode(text)))
    (journal,) = sound["place"]["ahead"]

    def packed(content):
        return base64.urlsafe_b64encode(zlib.compress(content.encode())).decode()

    def with_place(**changes):
        return packed(json.dumps(sound | {"place": sound["place"] | changes}))

    assert read_cursor(with_place()) == read_cursor(text)
    for bad in (
        "é",
        text[:-8],
        "A" * (LONGEST_CURSOR + 4),
        packed(" " * 3_000_000 + json.dumps(sound)),
        packed("[" * 30_000),
        packed(json.dumps(sound | {"started": 1 << 70})),
        with_place(arrival=1 << 70),
        with_place(arrival="1"),
        with_place(ahead={"../dds.sqlite": 1}),
        with_place(ahead={journal.replace("bench", "\0"): 1}),
        with_place(ahead={journal: -1}),
        with_place(partway={"instant": 1 << 70, "count": 1, "checksum": 0}),
        with_place(partway={"instant": 0, "count": 0, "checksum": 0}),
    ):
        with pytest.raises(Refusal, match="the cursor is damaged"):
            read_cursor(bad)


def test_a_cursor_has_room_for_several_journals_of_every_link_and_is_empty_beyond_that(site):
    place, noise = read_cursor(Caller(site).take_all().cut().cursor).place, random.Random(0)

    def cursor(count):
        names = [f"{noise.getrandbits(50):017d}-{noise.getrandbits(32):08x}-000001-60s-l{n}.jnl" for n in range(count)]
        return write_cursor(Cursor(0, "", replace(place, ahead=dict.fromkeys(names, 12345))))

    assert len(read_cursor(cursor(128).decode()).place.ahead) == 128
    assert cursor(1000) == b""
