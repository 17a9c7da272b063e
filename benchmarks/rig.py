"""Our own commands and server, and the clients that time them. Everything is on loopback."""

import base64
import ftplib
import http.client
import io
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import tomlkit

from dds_server.client import build_request, request_xml
from dds_server.config.passwords import hash_password

DDS = [sys.executable, "-m", "dds_server"]
PASSWORD = "bench"
# Started by a small process, because a child's peak memory would otherwise count this large one's.
_MEASURED = """import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - started, usage.ru_maxrss * 1024)
sys.exit(os.waitstatus_to_exitcode(status))"""

peaks = {}
"""The most memory that each kind of our processes has held."""
_ports_given = set()


def note_peak(kind, octets):
    peaks[kind] = max(peaks.get(kind, 0), octets)


def require(condition, what):
    if not condition:
        raise SystemExit(f"wrong result: {what}")


def wait_for(condition, what, patience=300, pause=0.001):
    deadline = time.monotonic() + patience
    while not (value := condition()):
        require(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(pause)
    return value


def free_port():
    """One that was not given before, since its server may not be listening yet."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def timed(command):
    """Seconds with start-up, peak memory, and output."""
    done = subprocess.run([sys.executable, "-S", "-c", _MEASURED, *map(str, command)], capture_output=True, text=True)
    require(done.returncode == 0, done.stderr)
    *output, last = done.stdout.splitlines()
    return float(last.split()[0]), int(last.split()[1]), "\n".join(output)


@contextmanager
def background(command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def peak_of(process):
    """Added to those of its own processes."""
    children = [
        pid for path in Path(f"/proc/{process.pid}/task").glob("*/children") for pid in path.read_text().split()
    ]
    peaks = (
        re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1] for pid in [process.pid, *children]
    )
    return sum(map(int, peaks)) * 1024


@contextmanager
def receiver(folder):
    """The team's FTP server, as a process of its own."""
    folder.mkdir()
    port = free_port()
    command = [sys.executable, "-m", "pyftpdlib", "-i", "127.0.0.1", "-p", port, "-d", folder, "-w"]
    with background(command, stderr=subprocess.DEVNULL):
        wait_for(lambda: is_listening(port), "the receiver")
        yield port


def bare_ftp(port, path):
    started = time.perf_counter()
    with ftplib.FTP(timeout=60) as ftp, path.open("rb") as file:
        ftp.connect("127.0.0.1", port)
        ftp.login()
        ftp.voidcmd("TYPE I")
        with ftp.transfercmd("STOR bare.TMP") as data:
            data.sendfile(file)
        ftp.voidresp()
        ftp.rename("bare.TMP", "bare")
        return time.perf_counter() - started


def anonymous(port):
    ftp = ftplib.FTP(timeout=60)
    ftp.connect("127.0.0.1", port)
    ftp.login()
    return ftp


def seconds_for(work, *arguments, giving):
    started = time.perf_counter()
    require((outcome := work(*arguments)) == giving, f"{outcome} in place of {giving}")
    return time.perf_counter() - started


def sign_in(web, account):
    """For the pages."""
    hidden = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', web.get("/login").text))
    require(
        web.post("/login", data=hidden | {"account": account, "password": PASSWORD}).status_code == 303, "the login"
    )


def download(port, path, out, account=None):
    """Seconds for one GET on a new connection, into a file."""
    headers = (
        {"Authorization": f"Basic {base64.b64encode(f'{account}:{PASSWORD}'.encode()).decode()}"} if account else {}
    )
    out.unlink(missing_ok=True)
    buffer, started = memoryview(bytearray(1 << 20)), time.perf_counter()
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=600)
    connection.request("GET", path, headers=headers)
    reply = connection.getresponse()
    require(reply.status == 200, f"{path}: {reply.status}")
    with out.open("wb") as file:
        while size := reply.readinto(buffer):
            file.write(buffer[:size])
    connection.close()
    return time.perf_counter() - started


class Installation:
    def __init__(self, folder, receiver_port, accounts=1, **tables):
        folder.mkdir()
        self.folder, self.config, self.ports = folder, folder / "dds.toml", {"ftp": free_port(), "web": free_port()}
        target = {"home": {"url": f"ftp://anonymous@127.0.0.1:{receiver_port}/"}}
        settings = {name: {"listen": f"127.0.0.1:{port}"} for name, port in self.ports.items()}
        settings |= {"server": {"mission": "rosetta"}, "limits": {"daily_quota": "1 TB"}, "accounts": {}}
        for number in range(accounts):
            if number < 50:  # the others never log in
                hashes = {"password": hash_password(PASSWORD), "request_password": hash_password(PASSWORD)}
            settings["accounts"][f"A{number}"] = hashes | {"sources": ["*"], "targets": target}
        self.config.write_text(tomlkit.dumps(settings | tables))
        self.run("status")  # creates the database, which is no part of an ingest

    def run(self, *arguments):
        seconds, peak, output = timed([*DDS, *arguments, "--config", self.config])
        note_peak(arguments[0], peak)
        return seconds, output

    def ingest(self, *paths, stored):
        seconds, output = self.run("ingest", *paths, "--json")
        require(f'"stored": {stored},' in output[:40], output[:200])
        return seconds

    @contextmanager
    def serving(self, roles=None):
        log, command = (
            self.folder / "serve.log",
            [*DDS, "serve", "--config", self.config, *["--role", roles] * bool(roles)],
        )
        with log.open("w") as file, background(command, stderr=file) as process:
            wait_for(lambda: "ready:" in log.read_text(), "the server")
            yield process
            note_peak("serve", peak_of(process))

    def get(self, query, out):
        return download(self.ports["web"], f"/api/v1/packets?format=raw&{query}", out, "A0")

    def login(self, account="A0"):
        ftp = ftplib.FTP(timeout=300)
        ftp.connect("127.0.0.1", self.ports["ftp"])
        ftp.login(account, PASSWORD)
        return ftp

    def segments(self):
        return [Path(folder, name) for folder, _, names in os.walk(self.folder / "data/segments") for name in names]


def drop(ftp, account, source, **options):
    """Gives the moment of the rename."""
    ftp.storbinary(
        "STOR request.TMP", io.BytesIO(request_xml(build_request(source, target="home", **options), account, PASSWORD))
    )
    moment = time.perf_counter()
    ftp.rename("request.TMP", "request.XML")
    return moment
