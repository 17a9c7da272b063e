"""Every example in the manual runs."""

import glob
import os
import re
import shlex
import struct
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest

from dds_server.cli.demo import simulation
from tests.support import wire
from tests.support.machine import eventually, free_port, program
from tests.support.manual import PAGES, blocks
from tests.support.site import DDS, account, cheap_hash, dds

SINCE_2000 = 781_632_000  # to 2024-10-07T16:00
PACKETS = [wire.space_packet(260, n, struct.pack(">3B2HIH", 0x20, 3, 25, n, 0, SINCE_2000 + n, 0)) for n in range(50)]


@pytest.fixture(scope="module")
def day():
    """Two hours of the demo's packets."""
    hours = [(time - simulation.START) // 3600_000_000 for time, _, _ in simulation.simulate()]
    return [made[2] for hour, made in zip(hours, simulation.simulate(), strict=True) if hour in (8, 23)]


@pytest.fixture
def here(site, day, monkeypatch):
    """A Rosetta installation in the current folder, with the demo's parameters and the team of the examples."""
    monkeypatch.chdir(site.folder)
    simulation.write_mib(site.folder / "mib")
    site.profile('extends = "rosetta"\n' + blocks("docs/parameters.md", "toml")[0])
    passwords = {"password": cheap_hash("login-word"), "request_password": cheap_hash("request-word")}
    (site.folder / "delivered").mkdir()
    site.configure(accounts={"TEAM": account({"url": (site.folder / "delivered").as_uri()}, **passwords)})
    site.file("pass.bin", day)
    return site


def with_dds():
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def run(block, changes=()):
    """Each line must succeed. Returns what the lines printed, by their first three words."""
    printed = {}
    for old, new in dict(changes).items():
        block = block.replace(old, new)
    for line in block.replace("\\\n", "").splitlines():
        name, *words = shlex.split(line, comments=True)
        assert name == "dds", line
        words = [path for word in words for path in (sorted(glob.glob(word)) if "*" in word else [word])]  # noqa: PTH207
        printed[" ".join([name, *words[:2]])] = dds(*words).out
    return printed


def test_no_page_has_examples_that_are_not_run():
    tested = re.findall(
        r'blocks\("([\w./-]+)", "(sh|python)"\)', "".join(map(Path.read_text, Path(__file__).parent.glob("*.py")))
    )
    assert {(page, language) for page in PAGES for language in ("sh", "python") if blocks(page, language)} == set(
        tested
    )


@pytest.mark.slow
def test_the_readmes_walk_through_and_the_teams_examples(tmp_path):
    program("curl")
    ports = {"2121": free_port(), "8080": free_port()}
    make, first, *rest = blocks("README.md", "sh")
    assert re.findall(r"^\w+ \w+", make, re.M) == ["make demo", "make test"]  # the demo has its own test
    (tmp_path / "packets.bin").write_bytes(b"".join(PACKETS))
    (tmp_path / "hk.xml").write_text(blocks("docs/teams.md", "xml")[0])
    wait = "timeout 60 sh -c 'until [ -e delivered/2024/hk.sfdu ]; do sleep 0.1; done'"
    moved = re.sub(
        "2121|8080", lambda port: str(ports[port[0]]), "\n".join([*rest, *blocks("docs/teams.md", "sh"), wait])
    )
    edits = ";".join(f"s/{old}/{new}/" for old, new in ports.items())
    done = subprocess.run(
        ["bash", "-ec", f"{first}\nsed -i '{edits}' dds.toml\ntrap 'kill %1; wait' EXIT\n{moved}"],
        cwd=tmp_path,
        env=with_dds(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    def delivered(name):
        return wire.bodies(wire.Sfdu((tmp_path / name).read_bytes()).data)

    assert delivered("delivered/first.sfdu") == wire.bodies((tmp_path / "hk.dat").read_bytes()) == PACKETS
    assert delivered("delivered/2024/hk.sfdu") == PACKETS[::10]
    assert (tmp_path / "hk.bin").read_bytes() == b"".join(PACKETS)


def of_apids(packets, *apids):
    return [one for one in packets if int.from_bytes(one[:2]) & 0x7FF in apids]


@pytest.mark.slow
def test_running_a_server_and_losing_its_database(tmp_path, monkeypatch, receiver, day):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ALICE_PASSWORD", receiver.target["password"])
    (receiver.folder / "incoming").mkdir()
    Path("pass.bin").write_bytes(b"".join(day))
    Path("ATNR_FDLRMA_DAP141112000000_00001.ROS").write_text("an attitude")
    Path("pairs.csv").write_text("obt,utc\n376012800,2014-12-01T00:01:12\n376099200,2014-12-02T00:01:12\n")
    printed = run(
        "".join(blocks("docs/operating.md", "sh")), {"alice@127.0.0.1:2122": f"team@127.0.0.1:{receiver.port}"}
    )
    assert "2.0 GB" in printed["dds account list"] and "2014-12-01" in printed["dds correlation list"]
    assert wire.split(Path("out.bin").read_bytes()) == of_apids(day, 1476)
    assert "STOR" in dict(receiver.commands)
    making, *recovering = blocks("docs/backups.md", "sh")
    run(making)
    for block in recovering:
        for path in tmp_path.glob("data/dds.sqlite*"):
            path.unlink()
        run(block)
        dds("export", 1476, "--format", "raw", "--out", "again.bin")
        assert Path("again.bin").read_bytes() == Path("out.bin").read_bytes()


@pytest.mark.slow
def test_correcting_the_archive(here, day):
    here.ingest(day[:5])
    run(blocks("docs/corrections.md", "sh")[0])
    assert sum(row["count"] for row in here.dds("catalogue", "--json").json) == 5


def test_inputs_profiles_and_parameters(here, day):
    with tarfile.open("passes.tar.gz", "w:gz") as archive:
        archive.add("pass.bin")
    here.file("dump.txt", "\n".join(one.hex() for one in day[:9]))
    pages = blocks("docs/inputs.md", "sh") + blocks("docs/profiles.md", "sh") + blocks("docs/parameters.md", "sh")
    printed = run("".join(pages))
    assert tomllib.loads(printed["dds profile guess"])["packets"]["time"]["code"] == "cuc"
    assert "DET_TEMP" in printed["dds parameters list"]
    assert Path("hk.csv").read_text().startswith(blocks("docs/parameters.md", "csv")[0])


@pytest.mark.slow
def test_the_client(here, day, monkeypatch, capsys):
    here.ingest(day)
    server = here.serve()
    for name, value in {"URL": server.url, "ACCOUNT": "TEAM", "PASSWORD": "login-word"}.items():
        monkeypatch.setenv(f"DDS_{name}", value)
    for code in blocks("docs/client.md", "python"):
        exec(code.replace("8080", str(server.ports["web"])).replace("2121", str(server.ports["ftp"])), {})
    assert "<Response: 454 packets" in capsys.readouterr().out
    assert wire.bodies(wire.Sfdu(Path("hk.sfdu").read_bytes()).data) == of_apids(day, 1476)[::10]
    assert wire.bodies(wire.Sfdu(Path("delivered/events.sfdu").read_bytes()).data) == of_apids(day, 1479)

    (following,) = blocks("docs/live.md", "sh")
    with subprocess.Popen([*DDS, *shlex.split(following, comments=True)[1:]]) as follower:
        try:
            last = of_apids(day, 1476)[-1]
            eventually(lambda: Path("live.dds").exists() and Path("live.dds").read_bytes().endswith(last))
        finally:
            follower.terminate()
    assert wire.bodies(Path("live.dds").read_bytes()) == of_apids(day, 1476)[450:]


def test_volumes(here, day):
    here.ingest(day)
    build, verify, ingest = blocks("docs/cluster-and-volumes.md", "sh")[0].splitlines()
    run(build)
    subprocess.run(["bash", "-ec", verify], env=with_dds(), check=True)
    dds("init", "other", "--mission", "rosetta")
    run(ingest, {"dds ": "dds --config other/dds.toml "})
    assert dds("--config", "other/dds.toml", "catalogue").out == dds("catalogue").out


def test_nasas_formats(here):
    packets = wire.series(11, 30, start=1617940800)  # 2021-04-09T04:00
    here.ingest(packets)
    dds("export", 11, "--format", "pds", "--out", "theirs")
    dds("ingests", "undo", 1)
    record = min(Path("theirs").iterdir())
    run("".join(blocks("docs/nasa.md", "sh")), {"P1590011AAAAAAAAAAAAAT21099091211400.PDS": str(record)})
    for ending in ("PDS", "EDS"):
        (data,) = Path("set").glob(f"*01.{ending}")
        assert data.read_bytes() == b"".join(packets)
    assert dds("ingests", "list", "--json").json[0]["duplicates"] == len(packets)


def test_the_examples_of_settings_profiles_and_tables_load(site, receiver):
    for name in ("alice", "alice-new"):
        site.file(f"requests/{name}.xml", wire.request_xml(user="RO_ALICE"))
    site.configure(accounts=dict.fromkeys(["RO_ALICE", "PUBLIC"], site.settings["accounts"]["ALICE"]))
    for page in ("configuration", "schedules", "nasa", "cluster-and-volumes"):
        site.configure(**tomllib.loads(blocks(f"docs/{page}.md", "toml")[0]))
    more = blocks("docs/nasa.md", "toml")[1] + blocks("docs/live.md", "toml")[0]
    site.configure(**tomllib.loads(more + blocks("docs/configuration.md", "toml")[1]))
    for block in blocks("docs/dashboards.md", "toml"):
        site.configure(**tomllib.loads(block))
    simulation.write_mib(site.folder / "mib")
    site.profile('extends = "rosetta"\n' + blocks("docs/decoding.md", "toml")[0])
    assert "schedules: 7" in site.dds("check").out
    simulation.write_mib(site.folder / "mib-2")
    site.profile('extends = "rosetta"\n' + blocks("docs/parameters.md", "toml")[1])
    assert "Packets from 2021-06-28" in site.dds("check").out
    assert site.ingest(blocks("docs/ingest.md", "csv")[0])["stored"] == 1
    site.configure(schedules=None)
    site.profile(
        blocks("docs/profiles.md", "toml")[0]
        + blocks("docs/nasa.md", "toml")[2]
        + blocks("docs/decoding.md", "toml")[0]
    )
    assert "HERA" in site.dds("check").out


def test_a_table_of_fields(site):
    site.file("hk.csv", blocks("docs/field-tables.md", "csv")[0])
    site.profile('extends = "rosetta"\n' + blocks("docs/field-tables.md", "toml")[0])
    site.ingest([wire.space_packet(260, 0, struct.pack(">IHHB", 374_400_000, 0, 3000, 2))])
    volts, mode = site.dds("parameters", "latest", "BUS_VOLTS", "MODE", "--json").json
    assert (volts["value"], volts["limit"], mode["value"]) == (30, "soft-high", "SCIENCE")


def test_a_formula_and_a_limit_in_the_profile(here, day):
    here.profile('extends = "rosetta"\n' + blocks("docs/formulas.md", "toml")[0] + blocks("docs/answers.md", "toml")[0])
    here.ingest(day)
    latest = here.dds("parameters", "latest", "POWER", "HV", "CURRENT", "DET_TEMP", "--json").json
    power, voltage, current, temperature = latest
    assert power["value"] == pytest.approx(voltage["value"] * current["value"])
    assert temperature["limit"] == "inside"


UNSIZED = """<SpaceSystem name="Platform"><TelemetryMetaData>
<ParameterTypeSet>
  <IntegerParameterType name="u16" signed="false"><IntegerDataEncoding sizeInBits="16"/></IntegerParameterType>
  <BinaryParameterType name="octets"><BinaryDataEncoding/></BinaryParameterType>
</ParameterTypeSet>
<ParameterSet>
  <Parameter name="ID" parameterTypeRef="u16"/><Parameter name="COUNT" parameterTypeRef="u16"/>
  <Parameter name="PACKET_LENGTH" parameterTypeRef="u16"/>
  <Parameter name="OBT" parameterTypeRef="octets"/><Parameter name="PAYLOAD" parameterTypeRef="octets"/>
</ParameterSet>
<ContainerSet><SequenceContainer name="Packet"><EntryList>
  <ParameterRefEntry parameterRef="ID"/><ParameterRefEntry parameterRef="COUNT"/>
  <ParameterRefEntry parameterRef="PACKET_LENGTH"/>
  <ParameterRefEntry parameterRef="OBT"/><ParameterRefEntry parameterRef="PAYLOAD"/>
</EntryList></SequenceContainer></ContainerSet>
</TelemetryMetaData></SpaceSystem>"""


def test_sizes_that_xtce_leaves_open(site):
    site.file("platform.xml", UNSIZED)
    site.profile('extends = "rosetta"\n' + blocks("docs/xtce.md", "toml")[0])
    site.ingest([wire.space_packet(260, 0, struct.pack(">II", 374_400_000, 0) + bytes.fromhex("123456"))])
    (payload,) = site.dds("parameters", "latest", "PAYLOAD", "--json").json
    assert payload["value"] == "0x123456"
