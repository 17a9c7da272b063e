"""GDDS as the core sees it."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dds_server.config.loading import Config
from dds_server.config.profile import Profile
from dds_server.config.settings import Account
from dds_server.dialects import envelope
from dds_server.dialects.gdds.document import read_text, schema
from dds_server.dialects.gdds.reading import read_request
from dds_server.dialects.gdds.vocabulary import ERRORS, KEYWORD_OF
from dds_server.dialects.gdds.writing import write_acknowledgement, write_catalogue, write_request
from dds_server.dialects.protocol import Context, error_line
from dds_server.errors import FormatError
from dds_server.model.filters import Field
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Destination, Request, Submission
from dds_server.model.result import Entry, ResponseFile, Result

_DELIMITATION = "B"


def prepare() -> None:
    schema("GDDSRequest.xsd")


def is_request(filename: str) -> bool:
    return filename.lower().endswith(".xml")


def is_complete(data: bytes) -> bool:
    try:
        return bool(re.search(r"</(\w+:)?onlineRequest\s*>", read_text(data), re.IGNORECASE))
    except FormatError:
        return False


def parse(data: bytes, filename: str, config: Config, account: str | None, now: int) -> list[Submission]:
    return [read_request(data, filename)]


def write(request: Request, account_name: str, account: Account, now: int) -> tuple[str, bytes]:
    request = replace(request, destination=request.destination or Destination(envelope.filename(request)))
    return "request.XML", write_request(request, account_name, "your request password")


def error(reason: Reason) -> tuple[int, str]:
    return ERRORS.get(reason, ERRORS[Reason.MALFORMED])


def keyword(field: Field) -> str:
    return KEYWORD_OF[field]


def catalogue(entries: Sequence[Entry], profile: Profile) -> bytes:
    return write_catalogue(entries)


def respond(request: Request, result: Result, context: Context) -> list[ResponseFile]:
    payload = result.payload
    if request.envelope:
        suffix = envelope.name_suffix(request)
        ack = write_acknowledgement(request, context, envelope.NO_ERROR, payload.size, result.notes, suffix)
        listing = write_catalogue(result.entries, request.sample_rate)
        payload = envelope.data_sfdu(context.profile, ack, listing, result, _DELIMITATION)
    return [envelope.response_file(request, payload, context.now)]


def refuse(request: Request, refusal: Refusal, context: Context) -> list[ResponseFile]:
    message = error_line(context.profile, *error(refusal.reason))
    ack = write_acknowledgement(request, context, message, 0, [refusal.detail], envelope.name_suffix(request))
    return envelope.error_files(request, refusal, envelope.error_sfdu(context.profile, ack, _DELIMITATION), context)
