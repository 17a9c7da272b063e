"""Reading every stored octet against its checksum."""

import logging
import random
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import func, select, update

from dds_server.archive.ingest.auxiliary import content
from dds_server.archive.storage.repeats import RepeatsInfo, live_repeats, read_repeats
from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import INFO, READING, Store, live_segments
from dds_server.archive.storage.troubles import DAMAGE, set_trouble
from dds_server.archive.upkeep.compaction import purge
from dds_server.db.tables import auxiliary, ingests, segments
from dds_server.errors import DamagedArchiveError, explain
from dds_server.files import make_folder
from dds_server.formats.times import format_time

log = logging.getLogger(__name__)


@dataclass
class Findings:
    segments: int = 0
    files: int = 0
    faults: list[str] = field(default_factory=list)
    damaged: list[SegmentInfo | RepeatsInfo] = field(default_factory=list)


def _fault_of(store: Store, path: str, check: Callable[[], object]) -> DamagedArchiveError | OSError | None:
    """What a check finds is kept for the operator, and forgotten when the file proves sound again."""
    try:
        check()
    except (DamagedArchiveError, OSError) as error:
        set_trouble(store.database, DAMAGE, path, explain(error), store.clock())
        return error
    set_trouble(store.database, DAMAGE, path, None, store.clock())
    return None


def _check_segment(store: Store, info: SegmentInfo) -> DamagedArchiveError | OSError | None:
    return _fault_of(store, f"segments/{info.path}", lambda: Segment(store.segment_dir, info).verify())


def verify(store: Store, progress: Callable[[int], None] = lambda octets: None) -> Findings:
    with store.database.lock(READING, shared=True):
        with store.database.snapshot() as connection:
            infos, lists = live_segments(connection), live_repeats(connection)
            files = dict(
                connection.execute(select(auxiliary.c.digest, auxiliary.c.name).where(~auxiliary.c.retired)).all()
            )
            checked = (
                connection.exec_driver_sql("PRAGMA quick_check").scalars().all() if store.database.is_sqlite else []
            )
        found = Findings(len(infos), len(files), [f"the database: {line}" for line in checked if line != "ok"])
        done = 0
        for info in infos:
            if error := _check_segment(store, info):
                span = f"{format_time(info.first_time)} to {format_time(info.last_time)}"
                found.faults.append(f"{explain(error)}; it held {info.count} records from {span}")
                found.damaged += [info] * isinstance(error, DamagedArchiveError)
            progress(done := done + info.size)
        for listed in lists:
            if error := _fault_of(
                store, f"repeats/{listed.path}", partial(read_repeats, store.repeats_dir, listed.path)
            ):
                found.faults.append(f"{explain(error)}; undoing and redating need it for ingest {listed.arrival}")
                found.damaged += [listed] * isinstance(error, DamagedArchiveError)
        for digest, name in files.items():
            if error := _fault_of(store, f"auxiliary/{digest}", partial(deque, content(store, name, digest), 0)):
                found.faults.append(explain(error))
    if unlisted := store.note_unlisted():
        found.faults.append(f"{unlisted}; `dds archive rebuild` takes them in")
    return found


def set_aside(store: Store, damaged: list[SegmentInfo | RepeatsInfo]) -> None:
    """Move files to quarantine and forget them, so that their packets can be ingested again."""
    with store.arrival() as arrival:
        for info in damaged:
            root = store.segment_dir if isinstance(info, SegmentInfo) else store.repeats_dir
            with suppress(FileNotFoundError):
                (root / info.path).rename(make_folder(store.quarantine_dir) / info.path.replace("/", "-"))
        arrival.retired |= {info.path for info in damaged}
        with arrival.publish(revises=True) as connection:
            for number in {info.arrival for info in damaged if isinstance(info, RepeatsInfo)}:
                connection.execute(update(ingests).where(ingests.c.arrival == number).values(repeats_noted=None))
    purge(store)


class Patrol:
    """Reads the segments a few at a time, so that damage is found while a backup still has the sound file."""

    OCTETS = 16 << 20
    ROUND = 24 * 3600
    """Seconds from the start of one round to the start of the next, at least."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._first = self._last = ""
        """Paths: where this round started, and how far it is."""
        self._has_wrapped = False
        self._next_round = 0.0

    def step(self) -> None:
        store, read = self._store, 0
        if not self._first and time.monotonic() >= self._next_round:
            self._start_a_round()
        while self._first and read < self.OCTETS:
            with store.database.lock(READING, shared=True):
                if info := self._next():
                    read += max(info.size, self.OCTETS // 100)
                    if error := _check_segment(store, info):
                        log.error("%s; run `dds archive verify`", explain(error))

    def _start_a_round(self) -> None:
        """Anywhere, so that a server that is often restarted still comes to every segment."""
        with self._store.database.read() as connection:
            count = connection.scalar(select(func.count()).select_from(segments)) or 1
            path = connection.scalar(
                select(segments.c.path).order_by(segments.c.path).offset(random.randrange(count)).limit(1)
            )
        self._first = self._last = path or ""
        self._has_wrapped, self._next_round = False, time.monotonic() + self.ROUND

    def _next(self) -> SegmentInfo | None:
        path = segments.c.path
        query = select(*INFO).where(path > self._last, ~segments.c.retired).order_by(path).limit(1)
        with self._store.database.read() as connection:
            row = connection.execute(query.where(path <= self._first) if self._has_wrapped else query).first()
        if row:
            self._last = row.path
            return SegmentInfo(*row)
        self._first, self._last, self._has_wrapped = "" if self._has_wrapped else self._first, "", True
        return None
