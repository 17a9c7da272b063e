import struct

import pytest

from tests.support import wire
from tests.support.machine import sample
from tests.support.wire import DAY_START, iso, leaf, request_xml

pytestmark = pytest.mark.both_engines

PASSED, FAILED, UNKNOWN, ASSUMED = 4, 8, 32, 256


def command(count, apid=828):
    return wire.space_packet(apid, count, b"\x19\x11\x01\x00", command=True, crc=True)


def record(packet, uplink, execution, flags=(4, 0, 0, 0, 0), name=b"ZAC00001", sequence=b"SEQ1    "):
    return struct.pack(">4I5HI8s8s", uplink, 5, execution, 6, *flags, len(packet), name, sequence) + packet


def flags_of(data):
    found, at = [], 0
    while at < len(data):
        found.append(struct.unpack_from(">5H", data, at + 16))
        at += 46 + int.from_bytes(data[at + 26 : at + 30])
    return found


def table(*rows):
    lines = ["name,description,sequence,uplink_time,execution_time,packet,acceptance,parameters", *rows]
    return "\n".join(lines) + "\n"


def row(packet, uplink, execution=None, acceptance="", name="ZAC00001", parameters=""):
    return f"{name},Ping é,SEQ1,{iso(uplink)},{iso(execution or uplink)},{packet.hex()},{acceptance},{parameters}"


def report(of, seconds, subtype):
    return wire.space_packet(
        817, seconds, struct.pack(">IH4B", seconds - wire.ROSETTA_EPOCH, 0, 0, 1, subtype, 0) + of[:4]
    )


def test_commands_come_over_ftp_in_the_order_of_the_keyword(site, receiver):
    records = [record(command(1), DAY_START, DAY_START + 900), record(command(2), DAY_START + 10, DAY_START + 20)]
    assert site.ingest(records)["files"][0]["format"] == "dds-tc"
    site.ingest(table(row(command(3), DAY_START + 5000, acceptance="failed", parameters="MODE=3; GAIN=0x10")))
    early = {name: leaf(f"{name}Time", "LT", DAY_START + 1000) for name in ("Uplink", "Execution")}
    site.serve().send(
        *(request_xml("CMDH", name, data_type="CMH", filter=early[name]) for name in early),
        *(request_xml(name, name, data_type="CMH") for name in ("CMDPB", "CMDPF")),
    )
    uplink, execution, brief, full = (wire.Sfdu(receiver.wait(name)) for name in (*early, "CMDPB", "CMDPF"))
    assert (uplink.data, execution.data) == (b"".join(records), b"".join(records[::-1]))
    assert [response.labels[2] for response in (uplink, brief, full)] == [
        "EROS3IB0C001",
        "EROS3IB0C003",
        "EROS3IB0C002",
    ]
    assert wire.entries(uplink.catalogue)[0]["latestPacketTime"] == "2014-11-12T00:00:11Z"
    expected = r"ZAC00001 Ping \xe9 SEQ1 14.316.01.23.20 14.316.01.23.20.000 17 1 51 3 X FX XX"
    assert brief.data.decode("ascii").splitlines()[-1].split() == expected.split()
    assert [line.split() for line in full.data.decode().splitlines()[-2:]] == [["MODE", "3"], ["GAIN", "0x10"]]


@pytest.mark.parametrize(("later", "kept"), [(60, 1), (61, 2)])
def test_the_same_octets_within_the_tolerance_are_the_same_command(site, later, kept):
    site.ingest(record(command(1), DAY_START, DAY_START, (2, 1, 1, 0, 0)))
    update = record(command(1), DAY_START + later, DAY_START + 500, (4, 4, 8, 0, 0))
    assert site.ingest(update)["stored"] == kept - 1
    history = site.export("CMDH")
    assert (len(flags_of(history)), history[-len(update) :]) == (kept, update)


@pytest.mark.parametrize("reports_first", [True, False])
def test_verification_comes_from_reports_whichever_arrived_first(site, reports_first):
    again = DAY_START + 600
    rows = row(command(1), DAY_START), row(command(1), again), row(command(2), DAY_START + 700, acceptance="failed")
    reports = [report(command(1), again + 1, 1), report(command(1), again + 9, 8), report(command(2), again + 101, 1)]
    for content in [reports, table(*rows)][:: 1 if reports_first else -1]:
        site.ingest(content)
    site.ingest(report(command(1), DAY_START + 2, 2), "--vc", "1")
    assert flags_of(site.export("CMDH")) == [
        (ASSUMED, UNKNOWN, UNKNOWN, FAILED, UNKNOWN),
        (ASSUMED, PASSED, FAILED, UNKNOWN, UNKNOWN),
        (ASSUMED, FAILED, UNKNOWN, UNKNOWN, UNKNOWN),
    ]


def test_heras_real_reports_verify_their_commands(site):
    site.configure(server={"mission": str(sample("hera/mission.toml"))})
    site.dds("ingest", sample("hera/hera.pkts"))
    reports = [
        packet for packet in wire.split(sample("hera/hera.pkts").read_bytes()) if packet[0] & 8 and packet[7] == 1
    ]
    sent = {packet[20:24]: 1728280800 + int.from_bytes(packet[13:17]) - 3 for packet in reversed(reports)}
    site.ingest(table(*(row(key + b"\0\0\0", time) for key, time in sent.items())))
    seen = {(packet[20:24], packet[8]) for packet in reports}
    expected = [
        tuple(PASSED if (key, good) in seen else FAILED if (key, good + 1) in seen else UNKNOWN for good in (1, 7))
        for key in sorted(sent, key=sent.get)
    ]
    assert len(expected) == 18
    assert [flags[1:3] for flags in flags_of(site.export("CMDH"))] == expected


def test_a_bad_row_is_named_and_the_good_ones_kept(site):
    rows = [row(command(count), DAY_START + count) for count in range(5)]
    rows[1], rows[3] = rows[1].replace("2014-11-12", "03/04/2014", 1), rows[3].replace(command(3).hex(), "1.8E+21")
    outcome = site.dds("ingest", site.file("tc.csv", table(*rows)), status=3)
    assert "line 3, column uplink_time: '03/04/2014T00:00:01Z' is ambiguous" in outcome.err
    assert "line 5, column packet" in outcome.err
    assert site.export("CMDH", "--format", "raw") == command(0) + command(2) + command(4)


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "title and empty rows": lambda text: ("Command export,,,\n\n" + text.replace("\n", "\n,,,\n")).encode(),
    "titles for people": lambda text: (
        text.replace("uplink_time", " Uplink Time (UTC)").replace("name", "NAME").encode()
    ),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_table_as_a_spreadsheet_saves_it_reads_like_a_clean_one(site, save):
    site.ingest(save(table(row(command(1), DAY_START, DAY_START + 7, "Passed"))))
    assert site.export("CMDH") == struct.pack(
        ">4I5HI8s8s", DAY_START, 0, DAY_START + 7, 0, UNKNOWN, PASSED, *[UNKNOWN] * 3, 12, b"ZAC00001", b"SEQ1    "
    ) + command(1)
    assert rb"Ping \xe9" in site.export("CMDPB")


def test_an_old_file_again_or_a_missing_time_undoes_nothing(site):
    first = table(row(command(1), DAY_START, DAY_START + 900, "pending"))
    site.ingest(first)
    site.ingest(f"name,uplink_time,packet,acceptance\nZAC00001,{iso(DAY_START + 5)},{command(1).hex()},failed")
    site.ingest(first)
    assert struct.unpack_from(">I4xI4x2H", site.export("CMDH")) == (DAY_START + 5, DAY_START + 900, UNKNOWN, FAILED)


def test_a_stray_quote_costs_its_own_row_and_a_proper_one_may_span_lines(site):
    rows = [row(command(count), DAY_START + count) for count in range(6)]
    rows[1], rows[4] = rows[1].replace("Ping", '"5 inch'), rows[4].replace("Ping é", '"two\nlines, one cell" ')
    outcome = site.dds("ingest", site.file("tc.csv", table(*rows)), "--json", status=3)
    assert (outcome.json["stored"], "line 3, a quote is not closed" in outcome.err) == (5, True)


def test_a_stage_is_idle_before_its_window_pending_within_it_and_unknown_only_after(site, receiver):
    idle, pending = 1, 2
    site.ingest(table(row(command(1), DAY_START, DAY_START + 7200)))
    seen = []
    for seconds in (-1, 3600, 7201, 86400):
        site.clock.now = (DAY_START + seconds) * 10**6
        site.drop(request_xml("CMDH", data_type="CMH", sfdu=False))
        site.work()
        seen += [flags[:3] for flags in flags_of(receiver.wait("out.dat"))]
    assert seen == [(idle,) * 3, (UNKNOWN, idle, idle), (UNKNOWN, pending, pending), (UNKNOWN,) * 3]


def test_a_pending_or_timed_out_uplink_is_assumed_once_a_later_stage_passes(site):
    given = [
        (2, PASSED, 1, 0, 0),
        (64, 2, 2, 0, PASSED),
        (64, FAILED, 0, 0, 0),
        (2, 2, 2, 0, 0),
        (FAILED, PASSED, 0, 0, 0),
    ]
    site.ingest([record(command(n), DAY_START + n, DAY_START + n, stages) for n, stages in enumerate(given)])
    site.ingest(report(command(3), DAY_START + 4, 1))
    assert [flags[0] for flags in flags_of(site.export("CMDH"))] == [ASSUMED, ASSUMED, 64, ASSUMED, FAILED]


def test_the_printouts_have_the_standards_columns_and_leave_the_unknown_blank(site):
    site.ingest(
        f"name,uplink_time,packet,uplink_status,parameters\nZAC00001,{iso(DAY_START)},{command(1).hex()},passed,A=1"
    )
    titles, of_parameters, _, line, parameter = site.export("CMDPF").decode().splitlines()[3:]
    assert " ".join(titles.split()) == (
        "Name Description Sequence Release Time Execution Time Sub ST SST PID"
        " 11 13 C S D 0 1 G B IL ST FC SSC R GTO AC0 AC1"
    )
    assert of_parameters.split() == ["Name", "Description", "Representation", "Radix", "Value"]
    assert line[titles.index("11") : titles.index("SSC") - 1].isspace()
    assert line[titles.index("R GTO") :] == "    S XX  XX "
    assert parameter.index("1") == of_parameters.index("Value")
