"""Cluster as the core sees it."""

import posixpath
import re
from collections.abc import Sequence

from dds_server.config.loading import Config
from dds_server.config.profile import Profile
from dds_server.config.settings import Account
from dds_server.dialects import envelope
from dds_server.dialects.catalogue_entry import spacecraft_name, write_entry
from dds_server.dialects.cluster.reading import read_requests
from dds_server.dialects.cluster.vocabulary import ERRORS, REQUEST_FILE
from dds_server.dialects.protocol import HARDWARE, OPERATING_SYSTEM, SOFTWARE, Context, error_line
from dds_server.errors import FormatError
from dds_server.formats.ccsds import pvl
from dds_server.formats.times import EARLIEST, LATEST, SECOND, format_time
from dds_server.model import filters
from dds_server.model.filters import Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Destination, Request, Submission
from dds_server.model.result import Entry, ResponseFile, Result

_DELIMITATION = "A"


def prepare() -> None:
    """Nothing here is slow to load."""


def is_request(filename: str) -> bool:
    return filename.upper() == REQUEST_FILE


def is_complete(data: bytes) -> bool:
    """Say no, since the file has no closing mark."""
    return False


def parse(data: bytes, filename: str, config: Config, account: str | None, now: int) -> list[Submission]:
    return read_requests(data, filename, config.account(account), config.sources.spacecraft, now)


def _window(request: Request, now: int) -> tuple[int | None, int | None]:
    """Return the request's /SINCE and /BEFORE, each None if it has no such limit."""
    first, last = filters.bounds(filters.anchor(request.filter, now), Field.TIME)
    since = None if first == EARLIEST else first
    before = None if last == LATEST else last + 1
    return since, before


def write(request: Request, account_name: str, account: Account, now: int) -> tuple[str, bytes]:
    asks_for_more = request.sample_rate or request.earliest_start or request.catalogue or not request.envelope
    if asks_for_more or not filters.is_window(request.filter):
        raise Refusal(Reason.BAD_QUALIFIER, f"{REQUEST_FILE} can say only a source, a time window, an amount and ZIP")
    destination = request.destination or Destination(envelope.filename(request))
    since, before = (None if time is None else format_time(time) for time in _window(request, now))
    values = {"SC": request.spacecraft, "SINCE": since, "BEFORE": before, "AMOUNT": request.volume}
    qualifiers = [f"/{name}={value}" for name, value in values.items() if value]
    if request.compress:
        qualifiers.append("/ZIP")
    identifier = "MASTER.CAT" if request.source == "*" else f"{request.source}.{request.data_type}"
    node, _ = account.target(destination.target)
    path = posixpath.join(destination.directory, destination.filename)
    line = " ".join(["REQUEST", *qualifiers, identifier, f'"{node}:{path}"'])
    return REQUEST_FILE, f"{line}\n".encode()


def error(reason: Reason) -> tuple[int, str]:
    return ERRORS.get(reason, ERRORS[Reason.BAD_QUALIFIER])


def keyword(field: Field) -> str:
    return field.value


def catalogue(entries: Sequence[Entry], profile: Profile) -> bytes:
    """List the entries. The number of packets must be empty (5.1.3.3.3), so the count follows as a comment."""
    return "".join(
        write_entry(entry, profile, more={"NUMBER_OF_PACKETS": ""}) + pvl.comment(f"{entry.count} packets")
        for entry in entries
    ).encode()


def _target_names(request: Request) -> tuple[str, str]:
    """Return the target as it was specified, and with the delivered file's name in place of its own."""
    name = envelope.delivered_name(request)
    if not request.spacecraft:
        return request.echo.get("TARGET", ""), name
    specified = request.echo.get("TARGET", envelope.filename(request))
    node_and_folder = re.sub(r"[^/:\]>]*$", "", specified)
    return specified, node_and_folder + name


def _acknowledgement(request: Request, context: Context, message: str, result: Result | None, note: str = "") -> bytes:
    """Write the acknowledgement of table 5-1.

    Times that were not given are the oldest record's, and now or just after the last.
    """
    since, before = _window(request, context.now)
    if result and since is None:
        since = result.entries[0].first
    if result and before is None:
        before = max(context.now, (result.entries[-1].last or 0) + SECOND)
    echo = request.echo
    specified, expanded = _target_names(request)
    no_amount = "" if "AMOUNT" in echo else pvl.word("UNLIMITED")  # empty if it was given but is faulty
    values: dict[str, str | int] = {
        "SPACECRAFT_NAME": spacecraft_name(context.profile, request.spacecraft) if request.spacecraft else "",
        "DATA_SOURCE": pvl.word(request.source),
        "DATA_TYPE": pvl.word(request.data_type),
        "REQUEST_FILENAME": echo.get("FILE", ""),
        "SINCE_TIME_SPECIFIED": echo.get("SINCE", ""),
        "SINCE_TIME_EXPANDED": pvl.time(since),
        "BEFORE_TIME_SPECIFIED": echo.get("BEFORE", ""),
        "BEFORE_TIME_EXPANDED": pvl.time(before),
        "MAXIMUM_BYTES_SPECIFIED": request.volume or no_amount,
        "BYTES_DELIVERED": result.payload.size if result else 0,
        "COMPRESSION": pvl.word("ZIP" if request.compress else "NONE"),
        "TARGET_FILENAME_SPECIFIED": specified,
        "TARGET_FILENAME_EXPANDED": expanded,
        "TIME_PROCESSED": pvl.time(context.now),
        "COMPUTER": HARDWARE,
        "OPERATING_SYSTEM": OPERATING_SYSTEM,
        "CDDS_SOFTWARE_VERSION": SOFTWARE,
        "DISTRIBUTION_METHOD": pvl.word("FTP"),
        "ERROR_MESSAGE": message,
    }
    return (pvl.statements(values) + (pvl.comment(note) if note else "")).encode()


def respond(request: Request, result: Result, context: Context) -> list[ResponseFile]:
    payload = result.payload
    try:
        if request.envelope:
            ack = _acknowledgement(request, context, envelope.NO_ERROR, result)
            entries = "".join(write_entry(entry, context.profile) for entry in result.entries).encode()
            payload = envelope.data_sfdu(context.profile, ack, entries, result, _DELIMITATION)
    except FormatError as fault:
        raise Refusal(Reason.RESOURCES, f"{fault}; ask for a shorter window, or use /AMOUNT") from None
    return [envelope.response_file(request, payload, context.now)]


def refuse(request: Request, refusal: Refusal, context: Context) -> list[ResponseFile]:
    ack = _acknowledgement(request, context, error_line(context.profile, *error(refusal.reason)), None, refusal.detail)
    return envelope.error_files(request, refusal, envelope.error_sfdu(context.profile, ack, _DELIMITATION), context)
