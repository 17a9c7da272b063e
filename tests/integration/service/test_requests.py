"""Requests and responses against ESA RO-ESC-IF-5003, through a real FTP receiver."""

import pytest
from lxml import etree

from tests.support import wire
from tests.support.machine import ROOT
from tests.support.site import account
from tests.support.wire import DAY_START, Sfdu, between, bodies, both, leaf, packet, request_xml, series

PACKETS = series(820, 100)
SIZE = 18 + 26


def assert_valid(text, schema):
    """By libxml2, not by the validator that the server uses."""
    etree.XMLSchema(file=str(ROOT / "schemas" / f"GDDS{schema}.xsd")).assertValid(etree.fromstring(text))


@pytest.fixture
def ask(site, receiver):
    site.ingest(PACKETS)

    def ask(request, name="out.dat", **options):
        site.drop(request, **options)
        site.work()
        response = Sfdu((receiver.folder / name).read_bytes())
        assert_valid(response.ack, "Acknowledgement")
        return response

    return ask


@pytest.mark.both_engines
def test_the_envelope_holds_acknowledgement_catalogue_and_data(ask, receiver):
    response = ask(request_xml(filter=between(DAY_START + 10, DAY_START + 20)))
    assert [response.envelope, *response.labels] == ["CCSD3ZB00001", "EROS3VB0D005", "EROS3KB0D004", "EROS3IB0T334"]
    assert bodies(response.data) == PACKETS[10:20]
    assert (response.message, response.field("ackItem/actualVolume")) == ("NO ERROR", str(10 * SIZE))
    assert response.field("general/userInfo/FTPpassword") == ""
    assert b'userRequestId="mine-1"' in response.ack
    assert_valid(response.catalogue, "Catalogue")
    assert wire.entries(response.catalogue) == [
        {"dataType": "TLM", "dataSource": "820", "ADID": "EROST334", "SampleRate": "1", "SampleSize": "10"}
        | {"SourcePktsGenStartTime": "2014-11-12T00:00:10Z", "SourcePktsGenEndTime": "2014-11-12T00:00:19Z"}
    ]
    steps = [(command, name[-4:]) for command, name in receiver.commands if command in ("TYPE", "STOR", "RNFR", "RNTO")]
    assert steps == [("TYPE", "I"), ("STOR", ".TMP"), ("RNFR", ".TMP"), ("RNTO", ".dat")]


def test_the_request_of_7_1_4(site, receiver):
    site.profile('extends = "rosetta"\n[packets]\ntime = { epoch = 2001-01-01T00:00:00 }')
    noon = 1009886400
    packets = series(1966, 600, start=noon - 3600 + 63072000, step=60)
    site.ingest(packets)
    site.configure(accounts={"RO_ALICE": account(receiver.target, sources=["1966"])})
    window = both(leaf("SourcePktsGenTime", "GTE", noon), leaf("SourcePktsGenTime", "LTE", noon + 7 * 3600))
    options = {"compression": "ZIP", "sfdu": False, "start": "2002-01-01T20:00:00Z", "SampleRate": 10}
    request = request_xml(1966, "simpleTLMdata", user="RO_ALICE", filter=window, **options).replace(
        b"<onlineRequest",
        b'<onlineRequest xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
        b" xsi:noNamespaceSchemaLocation='GDDSRequest.xsd'",
    )
    assert_valid(request, "Request")
    site.drop(request, login="RO_ALICE")
    site.work()
    member, data = wire.unzip(receiver.wait("simpleTLMdataZ"))
    assert (member, bodies(data)) == ("simpleTLMdata", packets[60:481:10])


def test_the_order_of_7_6_3(site, ask):
    kinds = [(10, 1, 1), (10, 1, 5), (10, 1, 10), (10, 2, 2), (10, 2, 6), (10, 3, 3), (23, 1, 8)]
    made = [
        packet(apid, number, 1045180800 + hour * 3600, 1, subtype) for number, (apid, subtype, hour) in enumerate(kinds)
    ]
    site.ingest(made)
    response = ask(request_xml(10, filter=between("2003-02-13T00:00:00.000Z", "2003-02-15T00:00:00.000Z")))
    assert bodies(response.data) == [made[number - 1] for number in (1, 4, 6, 2, 5, 3)]


@pytest.mark.parametrize(("quota", "delivered"), [(40_000, 30255), (30_100, 28238)])
@pytest.mark.both_engines
def test_the_limit_of_7_1_3_13_yields_to_the_quota(site, ask, quota, delivered):
    site.ingest(series(823, 30, data=bytes(2017 - 36)))
    site.alice(daily_quota=quota)
    assert len(ask(request_xml(823, VolumeSize=30000)).data) == delivered


def test_sampling_counts_each_channel_and_service_apart(site, ask):
    packets = series(823, 18)
    for offset, options in enumerate([(), ("--vc", "1"), ("--sle", "8")]):
        site.ingest(packets[offset::3], *options)
    assert bodies(ask(request_xml(823, SampleRate=3)).data) == packets[:3] + packets[9:12]


def test_a_duration_counts_from_the_moment_of_processing(site, ask):
    site.clock.now = (DAY_START + 3690) * 10**6
    assert bodies(ask(request_xml(filter=leaf("SourcePktsGenTime", "GTE", "-PT1H"))).data) == PACKETS[90:]


@pytest.mark.both_engines
def test_reception_time_orders_and_is_what_the_catalogue_gives(site, ask):
    packets = series(823, 4)
    site.ingest(packets[2:], "--received", "2015-01-01")
    site.ingest(packets[:2], "--received", "2015-01-02")
    response = ask(request_xml(823, filter=leaf("S2KpktsGenTime", "GT", "2014-01-01T00:00:00Z")))
    assert bodies(response.data) == packets[2:] + packets[:2]
    assert wire.entries(response.catalogue)[0]["S2KPktsGenEndTime"] == "2015-01-02T00:00:00Z"


def test_the_deepest_and_the_widest_filter_are_served(ask):
    one = leaf("Type", "EQ", 3)
    assert len(ask(request_xml(filter=both(*[one] * 64))).data) == 100 * SIZE
    assert len(ask(request_xml(filter=both(*[both(*[one] * 25)] * 40))).data) == 100 * SIZE


def changed(old, new, **options):
    return request_xml(**options).replace(old.encode(), new.encode())


ERRORS = [
    (request_xml("NOPE"), "01: Unrecognised data source.", "NOPE"),
    (request_xml(2048), "01: Unrecognised data source.", "2047"),
    (request_xml(data_type="XYZ"), "02: Unrecognised data type.", "XYZ"),
    (request_xml("ATNR"), "03: Illegal combination of data source/type.", "AUX"),
    (request_xml(filter=between("soon", DAY_START)), "06: Illegal start date/time format.", "line 16"),
    (request_xml(filter=between(DAY_START, "2014-02-30")), "07: Illegal end date/time format.", "2014-02-30"),
    (request_xml(filter=between(DAY_START + 1, DAY_START)), "08: Start time greater than end time.", "00:00:01Z"),
    (request_xml(SampleRate=0), "09: Illegal sample rate.", "line 15"),
    (request_xml(SampleRate=2, samplerate=3), "09: Illegal sample rate.", "as 2 and as 3"),
    (request_xml(VolumeSize=2147483648), "10: Illegal amount value specified.", "2147483647"),
    (request_xml(Colour=1), "11: Malformed request.", "Colour"),
    (request_xml(compression="RAR"), "11: Malformed request.", "line 9"),
    (request_xml(filter=leaf("Name", "EQ", "x")), "11: Malformed request.", "Name does not apply"),
    (request_xml(filter=leaf("Type", "NE", 1)), "11: Malformed request.", "OP_NE"),
    (request_xml(filter=both(*[leaf("Type", "EQ", 3)] * 65)), "11: Malformed request.", "64 levels"),
    (changed("</item>", "<onEvent/></item>"), "11: Malformed request.", "onEvent"),
    (changed("</item>", "</item><item/>"), "11: Malformed request.", "one item"),
    (request_xml(filter=between(0, 1)), "52: No data packets available within time requested.", "2014-11-12T00:00:00Z"),
    (request_xml(VolumeSize=1_000_000_001), "58: Request would exceed permitted system daily quota.", "1000000000"),
]


@pytest.mark.parametrize(("request_text", "message", "cause"), ERRORS, ids=[f"{row[1][:2]}-{row[2]}" for row in ERRORS])
def test_a_bad_request_gets_its_number_and_cause(ask, request_text, message, cause):
    response = ask(request_text)
    assert (response.labels, response.message) == (["EROS3VB0D005"], f"ROSETTA DDS ERROR-{message}")
    assert cause in response.ack.decode().partition("</errorMessage>")[2].partition("-->")[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"accounts": {"ALICE": {"sources": ["821-900", "-4"]}}},
            "04: No access rights to requested data SOURCE.TYPE.",
        ),
        ({"server": {"maintenance": True}}, "54: System unavailable, try again later."),
        ({"accounts": {"ALICE": {"daily_quota": 4399}}}, "57: Request would exceed permitted daily quota."),
        ({"limits": {"daily_quota": 4399}}, "58: Request would exceed permitted system daily quota."),
        ({"accounts": {"ALICE": {"enabled": False}}}, "59: DDS access disabled."),
    ],
)
def test_the_configuration_can_refuse_a_request(site, ask, settings, message):
    site.configure(**settings)
    assert ask(request_xml(), login="roreq").message == f"ROSETTA DDS ERROR-{message}"


def test_a_granted_super_apid_grants_its_members(site, ask):
    site.ingest(series(1476, 2))
    site.alice(sources=["-4"])
    assert ask(request_xml(1476)).message == "NO ERROR"


@pytest.mark.both_engines
def test_the_thirteenth_outstanding_request_gets_50_and_the_rest_wait_for_their_start(site, ask, receiver):
    later = wire.iso(site.clock() // 10**6 + 86400)
    site.drop(*(request_xml(filename=number, start=later) for number in range(12)))
    assert ask(request_xml()).message == "ROSETTA DDS ERROR-50: Maximum number of outstanding files exceeded."
    assert receiver.names() == ["out.dat"]
    site.clock.advance(86400 + 7200)
    assert [ticket.state for ticket in site.work()[:12]] == ["delivered"] * 12


@pytest.mark.both_engines
def test_a_request_not_served_in_120_minutes_gets_53(site, receiver):
    site.drop(request_xml())
    site.clock.advance(7201)
    site.work()
    assert Sfdu(receiver.wait("out.dat")).message == "ROSETTA DDS ERROR-53: System timeout, try again later."


def test_running_out_of_files_gives_55(site, ask, monkeypatch):
    def exhausted(*arguments):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr("os.pread", exhausted)
    assert ask(request_xml()).message == "ROSETTA DDS ERROR-55: System resources exceeded, try again later."


@pytest.mark.parametrize("offset", [100, 100 * SIZE + 5, -40, -1])
@pytest.mark.parametrize("made_at_once", [0, 1 << 20])
@pytest.mark.both_engines
def test_a_damaged_segment_gives_56_and_costs_nothing(site, ask, receiver, monkeypatch, offset, made_at_once):
    monkeypatch.setattr("dds_server.service.requests.worker._MADE_AT_ONCE", made_at_once)
    (path,) = site.data.glob("segments/820/*")
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)
    window = between(DAY_START + 1, DAY_START + 50)  # a whole segment is sent without a look at its index
    assert ask(request_xml(filter=window)).message == "ROSETTA DDS ERROR-56: System error occurred, try again later."
    assert receiver.names() == ["out.dat"]
    assert site.work()[0].size is None


@pytest.mark.both_engines
def test_the_quota_is_exact_and_starts_again_at_midnight(site, ask):
    site.alice(daily_quota=100 * SIZE)
    assert ask(request_xml()).message == "NO ERROR"
    assert "ERROR-57" in ask(request_xml(filter=between(DAY_START, DAY_START + 1))).message
    site.clock.advance(86400 - site.clock() // 10**6 % 86400)
    assert ask(request_xml()).message == "NO ERROR"


@pytest.mark.both_engines
def test_accounts_are_served_in_turn(site, receiver):
    site.ingest(PACKETS)
    site.configure(accounts={"BOB": account(receiver.target)})
    for name, number in [("ALICE", 3), ("BOB", 2)]:
        site.drop(*(request_xml(filename=f"{name}{index}", user=name) for index in range(number)), login=name)
    site.work()
    order = [name for command, name in receiver.commands if command == "RNTO"]
    assert order == ["ALICE0", "BOB0", "ALICE1", "BOB1", "ALICE2"]


def test_without_an_sfdu_an_error_cannot_be_taken_for_packets(site, ask, receiver):
    assert "ERROR-01" in ask(request_xml("NOPE", "a", sfdu=False), "a.err").message
    assert "ERROR-52" in ask(request_xml(821, "b", sfdu=False), "b.err").message
    assert (receiver.names(), receiver.wait("b")) == (["a.err", "b", "b.err"], b"")
    site.alice(errors="same-name")
    assert "ERROR-52" in ask(request_xml(821, "c", sfdu=False), "c").message


def test_a_zipped_error_is_where_the_data_would_have_been(site, receiver):
    site.drop(request_xml(compression="ZIP"))
    site.work()
    assert "ERROR-52" in Sfdu(wire.unzip(receiver.wait("out.datZ"))[1]).message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (request_xml()[:-17], "the file ends"),
        (b"", "empty"),
        (b"<html/>", "onlineRequest"),
        (
            changed("<onlineRequest", '<!DOCTYPE a [<!ENTITY b "c">]><onlineRequest').decode().encode("utf-16"),
            "DOCTYPE",
        ),
        (request_xml(password="a&request-secret;"), "&amp;"),
        (request_xml().replace(b"<FTP>", b"<RDM>").replace(b"</FTP>", b"</RDM>"), "RDM"),
        (request_xml().replace(b"<FTP>", b"<Online/><!--").replace(b"</FTP>", b"-->"), "Online"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.both_engines
def test_an_unreadable_request_is_answered_under_its_own_name(ask, text, cause):
    response = ask(text, "request.XML.err")
    assert response.message == "ROSETTA DDS ERROR-11: Malformed request."
    assert cause.encode() in response.ack
    assert b"secret" not in response.ack


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"filename": "../x"}, "slash"),
        ({"filename": ""}, "blank"),
        ({"filename": "a&#13;&#10;DELE b"}, "control"),
        ({"directory": "a/../.."}, "below"),
        ({"directory": "x&#10;y"}, "control"),
        ({"target": "elsewhere"}, "no target"),
        ({"password": "wrong"}, "wrong"),
        ({"password": ""}, "no password"),
        ({"user": "BOB"}, "cannot send"),
    ],
)
@pytest.mark.both_engines
def test_some_requests_are_only_logged(site, receiver, options, cause):
    site.configure(accounts={"BOB": account(receiver.target)})
    site.drop(request_xml(**options))
    (ticket,) = site.work()
    assert (ticket.state, receiver.commands) == ("rejected", [])
    assert ticket.error_number == (None if {"password", "user"} & set(options) else 5)
    assert cause in site.dds("requests", "show", ticket.id).out


def test_a_request_chooses_a_target_and_a_folder_below_it(site, tmp_path):
    site.ingest(PACKETS)
    site.alice(targets={"disk": {"url": (tmp_path / "disk").as_uri()}})
    site.drop(
        *(request_xml(target="disk", directory=path, sfdu=False) for path in ("a/b", tmp_path / "disk/c", "/etc"))
    )
    assert [ticket.state for ticket in site.work()] == ["delivered", "delivered", "rejected"]
    assert sorted(path.parent.name for path in (tmp_path / "disk").rglob("*.*")) == ["b", "c"]
    assert bodies((tmp_path / "disk/a/b/out.dat").read_bytes()) == PACKETS


@pytest.mark.parametrize("password", ["a<![CDATA[hidden", "a<!--hidden", "a<hidden>", "a&hidden;", "<hidden/>"])
def test_no_fault_in_the_xml_repeats_the_password(site, receiver, password):
    site.drop(request_xml(password=password), request_xml(password=password).replace(b"FTPpassword", b"password"))
    assert all(ticket.refusal and "hidden" not in ticket.refusal.detail for ticket in site.work())


@pytest.mark.both_engines
def test_a_half_read_request_keeps_its_own_error_in_maintenance(site, ask):
    site.configure(server={"maintenance": True})
    assert "ERROR-06" in ask(request_xml(filter=between("12/11/2014", DAY_START))).message
    assert "would not help" in site.dds("requests", "retry", 1, status=1).err


@pytest.mark.both_engines
def test_one_record_larger_than_the_quota_is_57_and_can_be_retried(site, ask, receiver):
    site.alice(daily_quota=30)
    assert "ERROR-57" in ask(request_xml(VolumeSize=10)).message
    site.alice(daily_quota=SIZE)
    site.dds("requests", "retry", 1)
    site.clock.now = site.work()[0].due_at
    site.work()
    assert bodies(Sfdu(receiver.wait("out.dat")).data) == PACKETS[:1]


def test_damage_outside_the_window_costs_only_the_gap_report(site, ask):
    (old,) = site.data.glob("segments/820/*")
    site.ingest(later := series(820, 3, DAY_START + 86400))
    old.unlink()
    assert bodies(ask(request_xml(filter=leaf("SourcePktsGenTime", "GT", DAY_START + 500))).data) == later
