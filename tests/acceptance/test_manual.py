"""The manual's examples run, and its reference tables are complete."""

import os
import re
import struct
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from dds_server.config import profile, settings, timecode
from dds_server.config.values import Table
from dds_server.dialects.cluster.vocabulary import ERRORS as CLUSTER
from dds_server.dialects.gdds.vocabulary import ERRORS as GDDS
from tests.support import wire
from tests.support.machine import ROOT, free_port, program

SINCE_2000 = 781_632_000  # to 2024-10-07T16:00
PACKETS = [wire.space_packet(260, n, struct.pack(">3B2HIH", 0x20, 3, 25, n, 0, SINCE_2000 + n, 0)) for n in range(50)]


def text(*pages):
    return "".join((ROOT / page).read_text() for page in pages)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.M | re.S)


def test_the_readmes_walk_through_and_the_teams_examples(tmp_path):
    program("curl")
    ports = {"2121": free_port(), "8080": free_port()}
    _, first, *rest = blocks("README.md", "sh")
    (tmp_path / "packets.bin").write_bytes(b"".join(PACKETS))
    (tmp_path / "hk.xml").write_text(blocks("docs/teams.md", "xml")[0])
    script = [
        *rest,
        "cp hk.xml data/dropbox/TEAM/; timeout 60 sh -c 'until [ -e delivered/2024/hk.sfdu ]; do sleep 0.1; done'",
        *blocks("docs/teams.md", "sh"),
        *(f"python - <<'END'\n{code}END" for code in blocks("docs/teams.md", "python")),
    ]
    moved = re.sub("2121|8080", lambda port: str(ports[port[0]]), "\n".join(script))
    edits = ";".join(f"s/{old}/{new}/" for old, new in ports.items())
    done = subprocess.run(
        ["bash", "-ec", f"{first}\nsed -i '{edits}' dds.toml\ntrap 'kill %1; wait' EXIT\n{moved}"],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr

    def delivered(name):
        return wire.bodies(wire.Sfdu((tmp_path / name).read_bytes()).data)

    assert delivered("delivered/first.sfdu") == wire.bodies((tmp_path / "hk.dat").read_bytes()) == PACKETS
    assert delivered("delivered/2024/hk.sfdu") == delivered("hk.sfdu") == PACKETS[::10]
    assert (tmp_path / "hk.bin").read_bytes() == b"".join(PACKETS)


def test_the_examples_of_schedules_profiles_and_tables_load(site, receiver):
    for name in ("alice", "alice-new"):
        site.file(f"requests/{name}.xml", wire.request_xml(user="RO_ALICE"))
    site.configure(accounts={"RO_ALICE": site.settings["accounts"]["ALICE"]})
    for page in ("operating", "nasa", "cluster-and-volumes"):
        site.configure(**tomllib.loads(blocks(f"docs/{page}.md", "toml")[0]))
    site.configure(**tomllib.loads(blocks("docs/nasa.md", "toml")[1] + blocks("docs/live.md", "toml")[0]))
    assert "schedules: 6" in site.dds("check").out
    assert site.ingest(blocks("docs/formats.md", "csv")[0])["stored"] == 1
    site.configure(schedules=None)
    site.profile(blocks("docs/profiles.md", "toml")[0] + blocks("docs/nasa.md", "toml")[2])
    assert "HERA" in site.dds("check").out


@pytest.mark.parametrize(
    ("module", "pages"),
    [
        (settings, ["configuration", "live"]),
        (profile, ["profiles", "nasa", "cluster-and-volumes"]),
        (timecode, ["profiles"]),
    ],
    ids=["dds.toml", "profiles", "time codes"],
)
def test_every_key_is_described(module, pages):
    code = " ".join(re.findall(r"```.*?```|`.*?`|\n## .*?\n", text(*(f"docs/{page}.md" for page in pages)), re.S))
    tables = [table for table in vars(module).values() if isinstance(table, type) and issubclass(table, Table)]
    assert {key for table in tables for key in table.model_fields} <= set(re.findall(r"\w+", code))


def test_every_error_is_listed():
    rows = re.findall(r"^\| (\d\d) \| (.*?) \|", text("docs/errors.md"), re.M)
    assert [(int(number), words) for number, words in rows] == [*GDDS.values(), *CLUSTER.values()]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                assert anchor in [
                    title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", target.read_text(), re.M)
                ]
