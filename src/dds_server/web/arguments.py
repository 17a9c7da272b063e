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
"""On these, `name` names a parameter and may be repeated. Elsewhere it names an auxiliary file."""


def _time(text: str | None, reason: Reason) -> int | None:
    """Read a time that may be left out. A faulty one is refused for this reason."""
    if not text:
        return None
    try:
        return parse_time(text)
    except FormatError as error:
        raise Refusal(reason, str(error)) from None


def span(since: str | None, before: str | None) -> tuple[int | None, int | None]:
    """Read the two ends of a span. One that is left out is None."""
    start = _time(since, Reason.BAD_START)
    end = _time(before, Reason.BAD_END)
    if start is not None and end is not None and start > end:
        raise Refusal(Reason.START_AFTER_END, f"{since} is after {before}")
    return start, end


def closed_span(since: str, before: str) -> tuple[int, int]:
    """Read a span that must have both ends, and some time between them."""
    start, end = span(since, before)
    if start is None or end is None or start == end:
        raise Refusal(Reason.START_AFTER_END, "a picture needs a span, from since to before")
    return start, end


def joined(values: Iterable[str]) -> str:
    """Join values with commas, each of them once."""
    return ",".join(dict.fromkeys(values))


def arguments(request: Request) -> dict[str, str]:
    """Return a query's arguments. Repeated sources or parameters are joined; any other must agree with itself."""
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
    """Refuse an argument that is not among the known ones."""
    unknown = set(given).difference(known)
    if unknown:
        raise Refusal(Reason.MALFORMED, f"{min(unknown)[:80]} is none of {', '.join(known)}")


async def refuse_contradictions(request: Request) -> None:
    """Refuse an argument that is given with two values. Left alone, the framework takes the last."""
    arguments(request)
