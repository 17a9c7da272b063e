import io
import os
import tarfile

import pytest

from dds_server.service.schedules import firing, progress
from tests.support import wire
from tests.support.wire import DAY_START, both, leaf, request_xml

pytestmark = pytest.mark.both_engines

ATTITUDES = [f"ATNM_FDSddd_DAP0301{day:02d}112233_00001.MEX" for day in range(8, 13)]


@pytest.fixture
def add(site):
    site.configure(server={"mission": "mex"})

    def add(name, content=None, *options, status=0):
        return site.dds("aux", "add", site.file(name, content or name), "--json", *options, status=status)

    return add


@pytest.fixture
def ask(site, receiver):
    def ask(source, filter="", **options):
        site.drop(request_xml(source, data_type="AUX", filter=filter, **options))
        site.work()
        return wire.Sfdu(receiver.wait("out.dat"))

    return ask


def members(data):
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:gz") as archive:
        return {member.name: archive.extractfile(member).read().decode() for member in archive}


def test_the_timespan_example_returns_files_1_to_4_over_ftp(site, add, receiver):
    for name in ATTITUDES:
        add(name)
    span = both(leaf("TimeSpan", "GT", "2003-01-08T20:00:00.000"), leaf("TimeSpan", "LT", "2003-01-11T20:00:00.000"))
    site.serve().send(request_xml("ATNM", data_type="AUX", filter=span))
    response = wire.Sfdu(receiver.wait("out.dat"))
    assert members(response.data) == {name: name for name in ATTITUDES[:4]}
    assert response.labels[2] == "EMEX3IB0ATNM"
    assert [entry["filename"] for entry in wire.entries(response.catalogue)] == ATTITUDES[:4]


def test_a_point_valid_file_counts_only_at_its_own_time(add, ask):
    for name in ATTITUDES[:2]:
        add(name.replace("ATNM", "EVTM"))
    assert (
        ask("EVTM", leaf("TimeSpan", "GT", "2003-01-08T20:00:00")).data == ATTITUDES[1].replace("ATNM", "EVTM").encode()
    )
    assert "ERROR-52" in ask("EVTM", leaf("TimeSpan", "EQ", "2003-01-08T20:00:00")).message


def test_versions_are_kept_and_blank_is_the_latest(site, add, ask):
    name = "ORHM_FDLMMA_DA______________{:05d}.MEX".format
    for issue in (2, 10, 1):
        add(name(issue), f"issue {issue}")
    assert add(name(2), "issue 2").json["duplicates"] == 1
    assert ask("ORHM").data == ask("ORHM", both(leaf("Issue", "EQ", ""), leaf("Release", "EQ", ""))).data == b"issue 10"
    assert ask("ORHM", leaf("Issue", "EQ", "00002")).data == ask("ORHM", leaf("Name", "EQ", name(2))).data == b"issue 2"
    add(name(1), "issue 2", "--release", "2")
    assert (ask("ORHM").data, ask("ORHM", leaf("Release", "EQ", "1")).data) == (b"issue 2", b"issue 10")
    assert len(list((site.data / "auxiliary").iterdir())) == 3


def test_any_name_will_do_with_options_and_a_changed_file_is_the_next_issue(add, ask):
    assert "--source" in add("plan.txt", status=1).err
    for text in ("one", "two"):
        add("plan.txt", text, "--source", "dor", "--valid-from", "2005-01-01")
    assert sorted(members(ask("DOR_", leaf("Issue", "GTE", "1")).data).values()) == ["one", "two"]
    assert wire.entries(ask("DOR_").catalogue)[0]["version"] == "1.2"


def test_auxiliary_files_need_no_grant_but_must_be_on_line(site, add, ask):
    site.alice(sources=[])
    for source in ("ORMM", "ORMF"):
        add(f"{source}_x.MEX")
    assert (ask("ORMM").message, ask("ORMF").message[:16]) == ("NO ERROR", "MEX DDS ERROR-04")


def test_a_damaged_file_is_never_delivered(site, add, ask):
    add(ATTITUDES[0])
    next((site.data / "auxiliary").iterdir()).write_text(ATTITUDES[1])
    assert "ERROR-56" in ask("ATNM").message


def test_the_last_version_stands_for_all_even_if_it_is_an_old_text_again(site, add, ask):
    for moment, text in enumerate(["one", "two", "one"]):
        os.utime(site.file("ORMM_plan.MEX", text), (DAY_START + moment * 86400,) * 2)
        site.dds("aux", "add", site.folder / "ORMM_plan.MEX")
    response = ask("ORMM", leaf("TimeSpan", "EQ", DAY_START + 5))
    assert (response.data, wire.entries(response.catalogue)[0]["version"]) == (b"one", "1.3")


@pytest.mark.slow
def test_files_that_differ_only_in_their_counter_are_versions_only_if_they_have_the_same_validity(site, add, ask):
    name = "ORMM_FDLMMA_DA______________{:05d}.MEX".format
    for counter, month in ((1, 1), (2, 2), (3, 3), (4, 2)):
        add(name(counter), None, "--valid-from", f"2005-0{month}-01")
    latest = [name(1), name(4), name(3)]
    for blank in ("", leaf("Issue", "EQ", ""), leaf("Release", "EQ", "")):
        span = both(leaf("TimeSpan", "GT", "2005-01-15T00:00:00"), blank) if blank else ""
        assert list(members(ask("ORMM", span).data)) == latest
    assert [entry["filename"] for entry in site.dds("catalogue", "ORMM", "--json").json] == latest
    site.dds("rdm", "build", "--since", "2005-01-01", "--days", 90, "--folder", "--out", site.folder / "media")
    on_volume = [path.read_bytes() for path in (site.folder / "media").rglob("*") if path.is_file()]
    assert [text for text in map(name, range(5)) if text.encode() in on_volume] == sorted(latest)


def test_a_newer_version_that_ends_sooner_does_not_hide_the_rest_of_the_older(add, ask):
    for counter, until in ((1, "2005-03-01"), (2, "2005-04-01"), (3, "2005-02-01")):
        add(f"ORMM_A_0000{counter}.MEX", None, "--valid-from", "2005-01-01", "--valid-until", until)
    assert sorted(members(ask("ORMM").data)) == ["ORMM_A_00002.MEX", "ORMM_A_00003.MEX"]


def test_the_latest_counter_is_found_across_its_wrap(add, ask):
    for counter in (99998, 2, 99999, 1):
        add(f"ORHM_A_{counter:05d}.MEX", str(counter))
    assert ask("ORHM").data == ask("ORHM", leaf("Issue", "EQ", "")).data == b"2"


def test_creation_time_filters_files_to_the_second_that_the_catalogue_shows(site, add, ask):
    for number, name in enumerate(ATTITUDES[:3]):
        os.utime(site.file(name, name), (DAY_START + 100 * number + 0.5,) * 2)
        site.dds("aux", "add", site.folder / name)
    assert list(members(ask("ATNM", leaf("CreationTime", "GT", DAY_START)).data)) == ATTITUDES[1:3]
    shown = wire.entries(ask("ATNM").catalogue)[1]["creationTime"]
    assert (shown, ask("ATNM", leaf("CreationTime", "EQ", shown)).data) == (
        wire.iso(DAY_START + 100),
        ATTITUDES[1].encode(),
    )


def test_ormf_is_forwarded_though_it_cannot_be_asked_for(site, add, receiver):
    site.configure(schedules={"orbit": {"account": "ALICE", "forward": ["ORMF"]}})
    progress.register(site.service)
    add("ORMF_x.MEX")
    firing.tick(site.service)
    site.work()
    assert receiver.wait("ORMF_x.MEX") == b"ORMF_x.MEX"
