"""For each parser: writing then reading is the identity, and mutated input gives our own error or none."""

import io
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dds_server.client import read_packets
from dds_server.config.settings import Account
from dds_server.dialects.cluster import dialect as cluster
from dds_server.dialects.cluster.reading import read_requests
from dds_server.dialects.form import read_form, write_form
from dds_server.dialects.gdds.reading import read_request
from dds_server.dialects.gdds.writing import write_request
from dds_server.errors import FormatError
from dds_server.formats.ccsds import sfdu
from dds_server.formats.ccsds.spacepacket import PrimaryHeader
from dds_server.formats.esa.commandtable import read_commands
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, TelemetryHeader
from dds_server.formats.esa.pic import parse_pic
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.records import cluster_framer, command_framer, telemetry_framer
from dds_server.formats.nasa import chdo, edosmessages
from dds_server.formats.nasa.construction import ApidAccount, ConstructionRecord, DataFile, MissingPackets, Totals
from dds_server.formats.text import decode
from dds_server.formats.times import format_time, parse_time
from dds_server.formats.zipstream import zipped
from dds_server.model.filters import OPERATORS, Compare, Field, Join, Not, window
from dds_server.model.refusal import Refusal
from dds_server.model.request import Destination, Request
from dds_server.model.source import Kind, Source
from tests.acceptance import test_cluster, test_edos
from tests.integration.archive import test_chdo, test_commands
from tests.support import wire
from tests.unit.test_framing import cut


def bits(width):
    return st.integers(0, (1 << width) - 1)


def tuples(elements, least=0, most=3):
    return st.lists(elements, min_size=least, max_size=most).map(tuple)


times = st.integers(16 * 10**14, 18 * 10**14)
names = st.text("ABCXYZ019_", min_size=1, max_size=8)
totals = st.builds(Totals, times, times, times, times, bits(32), bits(64), bits(32))
gaps = st.builds(MissingPackets, bits(14), bits(64), bits(32), times, times, times, times)
filled = tuples(st.tuples(bits(14), bits(64), bits(32)))
accounts = st.builds(
    ApidAccount, bits(8), bits(11), bits(64), tuples(bits(6)), tuples(gaps), totals, filled, bits(32), tuples(bits(14))
)
data_files = st.builds(DataFile, names, tuples(st.tuples(bits(8), bits(11), times, times)))
SET = "P1590011" + "A" * 14 + "21099051420500"
constructions = st.builds(
    ConstructionRecord,
    st.integers(1, 3),
    st.just(SET),
    tuples(st.tuples(times, times)),
    totals,
    times,
    tuples(accounts, 1),
    tuples(data_files),
)
operators = st.sampled_from(list(OPERATORS))
leaves = st.one_of(
    st.builds(Compare, st.sampled_from([Field.TIME, Field.UPLINK]), operators, times | st.just("-PT1H")),
    st.builds(Compare, st.sampled_from([Field.TYPE, Field.P2]), operators, bits(32)),
    st.builds(Compare, st.just(Field.ISSUE), operators, names | st.just("")),
)
trees = st.recursive(
    leaves,
    lambda part: st.builds(Not, part) | st.builds(Join, st.sampled_from(["and", "or"]), part, part),
    max_leaves=5,
)
amounts = st.none() | st.integers(1, 2**31 - 1)
places = st.builds(Destination, names, names | st.just(""), st.just("home"))
ACCOUNT = Account(targets={"home": {"url": "file:///data"}})


@given(constructions, st.booleans())
def test_construction_records(record, pb5):
    assert ConstructionRecord.unpack(record.pack(pb5)) == record


@given(
    st.builds(PrimaryHeader, bits(11), bits(14), st.integers(7, 65542), st.booleans(), st.booleans(), bits(2))
    | st.builds(TelemetryHeader, times, bits(32), bits(16), bits(16), bits(8), bits(8))
    | st.builds(CommandHeader, times, times, tuples(bits(16), 5, 5), bits(32), names, names)
    | st.builds(ClusterHeader, times, bits(8), bits(24), bits(4), bits(4), bits(8), bits(4), bits(4))
)
def test_headers(header):
    assert type(header).unpack(header.pack()) == header


@given(st.lists(st.binary(max_size=50), min_size=1, max_size=4), st.sampled_from("AB"))
def test_sfdus(values, delimitation):
    file = io.BytesIO(
        sfdu.wrap(
            "CCSD0001", "Z", b"".join(sfdu.wrap("EROST334", "I", value, delimitation) for value in values), delimitation
        )
    )
    assert [found.read(file) for found in sfdu.walk(file) if found.depth] == values


@given(
    st.lists(st.tuples(st.integers(2, 999), st.binary(max_size=9).map(lambda half: half * 2))), st.binary(max_size=50)
)
def test_chdos(headers, data):
    record = chdo.pack_record("C667", b"".join(chdo.pack_chdo(*header) for header in headers), data)
    assert cut(record * 2, chdo.chdo_framer()) == ([record] * 2, [])
    found = [(part.type, record[part.value]) for part in chdo.objects(record, 20, len(record))]
    assert found[1:] == [*headers, (10, data + bytes(len(data) % 2))]


@given(
    st.lists(
        st.builds(wire.space_packet, st.integers(1, 2047), bits(14), st.binary(min_size=1, max_size=80), st.booleans())
    )
)
def test_packets(packets):
    assert cut(b"".join(packets)) == (packets, [])


@given(times)
def test_times(time):
    assert parse_time(format_time(time)) == time


@settings(max_examples=50)
@given(st.none() | trees, amounts, amounts, st.none() | times, places, st.booleans(), st.booleans())
def test_gdds_requests_as_xml_as_a_form_and_as_stored(tree, rate, volume, start, place, envelope, compress):
    echo = {"comment": "<é> & --"}
    request = Request(
        "gdds", "TLM", "820", None, False, tree, rate, volume, start, None, place, envelope, compress, echo
    )
    assert read_request(write_request(request, "A", "b"), "r.xml").request == request
    assert read_form(write_form(request), "gdds", lambda name, kind: Source(kind, name, Kind.RECORDS, "")) == (
        request,
        [],
    )
    assert Request.from_json(request.to_json()) == request


@given(st.integers(1, 4), st.none() | times, st.none() | times, amounts, places, st.booleans())
def test_cluster_requests(craft, since, before, volume, place, compress):
    request = Request(
        "cluster",
        "NSD",
        "EDI",
        craft,
        filter=window(since, before),
        volume=volume,
        destination=place,
        compress=compress,
    )
    (read,) = read_requests(cluster.write(request, "A", ACCOUNT, 0)[1], "REQUEST.DDS", ACCOUNT, range(1, 5), 0)
    assert replace(read.request, echo={}) == replace(
        request, destination=replace(place, filename=f"{place.filename}0{craft}")
    )


def framed(framer):
    return lambda data: cut(data, framer())


def submissions(read):
    def check(data):
        for submission in read(data):
            assert submission.refusal is None or isinstance(submission.refusal, Refusal)
            assert Request.from_json(submission.request.to_json()) == submission.request

    return check


PACKETS = wire.series(820, 5)
RECORDS = b"".join(wire.dds_record(packet, 5) for packet in PACKETS)
RESPONSE = sfdu.wrap(
    "CCSD0001", "Z", sfdu.wrap("EROSD005", "V", b"<a/>", "A") + sfdu.wrap("EROST334", "I", RECORDS, "B"), "B"
)
TOTALS = Totals(*[16 * 10**14] * 4, 1, 7)
ACCOUNTS = (ApidAccount(1, 11, 0, (0,), (MissingPackets(1, 2, 3, *[16 * 10**14] * 4),), TOTALS),)
NOTICE = edosmessages.pack_delivery_record(
    edosmessages.MessageHeader(9, 1, 6, 0, 42, 1), "DAN_SEQ_NO = 1;FILE_ID = a;FILE_ID = b;"
)
PARSERS = {
    "response": (RESPONSE, lambda data: list(read_packets(data))),
    "zip": (b"".join(zipped("x", len(RESPONSE), 0, [RESPONSE])), lambda data: list(read_packets(data))),
    "packets": (b"".join(PACKETS), framed(lambda: PacketFramer(False, 6))),
    "packets with a CRC": (b"".join(wire.series(820, 5, crc=True)), framed(lambda: PacketFramer(True, 6))),
    "dds": (RECORDS, framed(lambda: telemetry_framer(True))),
    "dds-tc": (test_commands.record(test_commands.command(1), 1, 2) * 3, framed(command_framer)),
    "cluster": (b"".join(test_cluster.ORBITS), framed(cluster_framer)),
    "chdo": (b"".join(map(test_chdo.record, PACKETS)), framed(chdo.chdo_framer)),
    "construction": (
        ConstructionRecord(1, SET, ((0, 1),), TOTALS, 0, ACCOUNTS, (DataFile("a"),)).pack(True),
        ConstructionRecord.unpack,
    ),
    "delivery record": (NOTICE, edosmessages.delivery_statements),
    "acceptance": (test_edos.acceptance(NOTICE), edosmessages.Acceptance.unpack),
    "xml": (
        wire.request_xml(filter=wire.between(1, "-P1D"), SampleRate=2),
        submissions(lambda data: [read_request(data, "r.xml")]),
    ),
    "REQUEST.DDS": (
        b'! a\nREQUEST /SC=1 /SINCE=18:00Z /BEFORE=2001-02Z /AMOUNT=5 EDI.NSD "home:/data/x"\n'
        b"request/zip a.b HOME::[A]B.C",
        submissions(lambda data: read_requests(data, "REQUEST.DDS", ACCOUNT, range(1, 5), 0)),
    ),
    "tc-csv": (
        test_commands.table(test_commands.row(PACKETS[0], 5, 6, "passed", "N", "a=1")).encode(),
        lambda data: list(read_commands(data, print)),
    ),
    "pic.dat": (b"3\t25\t17\t8\t\t\n5\t1\t16\t16\t-1\t0\n", lambda data: parse_pic(decode(data))),
}


@pytest.mark.parametrize("name", PARSERS)
@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(bits(10), st.integers(0, 4), st.binary(max_size=4) | st.just(b"\xff" * 4)), min_size=1, max_size=3
    ),
    st.none() | bits(9),
)
def test_mutated_input_gives_our_own_error_or_none(name, edits, length):
    sound, parse = PARSERS[name]
    parse(sound)
    data = bytearray(sound)
    for place, removed, added in edits:
        data[place % len(sound) : place % len(sound) + removed] = added
    with suppress(FormatError):
        parse(bytes(data[:length]))
