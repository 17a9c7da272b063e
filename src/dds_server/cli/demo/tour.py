"""`dds demo`: simulate, ingest, serve, request, receive and compare, all on loopback."""

import ftplib
import io
import logging
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.cli.demo.simulation import APID, START, live, simulate, write_mib
from dds_server.cli.inspect.files import explain_response
from dds_server.cli.output import fields, say
from dds_server.cli.serve.daemon import serving, stop_signals
from dds_server.client.responses import Response
from dds_server.config.loading import load
from dds_server.config.passwords import hash_password
from dds_server.config.profile import Profile
from dds_server.dialects.gdds.writing import write_request
from dds_server.errors import DdsError
from dds_server.formats.times import HOUR, SECOND
from dds_server.model.filters import window
from dds_server.model.request import Destination, Request
from dds_server.service import loglines
from dds_server.service.core import Service

ACCOUNT = "RO_ALICE"
SINCE = START + 8 * HOUR
BEFORE = START + 12 * HOUR
_THE_DAY = "since=2014-11-12T00:00:00Z&before=2014-11-13T00:00:00Z"
_PROFILE = """\
extends = "rosetta"
[parameters]
mib = "mib"
"""
_CONFIG = """\
[server]
mission = "{mission}"
[ftp]
listen = "127.0.0.1:0"
[web]
listen = "127.0.0.1:0"
[accounts.{account}]
password = "{hash}"
request_password = "{hash}"
daily_quota = "100 MB"
sources = ["*"]
operator = true
[accounts.{account}.targets.home]
url = "ftp://team@127.0.0.1:{port}/"
password = "{receiver_password}"
"""
_LIVE = """\
[links.simulator]
listen = "udp://127.0.0.1:0"
"""


def _go_on_live(link: tuple[str, int], stop: threading.Event) -> None:
    """Send each second's packets when that second comes."""
    start = int(time.time())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for second, packets in enumerate(live(start * SECOND), start):
            ahead = max(second - time.time(), 0)
            if stop.wait(min(ahead, 1)):
                return
            for packet in packets:
                sender.sendto(packet, link)


@contextmanager
def _receiver(folder: Path, password: str) -> Iterator[int]:
    """Run the team's own FTP server, and yield its port."""
    users = DummyAuthorizer()
    users.add_user("team", password, str(folder), perm="elradfmw")
    handler = type("Team", (FTPHandler,), {"authorizer": users})
    server = FTPServer(("127.0.0.1", 0), handler, ioloop=IOLoop())
    stop = threading.Event()

    def run() -> None:
        while not stop.is_set():
            server.ioloop.loop(0.1, blocking=False)
        server.close_all()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield server.address[1]
    finally:
        stop.set()
        thread.join()


def _request(address: tuple[str, int], password: str, delivered: Path) -> None:
    """Drop a request into the drop-box, and wait until its response is delivered."""
    request = Request("gdds", "TLM", str(APID), filter=window(SINCE, BEFORE), destination=Destination(delivered.name))
    with ftplib.FTP(timeout=30) as ftp:
        ftp.connect(*address)
        ftp.login(ACCOUNT, password)
        ftp.storbinary("STOR request.TMP", io.BytesIO(write_request(request, ACCOUNT, password)))
        started = time.monotonic()
        ftp.rename("request.TMP", "request.XML")
    while not delivered.exists():
        if time.monotonic() > started + 30:
            raise DdsError("nothing was delivered within 30 s")
        time.sleep(0.005)
    say(
        f"3. Dropped request.XML for APID {APID}, 08:00 to 12:00;"
        f" {delivered.name} came {time.monotonic() - started:.2f} s later."
    )


def _write_configuration(folder: Path, password: str, receiver_port: int, receiver_password: str, keep: bool) -> Path:
    """Write dds.toml and return its path. A demo that is kept has parameters and a link too."""
    write_mib(folder / "mib")
    (folder / "mission.toml").write_text(_PROFILE)
    text = _CONFIG.format(
        mission="mission.toml" if keep else "rosetta",
        account=ACCOUNT,
        hash=hash_password(password),
        port=receiver_port,
        receiver_password=receiver_password,
    )
    if keep:
        text += _LIVE
    path = folder / "dds.toml"
    path.write_text(text)
    return path


def _compare(delivered: Path, simulated: list[tuple[int, int, bytes]], profile: Profile) -> None:
    """Show a response, and check that it has just the simulated packets that were asked for."""
    with Response(delivered) as response:
        fields(explain_response(response, profile, 3) | {"values": None}, "   ")
        received = [(one.header and one.header.time, one.data) for one in response]
    wanted = [(at, data) for at, apid, data in simulated if apid == APID and SINCE <= at < BEFORE]
    if received != wanted:
        raise DdsError("the delivered packets are not the simulated ones")
    say(f"4. All {len(received)} delivered packets are the simulated ones.")


def run(keep: bool) -> None:
    """Go through the demo in a temporary folder. With `keep`, go on serving until a signal comes."""
    loglines.set_up("text")
    logging.getLogger("dds_server").setLevel(logging.WARNING)
    password = secrets.token_hex(6)
    receiver_password = secrets.token_hex(16)
    with stop_signals() as stop, tempfile.TemporaryDirectory(prefix="dds-demo-") as name:
        folder = Path(name)
        packets = list(simulate())
        (folder / "team").mkdir()
        (folder / "day.pkts").write_bytes(b"".join(data for *_, data in packets))
        with _receiver(folder / "team", receiver_password) as port:
            path = _write_configuration(folder, password, port, receiver_password, keep)
            with Service(load(path)) as service, serving(service) as addresses:
                report = ingest(service.store, service.config(), Input.of(folder / "day.pkts"))
                say(f"1. Simulated and ingested 2014-11-12: {report.summary()}.")
                say(f"2. The drop-box is on port {addresses['ftp'][1]}, the team's FTP server on port {port}.")
                delivered = folder / "team" / "alice.sfdu"
                _request(addresses["ftp"], password, delivered)
                _compare(delivered, packets, service.config().profile)
                if keep:
                    _show_the_way_in(addresses, password, folder)
                    _go_on_live(addresses["link simulator"], stop)


def _show_the_way_in(addresses: dict[str, tuple[str, int]], password: str, folder: Path) -> None:
    say()
    url = "http://{}:{}/".format(*addresses["web"])
    say(f"Web: {url}")
    say("FTP: ftp://{}:{}/".format(*addresses["ftp"]))
    say(f"Login: {ACCOUNT}")
    say(f"Password: {password}")
    say(f"Deliveries land in {folder / 'team'}; operator commands take --config {folder / 'dds.toml'}")
    say(f"To plot the simulated day: {url}parameters?name=DET_TEMP&name=CURRENT&name=COUNTS&name=MODE&{_THE_DAY}")
    say("A simulated instrument sends live to udp://{}:{}.".format(*addresses["link simulator"]))
    say("Its detector crosses a limit every 40 s, and reports that as an event:")
    say(f"  {url}parameters?name=DET_TEMP&name=CURRENT&last=300")
    say(f"  {url}live?name=DET_TEMP&name=CURRENT&name=MODE")
    say(f"  dds fetch {APID} --follow --since 2014-11-13 --url {url} --account {ACCOUNT} --out live.dds")
    say("Ctrl-C stops the demo and removes its files.")
