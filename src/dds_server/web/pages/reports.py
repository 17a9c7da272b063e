"""The page of events, and the page of latest values."""

import hashlib
import json
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from dds_server.formats.times import MINUTE, format_time, parse_time
from dds_server.model.filters import window
from dds_server.model.request import Form, Shape
from dds_server.model.source import EVENTS, LATEST_VALUES
from dds_server.service.core import Service
from dds_server.service.exploring import browsing
from dds_server.service.exploring.eventmarks import SEVERITIES
from dds_server.web.api.parameters import Names, Search
from dds_server.web.arguments import joined, span
from dds_server.web.identity import Core, Visitor
from dds_server.web.rendering import page

router = APIRouter()

_EVENTS_SHOWN = 100_000
"""The octets of JSON at which a page of events is cut."""


def _next_since(events: list[dict[str, Any]]) -> str:
    """Find where a list that was cut goes on: at its last time, or just after if that time fills a whole page."""
    last = parse_time(events[-1]["time"])
    if last == parse_time(events[0]["time"]):
        return format_time(last + 1)
    return format_time(last)


@router.get("/events")
def events_page(
    request: Request,
    service: Core,
    visitor: Visitor,
    source: str = "",
    since: str = "",
    before: str = "",
    severity: Annotated[int, Query(ge=1, le=4)] = 1,
    search: Search = "",
) -> Response:
    shape = Shape(Form.JSON, empty_ok=True, severity=severity, search=search)
    tree = window(*span(since, before))
    label = source.strip() or "*"
    data, notes = browsing.listing(service, visitor.name, EVENTS, label, shape, tree, _EVENTS_SHOWN)
    browsing.pay(service, visitor.name, len(data))
    asked = {"source": source, "since": since, "before": before, "severity": severity, "search": search}
    events = json.loads(data)
    is_cut = len(data) >= _EVENTS_SHOWN
    return page(
        request,
        visitor,
        "events.html",
        asked=asked,
        severities=SEVERITIES,
        events=events,
        notes=notes,
        next_since=_next_since(events) if is_cut else None,
    )


@router.get("/live")
def live_page(request: Request, visitor: Visitor) -> Response:
    return page(request, visitor, "latest.html")


def _latest(service: Service, account: str, names: str) -> tuple[bytes, tuple[str, ...]]:
    """List the latest values. One that is dated ahead also has, as `present`, the last one before now."""
    shape = Shape(Form.JSON, empty_ok=True)
    data, notes = browsing.listing(service, account, LATEST_VALUES, names, shape)
    values = json.loads(data)
    now = service.clock()
    ahead = {}
    for one in values:
        if one["time"] and parse_time(one["time"]) > now + MINUTE:
            ahead[one["name"]] = one
    if not ahead:
        return data, notes
    earlier, _ = browsing.listing(service, account, LATEST_VALUES, names, shape, window(None, now))
    for one in json.loads(earlier):
        if one["name"] in ahead and one["time"]:
            ahead[one["name"]]["present"] = one
    return json.dumps(values).encode(), notes


@router.get("/parameters/latest.json")
def latest_values(service: Core, visitor: Visitor, name: Names, seen: str = "") -> dict[str, Any]:
    """Give the latest values, unless `seen` is their digest. Then they are neither sent nor charged again."""
    data, notes = _latest(service, visitor.name, joined(name))
    digest = hashlib.sha256(data).hexdigest()[:16]
    found = {"now": format_time(service.clock()), "seen": digest, "notes": notes}
    if digest == seen:
        return found
    browsing.pay(service, visitor.name, len(data))
    return found | {"values": json.loads(data, parse_int=str)}  # a browser would round a long whole number
