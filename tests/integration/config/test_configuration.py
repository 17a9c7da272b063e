import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from argon2 import PasswordHasher

from dds_server.config.loading import LiveConfig, load
from dds_server.config.profile import built_in_names
from dds_server.db.database import MIGRATIONS
from dds_server.db.tables import REACH, REVISION, metadata
from dds_server.service.schedules.templates import check_schedules
from tests.support.machine import sample
from tests.support.site import dds


@pytest.mark.parametrize("mission", built_in_names())
def test_init_writes_a_private_file_that_passes_check(tmp_path, mission):
    dds("init", tmp_path, "--mission", mission)
    assert mission.upper() in dds("check", "--config", tmp_path / "dds.toml").out
    assert (tmp_path / "dds.toml").stat().st_mode & 0o777 == 0o600
    assert "exists" in dds("init", tmp_path, "--mission", mission, status=2).err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"accounts": {"ALICE": {"daily_qouta": 1}}},
            "accounts.ALICE.daily_qouta: unknown key; did you mean daily_quota?",
        ),
        (
            {"accounts": {"ALICE": {"targets": {"home": {"uri": "x"}}}}},
            "targets.home.uri: unknown key; did you mean url?",
        ),
        ({"accounts": {"ALICE": {"password": "my-secret"}}}, "accounts.ALICE.password: must be a hash"),
        ({"accounts": {"ALICE": {"sources": ["CMHD"]}}}, "accounts.ALICE.sources: ROSETTA has no source"),
        ({"accounts": {"ALICE": {"default_target": "x"}}}, "accounts.ALICE.default_target: the account has no target"),
        ({"accounts": {"ALICE": {"targets": {"home": {"url": "ftp://a:my-secret@h/"}}}}}, "must not hold the password"),
        ({"accounts": {"../x": {}}}, "accounts.../x: a name has"),
        ({"limits": {"daily_quota": "lots"}}, "limits.daily_quota: 'lots' is not a size"),
        ({"limits": {"timeout": 5}}, "limits.timeout: '5' is not a span"),
        ({"ftp": {"listen": "here"}}, "ftp.listen: 'here' is not an address"),
        ({"server": {"mission": "roseta"}}, "did you mean rosetta?"),
        ({"limit": {}}, "limit: unknown key; did you mean limits?"),
        ({"server": {"inbox": "~no-such-user/in"}}, "server.inbox: '~no-such-user/in' starts at the home folder"),
        ({"server": {"mission": "~no-such-user/a.toml"}}, "server.mission: '~no-such-user/a.toml' starts at the home"),
        ({"backup": {"to": "~backups"}}, "backup: '~backups' starts at the home folder"),
        ({"backup": {"to": "a\0b"}}, "holds a null character"),
    ],
)
def test_a_fault_is_named_by_file_and_key(site, changes, message):
    site.configure(**changes)
    said = site.dds("check", status=2).err
    assert said.startswith(f"{site.path}: ")
    assert message in said
    assert "secret" not in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "mission.toml"', "circle"),
        ('extends = "pus-c"\n[parameters]\nmib = "~no-such-user/mib"', "parameters.mib: '~no-such-user/mib' starts at"),
        ('extends = "pus-c"\n[packets]\ntime = { code = "cuc", corse = 4 }', "did you mean coarse?"),
        (
            'extends = "pus-c"\n[packets]\nidentifiers = [{ typ = 3 }]',
            "identifiers.0.typ: unknown key; did you mean type?",
        ),
        ('extends = "pus-c"\n[packets]\nidentifiers = "absent.dat"', "absent.dat: No such file"),
        ("name = ", "line 1"),
    ],
)
def test_a_fault_in_a_profile_names_that_file(site, text, message):
    site.profile(text + "\n")
    said = site.dds("check", status=2).err
    assert "mission.toml: " in said
    assert message in said


def test_a_real_pic_dat_is_read(site):
    site.profile(f'extends = "rosetta"\n[packets]\nidentifiers = "{sample("rosetta/pic.dat")}"')
    found = {(entry.type, entry.subtype): entry.p1 for entry in load(site.path).profile.packets.identifiers}
    assert (len(found), found[1, 1], found[189, 5].offset, found[189, 5].bits) == (80, None, 18, 32)


@pytest.mark.slow
def test_account_commands_keep_the_comments(tmp_path):
    dds("init", tmp_path, "--mission", "rosetta")
    path = tmp_path / "dds.toml"
    comments = [line for line in path.read_text().splitlines() if "#" in line]
    options = "--quota", "20 MB", "--sources", "-4,CMDH", "--target", "ftp://a@127.0.0.1/in"
    dds("account", "add", "ANN", *options, "--config", path, stdin=b"one\ntwo\n")
    assert "Request password: " in dds("account", "add", "BEN", "--config", path, stdin=b"one\n").out
    dds("account", "passwd", "ann", "--config", path, stdin="drei ü\r\n".encode())
    dds("account", "disable", "ANN", "--config", path)
    ann = load(path).settings.accounts["ANN"]
    assert PasswordHasher().verify(ann.password, "drei ü") and PasswordHasher().verify(ann.request_password, "two")
    assert (ann.enabled, ann.daily_quota, ann.sources) == (False, 20_000_000, ("-4", "CMDH"))
    assert [line for line in path.read_text().splitlines() if "#" in line] == comments
    before = path.read_text()
    dds("account", "add", "CAT", "--quota", "much", "--config", path, status=2)
    assert path.read_text() == before
    dds("account", "enable", "ANN", "--config", path)
    assert [row["enabled"] for row in dds("account", "list", "--json", "--config", path).json] == [True, True]


def test_hash_password_prints_a_hash():
    assert PasswordHasher().verify(dds("hash-password", stdin=b"word\n").out.strip(), "word")
    dds("hash-password", status=2)


@pytest.mark.both_engines
@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_the_migrations_build_the_declared_schema(site):
    def is_comparable(thing, name, *_):
        return name != "ix_segments_extent"  # Alembic cannot compare an index on an expression

    with site.service.database.read() as connection:
        context = MigrationContext.configure(connection, opts={"include_object": is_comparable})
        assert compare_metadata(context, metadata) == []
        if site.service.database.is_sqlite:
            assert (
                REACH in connection.exec_driver_sql("SELECT sql FROM sqlite_master WHERE name LIKE '%extent'").scalar()
            )
    assert ScriptDirectory(str(MIGRATIONS)).get_current_head() == REVISION


def test_an_edit_while_the_server_starts_is_not_missed(site):
    first = load(site.path)
    site.alice(daily_quota=7)
    assert LiveConfig.for_server(first, check_schedules)().settings.accounts["ALICE"].daily_quota == 7


def test_an_edit_waits_for_the_end_of_a_steady_step_and_no_longer(site):
    site.alice(daily_quota=7)
    live = LiveConfig(load(site.path))
    with live.steady():
        site.alice(daily_quota=800)
        assert live().settings.accounts["ALICE"].daily_quota == 7
    assert live().settings.accounts["ALICE"].daily_quota == 800
