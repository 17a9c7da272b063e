"""What a network does to datagrams before they are captured, and what a capture adds to them."""

import io
import random
import struct
from collections import Counter

import dpkt
import pytest

from dds_server.formats.wrappers.captures import datagrams
from tests.integration.archive.test_wrappers import CAPTURED, COOKED, SENT, timed
from tests.support.link import ethernet, fragments, ipv4, ipv6, pcap, pcapng, udp
from tests.support.wire import bodies, space_packet

ADDRESSES = {4: bytes([127, 0, 0, 1]) * 2, 6: (bytes(15) + b"\1") * 2}
PAYLOADS = [random.Random(number).randbytes(100) for number in range(300)]


def with_checksum(payload, kind="right", version=4):
    segment = udp(payload)
    pseudo_header = ADDRESSES[version] + struct.pack(">HH", 17, len(segment))
    checksums = {
        "right": dpkt.in_cksum(pseudo_header + segment) or 0xFFFF,
        "partial": dpkt.in_cksum(pseudo_header) ^ 0xFFFF,
        "unfilled": 0,
        "rubbish": 0x1234,
    }
    return segment[:6] + checksums[kind].to_bytes(2) + payload


def read(capture):
    """The payloads, and what is noted as damage."""
    notes = []
    return [one.payload for one in datagrams(io.BytesIO(capture).read, Counter(), notes.append)], notes


def raw_ip(packets):
    return pcap(timed(packets), link_type=101)


@pytest.mark.parametrize("checksum", ["right", "partial", "unfilled"])
@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("period", [1, 7, 100])
@pytest.mark.parametrize("lost", [[0], [1], [2], [0, 1], [0, 2], [1, 2]], ids=str)
def test_a_stale_fragment_is_not_joined_to_a_later_datagram(checksum, version, period, lost):
    segments = [with_checksum(payload, checksum, version) for payload in PAYLOADS]
    pieces = [fragments(segment, number % period, version, 40) for number, segment in enumerate(segments)]
    pieces[3] = [piece for index, piece in enumerate(pieces[3]) if index not in lost]
    found, notes = read(raw_ip(piece for some in pieces for piece in some))
    assert found == PAYLOADS[:3] + PAYLOADS[4:]
    assert "lack some of their fragments" in notes[0]


@pytest.mark.parametrize(("checksum", "period"), [("right", 1), ("right", 7), ("unfilled", 100)])
def test_the_halves_of_two_datagrams_are_not_joined(checksum, period):
    pieces = [fragments(with_checksum(one, checksum), n % period, size=56) for n, one in enumerate(PAYLOADS)]
    del pieces[3][1]
    del pieces[3 + period][0]
    found, _ = read(raw_ip(piece for some in pieces for piece in some))
    assert found == [one for number, one in enumerate(PAYLOADS) if number not in (3, 3 + period)]


@pytest.mark.parametrize("checksum", ["right", "unfilled"])
def test_fragments_of_several_datagrams_may_be_mixed(checksum):
    pieces = [fragments(with_checksum(one, checksum), n, size=40) for n, one in enumerate(PAYLOADS[:10])]
    mixed = [piece for some in pieces for piece in some]
    random.Random(0).shuffle(mixed)
    found, notes = read(raw_ip(mixed))
    assert (sorted(found), notes) == (sorted(PAYLOADS[:10]), [])


@pytest.mark.parametrize("checksum", ["right", "partial", "unfilled", "rubbish"])
@pytest.mark.parametrize(("version", "ip"), [(4, ipv4), (6, ipv6)])
def test_a_senders_own_capture_is_read(checksum, version, ip):
    sent = [one[: 90 + number % 2] for number, one in enumerate(PAYLOADS)]
    assert read(raw_ip(ip(with_checksum(one, checksum, version)) for one in sent)) == (sent, [])


def test_a_wrong_checksum_among_right_ones_costs_its_datagram():
    packets = [ipv4(with_checksum(one)) for one in PAYLOADS]
    packets[0] = packets[0][:-2] + b"no"
    assert read(raw_ip(packets)) == (PAYLOADS[1:], ["1 datagrams have a wrong UDP checksum, and are left out"])


def cooked_2(interface):
    return struct.pack(">HHIHBB8s", 0x0800, 0, interface, 1, 0, 6, bytes(8))


TAGGED = COOKED[:-2] + b"\x81\x00\x00\x05\x08\x00"
SIDES = {
    "two interfaces": (276, cooked_2(2), cooked_2(3)),
    "a VLAN and its parent": (113, TAGGED, COOKED),
    "in and out": (113, COOKED, b"\0\4" + COOKED[2:]),
    "a bridge and its port": (113, COOKED, COOKED),
}
UNTIMED = [space_packet(5, count, b"no time here", secondary=False) for count in (0, 1, 1, 2)]


def on_both_sides(sides, packets):
    link_type, *headers = SIDES[sides]
    return pcap(timed(header + packet for packet in packets for header in headers), link_type)


@pytest.mark.parametrize("sides", SIDES)
def test_a_datagram_counts_as_often_as_it_was_sent_not_as_it_was_seen(site, sides):
    capture = on_both_sides(sides, [ipv4(udp(one), number=number) for number, one in enumerate(UNTIMED, 1)])
    assert site.ingest(capture)["files"][0]["skipped"] == {"copies from another interface": 4}
    assert bodies(site.export(5)) == UNTIMED


def test_copies_are_told_from_repeats_without_an_ip_id():
    packets = [ipv6(udp(one)) for one in UNTIMED]
    with_rubbish_after_the_address = (COOKED[:-3] + bytes([n]) + b"\x86\xdd" + one for n, one in enumerate(packets))
    assert read(pcap(timed(with_rubbish_after_the_address), 113)) == (UNTIMED, [])
    assert read(on_both_sides("two interfaces", [ipv4(udp(one), number=0) for one in UNTIMED])) == (UNTIMED, [])
    one_after_the_other = [(side, CAPTURED + n, one) for side in (0, 1) for n, one in enumerate(packets)]
    assert read(pcapng([(101, 6), (101, 6)], one_after_the_other)) == (UNTIMED, [])


@pytest.mark.parametrize("sides", SIDES)
def test_fragments_that_were_seen_twice_are_joined_once(sides):
    pieces = [piece for n, one in enumerate(PAYLOADS, 1) for piece in fragments(udp(one), n, size=56)]
    assert read(on_both_sides(sides, pieces)) == (PAYLOADS, [])


@pytest.mark.parametrize("header", [TAGGED, COOKED[:-2] + b"\x88\xa8\x00\x07" + TAGGED[-6:]], ids=["one", "two"])
def test_vlan_tags_under_any_are_read(header):
    assert read(pcap(timed(header + ipv4(udp(one)) for one in SENT), 113)) == (SENT, [])


def with_comment(block):
    """A little-endian pcapng block that has no options, with one in Latin-1."""
    body = block[8:-4] + struct.pack("<HH8sI", 1, 6, "Tromsø".encode("latin-1"), 0)
    length = struct.pack("<I", len(body) + 12)
    return block[:4] + length + body + length


def commented():
    start = pcapng([(1, 6)], [])
    blocks = [pcapng([(1, 6)], [(0, CAPTURED, ethernet(ipv4(udp(one))))]).removeprefix(start) for one in SENT]
    interface = struct.pack("<IIHHII", 1, 20, 1, 0, 0, 20)
    return b"".join(map(with_comment, [start[:28], interface, *blocks]))


def test_a_comment_in_latin_1_costs_nothing():
    assert read(commented()) == (SENT, [])


def test_an_empty_record_costs_nothing():
    packets = [ipv4(udp(one)) for one in SENT]
    packets.insert(5, b"")
    assert read(raw_ip(packets)) == (SENT, [])
    assert read(pcapng([(101, 6)], [(0, time, one) for time, one in timed(packets)])) == (SENT, [])
    found, (note,) = read(raw_ip(packets) + bytes(1600))
    assert (found, "zeros in place of a record" in note) == (SENT, True)
