"""released_names.txt lists each module of a release, with the public functions and classes that it defined."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from dds_server.moved import MOVES, RENAMED

RELEASED = {
    module: names
    for module, *names in map(str.split, Path(__file__).with_name("released_names.txt").read_text().splitlines())
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_module_gives_the_objects_of_today(module):
    old = import_module(module)
    for name in RELEASED[module]:
        found = getattr(old, name)
        assert found.__name__ == (RENAMED[name][1] if name in RENAMED else name)
        assert found is getattr(sys.modules[found.__module__], found.__name__)


def test_the_table_names_only_released_modules():
    assert set(MOVES) <= set(RELEASED)


def test_every_form_of_import_works_in_a_new_interpreter():
    script = """
import dds_server.archive.readers.raw
from dds_server.service import log, schedules
from dds_server.archive.ingest import ingest, READERS
from dds_server.cli.holdings import gaps, add_files
from dds_server.archive.ingest import pipeline, readers
from dds_server.service.requests import history

assert log is history and log.__name__ == log.__spec__.name == "dds_server.service.requests.history"
assert dds_server.archive.readers.raw is readers.raw
assert ingest is pipeline.ingest and READERS is pipeline.READERS
assert schedules.tick is schedules.firing.tick
assert not hasattr(schedules, "never_there")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_released_table_of_ports_is_still_among_the_settings():
    from dds_server.config.settings import DEFAULT_PORTS

    assert DEFAULT_PORTS["sftp"] == 22
