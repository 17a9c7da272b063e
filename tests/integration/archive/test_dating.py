"""Correlations, time scales, and the missions that use them."""

import struct
from fractions import Fraction

import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from spacepackets.ecss.tm import PusTm
from spacepackets.ecss.tm_pus_a import PusTm as PusATm

from dds_server.formats.ccsds.spacepacket import crc
from tests.support import wire
from tests.support.wire import DAY_START, ROSETTA_EPOCH, both, iso, leaf, records, request_xml

pytestmark = pytest.mark.both_engines

iers.conf.auto_download = False
iers.conf.auto_max_age = None


def times(site, source):
    return [header[0] * 10**6 + header[1] for header, _ in records(site.export(source))]


def correlate(site, start, offset, gradient=1):
    site.dds("correlation", "add", "--valid-from", iso(start), "--offset", offset, "--gradient", gradient)


def test_each_packet_takes_the_correlation_valid_for_it_and_is_stored_once(site):
    correlate(site, DAY_START + 100, f"{ROSETTA_EPOCH}.1")
    correlate(site, DAY_START + 1000, ROSETTA_EPOCH - 30, "1.0000001")
    packets = wire.series(820, 3, step=600, fine=0x4000)
    site.ingest(packets)
    third = (Fraction("1.0000001") * (DAY_START + 1200 - ROSETTA_EPOCH + Fraction(1, 4)) + ROSETTA_EPOCH - 30) * 10**6
    assert times(site, 820) == [DAY_START * 10**6 + 250_000, (DAY_START + 600) * 10**6 + 350_000, int(third)]
    correlate(site, 0, ROSETTA_EPOCH + 86400)
    assert site.ingest(packets)["duplicates"] == 3


def test_step_6_of_the_real_client_gets_the_fitted_correlation(site, receiver):
    pairs = [(3e8 + 1000 * index, 1.3e9 + 1000.002 * index + 0.01 * (index % 2)) for index in range(6)]
    table = "OBT;UTC\n" + "".join(f"{str(clock).replace('.', ',')};{iso(utc)}\n" for clock, utc in pairs)
    site.dds("correlation", "fit", site.file("pairs.csv", table), "--valid-from", iso(DAY_START))
    kind = both(leaf("Type", "EQ", 190), leaf("SubType", "EQ", 40), leaf("P1Val", "EQ", 0))
    site.serve().send(request_xml(1966, filter=kind, sfdu=False))
    data = receiver.wait("out.dat")
    assert (len(data), records(data)[0][0]) == (48, (DAY_START, 0, 30, 0, 0, 0, 0))
    gradient, offset, deviation = struct.unpack_from(">ddd", data, 18)
    assert [gradient, offset] == pytest.approx(np.polyfit(*zip(*pairs, strict=True), 1), rel=1e-9)
    assert 0.004 < deviation < 0.008


def test_correlations_from_another_dds_date_a_mission_with_no_epoch(site):
    site.configure(server={"mission": "mex"})
    served = wire.dds_record(struct.pack(">dddIH", 1.0, ROSETTA_EPOCH + 2.0, 0.0, 0, 0), DAY_START - 9)
    site.ingest(served)
    site.ingest(wire.series(820, 1))
    assert (times(site, 820), site.export(1966)) == ([(DAY_START + 2) * 10**6], served)


@pytest.mark.parametrize(
    ("data", "expected"), [("0000", 0x1D0F), ("000000", 0xCC9C), ("ABCDEF01", 0x04A2), ("1456F89A0001", 0x7FD5)]
)
def test_the_crc_vectors_of_appendix_4(data, expected):
    assert crc(bytes.fromhex(data)) == expected


def herschel(apid, count, tai, service=(3, 25), data=b"\0\1"):
    stamp = round(tai * 65536).to_bytes(6)
    return bytes(PusATm(*service, stamp, data, apid, count, message_counter=0).pack())


@pytest.mark.filterwarnings("ignore:leap-second")
def test_tai_either_side_of_a_leap_second_agrees_with_astropy(site):
    site.configure(server={"mission": "herschel"})
    moments = Time(
        [
            "2008-12-31T23:59:59.5",
            "2009-01-01T00:00:00",
            "2012-06-30T23:59:59.75",
            "2012-07-01T00:00:00.25",
            "2026-03-01",
        ]
    )
    epoch = Time("1958-01-01", scale="tai")
    seconds = np.round((moments.tai - epoch).sec * 4) / 4
    site.ingest([herschel(1026, count, tai) for count, tai in enumerate(seconds)])
    expected = [iso(time / 10**6) for time in times(site, 1026)]
    assert [Time(text[:-1]).isot for text in expected] == list((epoch + TimeDelta(seconds, format="sec")).utc.isot)
    site.ingest([herschel(1024, count, seconds[1] + step) for count, step in enumerate([-1.25, -0.75, -0.25, 0])])
    assert [time - 1230768000 * 10**6 for time in times(site, 1024)] == [-250_000, -1, -1, 0]


def test_herschel_packets_have_their_identifiers_names_and_time_packets(site, receiver):
    site.configure(server={"mission": "herschel"})
    tai = 1_640_995_234  # 2010-01-01T00:00:00Z
    event, other = (herschel(1152, count, tai, (5, 1), bytes([0, 7, 0, count])) for count in (1, 2))
    clock = wire.space_packet(0, 0, b"\0\x2e" + (tai + 5).to_bytes(4) + bytes(2), secondary=False)
    assert site.ingest([event, other, clock, wire.space_packet(2047, 0, bytes(8), secondary=False)])["idle"] == 1
    assert records(site.export(0)) == [((1262304005, 0, 14, 0, 0, 0, 0), clock)]
    site.serve().send(request_xml(1152, filter=both(leaf("P1Val", "EQ", 7), leaf("P2Val", "EQ", 1))))
    response = wire.Sfdu(receiver.wait("out.dat"))
    assert wire.bodies(response.data) == [event]
    said = site.dds("inspect", receiver.folder / "out.dat").out
    assert "5,1 Events" in said
    assert all(
        "PACS verification and events" in text
        for text in (said, site.dds("catalogue").out, response.catalogue.decode())
    )


def test_pus_c_packets_from_spacepackets_have_the_right_type_and_identifier(site, receiver):
    site.profile("""extends = "pus-c"
        [packets]
        time = { code = "cds", offset = 14, fine = 0, epoch = 1958-01-01T00:00:00 }
        crc = true
        identifiers = [{ type = 3, subtype = 25, p1 = { offset = 20, bits = 32 } }]""")
    stamp = b"\x40" + struct.pack(">HI", DAY_START // 86400 + 4383, 1500)
    kinds = [(3, 25, 70000), (3, 25, 1), (3, 26, 70000), (17, 25, 70000)]
    packets = [
        bytes(PusTm(a, b, stamp, source_data=sid.to_bytes(4), apid=9, seq_count=n).pack())
        for n, (a, b, sid) in enumerate(kinds)
    ]
    site.ingest(packets)
    site.drop(request_xml(9, filter=both(leaf("Type", "EQ", 3), leaf("P1Val", "EQ", 70000)), sfdu=False))
    site.work()
    assert receiver.wait("out.dat") == wire.dds_record(packets[0], DAY_START + 1, 500_000)
