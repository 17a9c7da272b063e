"""Reading every stored octet against its checksum."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import delete, select

from dds_server.archive.ingest.auxiliary import content
from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import READING, Store, live_segments
from dds_server.db.tables import auxiliary, segments
from dds_server.errors import DamagedArchiveError, explain
from dds_server.files import make_folder
from dds_server.formats.times import format_time


@dataclass
class Findings:
    segments: int = 0
    files: int = 0
    faults: list[str] = field(default_factory=list)
    damaged: list[SegmentInfo] = field(default_factory=list)


def verify(store: Store, progress: Callable[[int], None] = lambda octets: None) -> Findings:
    with store.database.lock(READING, shared=True):
        with store.database.snapshot() as connection:
            infos = live_segments(connection)
            files = dict(
                connection.execute(select(auxiliary.c.digest, auxiliary.c.name).where(~auxiliary.c.retired)).all()
            )
            checked = (
                connection.exec_driver_sql("PRAGMA quick_check").scalars().all() if store.database.is_sqlite else []
            )
        found = Findings(len(infos), len(files), [f"the database: {line}" for line in checked if line != "ok"])
        done = 0
        for info in infos:
            try:
                Segment(store.segment_dir, info).verify()
            except (DamagedArchiveError, OSError) as error:
                span = f"{format_time(info.first_time)} to {format_time(info.last_time)}"
                found.faults.append(f"{explain(error)}; it held {info.count} records from {span}")
                found.damaged += [info] * isinstance(error, DamagedArchiveError)
            progress(done := done + info.size)
        for digest, name in files.items():
            try:
                deque(content(store, name, digest), 0)
            except (DamagedArchiveError, OSError) as error:
                found.faults.append(explain(error))
    return found


def set_aside(store: Store, damaged: list[SegmentInfo]) -> None:
    """Move segments to quarantine and forget them, so that their packets can be ingested again."""
    with store.arrival() as arrival:
        for info in damaged:
            with suppress(FileNotFoundError):
                (store.segment_dir / info.path).rename(make_folder(store.quarantine_dir) / info.path.replace("/", "-"))
        with arrival.publish() as connection:
            connection.execute(delete(segments).where(segments.c.path.in_([info.path for info in damaged])))
