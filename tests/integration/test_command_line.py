"""The commands that edit, list and sum up, and the help pages."""

import os
import re
import shlex
import subprocess

import pytest

from dds_server.cli.app import app
from dds_server.cli.helppages import EXAMPLES
from dds_server.config.loading import load
from tests.support import wire
from tests.support.site import DDS, built_once, dds
from tests.support.wire import DAY_START, series


def commands(command=None, path=()):
    command = command or built_once(app)
    yield path, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, (*path, name))


def test_every_help_page_is_plain_and_has_an_example_that_its_command_takes():
    for path, command in commands():
        page = dds(*path, "--help").out
        assert not re.search(r"[{}<>]|\[default|\[required", page) and re.search(
            rf"Example:\n  dds {' '.join(path)}", page
        ), page
        if not hasattr(command, "commands"):
            command.make_context(path[-1], shlex.split(EXAMPLES[" ".join(path)])[1 + len(path) :])
    assert "Usage: dds ingest FILE... [OPTIONS]" in dds("ingest", status=2).err


def test_the_shell_completes_commands_and_options():
    for typed, expected in (("dds corr", "correlation"), ("dds export 1 --sample", "--sample-rate")):
        asked = {"_DDS_COMPLETE": "complete_bash", "COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
        assert subprocess.check_output(DDS, env=os.environ | asked, text=True).split() == [expected]


def test_an_account_is_changed_and_removed_and_the_comments_stay(site):
    site.path.write_text(f"# the first line\n{site.path.read_text()}")
    site.dds("account", "add", "BOB", stdin=b"a\nb\n")
    site.dds(
        "account", "set", "bob", "--quota", "2 MB", "--sources", "820-822,CMDH", "--operator", "--target", site.folder
    )
    bob = load(site.path).settings.accounts["BOB"]
    assert (bob.daily_quota, bob.sources, bob.operator) == (2_000_000, ("820-822", "CMDH"), True)
    assert bob.target(None)[1].folder == str(site.folder) and "2.0 MB" in site.dds("account", "list").out
    site.dds("account", "set", "BOB", "--quota", "none", "--no-operator")
    assert "no source 'NOPE'" in site.dds("account", "set", "BOB", "--sources", "NOPE", status=2).err
    bob = load(site.path).settings.accounts["BOB"]
    assert (bob.daily_quota, bob.sources, bob.operator) == (None, ("820-822", "CMDH"), False)
    home = site.settings["accounts"]["ALICE"]["targets"]["home"]
    for url, password in ((home["url"] + "deeper", home["password"]), ("ftp://team@127.0.0.2/", None)):
        site.dds("account", "set", "ALICE", "--target", url)
        assert load(site.path).settings.accounts["ALICE"].target(None)[1].password == password
    with site.path.open("a") as file:
        file.write(
            '\n[schedules.orbits]\naccount = "ALICE"\nforward = ["ATNR"]\n[accounts.BOB.targets.far]\nurl = "file:///x"\n'
        )
    assert "schedules.orbits.account" in site.dds("account", "remove", "ALICE", status=2).err
    site.dds("account", "remove", "BOB", "--dry-run")
    assert "BOB" in load(site.path).settings.accounts
    site.dds("account", "remove", "bob")
    assert list(load(site.path).settings.accounts) == ["ALICE"] and site.path.read_text().startswith("# the first line")


def test_every_version_of_an_auxiliary_file_is_listed(site):
    names = [f"ATNR_FDLRMA_DAP141112000000_0000{issue}.ROS" for issue in (1, 2)]
    site.dds("aux", "add", *(site.file(name, name) for name in names))
    listed = site.dds("aux", "list", "--json").json
    assert [(row["name"], row["latest"], row["arrival"]) for row in listed] == [
        (names[0], False, 1),
        (names[1], True, 2),
    ]
    assert site.dds("aux", "list", "ORHR", "--json").json == []
    assert site.export("ATNR", "--issue", "1") == names[0].encode()


@pytest.mark.both_engines
def test_a_correlation_is_removed_with_the_one_that_it_replaced(site):
    site.ingest(series(820, 3))
    for start, late in (("2014-11-01", 100), ("2014-11-01", 200), ("2015-01-01", 300)):
        site.dds("correlation", "add", "--valid-from", start, "--offset", wire.ROSETTA_EPOCH + late)
    site.redate()
    site.dds("correlation", "remove", "2014-11-01", "--dry-run")
    assert [row["arrival"] for row in site.dds("correlation", "list", "--json").json] == [3, 4]
    site.dds("correlation", "remove", "--valid-from", "2014-11-01")
    assert [row["valid_from"] for row in site.dds("correlation", "list", "--json").json] == ["2015-01-01T00:00:00Z"]
    site.redate()
    assert wire.records(site.export(820))[0][0][0] == DAY_START
    assert "no correlation is valid from" in site.dds("correlation", "remove", "2014-11-01", status=1).err


def test_export_takes_filters_writes_to_a_pipe_and_says_what_a_star_is(site):
    events = series(820, 10, DAY_START + 100, first=10, kind=5, subtype=1)
    site.ingest([*series(820, 10), *events])
    assert wire.bodies(site.export(820, "--type", 5, "--sample-rate", 5)) == events[::5]
    assert "does not apply" in site.dds("export", 820, "--issue", 1, "--out", site.folder / "out", status=2).err
    with site.file("log", b"before ").open("ab") as log:
        command = [*DDS, "export", "820", "--subtype=1", "--format=raw", "--out=-", "--config", site.path]
        subprocess.run(command, stdout=log, check=True)
    assert (site.folder / "log").read_bytes() == b"before " + b"".join(events)
    said = site.dds("export", "*", "--out", site.folder / "out")
    assert "catalogue" in said.out and "export 0-2047" in said.err
    assert len(wire.bodies(site.export("0-2047"))) == 20


def test_gaps_of_all_sources_and_long_runs_summed_up(site):
    sent = series(820, 1000)
    site.ingest([one for n, one in enumerate(sent) if n % 10 != 5 and not 700 <= n < 750] + series(821, 5))
    assert [(row["source"], row["missing"]) for row in site.dds("gaps", "--json").json] == [("820", 145), ("821", 0)]
    assert re.search(r"820 +855 +96 +145 +0 +85.5%\n +821 .* 100%", site.dds("gaps").out)
    lines = [line.split() for line in site.dds("gaps", 820).out.splitlines() if line.lstrip().startswith("820 ")]
    assert len(lines) < 25 and ["1", "50"] in [line[-2:] for line in lines]
    assert [sum(int(line[place]) for line in lines) for place in (-2, -1)] == [96, 145]
    assert len(site.dds("gaps", 820, "--all").out.splitlines()) == 98
