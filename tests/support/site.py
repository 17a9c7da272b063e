"""An installation in a temporary folder: its configuration, its commands and its server."""

import contextlib
import ftplib
import io
import json
import re
import ssl
import sys
from dataclasses import dataclass
from functools import cache
from unittest import mock

import tomlkit
import typer.main
from argon2 import PasswordHasher

from dds_server.cli import main, tree
from dds_server.config.loading import load
from dds_server.dropbox.intake import Intake
from dds_server.service.core import Service
from dds_server.service.requests import history
from dds_server.service.requests.worker import serve
from tests.support.machine import eventually
from tests.support.shortcuts import Forked

DDS = [sys.executable, "-m", "dds_server"]
PASSWORD = "login-secret"


@cache
def cheap_hash(password):
    return PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(password)


def account(target, **keys):
    passwords = {"password": cheap_hash(PASSWORD), "request_password": cheap_hash("request-secret")}
    return passwords | {"sources": ["*"], "default_target": "home", "targets": {"home": target}} | keys


def merged(base, changes):
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        base = base | {key: merged(base[key], value) if both else value}
    return {key: value for key, value in base.items() if value is not None}


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


built_once = cache(typer.main.get_command)
_tree_once = cache(tree.tree_of)


def dds(*arguments, status=0, stdin=b""):
    """The command, run in this process to save its start-up."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(typer.main, "get_command", built_once),
        mock.patch.object(tree, "tree_of", lambda modules: _tree_once(tuple(modules))),
        mock.patch.object(sys, "argv", ["dds", *map(str, arguments)]),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as exit:
            code = exit.code or 0
    assert status in (code, None), f"exit status {code}: {out.getvalue()}{err.getvalue()}"
    return Outcome(code, out.getvalue(), err.getvalue())


class Clock:
    def __init__(self, seconds):
        self.now = seconds * 1_000_000

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += round(seconds * 1_000_000)


class Server:
    """`dds serve` as a process of its own."""

    def __init__(self, site, arguments):
        self.log_path = site.folder / f"serve-{len(site.servers)}.log"
        self.process = Forked(["serve", "--config", site.path, *arguments], self.log_path)
        site.servers.append(self)
        eventually(lambda: "ready: " in self.log or self.process.poll() is not None, "the server")
        assert self.process.poll() is None, self.log
        self.ports = {name: int(port) for name, port in re.findall(r"(ftp|web) on [\d.]+:(\d+)", self.log)}
        self.ports |= {name: int(port) for name, port in re.findall(r"(?:link|feed) (\w+) on [\d.]+:(\d+)", self.log)}
        self.certificate = site.settings["ftp"].get("certificate")
        self.url = f"http://127.0.0.1:{self.ports.get('web')}"

    @property
    def log(self):
        return self.log_path.read_text()

    def ftp(self, user="ALICE", password=PASSWORD, tls=True):
        """With TLS if the server has a certificate."""
        secure = tls and self.certificate and ssl.create_default_context(cafile=self.certificate)
        connection = ftplib.FTP_TLS(context=secure, timeout=30) if secure else ftplib.FTP(timeout=30)
        connection.connect("127.0.0.1", self.ports["ftp"])
        try:
            connection.login(user, password)
            if secure:
                connection.prot_p()
        except ftplib.Error:
            connection.close()
            raise
        return connection

    def send(self, *requests, user="ALICE", name="request.XML"):
        with self.ftp(user) as ftp:
            for request in requests:
                ftp.storbinary("STOR request.TMP", io.BytesIO(request))
                ftp.rename("request.TMP", name)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


class Site:
    def __init__(self, folder, target, database=None):
        folder.mkdir(exist_ok=True)
        self.folder, self.path, self.data = folder, folder / "dds.toml", folder / "data"
        self.servers, self.clock, self.settings, self._service = [], Clock(1_700_000_000), {}, None
        self.configure(
            server={"mission": "rosetta"} | ({"database": database} if database else {}),
            ftp={"listen": "127.0.0.1:0", "shared_logins": {"roreq": {"password": cheap_hash(PASSWORD)}}},
            web={"listen": "127.0.0.1:0"},
            accounts={"ALICE": account(target)},
        )

    def configure(self, **changes):
        self.settings = merged(self.settings, changes)
        self.file("dds.new", tomlkit.dumps(self.settings)).replace(self.path)

    def alice(self, **keys):
        self.configure(accounts={"ALICE": keys})

    def profile(self, text):
        self.file("mission.toml", text)
        self.configure(server={"mission": "mission.toml"})

    def file(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            content.encode()
            if isinstance(content, str)
            else b"".join(content)
            if isinstance(content, list)
            else content
        )
        return path

    def dds(self, *arguments, **options):
        return dds("--config", self.path, *arguments, **options)

    def ingest(self, content, *arguments, name="input.bin", status=0):
        return self.dds("ingest", self.file(name, content), "--json", *arguments, status=status).json

    def export(self, source, *arguments):
        self.dds("export", source, "--out", self.folder / "export.bin", *arguments)
        return (self.folder / "export.bin").read_bytes()

    def undo(self, *arguments, status=0):
        return self.dds("ingests", "undo", "--json", *arguments, status=status).json

    def redate(self, *arguments):
        return self.dds("archive", "redate", "--json", *arguments).json

    def attention(self):
        return "\n".join(self.dds("status", "--json").json["attention"])

    def live(self, name):
        """What `dds status` says of a link or a feed."""
        status = self.dds("status", "--json").json
        return next(row for row in status["links"] + status["feeds"] if row["name"] == name)

    def requests(self):
        return self.dds("requests", "list", "--json").json[::-1]

    def settled(self, number):
        def done():
            found = self.requests()
            busy = any(request["state"] in ("queued", "running", "retrying") for request in found)
            return len(found) >= number and not busy and found

        return eventually(done, f"{number} requests to end")

    def serve(self, *arguments):
        return Server(self, arguments)

    @property
    def service(self):
        """The core in this process, on a clock that only the test moves."""
        self._service = self._service or Service(load(self.path), self.clock)
        return self._service

    def forget_service(self):
        """Before its database is replaced."""
        if self._service:
            self._service.database.close()
        self._service = None

    def drop(self, *requests, login="ALICE", name="request.XML"):
        intake = Intake(self.service)
        for request in requests:
            intake.take(self.file("upload", request), login, name)
        intake.drain()

    def work(self):
        """Serve all that is due, and return the whole log."""
        while claim := self.service.queue.claim():
            serve(self.service, claim)
        return history.tickets(self.service, limit=10_000)[::-1]

    def close(self):
        for server in self.servers:
            server.kill()
        self.forget_service()
        for server in self.servers:
            assert "Traceback" not in server.log, server.log
            assert "-secret" not in server.log
