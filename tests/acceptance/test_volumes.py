import subprocess

import pytest

from dds_server.service.schedules import volumes
from tests.acceptance.test_cluster import ORBITS, record, strictly
from tests.integration.archive.test_commands import command
from tests.integration.archive.test_commands import record as command_record
from tests.support import wire
from tests.support.machine import program
from tests.support.site import Site
from tests.support.wire import DAY_START, bodies, series

WEEK = series(820, 700, DAY_START, 864)


def build(site, *options, since="2014-11-12", status=0):
    outcome = site.dds(
        "rdm", "build", "--since", since, "--out", site.folder / "out", "--json", *options, status=status
    )
    return outcome if status else [site.folder / "out" / row["path"] for row in outcome.json]


def extract(image):
    folder = image.with_suffix(".files")
    said = subprocess.run(
        [program("xorriso"), "-osirrox", "on", "-indev", image, "-extract", "/", folder],
        check=True,
        capture_output=True,
    )
    assert f"Volume id    : '{image.stem}'" in said.stderr.decode()
    subprocess.run(["chmod", "-R", "u+w", folder], check=True)
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def leaves(data, path=""):
    for label, value in wire.lvos(data):
        yield from leaves(value, path + label[5]) if label[5] in "ZFU" else [(path + label[5], strictly(value))]


def twin(site, tmp_path):
    other = Site(tmp_path / "twin", {"url": tmp_path.as_uri()})
    other.configure(server={"mission": site.settings["server"]["mission"]})
    return other


def test_a_gdds_image_has_the_standards_names_and_describes_itself(site):
    site.file("texts/EMEXT334.txt", "Our own words.")
    site.profile('extends = "mex"\npackets.time.epoch = 2003-01-01\nmedia.descriptions = "texts"')
    site.ingest([*WEEK, *series(820, 1, DAY_START + 7 * 86400, first=700), *series(820, 1, DAY_START - 1, first=-1)])
    (image,) = build(site)
    files = extract(image)
    (data,) = (name for name in files if name.startswith("MEX/TLM/EMEXT334/"))
    assert (image.name, data[17:26], data[30:], bodies(files[data])) == (
        "20141112_1_1A.iso",
        "20141112-",
        "T334-01-1.dat",
        WEEK,
    )
    assert files[f"DATADES/TLM_DES/{data[8:-4]}.cat"] == b"Our own words."
    assert [
        files[name] for name in files if "T011-01-1.dat" in name or "ATNM-01-1.dat" in name or "C001-01-1.dat" in name
    ] == [b""] * 3
    objects = list(leaves(files["VOLDESC.SFD"]))
    assert list(dict.fromkeys(path for path, _ in objects)) == ["ZV", "ZR", "ZZFC", "ZZFR", "ZZUUK", "ZZUUR"]
    referenced = [values["REFERENCE"] for path, values in objects if path.endswith("R")]
    assert sorted([*referenced, "VOLDESC.SFD"]) == sorted(files)
    assert objects[0][1]["TOTAL_DATA_QUANTITY"].value == sum(len(files[name]) for name in referenced)
    assert {line.split()[1]: int(line.split()[0]) for line in files["1411121A.LST"].decode().splitlines()} == {
        name: len(files[name]) for name in files
    }
    site.dds("rdm", "verify", image)


@pytest.mark.slow
def test_a_split_period_is_ingested_whole_and_more_than_four_volumes_leave_nothing(site, tmp_path):
    untimed = wire.packet(823, 5, DAY_START, synchronised=False)
    site.ingest([*WEEK, untimed, untimed, *series(1076, 100, DAY_START, 6000)])
    site.ingest(
        [command_record(command(count), DAY_START + count * 86400, DAY_START + count * 86400) for count in range(7)]
    )
    site.dds("aux", "add", site.file("ATNR_A_141101000000_00003.ROS", "attitude"))
    site.dds("correlation", "add", "--valid-from", "2014-11-13", "--offset", wire.ROSETTA_EPOCH)
    assert "does not fit 4 volumes" in build(site, "--capacity", "9 kB", status=1).err
    assert not list(site.folder.glob("out/*"))
    images, other = build(site, "--capacity", "15 kB"), twin(site, tmp_path)
    assert [image.stem for image in images] == [f"20141112_{number}_3A" for number in (1, 2, 3)]
    index = extract(images[0])["1411121A.IDX"].decode().splitlines()
    for image, line in zip(images, index[:1:-1], strict=True):
        site.dds("rdm", "verify", image)
        other.dds("ingest", image)
        assert other.export("820,1076") == site.export("820,1076", "--before", line[30:50])
    assert [other.export(source) for source in ("0-2047", "CMDH", "ATNR")] == [
        site.export(source) for source in ("0-2047", "CMDH", "ATNR")
    ]
    assert other.dds("catalogue", "--json").json == site.dds("catalogue", "--json").json


def test_a_reissue_raises_the_letter_marks_the_old_one_and_lists_what_changed(site):
    site.ingest(WEEK[:600] + series(823, 5))
    (first,) = build(site, "--folder")
    build(site, "--folder", since="2014-11-19")
    site.ingest(WEEK)
    (second,) = build(site, "--folder")
    assert ((first / "1411121A.LSC").read_text(), second.name) == ("", "20141112_1_1B")
    assert (second / "1411121B.LSC").read_text().split() == ["30800", "ROSETTA/TLM/EROST334/20141112-0001T334-02-1.dat"]
    assert (second / "1411121B.IDX").read_text().splitlines(keepends=True)[2:] == [
        "1411191A 2014-11-19T00:00:00Z 2014-11-26T00:00:00Z 1 1 A           \n",
        "1411121B 2014-11-12T00:00:00Z 2014-11-19T00:00:00Z 1 1 B           \n",
        "1411121A 2014-11-12T00:00:00Z 2014-11-19T00:00:00Z 1 1 A DELETED   \n",
    ]


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[44:]), "699 records"),
        (lambda path: path.write_bytes(b"\xff" * 30 + path.read_bytes()[30:]), "offset 0"),
    ],
)
def test_verify_names_the_file_that_is_wrong(site, harm, said):
    site.ingest(WEEK)
    (folder,) = build(site, "--folder")
    harm(next(folder.rglob("*T334*.dat")))
    assert any(
        "T334-01-1.dat" in line and said in line
        for line in site.dds("rdm", "verify", folder, status=1).err.splitlines()
    )
    assert "not an ISO" in site.dds("rdm", "verify", site.path, status=1).err


@pytest.mark.slow
def test_cluster_discs_are_level_1_and_repeat_the_record_in_force(site, tmp_path):
    site.configure(server={"mission": "cluster"})
    science = [record("EDI.NSD", 2, f"1996-04-18T{hour:02d}", bytes(1000)) for hour in range(24)]
    site.ingest(ORBITS + science)
    images, other = build(site, "--capacity", "13 kB", since="1996-04-18"), twin(site, tmp_path)
    first, second = map(extract, images)
    assert [image.name for image in images] == ["960418_1_2A.iso", "960418_2_2A.iso"]
    assert (first["CLUSTER1/AUX_1/960418BA.1A1"], second["CLUSTER1/AUX_1/960418BA.2A1"]) == (
        b"".join(ORBITS[2:5]),
        b"".join(ORBITS[4:7]),
    )
    assert first["CLUSTER2/NSD_2/960418EN.1A2"] + second["CLUSTER2/NSD_2/960418EN.2A2"] == b"".join(science)
    assert {
        "DATADES/DATADESB/NSD_DESB/960418EN.1AB",
        "DATADES/AUX_DES/960418BA.1AX",
        "DATADES/CDDS_DES/9604181A.VDD",
    } <= set(first)
    assert all(
        len(part.partition(".")[0]) <= 8 and len(part.partition(".")[2]) <= 3
        for name in first
        for part in name.split("/")
    )
    assert sum(path == "ZZUUK" for path, _ in leaves(first["VOLDESC.SFD"])) == 4 * 34
    other.dds("ingest", *images)
    assert (other.export("EDI.NSD/2"), other.export("STOF/1")) == (b"".join(science), b"".join(ORBITS[2:7]))


def test_a_schedule_builds_each_period_once_after_the_delay(site):
    site.ingest(WEEK)
    site.configure(schedules={"discs": {"volumes": "out", "start": "2014-11-12", "delay": "6d"}})
    site.clock.now = (DAY_START + 10 * 86400) * 10**6
    for days, built in ((0, []), (2.9, []), (0.1, ["20141112_1_1A.iso"]), (1, ["20141112_1_1A.iso"])):
        site.clock.advance(days * 86400)
        volumes.tick(site.service)
        assert [path.name for path in site.folder.glob("out/*")] == built
    assert site.dds("schedules", "--json").json[0]["next_run"] == "2014-12-02T00:00:00Z"
