"""Compressing older segments. The balance reads each back from the disk before its original is let go."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sqlalchemy import select

from dds_server.archive.storage.lookups import INFO, live_segments
from dds_server.archive.storage.segment import Segment
from dds_server.archive.storage.segmentinfo import SegmentInfo
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.troubles import DAMAGE, note_damage
from dds_server.archive.storage.turn import Turn
from dds_server.archive.upkeep.compaction import purge
from dds_server.db.tables import segments, troubles
from dds_server.errors import DamagedArchiveError
from dds_server.formats.columns import as_octets

_A_TURN_OCTETS = 16 << 20
_A_TURN_SEGMENTS = 200
"""These two limit a turn. Between turns, the archive's lock is let go and the originals are removed."""


@dataclass
class Packing:
    """What `pack` did, or would do."""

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
    """Pack the segments of the ingests up to this one. Without `wait`, raise BusyError if someone else is writing."""
    outcome = Packing()
    due = _due(store, up_to, wait)
    while due:
        some = _take_for_a_turn(due)
        with store.turn(wait, reserve) as turn:
            with store.database.read() as connection:
                still = live_segments(connection, segments.c.path.in_([info.path for info in some]))
            _pack_all(turn, still, outcome)
            if dry_run:
                turn.abandon()
            else:
                turn.commit()
        purge(store)
        progress(outcome.before)
    return outcome


def _due(store: Store, up_to: int, wait: bool) -> list[SegmentInfo]:
    """List the segments to pack. A run that does not wait takes a limited number, and none known to be damaged."""
    column = segments.c
    query = select(*INFO).where(column.packed.is_(None), column.last_arrival <= up_to, ~column.retired)
    if not wait:
        query = query.limit(10 * _A_TURN_SEGMENTS)
    with store.database.read() as connection:
        damaged = set(connection.scalars(select(troubles.c.subject).where(troubles.c.kind == DAMAGE)))
        due = [SegmentInfo(*row) for row in connection.execute(query)]
    if wait:
        return due
    return [info for info in due if f"segments/{info.path}" not in damaged]


def _take_for_a_turn(due: list[SegmentInfo]) -> list[SegmentInfo]:
    """Take as many segments off the end of the list as one turn may pack, and at least one."""
    some = [due.pop()]
    size = some[0].size
    while due and len(some) < _A_TURN_SEGMENTS and size + due[-1].size <= _A_TURN_OCTETS:
        size += due[-1].size
        some.append(due.pop())
    return some


def _pack_all(turn: Turn, infos: list[SegmentInfo], outcome: Packing) -> None:
    root = turn.store.segment_dir
    for info in infos:
        try:
            old = Segment(root, info)
            rows = old.rows()
            data = old.octets(0, old.size)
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
