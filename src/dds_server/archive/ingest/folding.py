"""Folding journals into segments. Each fold is an ingest, and takes the road that a file does.

Its row says how far the journal is folded, so a fold happens once, whoever does it and whenever they are killed.
"""

import io
import time
from collections.abc import Callable, Iterable

from dds_server.archive.ingest.inputs import Input
from dds_server.archive.ingest.job import Job, Options
from dds_server.archive.ingest.quarantine import Quarantine
from dds_server.archive.ingest.readers.raw import PacketIngest
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.stamping import AT_RECEPTION, Reception
from dds_server.archive.storage.contacts import contact_of, folded
from dds_server.archive.storage.journal import Journal, Kind, Taken, journals
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.errors import UsageError
from dds_server.formats.times import SECOND

KEPT_FOR = 60
"""Seconds for which a journal stays after it is folded, for those who are still reading it."""


def unfolded(store: Store) -> dict[Journal, int]:
    """The journals that have more than the archive, each with the offset of that."""
    if not (listed := journals(store.journal_dir)):
        return {}
    with store.database.read() as connection:
        done = folded(connection, listed)
    return {journal: done[journal.name].end for journal in listed if journal.has_more_than(done[journal.name].end)}


def fold(store: Store, config: Config, wait: bool = True, chosen: Iterable[Journal] | None = None) -> list[Report]:
    """All that the journals hold at this moment. Without `wait`, it raises BusyError if someone else is writing."""
    reports, faults = [], []
    for journal in unfolded(store) if chosen is None else chosen:
        try:
            while report := _fold_some(store, config, journal, wait):
                reports.append(report)
        except UsageError as error:  # nothing dates its packets yet, which need not hold up another link's
            faults.append(UsageError(f"the packets of link {journal.link} wait in its journal: {error}"))
    if faults:
        raise faults[0]
    return reports


def _fold_some(store: Store, config: Config, journal: Journal, wait: bool) -> Report | None:
    limits = config.settings.limits
    # A link stops at min_free_space. Folding goes a little further, since the journal's room is freed by it.
    with store.arrival(wait, limits.min_free_space // 2) as arrival:
        with store.database.read() as connection:
            done = folded(connection, [journal])[journal.name]
            taken = journal.read(done.end)
            if not (taken.count or taken.damage):
                return None
            contact = contact_of(connection, journal)
        report = Report(f"link {journal.link}", "link")
        quarantine = Quarantine(store.quarantine_dir, arrival.number, report, limits)
        source = Input(report.name, 0, arrival.at, io.BytesIO)
        job = Job(store, config, source, Options(force=True), arrival, report, quarantine, lambda position: None)
        count = taken.first + taken.count if taken.count else done.count
        job.log |= {"contact": contact, "journal": journal.name, "journal_end": taken.end, "journal_count": count}
        try:
            _read(job, taken)
            arrival.settle()
            quarantine.keep()
        except BaseException:
            quarantine.discard()
            raise
        job.commit()
    return report


def _read(job: Job, taken: Taken) -> None:
    for octets, cause in taken.damage:
        job.quarantine.reject(-1, octets, cause)
    if taken.count:
        job.position, again = taken.first, [taken.packets]
        ingest = PacketIngest(job, lambda: iter(again), AT_RECEPTION)
        ingest.add(taken.packets, Reception(taken.received, taken.stations, taken.channels))
        again.clear()  # a job is in a cycle of references, which would keep the packets until the collector comes
    job.finish()


def going_on(store: Store) -> set[str]:
    """The contacts of links that have not ended, or are not yet folded whole. They are named as in their journals."""
    last = {journal.contact: journal for journal in journals(store.journal_dir)}
    found = {name for name, journal in last.items() if journal.mark() != Kind.CONTACT_ENDS and not journal.is_abandoned}
    return found | {journal.contact for journal in unfolded(store)}


def remove_folded(store: Store, now: Callable[[], float] = time.time) -> None:
    listed = journals(store.journal_dir)
    if not (
        old := [one for one in listed if abs(now() - one.modified) > KEPT_FOR and (one.is_abandoned or one.mark())]
    ):
        return
    with store.database.read() as connection:
        done = folded(connection, old)
    for journal in old:
        if not journal.has_more_than(done[journal.name].end) and abs(now() - done[journal.name].at / SECOND) > KEPT_FOR:
            journal.path.unlink(missing_ok=True)
