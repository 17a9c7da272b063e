"""Compressing segments that have settled. The balance reads each back from the disk before its original is let go."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sqlalchemy import select

from dds_server.archive.storage.segment import Segment, SegmentInfo
from dds_server.archive.storage.store import INFO, Store, Turn, live_segments
from dds_server.archive.storage.troubles import DAMAGE, note_damage
from dds_server.archive.upkeep.compaction import purge
from dds_server.db.tables import segments, troubles
from dds_server.errors import DamagedArchiveError
from dds_server.formats.columns import as_octets

_A_TURN_OCTETS, _A_TURN_SEGMENTS = 16 << 20, 200
"""Between turns, the archive's lock is let go and the originals are removed."""


@dataclass
class Packing:
    segments: int = 0
    before: int = 0
    after: int = 0
    """The octets of their files."""
    faults: list[str] = field(default_factory=list)


def pack(
    store: Store,
    up_to: int,
    wait: bool = True,
    reserve: int = 0,
    dry_run: bool = False,
    progress: Callable[[int], None] = lambda octets: None,
) -> Packing:
    """The segments of the ingests up to this one. Without `wait`, it raises BusyError if someone else is writing."""
    outcome, column = Packing(), segments.c
    with store.database.read() as connection:
        damaged = set(connection.scalars(select(troubles.c.subject).where(troubles.c.kind == DAMAGE)))
        query = select(*INFO).where(column.packed.is_(None), column.last_arrival <= up_to, ~column.retired)
        due = [SegmentInfo(*row) for row in connection.execute(query.limit(None if wait else 10 * _A_TURN_SEGMENTS))]
    due = [info for info in due if wait or f"segments/{info.path}" not in damaged]
    while due:
        some = [due.pop()]
        while due and len(some) < _A_TURN_SEGMENTS and sum(info.size for info in some) + due[-1].size <= _A_TURN_OCTETS:
            some.append(due.pop())
        with store.turn(wait, reserve) as turn:
            with store.database.read() as connection:
                still = live_segments(connection, column.path.in_([info.path for info in some]))
            _pack_all(turn, still, outcome)
            turn.abandon() if dry_run else turn.commit()
        purge(store)
        progress(outcome.before)
    return outcome


def _pack_all(turn: Turn, infos: list[SegmentInfo], outcome: Packing) -> None:
    root = turn.store.segment_dir
    for info in infos:
        try:
            old = Segment(root, info)
            rows, data = old.rows(), old.octets(0, old.size)
        except DamagedArchiveError as error:
            note_damage(turn.store.database, error, turn.at)
            outcome.faults.append(f"{error}; run `dds archive verify`")
            continue
        turn.write(rows.copy(), as_octets(data), old.header_size, packed=True)
        turn.retired.add(info.path)
        outcome.segments += 1
        outcome.before += (root / info.path).stat().st_size
    turn.wait_for_writes()
    outcome.after += sum((root / packed.path).stat().st_size for packed in turn.segments)
