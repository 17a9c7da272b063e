"""Packets in the files of recorders: KISS, COSMOS logs and cFS Data Storage."""

import gzip
import hashlib
import json
import random
import struct

import pytest

from dds_server.formats.wrappers.kiss import is_kiss, without_ax25
from tests.integration.archive import test_guessing
from tests.integration.archive.test_wrappers import CAPTURED, DATA, SENT, faults, reception_times
from tests.support.link import Link, kiss
from tests.support.machine import sample
from tests.support.wire import DAY_START, bodies, records, series, space_packet

RECEIVED = [CAPTURED // 1000 * 1000 + 1000 * number for number in range(1000)]


def ax25(*calls, control=b"\x03\xf0"):
    """The destination, the source and any digipeaters."""
    addresses = [bytes(ord(letter) << 1 for letter in call.ljust(6)) + b"\x60" for call in calls]
    return b"".join(addresses)[:-1] + b"\x61" + control


def stamped(contents):
    pairs = zip(RECEIVED, contents, strict=False)
    return [kiss((time // 1000).to_bytes(8), 9) + kiss(content) for time, content in pairs]


def entry(flags, body):
    return struct.pack(">IH", len(body) + 2, flags) + body


def raw_entry(content, time, index=0, flags=0):
    """With a reception time of its own, the packet's time is an hour earlier."""
    times = [time - 3600 * 10**6, time] if flags & 0x40 else [time]
    extra = struct.pack(">I", 9) + b'{"vc": 3}' if flags & 0x80 else b""
    return entry(0x3000 | flags, index.to_bytes(2) + b"".join((t * 1000).to_bytes(8) for t in times) + extra + content)


def cosmos(contents, flags=0):
    """The start of the log, and then each packet's entry."""
    start = b"COSMOS5_" + entry(0x1000, b"SAT") + entry(0x2200, b"\0\0HEALTH" + bytes(range(32)))
    return [start, *(raw_entry(one, time, flags=flags) for time, one in zip(RECEIVED, contents, strict=False))]


def cfe_header(description=b"DS data storage file"):
    return struct.pack(">4s7I32s", b"cFE1", 12345, 64, 66, 1, 9, 1000, 0, description)


def cfs(packets, name=b"/ram/hk00001000.dat", room=64):
    return cfe_header() + struct.pack(f"<IIHH{room}s", 1_000_300, 0, 2, 1, name) + b"".join(packets)


FRAMES = [frame.octets for frame in Link().frames(SENT)]
KISS = {
    "plain": b"".join(map(kiss, SENT)),
    "one C0 between frames": b"".join(kiss(one)[1:] for one in SENT),
    "stamps": b"".join(stamped(SENT)),
    "stamps and AX.25": b"".join(stamped(ax25("CQ", "N0CALL") + one for one in SENT)),
    "digipeaters, port 1": b"".join(kiss(ax25("CQ", "N0CALL", "WIDE1", "ARISS") + one, 0x10) for one in SENT),
    "two packets a frame": b"".join(kiss(one + other) for one, other in zip(SENT[::2], SENT[1::2], strict=True)),
    "transfer frames": b"".join(map(kiss, FRAMES)),
    "stamps and transfer frames in AX.25": b"".join(stamped(ax25("CQ", "N0CALL") + one for one in FRAMES)),
}
COSMOS = {
    "plain": b"".join(cosmos(SENT)),
    "reception times and extra data": b"".join(cosmos(SENT, 0x04C0)),
    "joined logs": b"".join(cosmos(SENT[:100]) + cosmos(SENT[100:])),
    "transfer frames": b"".join(cosmos(FRAMES)),
}
CFS = {
    "default": cfs(SENT),
    "long paths": cfs(SENT, room=128),
    "short paths": cfs(SENT, room=64 - len(SENT[0]) - 2, name=b"/ram/hk.dat"),
    "a path that fills its field": cfs(SENT, name=b"/ram/" + b"x" * 59),
    "no path": cfs(SENT, name=b""),
    "one header": cfe_header() + DATA,
}
FILES = {"kiss": KISS, "cosmos": COSMOS, "cfs": CFS}


def only(report):
    (file,) = report["files"]
    return file


@pytest.mark.parametrize(("format", "form"), [(format, form) for format, forms in FILES.items() for form in forms])
def test_a_recorders_file_is_detected_and_gives_its_packets(site, format, form):
    assert only(site.ingest(FILES[format][form]))["format"] == format
    assert bodies(site.export(820)) == SENT
    assert site.ingest(gzip.compress(FILES[format][form]), "--format", format)["duplicates"] == 300


@pytest.mark.parametrize(
    "content",
    [KISS["stamps and AX.25"], COSMOS["plain"], COSMOS["reception times and extra data"]],
    ids=["KISS", "COSMOS with one time", "COSMOS with two"],
)
def test_the_recorders_times_are_the_reception_times(site, content):
    site.ingest(content)
    assert reception_times(site) == RECEIVED[:300]


def test_a_kiss_file_with_no_stamps_is_dated_as_bare_packets_are(site):
    untimed = space_packet(5, 0, b"no time here", secondary=False)
    path = site.file("pass.kss", kiss(untimed))
    site.dds("ingest", path)
    assert [header[0] for header, _ in records(site.export(5))] == [int(path.stat().st_mtime)]


@pytest.mark.parametrize(
    "header",
    [
        ax25("CQ", "N0CALL"),
        ax25("CQ", "N0CALL", *["RELAY"] * 8),
        ax25("CQ", "N0CALL", control=b"\x13\xcc"),
        ax25("CQ", "N0CALL", control=b"\x22\xf0"),
        ax25("CQ", "N0CALL").replace(b"\x61", b"\x60"),
        b"CQ    \0N0CALL\0\x03\xf0",
    ],
)
def test_an_ax25_header_is_removed(header):
    assert without_ax25(header + SENT[0]) == SENT[0]


def test_packets_and_frames_are_taken_neither_for_ax25_nor_for_kiss():
    generator = random.Random(0)
    aos = [frame.octets for frame in Link(aos=True).frames(SENT)]
    for content in [*SENT, *FRAMES, *aos, b"", ax25("CQ", "N0CALL")[:-1]]:
        assert without_ax25(content) == content
    uslp = b"".join(b"\xc0\x00\x50\x00\x00\x22\x01" + bytes([n, 0xE0]) + one for n, one in enumerate(SENT[:200]))
    for content in [b"junk" + DATA, DATA[2:], b"".join(FRAMES), uslp, generator.randbytes(100_000), b"\xc0" * 99]:
        assert not is_kiss(content)


def test_damaged_kiss_frames_cost_only_themselves(site):
    frames = stamped(ax25("CQ", "N0CALL") + one for one in SENT)
    frames[0] = frames[0][-9:]
    frames[50] = frames[50][:-4] + b"\xc0"
    frames[90] = frames[90][:-3] + b"\xdb\x00\xc0"
    frames[299] = frames[299][:-5]
    report = only(site.ingest(frames, status=3))
    assert bodies(site.export(820)) == SENT[1:50] + SENT[51:90] + SENT[91:299]
    causes = [damage["cause"] for damage in report["damage"]]
    expected = ["(1 before offset", "does not hold whole packets", "a wrong escape", "cut off"]
    assert all(words in cause for words, cause in zip(expected, causes, strict=True))
    assert report["damage"][2]["offset"] == len(b"".join(frames[:90])) + frames[90].index(b"\xc0\xc0") + 2


def test_a_cosmos_log_counts_what_is_no_telemetry_packet(site):
    entries = cosmos(SENT)
    command = space_packet(820, 0, b"do it", command=True)
    entries[5:5] = [
        raw_entry(b"temperature=21.5", CAPTURED, index=1),
        raw_entry(command, CAPTURED, index=2, flags=0x0800),
        entry(0x4000, bytes(10) + b'{"TEMP": 21.5}'),
        entry(0x5000, b"1415750400000-0,DEFAULT__TELEMETRY__{SAT}__HEALTH"),
        entry(0x9000, b"of a later version"),
    ]
    kinds = ["entries that are no space packets", "commands", "decommutated entries", "entries of unknown kinds"]
    assert only(site.ingest(entries))["skipped"] == dict.fromkeys(kinds, 1)
    assert bodies(site.export(820)) == SENT


def test_other_telemetry_whose_count_passes_for_a_length_is_not_stored(site):
    others = [raw_entry(struct.pack(">HI", 0x0B34, count) + bytes(20), CAPTURED, index=1) for count in range(100)]
    report = only(site.ingest(cosmos(SENT) + others, status=3))
    assert report["skipped"] == {"entries that are no space packets": 99}
    assert bodies(site.export(820)) == SENT


DAMAGED_ENTRIES = {
    "an absurd length": lambda one: b"\xff" * 4 + one[4:],
    "a length that is too long": lambda one: (len(one) + 9).to_bytes(4) + one[4:],
    "a length that is too short": lambda one: (len(one) - 9).to_bytes(4) + one[4:],
    "a time that is none": lambda one: one[:8] + b"\xff" + one[9:],
    "extra data that is not there": lambda one: one[:5] + b"\x80" + one[6:],
    "a lost end": lambda one: one[:-7],
    "octets added": lambda one: one[:-3] + b"rubbish" + one[-3:],
    "zeros": lambda one: bytes(len(one)),
}


@pytest.mark.parametrize("damage", DAMAGED_ENTRIES)
def test_a_damaged_cosmos_entry_costs_only_itself(site, damage):
    start, *entries = cosmos(SENT)
    entries[100] = DAMAGED_ENTRIES[damage](entries[100])
    report = only(site.ingest([start, *entries], status=3))
    assert bodies(site.export(820)) == SENT[:100] + SENT[101:]
    assert report["rejected_bytes"] > 0


def test_no_packet_is_made_of_both_sides_of_a_hole_in_a_cosmos_log(site):
    start, *entries = cosmos(SENT)
    site.ingest([start, *entries[:100], entries[100][:-6], entries[105][-20:], *entries[106:]], status=3)
    assert bodies(site.export(820)) == SENT[:100] + SENT[106:]


@pytest.mark.parametrize("missing", [1, len(SENT[0]) - 3])
@pytest.mark.parametrize("content", [KISS["stamps"], COSMOS["plain"], CFS["default"]], ids=FILES)
def test_a_file_that_is_cut_short_gives_what_is_whole(site, content, missing):
    report = only(site.ingest(content[:-missing], status=3))
    assert bodies(site.export(820)) == SENT[:-1]
    (damage,) = report["damage"]
    assert damage["offset"] + damage["length"] == len(content) - missing


def test_a_cfs_file_may_be_damaged_from_its_first_packet(site):
    site.ingest(cfs([b"\xff" * 6 + SENT[0][6:], *SENT[1:]]), status=3)
    assert bodies(site.export(820)) == SENT[1:]


REFUSED = {
    "COSMOS 2 log (COSMOS2_)": (b"COSMOS2_TLM_" + DATA,),
    "COSMOS 4 log (COSMOS4_)": (b"COSMOS4_TLM_" + DATA,),
    "300 commands": (cosmos(SENT, 0x0800),),
    "has no raw entry": (b"COSMOS5_",),
    "described as 'Table Dump Image'": (cfe_header(b"Table Dump Image") + struct.pack(">3I", 0, 0, 99) + b"T" * 139,),
    "nothing after its headers": (cfs([]),),
    "ends inside its cFE file header": (cfe_header()[:40],),
    "20 other KISS frames": ([kiss(ax25("CQ", "N0CALL") + b"Hello from orbit")] * 20,),
    "neither data nor a time stamp": ([kiss(one[1:], one[0]) for one in SENT],),
    "set suffix = 2": ([kiss(ax25("CQ", "N0CALL") + one + b"\xaa\x55") for one in SENT],),
    "does not start with COSMOS5_": (DATA, "--format", "cosmos"),
    "does not start with cFE1": (DATA, "--format", "cfs"),
    "has no KISS frame": (DATA, "--format", "kiss"),
    "of the format cosmos": (COSMOS["plain"], "--format", "raw"),
    "of the format kiss": (KISS["transfer frames"], "--format", "frames"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_recorders_file_that_cannot_be_read_is_refused_with_the_cause(site, cause):
    assert cause in faults(site.ingest(*REFUSED[cause], status=1))[0]


def test_a_cosmos_log_is_read_across_chunks(site, monkeypatch):
    monkeypatch.setattr("dds_server.formats.framing.chunks.CHUNK", 1000)
    monkeypatch.setattr("dds_server.formats.wrappers.cosmos._EntryFramer.margin", 500)
    sent = series(820, 600)
    start, *entries = cosmos(sent)
    site.ingest([start, *entries[:300], bytes(5000), *entries[300:]], status=3)
    assert bodies(site.export(820)) == sent


GUESSED = {
    "KISS": lambda sent: b"".join(map(kiss, sent)),
    "KISS with AX.25": lambda sent: b"".join(stamped(ax25("CQ", "N0CALL") + one for one in sent)),
    "frames in KISS": lambda sent: b"".join(kiss(frame.octets) for frame in Link().frames(sent)),
    "COSMOS": lambda sent: b"".join(cosmos(sent)),
    "cFS": cfs,
}


@pytest.mark.parametrize("form", GUESSED)
def test_a_profile_is_guessed_from_a_recorders_file(tmp_path, form):
    _, sent = test_guessing.traffic(test_guessing.cuc(2010))
    _, found = test_guessing.install(tmp_path, GUESSED[form](sent))
    assert [body for _, body in found] == sent
    assert found[0][0][0] == DAY_START


@pytest.mark.parametrize("name", ["ax25.kiss", "cosmos.log.bin", "reused-fragment-id.pcap"])
def test_a_sample_gives_the_packets_that_went_into_it(site, name):
    folder = sample("../faults")
    if not folder.is_dir():
        pytest.skip(f"no samples at {folder}")
    site.profile((folder / "mission.toml").read_text())
    site.dds("ingest", folder / name, status=3 if name.endswith("pcap") else 0)
    found = sorted(bodies(site.export("0-2046")))
    expected = json.loads((folder / "expected.json").read_text())[name]
    assert {"packets": len(found), "sha256": hashlib.sha256(b"".join(found)).hexdigest()} == expected
