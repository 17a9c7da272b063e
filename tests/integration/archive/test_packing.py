"""Packed segments give what plain ones do, and docs/storage.md is enough to read one."""

import json
import random
import struct
import zlib
from itertools import accumulate
from unittest import mock

import pytest
import zstandard

from dds_server.archive.storage import blocks, segment
from dds_server.archive.storage.segment import Segment
from dds_server.errors import DamagedArchiveError
from dds_server.service.upkeep import timers
from tests.support import wire
from tests.support.machine import sample
from tests.support.wire import DAY_START, bodies, packet, series


def files(site):
    return sorted(site.data.glob("segments/*/*.seg"))


def footer(path):
    data = path.read_bytes()
    length, checksum, magic = struct.unpack("<II8s", data[-16:])
    assert (magic, zlib.crc32(data[-16 - length : -16])) == (b"DDSSEGMT", checksum)
    text, _, tables = data[-16 - length : -16].partition(b"\n")
    return json.loads(text), tables


def versions(site):
    return [footer(path)[0]["version"] for path in files(site)]


def rows_of(columns, count, differenced=True):
    found = [columns[at : at + count] for at in range(0, len(columns), count)]
    found = [list(accumulate(column, lambda a, b: (a + b) % 256)) for column in found] if differenced else found
    return [bytes(row) for row in zip(*found, strict=True)]


def read_by_the_manual(path):
    (description, tables), data, records, at, methods = footer(path), path.read_bytes(), [], 0, set()
    pages = -(-description["count"] // 1024)
    for _, file_end, checksum in list(struct.iter_unpack("<III", tables[24 * pages :]))[:-pages]:
        assert zlib.crc32(data[at:file_end]) == checksum
        block, at = zstandard.decompress(data[at:file_end]), file_end
        method, count = struct.unpack_from("<BI", block)
        lengths = [int.from_bytes(row, "little") for row in rows_of(block[5 : 5 + 4 * count], count)]
        rest = block[5 + 4 * count :]
        methods.add(method)
        if method == 0:
            width = min(32, *lengths)
            heads, rest = rows_of(rest[: width * count], count), rest[width * count :]
            ends = list(accumulate(length - width for length in lengths))
            records += [head + rest[start:end] for head, start, end in zip(heads, [0, *ends], ends, strict=False)]
            continue
        groups = {}
        for length in sorted(set(lengths)):
            size = length * lengths.count(length)
            groups[length], rest = iter(rows_of(rest[:size], lengths.count(length), method == 2)), rest[size:]
        records += [next(groups[length]) for length in lengths]
    return b"".join(records), methods


def varied(noise, number=2500):
    contents = {
        820: lambda n: noise.randbytes(noise.randrange(1, 90)),
        821: lambda n: b"".join((n * step).to_bytes(3) for step in range(1, 20 + n % 3)),
        822: lambda n: bytes(noise.choice([column, 3 * column, 255 - column]) for column in range(60)),
        823: lambda n: noise.randbytes(100),
    }
    return [
        packet(apid, n, DAY_START + n, data=make(n), p1=n % 3) for n in range(number) for apid, make in contents.items()
    ]


@pytest.mark.slow
@pytest.mark.both_engines
def test_packed_and_plain_segments_mix_and_give_the_same(site):
    sent = varied(random.Random(1))
    site.ingest(sent)

    def answers():
        windows = [
            ["--since", wire.iso(DAY_START + a), "--before", wire.iso(DAY_START + b)] for a, b in ((7, 8), (900, 2100))
        ]
        return [site.export(source, *window) for source in ("820-823", 821) for window in ([], *windows)]

    before = answers()
    assert site.dds("archive", "pack", "--dry-run", "--json").json["segments"] == 4
    assert versions(site) == [1] * 4
    done = site.dds("archive", "pack", "--json").json
    assert (versions(site), done["after"]) == ([2] * 4, sum(path.stat().st_size for path in files(site)))
    assert answers() == before
    read = [read_by_the_manual(path) for path in files(site)]
    assert [data for data, _ in read] == [site.export(apid) for apid in range(820, 824)]
    assert set().union(*(methods for _, methods in read)) == {0, 1, 2}
    assert site.ingest(sent[5000:] + series(820, 3, DAY_START - 3))["stored"] == 3
    site.undo(1)
    site.dds("archive", "compact")
    assert bodies(site.export("820-823")) == series(820, 3, DAY_START - 3) + sent[5000:]


def test_a_packed_segment_is_recovered_with_no_database_and_no_ledger(site):
    site.ingest(varied(random.Random(2), 50))
    before = site.export("820-823")
    site.dds("archive", "pack")
    for name in ("dds.sqlite", "ledger.jsonl"):
        (site.data / name).unlink()
    site.dds("archive", "rebuild")
    assert (site.export("820-823"), site.dds("archive", "pack", "--json").json["segments"]) == (before, 0)


@pytest.mark.parametrize("number", [1, 40])
def test_every_octet_is_under_a_checksum(site, number):
    site.ingest(series(820, number))
    site.dds("archive", "pack")
    (path,) = files(site)
    sound = path.read_bytes()
    for at in range(len(sound)):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 0x10]) + sound[at + 1 :])
        with pytest.raises(DamagedArchiveError):
            Segment(path.parent, path.name).verify()


def test_a_window_reads_few_blocks(site, monkeypatch):
    monkeypatch.setattr(segment, "PACKED_BLOCK", 2000)
    site.ingest(sent := series(820, 5000))
    site.dds("archive", "pack")
    with mock.patch.object(blocks, "unpack_records", wraps=blocks.unpack_records) as unpack:
        found = site.export(820, "--since", wire.iso(DAY_START + 3000), "--before", wire.iso(DAY_START + 3010))
    assert (bodies(found), unpack.call_count <= 2) == (sent[3000:3010], True)


def test_a_copy_that_does_not_read_back_replaces_nothing(site):
    site.ingest(sent := series(820, 50))
    real = blocks.pack_records
    with mock.patch.object(blocks, "pack_records", lambda data, lengths: real(data ^ 1, lengths)):
        assert "nothing is changed: of stream 820, other octets" in site.dds("archive", "pack", status=1).err
    assert (versions(site), bodies(site.export(820))) == ([1], sent)


def test_a_damaged_segment_is_left_and_holds_up_no_other(site):
    site.ingest(series(820, 50) + series(821, 50))
    files(site)[0].write_bytes(b"\xff" + files(site)[0].read_bytes()[1:])
    assert "damaged" in site.dds("archive", "pack", status=3).err
    assert versions(site) == [1, 2]


def test_the_server_packs_what_was_ingested_long_enough_ago(site):
    site.ingest(series(820, 50))
    site.clock.now = site.service.store.ledger.read().ingests[1]["at"]
    for pack_after, days, expected in ((None, 6, 1), ("never", 2, 1), (None, 0, 2)):
        site.configure(archive={"pack_after": pack_after} if pack_after else None)
        site.clock.advance(days * 86400)
        timers._pack(site.service)
        assert versions(site) == [expected]


@pytest.mark.parametrize(("name", "pattern"), [("hera", "*.pkts"), ("jpss", "*01.PDS")])
def test_real_packets_take_a_third_of_their_size(site, name, pattern):
    site.configure(server={"mission": str(sample(f"{name}/mission.toml"))})
    site.dds("ingest", *(inputs := sorted(sample(name).glob(pattern))))
    before = site.export("0-2046")
    assert site.dds("archive", "pack", "--json").json["after"] <= 0.35 * sum(path.stat().st_size for path in inputs)
    assert site.export("0-2046") == before
