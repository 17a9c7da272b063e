"""From what a caller sent to tickets, for the API and the pages alike."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dds_server.dialects.form import read_form
from dds_server.errors import FormatError
from dds_server.formats.text import decode, quote
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Form, Request, Submission
from dds_server.service.core import Service
from dds_server.service.queue.ticket import HTTP, Ticket
from dds_server.service.requests.admission import Sender, admit


def from_values(service: Service, values: Mapping[str, Any]) -> tuple[Request, list[Refusal]]:
    """Read a request from named values. Return as much of it as is sound, and its faults."""
    config = service.config()
    return read_form(values, config.profile.dialect, config.sources.find)


def as_submission(service: Service, values: Mapping[str, Any]) -> Submission:
    """Read a request from named values. Its faults become one refusal, with the reason of the first."""
    request, faults = from_values(service, values)
    if not faults:
        return Submission(request, None)
    details = "; ".join(fault.detail for fault in faults)
    return Submission(request, Refusal(faults[0].reason, details))


def shaped(submission: Submission, form: Form, empty_ok: bool) -> Submission:
    """Give a request what only an answer on the caller's own connection can have."""
    shape = replace(submission.request.shape, form=form, empty_ok=empty_ok)
    return replace(submission, request=replace(submission.request, shape=shape))


def _without_contradictions(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object of JSON from its pairs, and refuse a key that has two values."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise FormatError(f"{quote(key)} is given twice")
    return found


def from_body(service: Service, account: str, body: bytes, name: str) -> list[Submission]:
    """Read the requests in a request file, or one in JSON. The first character tells which, not the content type."""
    try:
        text = decode(body).lstrip()
        if text.startswith(("{", "[")):
            values = json.loads(text, object_pairs_hook=_without_contradictions)
            if not isinstance(values, dict):
                raise FormatError("a request is an object")
            return [as_submission(service, values)]
    except (ValueError, RecursionError) as error:
        raise Refusal(Reason.MALFORMED, f"not a request in JSON: {error}") from None
    return service.dialect.parse(body, name, service.config(), account, service.clock())


def submit(service: Service, account: str, submissions: Sequence[Submission]) -> list[Ticket]:
    """Queue requests. If all are refused, raise the first refusal. Each is in the request log either way."""
    tickets = admit(service, submissions, Sender(HTTP, account, signed_in=True))
    refusals = [ticket.refusal for ticket in tickets if ticket.refusal]
    if len(refusals) == len(tickets):
        raise refusals[0]
    return tickets
