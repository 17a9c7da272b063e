"""What an acknowledgement and a catalogue say, against ESA RO-ESC-IF-5003, 7.3, 7.4, 7.10 and appendix I."""

from xml.etree import ElementTree

import pytest
from lxml import etree

from tests.integration.service.test_requests import assert_valid
from tests.support import wire
from tests.support.wire import DAY_START, both, iso, leaf, negated, request_xml, series


@pytest.fixture
def ask(site, receiver):
    site.ingest(series(820, 10, fine=0x8000), "--received", iso(DAY_START + 99))

    def ask(request):
        site.clock.advance(0.25)
        site.drop(request)
        site.work()
        response = wire.Sfdu(receiver.wait("out.dat"))
        assert_valid(response.ack, "Acknowledgement")
        return response

    return ask


def texts(response, tag):
    return [element.text or "" for element in ElementTree.fromstring(response.ack).iter(tag)]


def test_times_have_whole_seconds_and_spans_are_rounded_outwards(site, ask):
    limits = (
        leaf("SourcePktsGenTime", "GTE", DAY_START + 1.7),
        negated(leaf("SourcePktsGenTime", "GT", DAY_START + 5.2)),
    )
    response = ask(request_xml(filter=both(*limits), start=iso(DAY_START + 0.5)))
    assert len(wire.bodies(response.data)) == 3
    assert texts(response, "a_dateTime") == [iso(DAY_START + 1), iso(DAY_START + 6)]
    assert texts(response, "earliestStart") + texts(response, "actualStart") == [iso(DAY_START), iso(1_700_000_000)]
    (entry,) = wire.entries(response.catalogue)
    assert (entry["SourcePktsGenStartTime"], entry["SourcePktsGenEndTime"]) == (iso(DAY_START + 2), iso(DAY_START + 5))
    assert site.dds("catalogue", "--json").json[0]["first"] == iso(DAY_START + 0.5)


def test_an_entry_starts_with_its_type_and_not_with_a_comment(site, ask):
    site.dds("aux", "add", site.file("ORHR_A_00001.ROS", "a source with a title"))
    root = etree.fromstring(ask(request_xml("*", data_type="CAT")).data)
    assert [entry[0].tag for entry in root] == ["dataType"] * 2
    assert root.xpath("count(catEntry/comment())")


def test_an_error_repeats_all_that_could_be_read_and_leaves_the_rest_empty(ask):
    tree = both(
        leaf("SourcePktsGenTime", "GTE", DAY_START), leaf("SourcePktsGenTime", "LT", "soon"), leaf("Type", "EQ", "0x3")
    )
    response = ask(request_xml(filter=tree, start="2014-01-01", SampleRate="often", VolumeSize=500))
    assert "ERROR-09" in response.message
    said = {tag: texts(response, tag) for tag in ("a_dateTime", "Type", "SampleRate", "VolumeSize", "earliestStart")}
    assert list(said.values()) == [[iso(DAY_START), ""], ["3"], [""], ["500"], ["2014-01-01T00:00:00Z"]]
    response = ask(request_xml(filter=leaf("Colour", "EQ", 1), start="then", SampleRate=2))
    assert [texts(response, tag) for tag in ("filter", "SampleRate", "earliestStart")] == [[], ["2"], [""]]


@pytest.mark.parametrize(
    ("time", "volume", "join"), [("S2KPktsGenTime", "MaxVolumeSize", "binary"), ("S2KpktsGenTime", "VolumeSize", "bin")]
)
def test_each_spelling_is_served_and_repeated(ask, time, volume, join):
    request = request_xml(filter=wire.between(DAY_START, DAY_START + 100, time), **{volume: 100})
    response = ask(request.replace(b"<bin ", f"<{join} ".encode()).replace(b"</bin>", f"</{join}>".encode()))
    assert len(wire.bodies(response.data)) == 3
    assert [len(texts(response, tag)) for tag in (time, volume, join)] == [2, 1, 1]


@pytest.mark.parametrize(
    ("name", "request_"),
    [
        ("Validity", request_xml(filter=leaf("Validity", "EQ", "x"))),
        ("EventTime", request_xml(filter=leaf("EventTime", "GT", DAY_START))),
        ("VolumeSize", request_xml(filter=leaf("VolumeSize", "LT", 500))),
        ("TimeType", request_xml(TimeType="ERT")),
        ("EVT", request_xml("ANY", data_type="EVT")),
        (
            "RMCS_SPECIAL",
            request_xml().replace(b"</formatInfo>", b"<missionFormat>RMCS_SPECIAL</missionFormat></formatInfo>"),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_appendix_i_has_and_we_do_not_serve_is_refused_by_name(ask, name, request_):
    response = ask(request_)
    assert response.message.endswith("ERROR-12: Not served by this system.")
    assert f"{name} is known".encode() in response.ack


def test_creation_time_does_not_apply_to_packets(ask):
    for catalogue in (False, True):
        assert (
            b"CreationTime does not apply"
            in ask(request_xml(filter=leaf("CreationTime", "GT", 0), catalogue=catalogue)).ack
        )


@pytest.mark.parametrize("options", [{}, {"sfdu": False}, {"compression": "ZIP"}, {"source": 821}], ids=str)
def test_when_a_transfer_finally_fails_the_default_target_gets_the_error(site, ask, receiver, options):
    site.configure(delivery={"retries": 1})
    site.alice(targets={"far": {"url": (site.folder / "no" / "such").as_uri()}})
    site.drop(request_xml(target="far", directory="sub", **options))
    assert (site.work()[0].state, receiver.names()) == ("retrying", [])
    site.clock.advance(30)
    assert (site.work()[0].state, receiver.names()) == ("failed", ["out.dat.err"])
    response = wire.Sfdu(receiver.wait("out.dat.err"))
    assert ("ERROR-52" if "source" in options else "ERROR-56") in response.message
    assert (b"could not be delivered: entering" in response.ack, texts(response, "target")) == (True, ["far"])
    assert "out.dat.err went to the default target" in site.dds("requests", "show", 1).out
