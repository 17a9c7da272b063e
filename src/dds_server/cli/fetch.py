"""`dds fetch`: the instrument team's client. It needs no server configuration."""

import getpass
import os
import re
import signal
import sys
from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli import filters
from dds_server.cli.options import NEGATIVE_ARGUMENTS, Before, Json, Since, out_option
from dds_server.cli.output import as_json, progress, say, warn
from dds_server.errors import DdsError, UsageError
from dds_server.files import STANDARD_OUTPUT
from dds_server.formats.text import format_size

if TYPE_CHECKING:
    from dds_server.client import Packet, Response

app = typer.Typer()


def _secret(variable: str, prompt: str) -> str:
    """Read a password from an environment variable, or else ask for it."""
    if variable in os.environ:
        return os.environ[variable]
    if not sys.stdin.isatty():
        raise UsageError(f"set ${variable}; there is no terminal to ask at")
    return getpass.getpass(f"{prompt}: ")


def _follow(packets: "Generator[Packet, None, None]", out: Path, bare: bool) -> tuple[int, int]:
    """Write packets until a signal ends it, and return their count and size.

    Each is written whole and at once. An older file of that name stays until the first comes.
    """
    count = 0
    size = 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A signal that comes just before a read is noticed only after it, so a quiet read is interrupted now and then.
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    with suppress(KeyboardInterrupt, BrokenPipeError), closing(packets), ExitStack() as stack:
        stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
        for packet in packets:
            if not count:
                file = sys.stdout.buffer if out == STANDARD_OUTPUT else stack.enter_context(out.open("wb"))
            record = packet.data
            if packet.header and not bare:
                record = packet.header.pack() + record
            file.write(record)
            count += 1
            size += len(record)
            file.flush()
    return count, size


def _tell(out: Path, size: int, more: dict[str, Any], json: bool) -> None:
    if out == STANDARD_OUTPUT:
        return
    if json:
        as_json({"file": str(out), "size": size} | more)
    else:
        say(f"Wrote {format_size(size)} to {out}.")


def _check(url: str, out: Path, ca_file: str | None) -> None:
    """Check the options whose faults would otherwise show only after quota is spent."""
    if out != STANDARD_OUTPUT and (out.is_dir() or not os.access(out.parent, os.W_OK)):
        raise UsageError(f"--out: cannot write {out}; it must be a file in a writable folder that exists")
    if ca_file and not Path(ca_file).is_file():
        raise UsageError(f"--ca-file: there is no file {ca_file}")
    if not re.match(r"(ht|f)tps?://([^/@]*@)?(\[[^/]+\]|[^/:@]+)(:\d{1,5})?(/|$)", url):
        raise UsageError("--url: write it as http://host:8080 or ftp://host:2121")


def _say_what_is_awaited(path: Path) -> None:
    warn(f"The request is sent. Waiting for the server to deliver {path}.")
    warn("If nothing comes, your request log on the web says why: a wrong request password gets no answer.")


def _write(response: "Response", out: Path, format: str, json: bool) -> None:
    with response:
        part: Any = {"sfdu": "whole", "raw": "bare"}.get(format, "data")
        if out == STANDARD_OUTPUT:
            sys.stdout.buffer.writelines(response.pieces(part))
        else:
            response.save(out, part)
    for note in response.notes:
        warn(note)
    size = out.stat().st_size if out.is_file() else 0
    _tell(out, size, {"notes": response.notes}, json)


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def fetch(
    source: filters.Source,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write, or - for standard output.")],
    url: Annotated[
        str, typer.Option("--url", metavar="URL", envvar="DDS_URL", help="The server: http, https, ftp or ftps.")
    ],
    account: Annotated[
        str | None,
        typer.Option("--account", "--user", metavar="NAME", envvar="DDS_ACCOUNT", help="Not needed with a token."),
    ] = None,
    since: Since = None,
    before: Before = None,
    type: filters.Type = None,
    subtype: filters.Subtype = None,
    p1: filters.P1 = None,
    sample_rate: filters.SampleRate = None,
    format: Annotated[str, typer.Option(metavar="F", help="dds, raw (bare packets), sfdu or edds.")] = "dds",
    arrivals: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With FTP, the folder that your default target writes to.")
    ] = None,
    ca_file: Annotated[
        str | None, typer.Option(metavar="FILE", envvar="DDS_CA_FILE", help="Trust this certificate.")
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait for the response.")] = 7200,
    json: Json = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="After what the archive has, write each packet as it comes, until Ctrl-C.")
    ] = False,
    time_field: filters.TimeField = None,
    p2: filters.P2 = None,
    volume: filters.Volume = None,
    name: filters.Name = None,
    release: filters.Release = None,
    issue: filters.Issue = None,
    reconnect: Annotated[
        bool, typer.Option("--reconnect", help="With --follow, go on after a cut, with no hole or repeat.")
    ] = False,
) -> None:
    """Get data from a server.

    Secrets come from $DDS_TOKEN or $DDS_PASSWORD, and for FTP $DDS_REQUEST_PASSWORD. At a terminal they are asked for.
    """
    chosen: dict[str, Any] = filters.chosen_in(locals())
    from dds_server.client import Client, DropBox, build_request

    format = format.lower()
    if format not in ("dds", "raw", "sfdu", "edds"):
        raise UsageError(f"--format: {format} is none of dds, raw, sfdu, edds")
    filename = None if str(out) == "-" else out.name
    out = out_option(out)
    request = build_request(source, since=since, before=before, filename=filename, edds=format == "edds", **chosen)
    _check(url, out, ca_file)
    by_ftp = url.startswith("ftp")
    token = os.environ.get("DDS_TOKEN")
    needs_login = by_ftp or not token
    if needs_login and not account:
        raise UsageError("give --account, or set $DDS_TOKEN")
    if by_ftp and not arrivals:
        raise UsageError("with FTP, --arrivals must name the folder that the response is delivered to")
    if follow and (by_ftp or before or sample_rate or volume or format not in ("dds", "raw")):
        raise UsageError("--follow needs an http or https URL, dds or raw, and no --before, --sample-rate or --volume")
    if reconnect and not follow:
        raise UsageError("--reconnect needs --follow")
    password = _secret("DDS_PASSWORD", "Password") if needs_login else ""
    try:
        if by_ftp and account and arrivals:
            request_password = _secret("DDS_REQUEST_PASSWORD", "Request password")
            box = DropBox(url, account, password, request_password, arrivals=arrivals, ca_file=ca_file)
            _write(box.fetch(request, timeout, _say_what_is_awaited), out, format, json)
            return
        with Client(url, account, password, token=token, ca_file=ca_file) as client:
            if follow:
                packets = client.follow(source, since, reconnect=reconnect, **chosen)
                count, size = _follow(packets, out, format == "raw")
                _tell(out, size, {"count": count}, json)
                return
            with progress(out.name, None) as advance:
                if format == "edds":
                    response = client.fetch(request, timeout, advance)
                else:
                    response = client.packets(source, since, before, sfdu=True, progress=advance, **chosen)
        _write(response, out, format, json)
    except TimeoutError as error:
        raise DdsError(str(error)) from None
