import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from dds_server.db.database import Database
from tests.support.backups import in_bucket, in_folder, place  # noqa: F401
from tests.support.postgresql import Postgresql
from tests.support.receivers import Receiver
from tests.support.s3 import S3Server
from tests.support.shortcuts import copy_new_databases, share_compiled_statements
from tests.support.site import Site
from tests.support.suites import mark_slow_tests

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
copy_new_databases()
share_compiled_statements()
gc.set_threshold(250_000, 8, 8)  # as the first command would; collecting the tests makes many objects


def pytest_addoption(parser):
    parser.addoption("--postgresql", action="store_true", help="give every test's site PostgreSQL")


@pytest.hookimpl(tryfirst=True)  # before `-m` and `-k` choose
def pytest_collection_modifyitems(items):
    mark_slow_tests(items)


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks all that the tests have imported


def pytest_generate_tests(metafunc):
    chooses = any(mark.args[0] == "engine" for mark in metafunc.definition.iter_markers("parametrize"))
    if "engine" in metafunc.fixturenames and not chooses:
        if metafunc.config.getoption("postgresql"):
            metafunc.parametrize("engine", ["postgresql"])
        elif metafunc.definition.get_closest_marker("both_engines"):
            metafunc.parametrize("engine", ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])


@pytest.fixture(autouse=True)
def _no_ambient_configuration(monkeypatch):
    for name in ("CONFIG", "URL", "ACCOUNT", "PASSWORD", "TOKEN", "CA_FILE"):
        monkeypatch.delenv(f"DDS_{name}", raising=False)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def postgresql(tmp_path_factory):
    server = Postgresql()
    try:
        Database(tmp_path_factory.mktemp("template"), server.create("migrated")).close()
        yield server
    finally:
        server.close()


@pytest.fixture
def engine():
    return "sqlite"


@pytest.fixture
def receiver(tmp_path):
    receiver = Receiver(tmp_path / "team")
    yield receiver
    receiver.stop()


@pytest.fixture
def site(tmp_path, receiver, engine, request):
    database = request.getfixturevalue("postgresql").create(template="migrated") if engine == "postgresql" else None
    site = Site(tmp_path / "site", receiver.target, database)
    yield site
    site.close()
    if database:
        request.getfixturevalue("postgresql").drop(database)


@pytest.fixture
def page():
    from tests.support.browser import open_page

    with open_page() as page:
        yield page


@pytest.fixture(scope="session")
def s3_server():
    server = S3Server()
    try:
        server.wait()
        yield server
    finally:
        server.close()


@pytest.fixture
def bucket(s3_server):
    bucket = s3_server.new_bucket()
    yield bucket
    bucket.remove()
