"""The link role: it keeps the links and feeds of the configuration running, and folds their journals."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sqlalchemy.exc import DBAPIError

from dds_server.config.loading import Config
from dds_server.db.database import BusyError, Database, Transaction
from dds_server.errors import DdsError, explain
from dds_server.links.feeds import FeedFigures, RunningFeed
from dds_server.links.pacing import FoldPacer
from dds_server.links.recorder import Figures
from dds_server.links.running import RunningLink, plan_of
from dds_server.service.core import Service
from dds_server.service.upkeep import traffic

_RATE_OVER = 5
"""Seconds."""

_Rows = dict[str, dict[str, Any]]
"""The figures of each link, or of each feed, by its name."""

log = logging.getLogger(__name__)


class _Leases:
    """Locks for what only one node may do. While the database is away, a node goes on with what it had."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._held: dict[str, tuple[ExitStack, Transaction]] = {}
        self.ours: frozenset[str] = frozenset()

    def keep(self, wanted: set[str]) -> None:
        """Let go of the locks that are lost or no longer wanted, and take the wanted ones that are free."""
        self.ours &= wanted
        for name in list(self._held):
            if name not in wanted or not self._is_held(name):
                stack, _ = self._held.pop(name)
                stack.close()
        for name in sorted(wanted - self._held.keys()):
            stack = ExitStack()
            try:
                self._held[name] = stack, stack.enter_context(self._database.lock(name, wait=False))
                self.ours |= {name}
            except BusyError:
                self.ours -= {name}

    def _is_held(self, name: str) -> bool:
        if self._database.is_sqlite:
            return True
        _, transaction = self._held[name]
        with suppress(BusyError, DBAPIError), transaction():
            return True
        return False


def _rate(past: deque[tuple[float, int]], now: float, packets: int) -> float:
    """Add a count of packets to the past ones, and return the recent packets a second."""
    if past and past[-1][1] > packets:  # it has been started again
        past.clear()
    while past and past[0][0] < now - _RATE_OVER:
        past.popleft()
    past.append((now, packets))
    then, packets_then = past[0]
    return round((packets - packets_then) / max(now - then, 1), 1)


class Supervisor:
    """Runs this node's links and feeds.

    They have a loop each, since a feed needs the database, and a link must never wait for that.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._leases = _Leases(service.database)
        self._links: dict[str, RunningLink] = {}
        self._feeds: dict[str, RunningFeed] = {}
        self._faults: dict[str, str] = {}
        self._counts: dict[tuple[str, str], deque[tuple[float, int]]] = {}
        """For each link and feed, the recent times of reports with its count of packets."""
        self._changing_links = threading.Lock()
        self._changing_feeds = threading.Lock()
        self._stopped = self._has_reported = False

    def keep_links(self) -> None:
        """Start, change and stop links to match the configuration, and write the figures of links and feeds."""
        config = self._service.config()
        plans = {
            name: plan_of(name, link, config)
            for name, link in config.settings.links.items()
            if link.enabled and (link.listen or f"link-{name}" in self._leases.ours)
        }
        with self._changing_links:
            for name, running in list(self._links.items()):
                if not running.is_alive():
                    log.error("link %s: its process has ended, and is started again", name)
                is_wanted = not self._stopped and name in plans and plans[name].place == running.plan.place
                if not is_wanted or not running.is_alive():
                    self._links.pop(name).stop()
                elif plans[name] != running.plan:
                    running.tell(plans[name])
            if not self._stopped:
                for name in plans.keys() - self._links.keys():
                    self._links[name] = RunningLink(plans[name])
            for running in self._links.values():
                running.wait_until_started()
            self._report(config)

    def keep_feeds(self) -> None:
        """Renew the leases, start and stop feeds to match the configuration, and charge what they have sent."""
        config = self._service.config()
        settings = config.settings
        wanted = {f"link-{name}" for name, link in settings.links.items() if link.enabled and link.connect}
        wanted |= {f"feed-{name}" for name, feed in settings.feeds.items() if feed.enabled}
        with self._changing_feeds:
            try:
                self._leases.keep(set() if self._stopped else wanted)
            finally:
                self._change_feeds(config)
            for running in self._feeds.values():
                running.refresh()

    def _change_feeds(self, config: Config) -> None:
        plans = {
            name: (feed, config.sources.of_packets(feed.sources).streams)
            for name, feed in config.settings.feeds.items()
            if f"feed-{name}" in self._leases.ours
        }
        for name, running in list(self._feeds.items()):
            if plans.get(name) != running.plan or not running.is_alive():
                self._feeds.pop(name).stop()
                with suppress(DBAPIError):
                    running.refresh()
        faults = {}
        for name in plans.keys() - self._feeds.keys():
            feed, apids = plans[name]
            try:
                self._feeds[name] = RunningFeed(self._service, name, feed, apids)
            except (OSError, DdsError) as error:
                faults[name] = f"cannot use {feed.endpoint}: {explain(error)}"
                if faults[name] != self._faults.get(name):
                    log.warning("feed %s: %s; it keeps trying", name, faults[name])
        self._faults = faults

    def stop(self) -> None:
        self._stopped = True
        self.keep_links()
        with suppress(DBAPIError):
            self.keep_feeds()

    def addresses(self) -> dict[str, tuple[str, int]]:
        """Return the addresses of the links and feeds that listen on this node."""
        found = {}
        for kind, rows in self._figures(self._service.config()).items():
            for name, row in rows.items():
                table = getattr(self._service.config().settings, kind).get(name)
                if table and table.listen and row["state"] in ("listening", "connected"):
                    port = int(row["address"].rpartition(":")[2])
                    found[f"{kind.removesuffix('s')} {name}"] = table.listen.host, port
        return found

    def _figures(self, config: Config) -> dict[str, _Rows]:
        links = {
            name: vars(Figures("standby", str(one.endpoint)))
            for name, one in config.settings.links.items()
            if one.enabled
        }
        feeds = {
            name: vars(FeedFigures("standby", str(one.endpoint)))
            for name, one in config.settings.feeds.items()
            if one.enabled
        }
        feeds |= {
            name: feeds[name] | {"state": "failing", "fault": fault}
            for name, fault in self._faults.items()
            if name in feeds
        }
        links |= {name: running.figures for name, running in list(self._links.items())}
        feeds |= {name: running.figures for name, running in list(self._feeds.items())}
        return {"links": links, "feeds": feeds}

    def _report(self, config: Config) -> None:
        figures = {"links": {}, "feeds": {}} if self._stopped else self._figures(config)
        now = time.monotonic()
        counts = {}
        for kind, rows in figures.items():
            for name, row in rows.items():
                past = self._counts.get((kind, name), deque())
                rows[name] = row | {"rate": _rate(past, now, row["packets"])}
                counts[kind, name] = past
        self._counts = counts
        if counts or self._has_reported:
            with suppress(OSError):  # a full disk is reported by the links themselves, in the log
                traffic.write(self._service.data_dir, figures if counts else None)
        self._has_reported = bool(counts)


@contextmanager
def linking(service: Service) -> Iterator[dict[str, tuple[str, int]]]:
    """Run the links, the feeds and the folding. Yield the addresses that are listened on at the start."""
    supervisor = Supervisor(service)
    with ExitStack() as stack:
        stack.callback(supervisor.stop)
        supervisor.keep_feeds()
        supervisor.keep_links()
        stack.enter_context(service.parts.loop("links", supervisor.keep_links, 0.5))
        stack.enter_context(service.parts.loop("feeds", supervisor.keep_feeds, 0.5))
        stack.enter_context(service.parts.loop("folding", FoldPacer(service), 0.5))
        yield supervisor.addresses()
