"""The events of a span, as marks for its plots."""

import json
from collections.abc import Collection
from itertools import groupby
from typing import Any

from dds_server.archive.query.recent import up_to_date
from dds_server.config.sources import ANY
from dds_server.formats.times import parse_time
from dds_server.model.filters import window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Form, Shape
from dds_server.model.source import EVENTS
from dds_server.service.core import Service
from dds_server.service.exploring import browsing, pieces

MAX_READ = 300_000
"""Octets of JSON, which are some thousands of events."""
SEVERITIES = {1: "normal", 2: "low", 3: "medium", 4: "high"}

_NAMED = 3
"""The events that one mark names."""
_LONGEST_TEXT = 200

Event = dict[str, Any]


def marks(service: Service, account: str, since: int, before: int, most: int, seen: Collection[str]) -> dict[str, Any]:
    """Give about `most` marks or fewer as pieces, with the `lowest` severity that is marked and a note on the rest.

    An account or a mission that cannot have events gets no marks. Any other Refusal is raised.
    """
    try:
        events, lowest, note = _most_severe(service, account, since, before)
    except Refusal as refusal:
        if refusal.reason not in (Reason.NO_ACCESS, Reason.NOT_SERVED):
            raise
        return {"order": [], "fresh": {}, "lowest": 1, "note": ""}
    width = max((before - since) // most, 1)
    slots = groupby(events, lambda event: parse_time(event["time"]) // width)
    found = [_mark(slot, list(own)) for slot, own in slots]
    return pieces.sell(service, account, found, seen) | {"lowest": lowest, "note": note}


def _most_severe(service: Service, account: str, since: int, before: int) -> tuple[list[Event], int, str]:
    """List a span's events, with the lowest severity that is listed and a note on the rest.

    Of too many, the least severe are left out first, and then the latest.
    """
    source = browsing.open_source(service, account, EVENTS, ANY)
    with up_to_date(service.store, service.config()) as view:
        browsing.check_amount(view, source, since, before)
    span = window(since, before)
    note = ""
    for lowest, word in SEVERITIES.items():
        shape = Shape(Form.JSON, empty_ok=True, severity=lowest)
        data, _ = browsing.listing(service, account, EVENTS, ANY, shape, span, MAX_READ, with_gaps=False)
        events = json.loads(data)
        if lowest > 1:
            note = f"There are too many events to mark: those below the severity {word} are left out"
        if len(data) < MAX_READ:
            return events, lowest, note
    return events, lowest, f"{note}, and all after {events[-1]['time']}"


def _mark(slot: int, events: list[Event]) -> dict[str, Any]:
    """Sum up events that lie close together. It names the most severe ones, the earliest first."""
    worst = sorted(events, key=lambda event: -event["severity"])[:_NAMED]
    return {
        "slot": str(slot),
        "first": events[0]["time"],
        "last": events[-1]["time"],
        "count": len(events),
        "named": [{"time": one["time"], "severity": one["severity"], "text": _text(one)} for one in worst],
    }


def _text(event: Event) -> str:
    number = "" if event["number"] is None else f" {event['number']}"
    text = event["text"][:_LONGEST_TEXT] or f"Event{number} of APID {event['apid']}"
    return f"{SEVERITIES[event['severity']]}: {text}"
