"""Savings that keep the suite short: imports are done once for all servers, migrations and SQL once for all sites."""

import multiprocessing.forkserver
import os
import signal
import socket
import subprocess
import sys
from contextlib import chdir, suppress
from functools import cache, wraps
from pathlib import Path

from sqlalchemy import Dialect, Engine, create_engine, event

from dds_server.cli import main
from dds_server.db import database
from dds_server.service.queue import leases
from dds_server.service.upkeep import status, traffic
from tests.support.machine import ROOT

_forking = multiprocessing.get_context("forkserver")
_forking.set_forkserver_preload(["tests.support.preloaded"])
_upgrade = database.upgrade


@cache
def _migrated():
    with create_engine("sqlite://").begin() as connection:
        _upgrade(connection)
        return [line for line in connection.connection.iterdump() if line not in ("BEGIN TRANSACTION;", "COMMIT;")]


@wraps(_upgrade)
def _upgrade_or_copy(connection):
    if connection.dialect.name != "sqlite" or connection.exec_driver_sql("SELECT 1 FROM sqlite_master").first():
        return _upgrade(connection)
    for statement in _migrated():
        connection.connection.execute(statement)
    return None


def copy_new_databases():
    """A new SQLite database gets what the migrations made of an earlier one."""
    _migrated()
    database.upgrade = _upgrade_or_copy


class _Statements(dict):
    """Compiled SQL. Each engine has a dialect object of its own, so a key holds only that object's class."""

    def get(self, key, default=None):
        return super().get(self._general(key), default)

    def __setitem__(self, key, compiled):
        super().__setitem__(self._general(key), compiled)

    @staticmethod
    def _general(key):
        return tuple(type(part) if isinstance(part, Dialect) else part for part in key)


def share_compiled_statements():
    """A statement is compiled once for all SQLite databases, though each command opens its database anew."""
    statements = _Statements()

    @event.listens_for(Engine, "engine_connect")
    def share(connection):
        if connection.dialect.name == "sqlite":
            connection.execution_options(compiled_cache=statements)


def _run(arguments, log, environment):
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    node = f"{socket.gethostname()}:{os.getpid()}"
    for module in (leases, status, traffic):  # they were loaded in the parent
        module.NODE = node
    sys.argv = ["dds", *arguments]
    main()


@cache
def _start_fork_server():
    """Start it where it finds `tests`. Elsewhere it silently loads nothing, and each server does its own imports."""
    with chdir(ROOT):
        multiprocessing.forkserver.ensure_running()


class Forked:
    """`dds` in a process of its own, with as much of Popen as tests use."""

    def __init__(self, arguments, log):
        log.write_text("")
        _start_fork_server()
        self._process = _forking.Process(target=_run, args=[list(map(str, arguments)), log, dict(os.environ)])
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def is_still(self):
        """Whether it has stopped or ended."""
        try:
            return Path(f"/proc/{self.pid}/stat").read_text().rpartition(") ")[2][0] in "TZ"
        except OSError:
            return True

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("dds", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):  # it has ended, and the fork server has yet to say so
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
