"""A plot of the last minutes, which its page asks for again and again."""

from collections.abc import Collection, Iterable, Iterator
from itertools import groupby
from typing import Any

from dds_server.archive.query.recent import up_to_date
from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot, totals
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model.filters import Field, all_of, window
from dds_server.model.source import Source
from dds_server.parameters.plots import OF_EACH_PIXEL
from dds_server.service.core import Service
from dds_server.service.exploring import browsing, pieces

STEPS = 60
"""The span has so many equal steps, and moves on by whole ones. So the piece for a step changes only with its data."""


def plot(
    service: Service, account: str, name: str, since: int, before: int, pixels: int, seen: Collection[str]
) -> dict[str, Any]:
    """Give a plot in pieces, and say where the newest packets lie, which may be outside it.

    The first piece has the texts of its states, if any. Each other has the pixels of one step.
    """
    source = browsing.open_plot(service, account, name)
    config = service.config()
    with up_to_date(service.store, config) as view:
        found = browsing.reduced(view, config, source, since, before, STEPS * max(pixels // STEPS, 1))
        newest = _newest(view, source, since)
    columns = [key for key in OF_EACH_PIXEL if key in found]
    times = found["first"]
    values = [found.pop(key) for key in columns]
    legend = {}
    if "states" in found:
        legend["states"] = found.pop("states")
    steps = _by_step(times, zip(*values, strict=True), since, before)
    sold = pieces.sell(service, account, [legend, *steps], seen)
    return found | sold | {"columns": columns, "newest": newest}


def _by_step(times: Iterable[float], pixels: Iterable[Any], since: int, before: int) -> Iterator[list[Any]]:
    """Group pixels by the step of the span that they start in. Their times are in milliseconds."""

    def step_of(timed: tuple[float, Any]) -> int:
        return (round(timed[0] * 1000) - since) * STEPS // (before - since)

    for _, own in groupby(zip(times, pixels, strict=True), step_of):
        yield [pixel for _, pixel in own]


def _newest(view: Snapshot, source: Source, since: int) -> dict[str, Any] | None:
    """Find the latest time, in milliseconds, of the packets that were received since then, or else of all."""
    received = all_of(window(since, None, Field.RECEIVED), window(EARLIEST, None))
    time = totals(view.scan(Selection(source.streams, received))).last
    if time is not None:
        return {"time": time / 1000, "has_just_come": True}
    time = view.before(source.streams, LATEST)
    if time is not None:
        return {"time": time / 1000, "has_just_come": False}
    return None
