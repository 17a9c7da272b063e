"""Packets in containers, beside other octets, as text and in network captures."""

import bz2
import gzip
import io
import lzma
import random
import struct
import subprocess
import tarfile
import textwrap
import zipfile

import pytest

from dds_server.archive.ingest.sources import containers
from tests.support.link import Link, ethernet, fragments, ipv4, ipv6, pcap, pcapng, udp
from tests.support.machine import eventually
from tests.support.wire import DAY_START, bodies, packet, records, series, space_packet

SENT = series(820, 300)
DATA = b"".join(SENT)
CAPTURED = (DAY_START + 1000) * 10**6 + 123_456


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size, info.mtime = len(content), DAY_START
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]


def faults(report):
    return [file["fault"] for file in report["files"]]


HALVES = {"a/one.bin": b"".join(SENT[:150]), "../../two.bin": b"".join(SENT[150:])}
PACKED = {
    "zip": zipped(HALVES | {"__MACOSX/a/._one.bin": b"junk", "a/": b""}),
    "tar": tarred(HALVES),
    "bzip2": b"".join(map(bz2.compress, HALVES.values())),
    "xz": lzma.compress(DATA) + bytes(4),
    "tar.gz": gzip.compress(tarred(HALVES)),
    "tar.xz": lzma.compress(tarred({name + ".gz": gzip.compress(half) for name, half in HALVES.items()})),
    "zip.gz": gzip.compress(zipped({"pass.tar.bz2": bz2.compress(tarred(HALVES))})),
    "gz.gz": gzip.compress(gzip.compress(DATA)),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_container_gives_its_members_packets_and_leaves_no_file(site, tmp_path, kind):
    site.ingest(SENT[:1])
    before = {path for path in tmp_path.rglob("*") if site.data not in path.parents}
    assert site.ingest(PACKED[kind])["stored"] == 299
    assert {path for path in tmp_path.rglob("*") if site.data not in path.parents} == before
    assert bodies(site.export(820)) == SENT


def test_each_member_is_an_ingest_of_its_own(site):
    untimed = space_packet(5, 0, b"no time here", secondary=False)
    report = site.ingest(tarred({"a": DATA, "README": b"Pass 17\n", "b": untimed}), name="pass.tar", status=3)
    assert [file["name"].split("pass.tar")[1] for file in report["files"]] == ["/a", "/README", "/b"]
    assert [file["stored"] for file in report["files"]] == [300, 0, 1]
    assert report["files"][2]["first"].startswith("2014-11-12T00:00:00")  # the member's own date
    site.undo(report["files"][2]["arrival"])
    assert bodies(site.export(820)) == SENT


def test_a_damaged_member_gives_nothing_and_spoils_no_other(site):
    report = site.ingest(flipped(zipped(HALVES, zipfile.ZIP_STORED), 500), status=3)
    assert faults(report) == ["it has a wrong CRC, so nothing of it is used", None]
    assert bodies(site.export(820)) == SENT[150:]
    for compress in (bz2.compress, lzma.compress):
        first, second = map(compress, HALVES.values())
        assert "nothing of it is used" in faults(site.ingest(first + flipped(second, 60), status=1))[0]


def test_a_tar_file_that_is_damaged_or_cut_says_so(site):
    whole = tarred({"zero": SENT[0]} | HALVES)
    assert "damaged header" in faults(site.ingest(flipped(whole, 1030), status=3))[-1]
    assert bodies(site.export(820)) == SENT[:1] + SENT[150:]
    assert faults(site.ingest(whole[:1024], status=3)) == [None, "the tar file is cut short"]
    assert "cut short" in faults(site.ingest(whole[:3000], status=3))[-1]


@pytest.mark.parametrize("name", ["pass", "._left-out"])
def test_a_tar_member_that_claims_an_absurd_size_ends_with_the_file(site, name):
    info = tarfile.TarInfo(name)
    info.size = 1 << 60
    report = site.ingest(info.tobuf(tarfile.GNU_FORMAT) + DATA, status=None)
    assert "cut short" in report["files"][-1]["fault"]


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_file_with_long_names_folders_and_a_global_header_is_sound(site, form):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=form, pax_headers={"comment": "x"}) as archive:
        folder = tarfile.TarInfo("passes")
        folder.type = tarfile.DIRTYPE
        archive.addfile(folder)
        info = tarfile.TarInfo("passes/" + "é" * 300)
        info.size = len(DATA)
        archive.addfile(info, io.BytesIO(DATA))
    assert site.ingest(file.getvalue())["stored"] == 300


def test_a_tar_header_of_absurd_size_is_not_read_into_memory(site):
    info = tarfile.TarInfo("././@LongLink")
    info.type, info.size = tarfile.GNUTYPE_LONGNAME, 1 << 40
    report = site.ingest(
        tarred({"a": DATA})[: 512 + len(DATA) + -len(DATA) % 512] + info.tobuf(tarfile.GNU_FORMAT), status=3
    )
    assert faults(report) == [None, "the tar file is cut short or damaged, and the rest of it is not read"]


STAMPS = {
    "extended": struct.pack("<HHBI", 0x5455, 5, 3, DAY_START),
    "NTFS": struct.pack("<HHIHH3Q", 0x000A, 32, 0, 1, 24, (DAY_START + 11_644_473_600) * 10**7, 0, 0),
    "old Unix": struct.pack("<HHII", 0x5855, 8, 0, DAY_START),
    "none": struct.pack("<HHBI", 0x5455, 5, 2, DAY_START),
}


def stamped_zip(stamp):
    """Made nine hours east of Greenwich."""
    info = zipfile.ZipInfo("pass.bin", (2014, 11, 12, 9, 0, 0))
    info.extra = struct.pack("<HH3x", 0x7875, 3) + stamp
    return zipped({info: space_packet(5, 0, b"no time here", secondary=False)})


@pytest.mark.parametrize("stamp", STAMPS)
def test_a_zip_members_utc_stamp_counts_before_its_local_time(site, stamp):
    site.ingest(stamped_zip(STAMPS[stamp]))
    assert [header[0] - DAY_START for header, _ in records(site.export(5))] == [9 * 3600 if stamp == "none" else 0]


def test_a_container_in_the_inbox_gives_all_its_members(site):
    site.file("data/inbox/passes.zip", zipped({"one": b"".join(SENT[:100]), "two": b"".join(SENT[100:])}))
    site.serve()
    eventually(
        lambda: bodies(site.export(820)) == SENT if len(site.dds("ingests", "list", "--json").json) == 2 else None,
        "both",
    )


def test_a_stream_that_is_cut_short_keeps_what_it_gave(site):
    sent = [packet(820, count, DAY_START + count, data=random.Random(count).randbytes(200)) for count in range(2000)]
    report = site.ingest(lzma.compress(b"".join(sent))[:200_000], status=3)
    assert "the xz stream is cut short" in [damage["cause"] for damage in report["files"][0]["damage"]]
    assert 800 < report["stored"] < 1000
    assert bodies(site.export(820)) == sent[: report["stored"]]


def test_nesting_and_expansion_are_limited(site, monkeypatch):
    nested = DATA
    for _ in range(containers.MAX_NESTING):
        nested = zipped({"in": nested})
    assert site.ingest(nested)["stored"] == 300
    assert "nested 4 deep at most" in faults(site.ingest(zipped({"in": nested}), status=1))[0]
    monkeypatch.setattr(containers, "ALWAYS_ALLOWED", 1_000_000)
    zeros = bytes(3_000_000)
    for bomb in (bz2.compress(zeros), zipped({"a.gz": gzip.compress(zeros)})):
        assert "may grow to 1000 times its size" in faults(site.ingest(bomb, status=1))[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"[Content_Types].xml": b"<x/>"}), "save it as CSV"),
        (zipped({"a": DATA}, zipfile.ZIP_BZIP2), "another method than deflate"),
        (zipped({"a": DATA})[:-30], "cut short or damaged"),
        (zipped({}), "holds no files"),
        (b"7z\xbc\xaf\x27\x1c" + DATA, "7-Zip file; unpack it first"),
        (b"\x28\xb5\x2f\xfd" + DATA, "Zstandard file; unpack it first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_unpacked_is_refused_by_name(site, content, cause):
    assert cause in faults(site.ingest(content, status=1))[0]


@pytest.mark.parametrize(("prefix", "suffix"), [(8, 0), (4, 0), (0, 2), (12, 4)])
@pytest.mark.slow
def test_octets_beside_each_packet_are_named_and_then_skipped(site, prefix, suffix):
    sent = [packet(820 + count % 2, count // 2, DAY_START + count, data=bytes(count % 9)) for count in range(300)]
    stamps = (struct.pack(">IQ", count, CAPTURED + count)[12 - prefix :] for count in range(300))
    wrapped = [stamp + one + b"\r\n\r\n"[:suffix] for stamp, one in zip(stamps, sent, strict=True)]
    keys = [f"{key} = {size}" for key, size in (("prefix", prefix), ("suffix", suffix)) if size]
    assert f"set {' and '.join(keys)} under [packets]" in faults(site.ingest(wrapped, status=1))[0]
    site.profile('extends = "rosetta"\n[packets]\n' + "\n".join(keys))
    damaged = [*wrapped[:100], wrapped[100][:-7], *wrapped[101:200], b"\x09\xff" * 20, *wrapped[200:]]
    assert site.ingest(damaged, status=3)["stored"] == 299
    assert site.ingest(wrapped)["stored"] == 1
    assert site.ingest(sent)["duplicates"] == 300
    assert bodies(site.export(820)) == sent[::2]


def lines(form, end="\n"):
    return "".join(form(one) + end for one in SENT).encode()


HEX = {
    "a packet a line": lines(bytes.hex),
    "one line": DATA.hex().upper().encode(),
    "wrapped": "\r\n".join(DATA[at : at + 30].hex() for at in range(0, len(DATA), 30)).encode(),
    "spaced, UTF-16": lines(lambda one: one.hex(" "), "\r\n").decode().encode("utf-16"),
    "colons, a mark": b"\xef\xbb\xbf# pass 17\n\n" + lines(lambda one: one.hex(":")),
    "a C array": lines(lambda one: "{" + ", ".join(f"{octet:#x}" for octet in one) + "}, // next"),
    "xxd -i": ("unsigned char x[] = {\n" + textwrap.fill(", ".join(f"0x{n:02x}" for n in DATA)) + "\n};").encode(),
    "0x and quotes": lines(lambda one: f'"0x{one.hex()}",'),
    "after a time": lines(lambda one: f"2014-11-12 08:35:00.123, {one.hex()}"),
    "gzip": gzip.compress(lines(bytes.hex)),
    "frames": Link().file(SENT).hex("\n", 223).encode(),
}


@pytest.mark.parametrize("form", HEX)
def test_hex_text_reads_as_its_octets(site, form):
    assert site.ingest(HEX[form])["files"][0]["format"] == "hex"
    assert bodies(site.export(820)) == SENT


@pytest.mark.parametrize("options", ["-Ax -tx1z", "-tx1", "-Ad -tx1 -w32"])
def test_a_dump_reads_as_its_octets(site, options):
    sent = [*series(820, 3, data=bytes(200)), *series(820, 3, first=3, start=DAY_START + 3, data=b"abcdef  12 34" * 9)]
    dump = subprocess.run(["od", *options.split()], input=b"".join(sent), capture_output=True, check=True).stdout
    assert b"*" in dump
    site.ingest(dump)
    assert bodies(site.export(820)) == sent
    rows = dump.splitlines(keepends=True)
    assert "the dump has reached octet" in faults(site.ingest(rows[:-4] + rows[-3:], status=1))[0]


def test_a_bad_line_of_hex_costs_itself_or_else_refuses_the_file(site):
    rows = HEX["wrapped"].splitlines(keepends=True)
    assert "line 8 is not whole octets" in faults(site.ingest([*rows[:7], rows[7][1:], *rows[8:]], status=1))[0]
    rows = HEX["a packet a line"].splitlines(keepends=True)
    report = site.ingest([*rows[:7], rows[7][:-5] + b"\n", *rows[8:]], status=3)
    assert "line 8 is not one whole packet" in report["files"][0]["damage"][0]["cause"]
    assert bodies(site.export(820)) == SENT[:7] + SENT[8:]


def timed(octets):
    return [(CAPTURED + number, one) for number, one in enumerate(octets)]


def reception_times(site):
    site.undo(1)
    (saved,) = (site.data / "undone").glob("*")
    content = gzip.decompress(saved.read_bytes())
    at = 13 + int.from_bytes(content[11:13], "little")
    (count,) = struct.unpack_from("<I", content, at)
    return list(struct.unpack_from(f"<{count}q", content, at + 8 + 4 * count))


COOKED = struct.pack(">HHH8sH", 0, 772, 6, bytes(8), 0x0800)
CAPTURES = {
    "Ethernet": pcap(timed(ethernet(ipv4(udp(one))) for one in SENT)),
    "VLAN, IPv6, nanoseconds": pcap(timed(ethernet(ipv6(udp(one)), vlan=True) for one in SENT), order=">", nano=True),
    "any interface": pcap(timed(COOKED + ipv4(udp(one)) for one in SENT), link_type=113),
    "BSD loopback": pcap(timed(b"\2\0\0\0" + ipv4(udp(one)) for one in SENT), link_type=0),
    "two interfaces": pcapng(
        [(1, 6), (101, 9)],
        [(time % 2, time, ipv4(udp(one)) if time % 2 else ethernet(ipv4(udp(one)))) for time, one in timed(SENT)],
    ),
}


@pytest.mark.parametrize("kind", CAPTURES)
def test_a_capture_gives_its_packets_with_the_time_of_capture(site, kind):
    assert site.ingest(CAPTURES[kind])["files"][0]["format"] == "pcap"
    assert bodies(site.export(820)) == SENT
    assert reception_times(site) == [CAPTURED + number for number in range(300)]


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_are_joined_and_other_traffic_is_counted(site, version):
    sent = series(820, 6, data=bytes(range(256)) * 20)
    pieces = [fragments(udp(one), number, version) for number, one in enumerate(sent)]
    del pieces[4][1]
    traffic = [piece for some in pieces for piece in reversed(some)]
    traffic += [ipv4(udp(b"\x12\x34\1\0\0\1" + bytes(30), 53)), ipv4(bytes(20), protocol=6), ipv4(udp(sent[0][:99]))]
    report = site.ingest(pcap(timed(map(ethernet, traffic))), status=3)["files"][0]
    assert report["skipped"] == {"other datagrams": 1, "records that are not UDP": 1}
    causes = " ".join(damage["cause"] for damage in report["damage"])
    assert "1 datagrams lack some of their fragments" in causes
    assert "a datagram to port 10015 is not whole" in causes
    assert bodies(site.export(820)) == sent[:4] + sent[5:]


@pytest.mark.parametrize("link", [Link(fecf=True), Link(), Link(aos=True, ocf=True), Link(marked=True)], ids=str)
def test_frames_in_a_capture_date_a_packet_by_its_last_frame(site, link):
    found = link.frames(SENT, channel=2)
    site.ingest(pcap(timed(ethernet(ipv4(udp(b"head" + frame.octets))) for frame in found)))
    assert [(header[4], body) for header, body in records(site.export(820))] == [(2, one) for one in SENT]
    last_frame = {number: CAPTURED + index for index, frame in enumerate(found) for number in frame.packets}
    assert reception_times(site) == [last_frame[number] for number in range(300)]


def test_a_capture_that_is_cut_or_holds_no_packets_says_so(site):
    report = site.ingest(CAPTURES["Ethernet"][:-5], status=3)
    assert (report["stored"], "cut short" in report["files"][0]["damage"][0]["cause"]) == (299, True)
    snapped = pcap(timed(ethernet(ipv4(udp(one))) for one in SENT), snap=60)
    assert "300 datagrams were captured only in part" in faults(site.ingest(snapped, status=1))[0]
    over_tcp = pcap(timed(ethernet(ipv4(bytes(20) + one, protocol=6)) for one in SENT))
    assert "300 records that are not UDP" in faults(site.ingest(over_tcp, status=1))[0]
    prefixed = pcap(timed(ethernet(ipv4(udp(b"\xaa" * 10 + one))) for one in SENT))
    assert "set prefix = 10" in faults(site.ingest(prefixed, status=1))[0]


def test_a_captured_packet_with_no_time_is_dated_by_its_capture(site):
    sent = [space_packet(5, n, b"no time", secondary=False) for n in range(2)]
    capture = pcap([(CAPTURED + n * 60 * 10**6, ethernet(ipv4(udp(one)))) for n, one in enumerate(sent)])
    assert [site.ingest(capture)["stored"] for _ in range(2)] == [2, 0]
    site.undo(1)
    site.redate()
    assert [header[0] - DAY_START for header, _ in records(site.export(5))] == [1000, 1060]


@pytest.mark.slow
def test_records_that_are_filled_with_ones_are_read(site):
    sent = [packet(800 + n % 40, n // 40, DAY_START + n, data=bytes(n % 9)) for n in range(120)]
    assert site.ingest([one.ljust(128, b"\xff") for one in sent], status=3)["stored"] == 120
