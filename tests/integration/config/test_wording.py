"""Faults of the configuration are in the words of TOML and of the manual."""

import datetime
import re

import pytest

from dds_server.config.profile import Profile
from dds_server.config.reading import validate
from dds_server.config.settings import Settings
from dds_server.config.values import Table
from dds_server.errors import ConfigError

LINK = {"listen": "udp://127.0.0.1:0"}
FEED = {"listen": "tcp://127.0.0.1:0", "account": "ALICE", "sources": "*"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"links": {f"n{n}": LINK for n in range(33)}}, "links: there are 33, and the limit is 32"),
        ({"feeds": {f"n{n}": FEED for n in range(40)}}, "feeds: there are 40, and the limit is 32"),
        ({"feeds": {"a": FEED | {"sources": []}}}, "feeds.a.sources: give at least 1"),
        ({"feeds": {"a": FEED | {"ttl": 256}}}, "feeds.a.ttl: must be at most 255"),
        ({"feeds": {"a": FEED | {"format": "x"}}}, 'feeds.a.format: must be "raw", "dds" or "edu"'),
        ({"links": {"a": LINK | {"station": -1}}}, "links.a.station: must be at least 0"),
        ({"links": {"a": LINK | {"station": 1.5}}}, "links.a.station: must be a whole number"),
        ({"links": {"a": LINK | {"silence": "2h"}}}, "links.a.silence: must be at most 1h"),
        ({"links": {"a": LINK | {"enabled": "maybe"}}}, "links.a.enabled: must be true or false"),
        (
            {"links": {"a": LINK | {"interface": "eth0"}}},
            "links.a.interface: 'eth0' is no IPv4 address, such as \"192.0.2.1\"",
        ),
        ({"retention": {"request_log": "1d"}}, "retention.request_log: must be at least 2d"),
        ({"schedules": {"a": {"volumes": "v", "delay": "-1h"}}}, "schedules.a.delay: must be at least 0d"),
        ({"limits": {"int": 1}}, "limits.int: unknown key"),
    ],
)
def test_a_fault_of_the_settings(site, changes, message):
    site.configure(**changes)
    assert site.dds("check", status=2).err == f"{site.path}: {message}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('media.period = "36h"', "media.period: must be a multiple of 1d"),
        ("packets.by_apid.5.service = true", "packets.by_apid.5.service: must be a table, or false"),
        (
            "packets.by_apid.5.service = { type = 7, subtype = 8, typ = 1 }",
            "packets.by_apid.5.service.typ: unknown key; did you mean type?",
        ),
        ('parameters.constants.int = "x"', "parameters.constants.int: must be a number"),
        ("parameters.sizes.a = []", "parameters.sizes.a: must be a whole number, or text in quotes"),
        ("parameters.limits.a.soft = [1]", "parameters.limits.a.soft.1: the list is too short"),
        ("parameters.limits.a.soft = [1, 2, 3]", "parameters.limits.a.soft: there are 3, and the limit is 2"),
        (
            "parameters.periods = [" + '{ since = 2020-01-01, mib = "m" },' * 70 + "]",
            "parameters.periods: there are 70, and the limit is 64",
        ),
        (f'edos.data_types.5 = "{"x" * 21}"', "edos.data_types.5: may have 20 characters at most"),
    ],
)
def test_a_fault_of_a_profile(site, text, message):
    site.profile(f'extends = "pus-c"\n{text}\n')
    assert site.dds("check", status=2).err == f"{site.folder}/mission.toml: {message}\n"


def tables(kind=Table):
    for table in kind.__subclasses__():
        yield table
        yield from tables(table)


def test_no_key_answers_a_wrong_value_in_pydantics_words(tmp_path):
    values = [-(10**7), 10**12, 0, 1.5, float("inf"), True, "x", "9999d", "-1s", "36h", datetime.date(2020, 1, 1)]
    values += [[], [1], ["x"], [1, 2, 3], [[1]], [{}] * 99, {"a": []}, {"99": {}}, {"5": "x" * 99}]
    theirs = re.compile(r"should|\bvalid\b|equal to|validation|Value error|function-|literal\[|None|\d{11}$")
    said = []
    for table in tables():
        for key in table.model_fields:
            for value in values:
                try:
                    validate(table, {key: value}, tmp_path / "t.toml")
                except ConfigError as error:
                    said += str(error).replace(str(tmp_path), "").splitlines()
    assert {Settings, Profile} < set(tables())
    assert len(said) > 1000
    assert [line for line in said if theirs.search(line)] == []
