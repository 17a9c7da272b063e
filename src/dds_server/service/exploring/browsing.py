"""What the pages show of the data itself. It obeys grants and quota, but is not entered in the request log."""

import json
import zlib
from typing import Any

from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.formats.times import SECOND, format_time
from dds_server.model.filters import Filter, window
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request, Shape
from dds_server.model.source import PARAMETERS, Source
from dds_server.service.core import Service
from dds_server.service.queue.meter import Meter
from dds_server.service.requests import rules
from dds_server.service.requests.answer import answer, query_of

MAX_PLOTTED = 50_000_000
"""The packets that one plot may read."""
FIRST_PLOTTED = 1_000_000
"""A plot that names no span shows about so many of the latest packets."""


def open_source(service: Service, account: str, data_type: str, name: str, spacecraft: int | None = None) -> Source:
    """Find a source for an account. Raises the Refusal that a request for it would get."""
    config = service.config()
    settings = config.settings.accounts[account]
    rules.check_service(config, settings)
    request = Request(config.profile.dialect, data_type, name, spacecraft)
    return rules.check_request(config, settings, request, service.clock())


def pay(service: Service, account: str, size: int) -> None:
    """Charge an account for what it is shown. Raises a Refusal if its quota has no room for that.

    All that it is shown on one day is one row of charges, under a negative number that no request has.
    """
    number = -1 - zlib.crc32(f" {account}".encode())
    meter = Meter(service.database, service.clock, account, number)
    with meter.charging(service.config()):
        meter.take_whole(size, 1)


def first_span(service: Service, account: str, names: str, whole: bool = False) -> dict[str, Any]:
    """Find the span of these parameters' samples: the whole, or as much of its end as is quick to plot."""
    from dds_server.archive.query import parameters  # only what needs a database pays for its loaders

    source = open_source(service, account, PARAMETERS, names)
    config = service.config()
    with up_to_date(service.store, config) as view:
        held = view.totals(Selection(source.streams))
    if held.first is None or held.last is None:
        raise Refusal(Reason.NO_DATA, "the archive has none of the packets that hold these parameters")
    part = 1 if whole else min(1, FIRST_PLOTTED / held.count)
    length = int((held.last - held.first) * part)
    margin = max(length // 100, SECOND)
    earliest, latest = parameters.delays(config, source)
    since = held.last - length + earliest - margin
    before = held.last + latest + margin
    return {"since": format_time(since), "before": format_time(before), "is_whole": part == 1}


def open_plot(service: Service, account: str, name: str) -> Source:
    """Find the source for a plot of one parameter."""
    if "," in name:
        raise Refusal(Reason.MALFORMED, "a plot is of one parameter")
    return open_source(service, account, PARAMETERS, name)


def check_amount(view: Snapshot, source: Source, since: int, before: int) -> None:
    """Raise a Refusal if a span has more packets than a plot may read."""
    count = view.totals(Selection(source.streams, window(since, before))).count
    if count > MAX_PLOTTED:
        raise Refusal(Reason.BAD_AMOUNT, f"the span has {count} packets, and a plot reads {MAX_PLOTTED}; zoom in")


def reduced(view: Snapshot, config: Config, source: Source, since: int, before: int, pixels: int) -> dict[str, Any]:
    """Reduce a parameter's samples to so many pixels. The caller pays for what it shows."""
    from dds_server.archive.query import parameters  # only what needs a database pays for its loaders

    check_amount(view, source, since, before)
    return parameters.plot(view, config, source, since, before, pixels)


def plot(service: Service, account: str, name: str, since: int, before: int, pixels: int) -> bytes:
    """Give a plot as JSON, whose octets are charged."""
    source = open_plot(service, account, name)
    config = service.config()
    with up_to_date(service.store, config) as view:
        found = json.dumps(reduced(view, config, source, since, before, pixels), separators=(",", ":")).encode()
    pay(service, account, len(found))
    return found


def listing(
    service: Service,
    account: str,
    data_type: str,
    name: str,
    shape: Shape,
    tree: Filter | None = None,
    volume: int | None = None,
    with_gaps: bool = True,
) -> tuple[bytes, tuple[str, ...]]:
    """Give a list of events or latest values, and its notes. The caller pays for what it shows."""
    config = service.config()
    source = open_source(service, account, data_type, name)
    request = Request(config.profile.dialect, data_type, name, filter=tree, volume=volume, shape=shape)
    with answer(service.store, config, request, query_of(request, source, service.clock()), with_gaps) as result:
        return b"".join(result.payload.chunks()), result.remarks
