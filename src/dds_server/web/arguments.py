"""What several routes take in their query."""

from collections.abc import Iterable
from typing import Annotated

from fastapi import Query, Request

from dds_server.dialects.form import FIELDS
from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.formats.times import parse_time
from dds_server.model.refusal import Reason, Refusal

Source = Annotated[list[str], Query(description=f"{FIELDS['source']} Several are joined.")]
Since = Annotated[str | None, Query(description="UTC, inclusive.")]
Before = Annotated[str | None, Query(description="UTC, exclusive.")]

_ROUTES_OF_PARAMETERS = "/parameters", "/limits", "/live"
"""Elsewhere `name` is that of an auxiliary file."""


def span(since: str | None, before: str | None) -> tuple[int | None, int | None]:
    times = []
    for text, reason in ((since, Reason.BAD_START), (before, Reason.BAD_END)):
        try:
            times.append(parse_time(text) if text else None)
        except FormatError as error:
            raise Refusal(reason, str(error)) from None
    if times[0] is not None and times[1] is not None and times[0] > times[1]:
        raise Refusal(Reason.START_AFTER_END, f"{since} is after {before}")
    return times[0], times[1]


def closed_span(since: str, before: str) -> tuple[int, int]:
    start, end = span(since, before)
    if start is None or end is None or start == end:
        raise Refusal(Reason.START_AFTER_END, "a picture needs a span, from since to before")
    return start, end


def joined(values: Iterable[str]) -> str:
    return ",".join(dict.fromkeys(values))


def arguments(request: Request) -> dict[str, str]:
    """Sources and parameters may be repeated, and are joined. Any other argument must not disagree with itself."""
    found = {}
    is_of_parameters = request.url.path.removeprefix("/api/v1").startswith(_ROUTES_OF_PARAMETERS)
    repeatable = "name" if is_of_parameters else "source"
    for key in request.query_params:
        values = list(dict.fromkeys(request.query_params.getlist(key)))
        if len(values) > 1 and key != repeatable:
            raise Refusal(Reason.MALFORMED, f"{key[:80]} is given as {quote(values[0])} and as {quote(values[1])}", key)
        found[key] = joined(values)
    return found


def only_these(given: Iterable[str], *known: str) -> None:
    for key in sorted(set(given).difference(known)):
        raise Refusal(Reason.MALFORMED, f"{key[:80]} is none of {', '.join(known)}")


async def refuse_contradictions(request: Request) -> None:
    """For every route. Left alone, the framework takes the last value."""
    arguments(request)
