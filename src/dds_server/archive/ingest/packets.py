"""A file's bare packets. Unlike a link's, they can be read twice, so the first can borrow a later one's time."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sqlalchemy import select

from dds_server.archive.ingest.dating.calendars import why_undatable
from dds_server.archive.ingest.dating.dater import AT_RECEPTION, Dater, DatingState, Lender, Reception
from dds_server.archive.ingest.dating.groups import INGESTS_SEARCHED, Groups
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.primaryheader import apids_at
from dds_server.archive.ingest.sources.inputs import digest
from dds_server.archive.storage.store import Store
from dds_server.db.tables import ingests
from dds_server.errors import NotDatableError
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.columns import Integers, as_octets, gather
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chunks import Slices
from dds_server.model.records import NO_CLOCK


class Twin(NamedTuple):
    """A standing ingest that brought the same packets, none of which has a time."""

    arrival: int
    assumed_time: int
    duplicates: int


def by_source(twins: Iterable[Twin]) -> dict[str, bool]:
    """Map each twin's source to whether it had duplicates itself, which is how the judge takes twins."""
    return {Provenance.of_file(twin.arrival).source: twin.duplicates > 0 for twin in twins}


def packets_digest(parts: Iterable[Slices]) -> str:
    """Return the digest by which a file with no times is known again.

    Idle packets do not count, since they are not always kept.
    """
    hasher = hashlib.sha256()
    for part in parts:
        data = as_octets(part.data)
        busy = apids_at(data, part.starts) != IDLE_APID
        hasher.update(gather(data, part.starts[busy], part.lengths[busy]).data)
    return hasher.hexdigest()


def stored_twins(store: Store, digests: list[str]) -> list[Twin]:
    """Find the standing ingests that have one of these digests and an assumed time, the oldest first."""
    column = ingests.c
    query = select(column.arrival, column.assumed_time, column.duplicates).order_by(column.arrival)
    query = query.where(column.digest.in_(digests), column.undone_at.is_(None), column.assumed_time.is_not(None))
    with store.database.read() as connection:
        return [Twin(*row) for row in connection.execute(query)]


def groups_left_open(store: Store) -> list[str]:
    """Return the groups of segments that the latest files and contacts ended in, as JSON, the newest first."""
    column = ingests.c
    later = ingests.alias().c
    goes_on = select(later.arrival).where(later.contact == column.contact, later.arrival > column.arrival)
    query = select(column.open_groups).where(column.open_groups.is_not(None), column.undone_at.is_(None))
    query = query.where(~goes_on.where(later.undone_at.is_(None)).exists())
    with store.database.read() as connection:
        return list(connection.scalars(query.order_by(column.arrival.desc()).limit(INGESTS_SEARCHED)))


def first_timed(dater: Dater, parts: Iterable[Slices], reception: Reception) -> tuple[Lender | None, int | None]:
    """Find a file's first packet with a time, or else the first clock in it that cannot be dated.

    At most one of the two results is not None. `reception` is that of the file's first packets.
    """
    at_start = replace(reception, time=int(np.ravel(reception.time)[0]))
    undatable = None
    for packets in parts:
        lender, clock = dater.first_timed(packets, at_start)
        if lender:
            return lender, None
        if undatable is None:
            undatable = clock
    return None, undatable


class PacketIngest:
    """Takes a file's packets in order. `again` reads them from the start, to find the first with a time."""

    def __init__(
        self, job: Job, again: Callable[[], Iterator[Slices]], file_time: int | None = None, epoch: int | None = None
    ) -> None:
        self._job = job
        self._again = again
        job.facts.epoch = epoch if job.options.epoch is None else job.options.epoch
        times = (job.options.received, file_time, job.source.modified)
        self._fallback_time = next(time for time in times if time is not None)
        job.facts.fallback_time = self._fallback_time
        self._watch = TimeWatch(job.calendar.layout)
        job.watch = self._watch
        self._state = DatingState(groups=Groups.after(self._left_open()))
        self._dater = Dater(job.calendar, self._state, job.facts.epoch, self._watch)
        self._first_reception: Reception | None = None
        self._first_lender: Lender | None = None

    def reception(self, times: Integers | None = None, channels: Integers | None = None) -> Reception:
        """Combine what the input says of its packets with the options. --received overrules the input's times."""
        options = self._job.options
        channel = options.channel if channels is None else channels
        if times is not None and options.received is None:
            return Reception(times, options.station, channel)
        return Reception(self._job.received, options.station, channel, stated=options.received is not None)

    def add(self, packets: Slices, reception: Reception | None = None) -> None:
        """Date the file's next packets, and hand them to the job."""
        job = self._job
        reception = reception or self.reception()
        reception = replace(reception, sle=job.options.sle or reception.sle)
        if self._first_reception is None:
            self._first_reception = reception
        self._dater.choose_run(self._again, reception)
        batch = self._dater.date(packets, reception, self._look_ahead)
        if self._watch.undatable and not self._state.lender:
            self._look_ahead()  # it refuses the file if nothing in it can be dated
        if self._watch.plainly_scatters:
            job.refuse_scatter()
        job.facts.reception_stated = reception.stated
        job.facts.open_groups = self._state.groups.as_json()
        if job.calendar.has_restarts and not reception.stated and job.facts.epoch is None:
            job.report.warn(
                "the correlations show a restart of the clock; without --received, its latest run counts, unless that"
                " puts its packets in the future"
            )
        job.add(batch)

    def _left_open(self) -> list[str]:
        """List the groups that this file may go on with: those of a dry run's earlier files, then the archive's."""
        found = []
        if rehearsal := self._job.options.rehearsal:
            found = [one.facts.open_groups for one in reversed(rehearsal.done) if one.facts.open_groups]
        found += groups_left_open(self._job.store)
        return found[:INGESTS_SEARCHED]

    def _look_ahead(self) -> Lender:
        """Find the lender for the packets that come before the first with a time."""
        assert self._first_reception
        if not self._first_lender and self._job.calendar.layout.is_timed:
            self._first_lender, undatable = first_timed(self._dater, self._again(), self._first_reception)
            if undatable is not None:
                raise NotDatableError(
                    f"{why_undatable(undatable)}, or say with --epoch when this file's clock read zero"
                )
        if not self._first_lender:
            self._first_lender = Lender(self._assume_a_time(), NO_CLOCK)
        return self._first_lender

    def _assume_a_time(self) -> int:
        """Choose the time of a file with no times. If it came before, it gets the time that it got then."""
        job = self._job
        known = packets_digest(self._again())
        twins = stored_twins(job.store, [known, digest(job.source)])
        if job.options.rehearsal:
            for number, facts, duplicates in job.options.rehearsal.done:
                if facts.digest == known and facts.assumed_time is not None:
                    twins.append(Twin(number, facts.assumed_time, duplicates))
        time = twins[0].assumed_time if twins else self._fallback_time
        if not AT_RECEPTION <= time < END_OF_TIME:
            raise NotDatableError(
                "no packet has a time, and the file's own is not within 1970 to 2106; give --received"
            )
        job.open_intake().twins.update(by_source(twins))
        job.facts.digest = known
        job.facts.assumed_time = time
        return time
