"""`dds inspect`: what a file is, as a nested report."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from dds_server.archive.ingest.dating.correlations import in_force
from dds_server.archive.query.listing import packet_rows
from dds_server.archive.storage.store import system_clock
from dds_server.cli.inspect.nasa import explain_nasa
from dds_server.cli.options import chosen, load_config, open_service
from dds_server.client.responses import Packet, Response
from dds_server.config.profile import BUILT_IN, Profile, built_in_names, find_profile, load_profile
from dds_server.dialects import dialect
from dds_server.dialects.cluster.reading import read_requests
from dds_server.dialects.gdds.document import parse_xml
from dds_server.dialects.gdds.reading import read_request
from dds_server.errors import FormatError
from dds_server.formats.ccsds.sfdu import Label
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import CommandHeader
from dds_server.formats.text import decode
from dds_server.formats.times import LATEST, moment, parse_time
from dds_server.model import filters
from dds_server.model.refusal import Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Submission
from dds_server.model.source import CORRELATIONS

Report = dict[str, Any]

_TEXT_LINES = 200
_CATALOGUE = re.compile(r"<catalogue[\s>]")
_CLUSTER_REQUEST = re.compile(r"\A(\s*![^\n]*\n)*\s*REQUEST\b", re.IGNORECASE)
"""The first command, after any lines of comment."""
_CLUSTER_SPACECRAFT = 1, 2, 3, 4
_GZIP_MAGIC = b"\x1f\x8b"
_TEXT_OCTETS = bytes(range(32, 256)) + b"\t\r\n"
_OF_ONE_PACKET = ("time", "count", "p1", "size", "octets")
"""The columns in which packets of one kind differ."""


def explain_file(path: Path, mission: str | None, config: Path | None, listed: int) -> Report:
    """Find out what a file is, and describe it. `listed` is how many of its packets are shown one by one."""
    with path.open("rb") as file:
        head = file.read(MAX_REQUEST_SIZE + 1)
    report: Report = {"file": str(path), "size": path.stat().st_size}
    try:
        if found := explain_nasa(path, head, listed):
            return report | found
        text = _as_text(head)
        if text.lstrip().startswith("<") and not _CATALOGUE.search(text):
            return report | {"kind": "GDDS request"} | explain_submission(read_request(head, path.name))
        if _CLUSTER_REQUEST.search(text):
            commands = read_requests(head, path.name, None, _CLUSTER_SPACECRAFT, system_clock())
            return report | {"kind": "Cluster request", "files": [explain_submission(found) for found in commands]}
        with Response(path) as response:
            profile = _profile(mission, config, response)
            needs_dating = not response.objects or profile.parameters  # a response's headers have the packets' times
            correlations = _correlations(config) if needs_dating and not mission else []
            return report | explain_response(response, profile, listed, correlations)
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None


def _as_text(data: bytes) -> str:
    try:
        return decode(data[:4096])
    except FormatError:
        return ""


def _has_configuration(config: Path | None) -> bool:
    return bool(config or chosen["config"] or os.environ.get("DDS_CONFIG") or Path("dds.toml").exists())


def _correlations(config: Path | None) -> list[Correlation]:
    """Read the installation's correlations, if any, so that bare packets show the times that ingest would give."""
    if not _has_configuration(config):
        return []
    folder = load_config(config).data_dir / "segments" / str(CORRELATIONS)
    if not folder.is_dir():
        return []
    with open_service(config) as service:
        return in_force(service.store)


def _profile(mission: str | None, config: Path | None, response: Response) -> Profile:
    """Load the profile asked for, else the configuration's, else the built-in one whose authority is in the labels."""
    if mission:
        return load_profile(find_profile(mission, Path(), "--mission"))
    if _has_configuration(config):
        return load_config(config).profile
    if response.adid:
        for name in built_in_names():
            profile = load_profile(BUILT_IN / f"{name}.toml")
            if response.adid.startswith(profile.authority):
                return profile
    return load_profile(BUILT_IN / "ccsds.toml")


def explain_submission(submission: Submission) -> Report:
    request = submission.request
    error = None
    if refusal := submission.refusal:
        number, message = dialect(request.dialect).error(refusal.reason)
        error = {"number": number, "message": message, "detail": refusal.detail}
    return {
        "account": submission.account,
        "data_type": request.data_type,
        "source": request.source,
        "spacecraft": request.spacecraft,
        "catalogue": request.catalogue,
        "filter": request.filter and filters.to_text(request.filter),
        "sample_rate": request.sample_rate,
        "volume": request.volume,
        "earliest_start": moment(request.earliest_start),
        "destination": request.destination and vars(request.destination),
        "sfdu": request.envelope,
        "zip": request.compress,
        "echoed": dict(request.echo),
        "error": error,
    }


def explain_response(
    response: Response, profile: Profile, listed: int, correlations: Sequence[Correlation] = ()
) -> Report:
    report: Report = {"kind": "response" if response.objects else "data", "zip_member": response.member}
    report["sfdu"] = [
        {
            "label": "  " * found.depth + found.label.pack()[:12].decode(),
            "offset": found.start - Label.SIZE,
            "length": found.length,
        }
        for found in response.objects
    ]
    if error := response.error:
        return report | {
            "kind": "error response",
            "error": {"number": error.number, "message": error.message, "detail": error.detail},
        }
    if response.objects:
        report |= {
            "message": "NO ERROR",
            "notes": response.notes,
            "catalogue": _catalogue(response.catalogue or ""),
        }
    report["data_size"] = response.size
    head = next(response.chunks(), b"")
    if head.startswith(_GZIP_MAGIC):
        return report | {"data": "gzip; several auxiliary files come as a tar.gz"}
    is_text = head and not head.translate(None, delete=_TEXT_OCTETS)
    if is_text:
        text = decode(head)
        if _CATALOGUE.search(text) and len(head) == response.size:
            return report | {"entries": _catalogue(text)}
        return report | {"text": text.splitlines()[:_TEXT_LINES]}
    try:
        return report | explain_packets(response, profile, listed, correlations)
    except FormatError:
        if not response.objects:
            raise
        return report | {"data": "binary, and not made of packets"}


def _catalogue(text: str) -> list[Any]:
    """Return the entries of a catalogue in XML, or the lines of any other."""
    try:
        root = parse_xml(text.encode())
    except Refusal:
        return [line for line in text.splitlines() if line.strip()]
    entries = []
    for element in root:
        entry = {}
        for child in element:
            named = child[0] if len(child) else child  # a keyword's name is that of the element inside it
            entry[str(named.tag)] = "".join(child.itertext()).strip()
        entries.append(entry)
    return entries


def explain_packets(
    packets: Iterable[Packet], profile: Profile, listed: int, correlations: Sequence[Correlation] = ()
) -> Report:
    """Count packets by kind, and list the first few, with their values if the profile has parameters."""
    kinds: dict[tuple[Any, ...], Report] = {}
    first: list[Report] = []
    listed_packets: list[Packet] = []
    packets = iter(packets)
    while batch := list(islice(packets, 2000)):
        listed_packets += batch[: listed - len(listed_packets)]
        for line in packet_rows([(packet.header, packet.data) for packet in batch], profile, correlations):
            if len(first) < listed:
                first.append(line)
            key = {name: value for name, value in line.items() if name not in _OF_ONE_PACKET}
            kind = kinds.setdefault(tuple(key.values()), key | {"packets": 0, "first": line["time"]})
            kind["packets"] += 1
            kind["last"] = line["time"]
    report = {
        "packets": sum(kind["packets"] for kind in kinds.values()),
        "kinds": list(kinds.values()),
        "first_packets": first,
    }
    if profile.parameters:
        report["values"] = _values(listed_packets, first, profile, correlations)
    return report


def _time_of(line: Report) -> int:
    """Return a listed packet's time. One that cannot be dated is taken to be of the latest period."""
    with suppress(FormatError):
        return parse_time(str(line["time"]))
    return LATEST


def _values(
    packets: Sequence[Packet], lines: Sequence[Report], profile: Profile, correlations: Sequence[Correlation]
) -> list[Report] | str:
    """Decode the parameters of the listed packets, or say why the database cannot be loaded."""
    from dds_server.archive.query.explaining import values_in  # only what needs a database pays for its loaders
    from dds_server.archive.query.values import Clock
    from dds_server.config.parametersources import periods_of

    try:
        periods = periods_of(profile)
    except Refusal as refusal:
        return refusal.detail
    clock = Clock(profile.packets, lambda: correlations)
    found = []
    for number, (packet, line) in enumerate(zip(packets, lines, strict=True), 1):
        if isinstance(packet.header, CommandHeader):
            continue
        if values := values_in(periods, clock, packet.data, _time_of(line)):
            found.append({"packet": number} | values)
    return found
