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
    config = service.config()
    return read_form(values, config.profile.dialect, config.sources.find)


def as_submission(service: Service, values: Mapping[str, Any]) -> Submission:
    request, faults = from_values(service, values)
    return Submission(
        request, Refusal(faults[0].reason, "; ".join(fault.detail for fault in faults)) if faults else None
    )


def shaped(submission: Submission, form: Form, empty_ok: bool) -> Submission:
    """Give a request what only an answer on the caller's own connection can have."""
    shape = replace(submission.request.shape, form=form, empty_ok=empty_ok)
    return replace(submission, request=replace(submission.request, shape=shape))


def _without_contradictions(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise FormatError(f"{quote(key)} is given twice")
    return found


def from_body(service: Service, account: str, body: bytes, name: str) -> list[Submission]:
    """JSON shows by its first character, whatever the content type says."""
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
    """Raises the first refusal if there was nothing but refusals. They are all in the request log."""
    tickets = admit(service, submissions, Sender(HTTP, account, signed_in=True))
    refusals = [ticket.refusal for ticket in tickets if ticket.refusal]
    if len(refusals) == len(tickets):
        raise refusals[0]
    return tickets
