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
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import CommandHeader
from dds_server.formats.text import decode
from dds_server.formats.times import LATEST, format_time, parse_time
from dds_server.model import filters
from dds_server.model.refusal import Refusal
from dds_server.model.request import MAX_REQUEST_SIZE, Submission
from dds_server.model.source import CORRELATIONS

Report = dict[str, Any]

_TEXT_LINES = 200
_CATALOGUE = re.compile(r"<catalogue[\s>]")


def explain_file(path: Path, mission: str | None, config: Path | None, listed: int) -> Report:
    with path.open("rb") as file:
        head = file.read(MAX_REQUEST_SIZE + 1)
    report: Report = {"file": str(path), "size": path.stat().st_size}
    try:
        if found := explain_nasa(path, head, listed):
            return report | found
        text = _as_text(head)
        if text.lstrip().startswith("<") and not _CATALOGUE.search(text):
            return report | {"kind": "GDDS request"} | explain_submission(read_request(head, path.name))
        if re.search(r"\A(\s*![^\n]*\n)*\s*REQUEST\b", text, re.IGNORECASE):
            commands = read_requests(head, path.name, None, (1, 2, 3, 4), system_clock())
            return report | {"kind": "Cluster request", "files": [explain_submission(found) for found in commands]}
        with Response(path) as response:
            profile = _profile(mission, config, response)
            correlations = [] if mission or (response.objects and not profile.parameters) else _correlations(config)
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
    """Those of the installation, if there is one, so that bare packets show the times that ingest would give them."""
    if (
        not _has_configuration(config)
        or not load_config(config).data_dir.joinpath("segments", str(CORRELATIONS)).is_dir()
    ):
        return []
    with open_service(config) as service:
        return in_force(service.store)


def _profile(mission: str | None, config: Path | None, response: Response) -> Profile:
    """The one asked for, else the configuration's, else the built-in one whose authority is in the labels."""
    if mission:
        return load_profile(find_profile(mission, Path(), "--mission"))
    if _has_configuration(config):
        return load_config(config).profile
    profiles = (load_profile(BUILT_IN / f"{name}.toml") for name in built_in_names() if response.adid)
    found = (profile for profile in profiles if (response.adid or "").startswith(profile.authority))
    return next(found, None) or load_profile(BUILT_IN / "ccsds.toml")


def explain_submission(submission: Submission) -> Report:
    request, refusal = submission.request, submission.refusal
    return {
        "account": submission.account,
        "data_type": request.data_type,
        "source": request.source,
        "spacecraft": request.spacecraft,
        "catalogue": request.catalogue,
        "filter": request.filter and filters.to_text(request.filter),
        "sample_rate": request.sample_rate,
        "volume": request.volume,
        "earliest_start": None if request.earliest_start is None else format_time(request.earliest_start),
        "destination": request.destination and vars(request.destination),
        "sfdu": request.envelope,
        "zip": request.compress,
        "echoed": dict(request.echo),
        "error": refusal
        and dict(
            zip(
                ("number", "message", "detail"),
                (*dialect(request.dialect).error(refusal.reason), refusal.detail),
                strict=True,
            )
        ),
    }


def explain_response(
    response: Response, profile: Profile, listed: int, correlations: Sequence[Correlation] = ()
) -> Report:
    report: Report = {"kind": "response" if response.objects else "data", "zip_member": response.member}
    report["sfdu"] = [
        {
            "label": "  " * found.depth + found.label.pack()[:12].decode(),
            "offset": found.start - 20,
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
    if head.startswith(b"\x1f\x8b"):
        return report | {"data": "gzip; several auxiliary files come as a tar.gz"}
    if head and not head.translate(None, bytes(range(32, 256)) + b"\t\r\n"):
        text = decode(head)
        is_catalogue = _CATALOGUE.search(text) and len(head) == response.size
        return report | ({"entries": _catalogue(text)} if is_catalogue else {"text": text.splitlines()[:_TEXT_LINES]})
    try:
        return report | explain_packets(response, profile, listed, correlations)
    except FormatError:
        if not response.objects:
            raise
        return report | {"data": "binary, and not made of packets"}


def _catalogue(text: str) -> list[Any]:
    try:
        root = parse_xml(text.encode())
    except Refusal:
        return [line for line in text.splitlines() if line.strip()]
    return [
        {str((child[0] if len(child) else child).tag): "".join(child.itertext()).strip() for child in entry}
        for entry in root
    ]


def explain_packets(
    packets: Iterable[Packet], profile: Profile, listed: int, correlations: Sequence[Correlation] = ()
) -> Report:
    kinds: dict[tuple[Any, ...], Report] = {}
    first: list[Report] = []
    listed_packets: list[Packet] = []
    packets = iter(packets)
    while batch := list(islice(packets, 2000)):
        listed_packets += batch[: listed - len(listed_packets)]
        for line in packet_rows([(packet.header, packet.data) for packet in batch], profile, correlations):
            if len(first) < listed:
                first.append(line)
            key = {name: value for name, value in line.items() if name not in ("time", "count", "p1", "size", "octets")}
            kind = kinds.setdefault(tuple(key.values()), key | {"packets": 0, "first": line["time"]})
            kind["packets"] += 1
            kind["last"] = line["time"]
    return {
        "packets": sum(kind["packets"] for kind in kinds.values()),
        "kinds": list(kinds.values()),
        "first_packets": first,
    } | (_values(listed_packets, first, profile, correlations) if profile.parameters else {})


def _time_of(line: Report) -> int:
    """A packet that cannot be dated is taken to be of the latest period."""
    with suppress(FormatError):
        return parse_time(str(line["time"]))
    return LATEST


def _values(
    packets: Sequence[Packet], lines: Sequence[Report], profile: Profile, correlations: Sequence[Correlation]
) -> Report:
    from dds_server.archive.query.explaining import values_in  # only what needs a database pays for its loaders
    from dds_server.archive.query.values import Clock
    from dds_server.config.parametersources import periods_of

    try:
        periods, clock = periods_of(profile), Clock(profile.packets, lambda: correlations)
    except Refusal as refusal:
        return {"values": refusal.detail}
    found = (
        values_in(periods, clock, packet.data, _time_of(line)) if not isinstance(packet.header, CommandHeader) else None
        for packet, line in zip(packets, lines, strict=True)
    )
    return {"values": [{"packet": number} | one for number, one in enumerate(found, 1) if one]}
