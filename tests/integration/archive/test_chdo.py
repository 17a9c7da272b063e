"""Against JPL 820-013, module 0172, alone: no real file was to be had."""

import struct

import pytest

from tests.support import wire
from tests.support.wire import DAY_START, series

PACKETS = series(820, 4, data=b"odd")
DAY = DAY_START // 86400 + 4383


def chdo(kind, value):
    return struct.pack(">HH", kind, len(value) + len(value) % 2) + value + bytes(len(value) % 2)


def record(data, number=1, major=3, secondary=82, more=b""):
    fields = struct.pack(">2xBB2xHI12xB45xI6x", 0, 43, DAY, 5000 + number, 1, number)
    value = chdo(1, chdo(2, bytes([major, 0, 0, 0])) + chdo(secondary, fields) + more) + chdo(10, data)
    return b"NJPL2I00C667" + len(value).to_bytes(8) + value


def test_packets_come_in_with_their_reception_and_go_out_the_same(site):
    records = [record(packet, number) for number, packet in enumerate(PACKETS, 1)]
    others = [record(b""), record(b"xx", major=127), record(PACKETS[0], secondary=15), record(PACKETS[0], major=6)]
    report = site.ingest([*records[:3], *others, record(PACKETS[3] + bytes(9), 4, more=chdo(63, b"tertiary"))])
    assert (report["stored"], report["files"][0]["skipped"]) == (4, {"anomaly": 1, "filler": 1, "unknown": 2})
    assert site.export(820) == b"".join(
        wire.dds_record(packet, DAY_START + index, 0, 43, 1) for index, packet in enumerate(PACKETS)
    )
    assert site.export(820, "--format", "chdo") == b"".join(records)
    said = site.dds("inspect", site.folder / "input.bin").out
    assert all(words in said for words in ("records: 8", "1 aggregation", "82 header", "127/0/0/0"))


def test_the_profile_places_the_fields_of_another_secondary_header(site):
    fields = "size = 84, spacecraft = 6, station = 28, received = 10, channel = 7, record_number = 74"
    site.profile(f'extends = "rosetta"\nchdo.secondary.15 = {{ {fields} }}')
    site.ingest(record(PACKETS[0], secondary=15))
    assert site.export(820) == wire.dds_record(PACKETS[0], DAY_START, 0, 1, 43)


@pytest.mark.parametrize(
    ("offset", "octets", "cause"),
    [
        (12, b"\x7f", "overruns the file"),
        (22, b"\x7f", "CHDO 1 claims"),
        (34, b"\x01", "CHDO 82 claims"),
        (124, b"\x01", "packet claims"),
    ],
)
def test_a_length_that_overruns_is_reported_with_its_offset(site, offset, octets, cause):
    records = [record(packet) for packet in PACKETS]
    records[1] = records[1][:offset] + octets + records[1][offset + 1 :]
    report = site.ingest(records, status=3)
    (damage,) = report["files"][0]["damage"]
    assert (report["stored"], damage["offset"], damage["length"]) == (3, len(records[0]), len(records[1]))
    assert cause in damage["cause"]


def test_every_packet_of_a_data_chdo_is_kept_and_any_other_rest_is_reported(site):
    report = site.ingest([record(b"".join(PACKETS[:3])), record(PACKETS[3] + b"rubbish")], status=3)
    assert (wire.bodies(site.export(820)), report["rejected_bytes"]) == (PACKETS, 7)
