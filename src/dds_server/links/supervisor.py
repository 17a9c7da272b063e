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

log = logging.getLogger(__name__)


class _Leases:
    """Locks for what only one node may do. While the database is away, a node goes on with what it had."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._held: dict[str, tuple[ExitStack, Transaction]] = {}
        self.ours: frozenset[str] = frozenset()

    def keep(self, wanted: set[str]) -> None:
        self.ours &= wanted
        for name in list(self._held):
            if name not in wanted or not self._is_held(name):
                self._held.pop(name)[0].close()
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
        with suppress(BusyError, DBAPIError), self._held[name][1]():
            return True
        return False


class Supervisor:
    """Links and feeds have a loop each, since a feed needs the database, and a link must never wait for that."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._leases = _Leases(service.database)
        self._links: dict[str, RunningLink] = {}
        self._feeds: dict[str, RunningFeed] = {}
        self._faults: dict[str, str] = {}
        self._counts: dict[tuple[str, str], deque[tuple[float, int]]] = {}
        self._changing_links, self._changing_feeds = threading.Lock(), threading.Lock()
        self._stopped = self._has_reported = False

    def keep_links(self) -> None:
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
                if (
                    self._stopped
                    or name not in plans
                    or plans[name].place != running.plan.place
                    or not running.is_alive()
                ):
                    self._links.pop(name).stop()
                elif plans[name] != running.plan:
                    running.tell(plans[name])
            for name in () if self._stopped else plans.keys() - self._links.keys():
                self._links[name] = RunningLink(plans[name])
            for running in self._links.values():
                running.wait_until_started()
            self._report(config)

    def keep_feeds(self) -> None:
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
                running.settle()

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
                    running.settle()
        faults = {}
        for name in plans.keys() - self._feeds.keys():
            try:
                self._feeds[name] = RunningFeed(self._service, name, *plans[name])
            except (OSError, DdsError) as error:
                faults[name] = f"cannot use {plans[name][0].endpoint}: {explain(error)}"
                if faults[name] != self._faults.get(name):
                    log.warning("feed %s: %s; it keeps trying", name, faults[name])
        self._faults = faults

    def stop(self) -> None:
        self._stopped = True
        self.keep_links()
        with suppress(DBAPIError):
            self.keep_feeds()

    def addresses(self) -> dict[str, tuple[str, int]]:
        """Of those that listen here."""
        found = {}
        for kind, rows in self._figures(self._service.config()).items():
            for name, row in rows.items():
                table = getattr(self._service.config().settings, kind).get(name)
                if table and table.listen and row["state"] in ("listening", "connected"):
                    found[f"{kind[:-1]} {name}"] = table.listen.host, int(row["address"].rpartition(":")[2])
        return found

    def _figures(self, config: Config) -> dict[str, dict[str, dict[str, Any]]]:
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
        now, counts = time.monotonic(), {}
        for kind, rows in figures.items():
            for name, row in rows.items():
                past = counts[kind, name] = self._counts.get((kind, name), deque())
                while past and (past[0][0] < now - _RATE_OVER or past[-1][1] > row["packets"]):
                    past.popleft()
                past.append((now, row["packets"]))
                rows[name] = row | {"rate": round((row["packets"] - past[0][1]) / max(now - past[0][0], 1), 1)}
        self._counts = counts
        if counts or self._has_reported:
            with suppress(OSError):  # a full disk is reported by the links themselves, in the log
                traffic.write(self._service.data_dir, figures if counts else None)
        self._has_reported = bool(counts)


@contextmanager
def linking(service: Service) -> Iterator[dict[str, tuple[str, int]]]:
    """Gives the addresses that links and feeds listen on at the start."""
    supervisor = Supervisor(service)
    with ExitStack() as stack:
        stack.callback(supervisor.stop)
        supervisor.keep_feeds()
        supervisor.keep_links()
        stack.enter_context(service.parts.loop("links", supervisor.keep_links, 0.5))
        stack.enter_context(service.parts.loop("feeds", supervisor.keep_feeds, 0.5))
        stack.enter_context(service.parts.loop("folding", FoldPacer(service), 0.5))
        yield supervisor.addresses()
