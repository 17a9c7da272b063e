"""The XML of EDDS, in and out."""

import struct
from xml.etree import ElementTree

import pytest

from tests.integration.archive.test_commands import command
from tests.support import wire
from tests.support.wire import DAY_START, bodies, records, request_xml, series

SENT = series(820, 120)
LATE = 42


def header(packet, number, order=">", stream=1003):
    return b"".join(
        [
            struct.pack(
                f"{order}4x4I4xHHI", DAY_START + number + LATE, 7, DAY_START + 900, 8, 226, 25, 76 + len(packet)
            ),
            struct.pack(f"{order}BBH28xiH", 0x18, 0x38, stream, -1, 0xFF10),
            struct.pack(f"{order}HHBB", 820, number, 3, 25),
        ]
    )


def response(kind, content):
    opening = '<?xml version="1.0" encoding="UTF-8"?>\n<ns2:ResponsePart xmlns:ns2="http://edds.egos.esa/model">'
    return f"{opening}<Response><{kind}>\n{content}</{kind}></Response></ns2:ResponsePart>"


def packet_xml(found):
    element = '<PktRawResponseElement packetID="1"><Packet>{}</Packet></PktRawResponseElement>\n'
    return response("PktRawResponse", "".join(element.format(one.hex()) for one in found))


def packets_in(xml):
    return [bytes.fromhex(one.text) for one in ElementTree.fromstring(xml).iterfind("Response/PktRawResponse/*/Packet")]


HEADED = [header(one, number) + one for number, one in enumerate(SENT)]


@pytest.mark.parametrize(("order", "encoding"), [(">", "utf-8"), ("<", "utf-8-sig"), (">", "utf-16")])
def test_a_packet_keeps_the_time_and_the_route_in_its_header(site, order, encoding):
    xml = packet_xml(header(one, number, order, 2001) + one for number, one in enumerate(SENT))
    report = site.ingest(xml.encode(encoding))
    assert (report["files"][0]["format"], report["warnings"]) == ("edds", [])
    expected = [((DAY_START + n + LATE, 7, len(one), 25, 1, 8, 0), one) for n, one in enumerate(SENT)]
    assert records(site.export(820)) == expected


def test_what_is_ingested_is_what_every_door_delivers(site, receiver):
    site.profile('extends = "rosetta"\nspacecraft_id = 226')
    site.ingest(packet_xml(HEADED))
    xml = site.export(820, "--format", "edds")
    assert packets_in(xml) == HEADED
    assert b"<ns2:ResponsePart " in xml[:1000]
    asked = [request_xml(filename=f"{sfdu}.xml", sfdu=sfdu) for sfdu in (True, False)] + [request_xml("CMH", "no")]
    site.drop(*(one.replace(b"</formatInfo>", b"<missionFormat> edds </missionFormat></formatInfo>") for one in asked))
    assert [ticket.size for ticket in site.work()[:2]] == [len(xml)] * 2
    assert (receiver.folder / "False.xml").read_bytes() == xml
    assert wire.Sfdu((receiver.folder / "True.xml").read_bytes()).data == xml
    assert "space packets" in site.dds("export", "CMDH", "--format", "edds", "--out", site.folder / "x", status=2).err


def test_a_packet_with_another_s_header_is_dated_by_itself_for_good(site):
    mixed = [*HEADED[:3], bytes(76) + SENT[3], HEADED[0][:76] + SENT[4]]
    assert "2 packets have a header that is not theirs" in site.ingest(packet_xml(mixed))["warnings"][0]
    assert [one[0] - DAY_START for one, _ in records(site.export(820))] == [3, 4, 42, 43, 44]
    site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2003-01-01T00:00:10 }')
    site.redate()
    exported = site.export(820)
    assert [one[0] - DAY_START for one, _ in records(exported)] == [13, 14, 42, 43, 44]
    site.undo(1)
    site.dds("ingest", next((site.data / "undone").glob("*")))
    assert site.export(820) == exported


def test_a_bad_element_costs_itself_and_a_cut_file_keeps_what_is_whole(site):
    xml = packet_xml([HEADED[0], HEADED[1][:-1], *HEADED[2:5]]).replace(HEADED[2].hex(), "xyz")
    report = site.ingest(xml[: xml.index(HEADED[4].hex()) + 9], status=3)
    assert [damage["cause"] for damage in report["files"][0]["damage"]] == [
        "line 4: what follows its 76-octet header is not one space packet",
        "line 5: its Packet is not whole octets in hexadecimal",
        "the XML is cut short",
    ]
    assert bodies(site.export(820)) == [SENT[0], SENT[3]]


@pytest.mark.parametrize(
    ("xml", "fault"),
    [
        (response("ParamResponse", ""), "it is an EDDS ParamResponse"),
        (response("PktRawResponse", ""), "is empty"),
        (packet_xml(HEADED).replace("<ns2:R", '<!DOCTYPE x [<!ENTITY a "b">]><ns2:R'), "DOCTYPE"),
        (request_xml().decode(), "no EDDS response"),
    ],
    ids=["parameters", "empty", "entities", "a request"],
)
def test_other_xml_is_refused_by_name(site, xml, fault):
    assert fault in site.ingest(xml, status=1)["files"][0]["fault"]


def command_report():
    cells = {
        "CommandName": "ZAL00001",
        "ReleaseTime": wire.iso(DAY_START + 5),
        "UplinkTime": "1970-01-01T00:00:00.000000Z",
        "ExecutionTime": wire.iso(DAY_START + 60),
        "UplinkState": "PASSED",
        "OnBoardAccState": "FAILED",
        "ExecCompState": "TIMEOUT",
        "OnBoardAccPBState": "SUPERSEDED",
        "ExecCompPBState": "NOT_APPLICABLE",
        "RawBodyData": command(1).hex(),
    }
    element = "".join(f"<{name}>{text}</{name}>" for name, text in cells.items())
    return response("PktTcReportResponse", f"<List><PktTcReportListElement>{element}</PktTcReportListElement></List>")


def test_a_command_report_is_a_history(site):
    assert "'SUPERSEDED' has no counterpart" in site.ingest(command_report())["warnings"][0]
    record = site.export("CMDH")
    assert struct.unpack_from(">4I5H", record) == (DAY_START + 5, 0, DAY_START + 60, 0, 4, 8, 64, 32, 0)
    assert record[46:] == command(1)
    site.undo(1)
    assert site.dds("catalogue", "--json").json == []
