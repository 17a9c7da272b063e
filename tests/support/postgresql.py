"""A private PostgreSQL on loopback. It never runs as root, which it would refuse."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.machine import free_port, program

_USER = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}


class Postgresql:
    def __init__(self):
        self.folder, self.port, self._numbers = Path(tempfile.mkdtemp(prefix="dds-pg-")), free_port(), itertools.count()
        if _USER:
            shutil.chown(self.folder, _USER["user"])
        self._run("initdb", "--username=dds", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync")
        with (self.folder / "db/postgresql.conf").open("a") as file:
            file.write(f"listen_addresses = '127.0.0.1'\nport = {self.port}\nunix_socket_directories = ''\n")
            file.write(
                "full_page_writes = off\nwal_level = minimal\nmax_wal_senders = 0\nautovacuum = off\njit = off\n"
            )
            file.write("fsync = off\ndefault_transaction_isolation = 'repeatable read'\n")  # we must not rely on it
        self.start()

    def _run(self, name, *arguments):
        command = [program(name), "--pgdata", self.folder / "db", *arguments]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, **_USER)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        self._run("pg_ctl", "start", "--log", self.folder / "log")

    def stop(self, mode="fast"):
        self._run("pg_ctl", "stop", "--mode", mode)

    def url(self, name):
        return f"postgresql://dds@127.0.0.1:{self.port}/{name}"

    def execute(self, statement):
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def create(self, name=None, template="template0"):
        name = name or f"test{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        return self.url(name)

    def drop(self, url):
        self.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def close(self):
        self.stop("immediate")
        shutil.rmtree(self.folder)
