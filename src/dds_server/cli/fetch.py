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

from dds_server.cli.options import NEGATIVE_ARGUMENTS, Before, Json, Since
from dds_server.cli.output import as_json, progress, say, warn
from dds_server.errors import DdsError, UsageError

if TYPE_CHECKING:
    from dds_server.client import Packet

app = typer.Typer()

_STANDARD_OUTPUT = Path("/dev/stdout")


def _secret(variable: str, prompt: str) -> str:
    if variable in os.environ:
        return os.environ[variable]
    if not sys.stdin.isatty():
        raise UsageError(f"set ${variable}; there is no terminal to ask at")
    return getpass.getpass(f"{prompt}: ")


def _follow(packets: "Generator[Packet, None, None]", out: Path, bare: bool) -> tuple[int, int]:
    """Each packet is written whole and at once. An older file of that name stays until the first comes."""
    count = size = 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, BrokenPipeError), closing(packets), ExitStack() as stack:
        for packet in packets:
            if not count:
                file = sys.stdout.buffer if out == _STANDARD_OUTPUT else stack.enter_context(out.open("wb"))
            record = packet.data if bare or not packet.header else packet.header.pack() + packet.data
            file.write(record)
            count, size = count + 1, size + len(record)
            file.flush()
    return count, size


def _tell(out: Path, size: int, more: dict[str, Any], json: bool) -> None:
    if out == _STANDARD_OUTPUT:
        return
    if json:
        as_json({"file": str(out), "size": size} | more)
    else:
        say(f"Wrote {size} octets to {out}.")


@app.command(context_settings=NEGATIVE_ARGUMENTS)
def fetch(
    source: Annotated[str, typer.Argument(help="An APID, a list such as 256,260-264, or any other source's name.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write; - is standard output.")],
    url: Annotated[
        str, typer.Option("--url", metavar="URL", envvar="DDS_URL", help="The server: http, https, ftp or ftps.")
    ],
    account: Annotated[
        str | None,
        typer.Option("--account", "--user", metavar="NAME", envvar="DDS_ACCOUNT", help="Not needed with a token."),
    ] = None,
    since: Since = None,
    before: Before = None,
    type: Annotated[int | None, typer.Option(help="Only this service type.")] = None,
    subtype: Annotated[int | None, typer.Option(help="Only this subtype.")] = None,
    p1: Annotated[int | None, typer.Option(help="Only this first identifier.")] = None,
    sample_rate: Annotated[int | None, typer.Option(metavar="N", help="Every Nth packet of each kind.")] = None,
    format: Annotated[str, typer.Option(metavar="F", help="dds, raw (bare packets) or sfdu.")] = "dds",
    arrivals: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With FTP: the folder that your default target writes to.")
    ] = None,
    ca_file: Annotated[str | None, typer.Option(metavar="FILE", help="Trust this certificate.")] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait for the response.")] = 7200,
    follow: Annotated[
        bool, typer.Option("--follow", help="After what the archive has, write each packet as it comes, until Ctrl-C.")
    ] = False,
    json: Json = False,
) -> None:
    """Get data from a server.

    Secrets come from $DDS_TOKEN, $DDS_PASSWORD and, for FTP, $DDS_REQUEST_PASSWORD; else they are asked for.
    """
    from dds_server.client import Client, DropBox, build_request

    if (format := format.lower()) not in ("dds", "raw", "sfdu"):
        raise UsageError(f"--format: {format} is none of dds, raw, sfdu")
    request = build_request(
        source,
        since=since,
        before=before,
        type=type,
        subtype=subtype,
        p1=p1,
        sample_rate=sample_rate,
        filename=out.name,
    )
    if str(out) == "-":
        out = _STANDARD_OUTPUT
    elif out.is_dir() or not os.access(out.parent, os.W_OK):  # known before any quota is spent
        raise UsageError(f"--out: cannot write {out}; it must be a file in a writable folder that exists")
    if ca_file and not Path(ca_file).is_file():
        raise UsageError(f"--ca-file: there is no file {ca_file}")
    if not re.match(r"(ht|f)tps?://([^/@]*@)?(\[[^/]+\]|[^/:@]+)(:\d{1,5})?(/|$)", url):
        raise UsageError("--url: write it as http://host:8080 or ftp://host:2121")
    by_ftp, token = url.startswith("ftp"), os.environ.get("DDS_TOKEN")
    if not account and (by_ftp or not token):
        raise UsageError("give --account, or set $DDS_TOKEN")
    if by_ftp and not arrivals:
        raise UsageError("with FTP, --arrivals must name the folder that the response is delivered to")
    if follow and (by_ftp or before or sample_rate or format == "sfdu"):
        raise UsageError("--follow needs an http or https URL, and takes no --before, --sample-rate or --format sfdu")
    password = "" if token and not by_ftp else _secret("DDS_PASSWORD", "Password")
    if follow:
        with Client(url, account, password, token=token, ca_file=ca_file) as client:
            count, size = _follow(client.follow(source, since, type=type, subtype=subtype, p1=p1), out, format == "raw")
        _tell(out, size, {"count": count}, json)
        return
    try:
        if by_ftp and account and arrivals:
            box = DropBox(
                url,
                account,
                password,
                _secret("DDS_REQUEST_PASSWORD", "Request password"),
                arrivals=arrivals,
                ca_file=ca_file,
            )
            response = box.fetch(request, timeout)
        else:
            with (
                Client(url, account, password, token=token, ca_file=ca_file) as client,
                progress(out.name, None) as advance,
            ):
                if (type, subtype, p1, sample_rate) == (None,) * 4:
                    response = client.packets(source, since, before, sfdu=True, progress=advance)
                else:
                    response = client.fetch(request, timeout, advance)
    except TimeoutError as error:
        raise DdsError(str(error)) from None
    with response:
        part: Any = {"sfdu": "whole", "raw": "bare"}.get(format, "data")
        if out == _STANDARD_OUTPUT:
            sys.stdout.buffer.writelines(response.pieces(part))
        else:
            response.save(out, part)
    for note in response.notes:
        warn(note)
    _tell(out, out.stat().st_size if out.is_file() else 0, {"notes": response.notes}, json)
