import io
import os
import tarfile

import pytest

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
