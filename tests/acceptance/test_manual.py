"""The manual's reference tables are complete, and what it names exists."""

import re
import shlex

import pytest

from dds_server.cli.app import app
from dds_server.config import profile, settings, timecode
from dds_server.config.values import Table
from dds_server.dialects.cluster.vocabulary import ERRORS as CLUSTER
from dds_server.dialects.gdds.vocabulary import ERRORS as GDDS
from tests.support.machine import ROOT
from tests.support.manual import PAGES, text
from tests.support.site import built_once


def test_the_commands_and_options_in_running_text_exist():
    for line in re.findall(r"`dds ([^`]*)`", re.sub(r"```.*?```", "", text(*PAGES), flags=re.S)):
        command, words = built_once(app), shlex.split(line)
        while hasattr(command, "commands") and words and not words[0].startswith("-"):
            command = command.commands[words.pop(0)]
        assert {word for word in words if word.startswith("--")} <= {o for p in command.params for o in p.opts}, line


@pytest.mark.parametrize(
    ("module", "pages"),
    [
        (settings, ["configuration", "live"]),
        (profile, ["profile-keys", "nasa", "cluster-and-volumes"]),
        (timecode, ["profile-keys"]),
    ],
    ids=["dds.toml", "profiles", "time codes"],
)
def test_every_key_is_described(module, pages):
    code = " ".join(re.findall(r"```.*?```|`.*?`|\n## .*?\n", text(*(f"docs/{page}.md" for page in pages)), re.S))
    tables = [table for table in vars(module).values() if isinstance(table, type) and issubclass(table, Table)]
    assert {key for table in tables for key in table.model_fields} <= set(re.findall(r"\w+", code))


def test_every_error_is_listed():
    page = text("docs/errors.md")
    rows = re.findall(r"^\| (\d\d) \| (.*?) \|", page, re.M) + re.findall(r"^(\d+)\. (.*)", page, re.M)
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
