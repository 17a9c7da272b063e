"""When to fold. Answers do not wait for it, so it is put off for as long as makes good segments and few ingests."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from dds_server.archive.ingest.folding import fold, remove_folded, unfolded
from dds_server.archive.storage.journal import Journal
from dds_server.db.database import BusyError
from dds_server.moved import former_names
from dds_server.service.core import Service

SHORTEST_WAIT = 3
LONGEST_WAIT = 300
"""Seconds. Between these, packets wait as long as their contact had lasted when they came."""

log = logging.getLogger(__name__)
__getattr__ = former_names(__name__)


class FoldPacer:
    """Each call folds the journals that are due."""

    def __init__(self, service: Service, elapsed: Callable[[], float] = time.monotonic) -> None:
        self._service = service
        self._elapsed = elapsed
        self._contacts: dict[str, tuple[str, float]] = {}
        """By link, its latest contact and when that was first seen."""
        self._due: dict[tuple[str, int], float] = {}
        """When to fold, by a journal's name and the offset of its first unfolded block."""
        self._warned: set[str] = set()

    def __call__(self) -> None:
        store = self._service.store
        now = self._elapsed()
        waiting = unfolded(store)
        self._due = {
            (journal.name, start): self._due.get((journal.name, start)) or now + self._wait(journal, now)
            for journal, start in waiting.items()
        }
        chosen = [
            one for one, start in waiting.items() if now >= self._due[one.name, start] or one.mark() or one.is_abandoned
        ]
        remove_folded(store)
        if not chosen:
            return
        with suppress(BusyError):
            for report in fold(store, self._service.config(), wait=False, chosen=chosen):
                if report.warnings and report.name not in self._warned:  # once a contact; each ingest's report has them
                    self._warned.add(report.name)
                    log.warning("%s, ingest %s: %s", report.name, report.arrival, "; ".join(report.warnings))

    def _wait(self, journal: Journal, now: float) -> float:
        """Return the seconds for which a journal's new packets wait, and note a new contact."""
        contact, first_seen = self._contacts.get(journal.link, ("", now))
        if contact != journal.contact:
            first_seen = now
            self._contacts[journal.link] = journal.contact, now
            self._warned.discard(f"link {journal.link}")
        return min(max(now - first_seen, SHORTEST_WAIT), LONGEST_WAIT)
