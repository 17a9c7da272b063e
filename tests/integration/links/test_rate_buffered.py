"""EDOS rate-buffered files: written, read, and pushed after each contact."""

import random

import pytest

from dds_server.archive.upkeep.compaction import compact
from dds_server.service.schedules import firing
from tests.support import wire
from tests.support.journal import RECEIVED, Traffic
from tests.support.link import data_unit
from tests.support.site import Site
from tests.support.wire import DAY_START, bodies, records, series

PROFILE = 'extends = "rosetta"\nspacecraft_id = 42\n[edos]\nstations = { 23 = "wsg" }'
START = "14317034640"  # RECEIVED


def exported(site, source, *options):
    site.dds("export", source, "--format", "rbd", "--out", site.folder / "rbd", *options)
    return {path.name: path.read_bytes() for path in sorted((site.folder / "rbd").iterdir())}


def packets_of(data):
    found = []
    while data:
        found.append(wire.split(data[20:])[0])
        data = data[20 + len(found[-1]) :]
    return found


def test_a_file_is_the_units_of_one_apid_and_contact_in_the_order_of_receipt(site):
    site.profile(PROFILE)
    a, b, c, d = series(11, 4)
    link = Traffic(site, station=23).send([c, d], channel=1)
    link.fold()
    site.ingest(series(11, 2, start=DAY_START + 9, first=9), "--received", wire.iso(RECEIVED // 10**6 + 60))
    link.send([a, *series(12, 1), b]).fold()
    compact(site.service.store, least=2)
    files = exported(site, "11,12")
    assert list(files) == ["R0420011DDS1431703474000.RBD", f"R0420011WSG{START}00.RBD", f"R0420012WSG{START}00.RBD"]
    units = [(c, 0, 1, 0x40), (d, 1, 1, 0x40), (a, 2, 0, 0x04), (b, 4, 0, 0)]
    assert files[f"R0420011WSG{START}00.RBD"] == b"".join(
        data_unit(one, RECEIVED + 1000 * millis, 42, channel, flags) for one, millis, channel, flags in units
    )


def test_files_are_split_between_units_and_can_be_ingested(site, tmp_path):
    noise = random.Random(1)
    sent = [wire.packet(11, n, DAY_START + n, data=noise.randbytes(noise.choice([9, 90, 600]))) for n in range(60)]
    Traffic(site).send(sent, channel=5)
    files = exported(site, 11, "--file-size", "500")
    assert [name[-6:-4] for name in files] == [f"{n:02d}" for n in range(len(files))]
    assert all(len(data) <= 500 or len(packets_of(data)) == 1 for data in files.values())
    assert [one for data in files.values() for one in packets_of(data)] == sent
    shown = site.dds("inspect", site.folder / "rbd" / next(iter(files)), "--json").json["first_units"][0]
    assert (shown["received"], shown["channel"], shown["apid"]) == (wire.iso(RECEIVED // 10**6), 5, 11)
    other = Site(tmp_path / "other", {"url": tmp_path.as_uri()})
    assert other.ingest(b"".join(files.values()))["files"][0]["format"] == "rbd"
    assert (other.export(11), exported(other, 11, "--file-size", "500")) == (site.export(11), files)


def test_more_files_than_names_are_refused(site):
    site.ingest(series(11, 101))
    out = ["--format", "rbd", "--out", site.folder / "rbd", "--file-size", "50"]
    assert "can have 100 files" in site.dds("export", 11, *out, status=1).err
    assert len(site.dds("export", 11, *out, "--before", wire.iso(DAY_START + 100), "--json").json["files"]) == 100


def test_a_unit_that_says_its_packet_is_spoilt_is_not_stored(site):
    sent = series(11, 9)
    report = site.ingest([data_unit(one, RECEIVED, channel=3, flags=n == 4) for n, one in enumerate(sent)], status=3)
    assert "fill in place of lost octets" in report["files"][0]["damage"][0]["cause"]
    assert [(header[4], body) for header, body in records(site.export(11))] == [(3, one) for one in sent[:4] + sent[5:]]


def test_contacts_of_one_second_do_not_share_a_name(site):
    for first in (0, 5):
        site.ingest(series(11, 5, DAY_START + first, first=first), "--received", wire.iso(RECEIVED // 10**6))
    assert [one for data in exported(site, 11).values() for one in packets_of(data)] == bodies(site.export(11))


@pytest.mark.both_engines
def test_a_schedule_pushes_each_contact_once_it_has_ended(site, receiver):
    site.profile(PROFILE)
    site.ingest(series(11, 3, DAY_START - 9))
    site.configure(schedules={"passes": {"account": "ALICE", "rate_buffered": ["11", "12"]}})

    def pushed():
        for _ in range(2):
            firing.tick(site.service)
            site.work()
        return [name for command, name in receiver.commands if command == "RNTO"]

    assert pushed() == []
    link, sent = Traffic(site, station=23), series(11, 20)
    link.send(sent[:10]).fold()
    site.ingest(series(13, 3))
    site.ingest(series(12, 3), "--received", wire.iso(RECEIVED // 10**6 + 60))
    assert pushed() == ["R0420012DDS1431703474000.RBD", "R0420012DDS1431703474000.RBD.XFR"]
    link.send(sent[10:]).end()
    assert len(pushed()) == 2
    link.fold()
    name = f"R0420011WSG{START}00.RBD"
    assert pushed()[2:] == [name, f"{name}.XFR"]
    assert (packets_of(receiver.wait(name)), receiver.wait(f"{name}.XFR")) == (sent, name.encode())
    assert (len(site.requests()), site.attention()) == (2, "")
