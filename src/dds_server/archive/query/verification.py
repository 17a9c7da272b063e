"""Acceptance and completion of commands, from the service 1 reports in the archive.

They are worked out when commands are asked for, so it does not matter which was archived first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import select

from dds_server.archive.storage.selection import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Profile
from dds_server.db.tables import commands
from dds_server.formats.esa.command import Command, Status
from dds_server.model.filters import Compare, Field, all_of, window
from dds_server.model.source import APIDS

_REPORTS = {1: (1, Status.PASSED), 2: (1, Status.FAILED), 7: (2, Status.PASSED), 8: (2, Status.FAILED)}
"""By subtype: the stage on the real-time channel, and what the report says of it."""
_SERVICE = 1
_PLAYBACK = 2
"""The stages on a playback channel come so many after those on the real-time one."""
_FINAL = (Status.PASSED, Status.FAILED, Status.UNVERIFIED)
_KEY = 4
"""A report repeats so many of the command's first octets."""
_ROWS_AT_ONCE = 1000


class _Rival(NamedTuple):
    """A command that a report may belong to, at the moment of its uplink or of its execution."""

    moment: int
    uplink: int
    packet: bytes


def _reports(view: Snapshot, profile: Profile, since: int, until: int) -> Iterator[tuple[bytes, int, int, Status]]:
    """Give each report in a span: its command's first octets, its time, its stage and what it says."""
    offset = profile.commands.report_offset or profile.packets.time.end
    tree = all_of(window(since, until + 1), Compare(Field.TYPE, "=", _SERVICE))
    apids = tuple(set(view.streams()) & set(APIDS))
    for records in view.scan(Selection(apids, tree)).records():
        start = records.header_size + offset
        columns = records.rows[["time", "subtype", "channel"]].tolist()
        for record, (time, subtype, channel) in zip(records.each(), columns, strict=True):
            if subtype in _REPORTS:
                stage, status = _REPORTS[subtype]
                if channel in profile.packets.playback_channels:
                    stage += _PLAYBACK
                yield record[start : start + _KEY], time, stage, status


def _rivals(view: Snapshot, batch: Sequence[Command], since: int, until: int) -> dict[bytes, list[_Rival]]:
    """Find the commands in a span that start as one of these does, by those first octets."""
    rivals: dict[bytes, list[_Rival]] = {command.packet[:_KEY]: [] for command in batch}
    column = commands.c
    is_in_span = column.uplink.between(since, until) | column.execution.between(since, until)
    query = select(column.uplink, column.execution, column.packet).where(is_in_span)
    with view.store.database.read() as connection:
        for uplink, execution, packet in connection.execute(query.execution_options(yield_per=_ROWS_AT_ONCE)):
            if packet[:_KEY] in rivals:
                rivals[packet[:_KEY]] += [_Rival(moment, uplink, packet) for moment in {uplink, execution}]
    return rivals


def verified(view: Snapshot, profile: Profile, batch: Sequence[Command]) -> list[Command]:
    """Fill in these commands' stages from their reports.

    Counters wrap, so a report belongs to the command with its octets that was sent or run last before it.
    """
    early = profile.commands.tolerance
    late = profile.commands.report_window
    moments = [moment for command in batch for moment in (command.uplink, command.execution)]
    since = min(moments) - early
    until = max(moments) + late
    rivals = _rivals(view, batch, since - late, until + early)
    found: dict[tuple[int, bytes], dict[int, Status]] = defaultdict(dict)
    for key, time, stage, status in _reports(view, profile, since, until):
        near = [rival for rival in rivals.get(key, ()) if -early <= time - rival.moment <= late]
        if near:
            owner = min(near, key=lambda rival: (rival.moment > time, abs(time - rival.moment)))
            found[owner.uplink, owner.packet].setdefault(stage, status)
    reported = (_with_reports(command, found.get((command.uplink, command.packet), {})) for command in batch)
    now = view.store.clock()
    return [_with_windows(command, now, late) for command in reported]


def _with_reports(command: Command, reports: dict[int, Status]) -> Command:
    """Set each stage that is not final to what its report says."""
    stages = [given if given in _FINAL else reports.get(stage, given) for stage, given in enumerate(command.stages)]
    if stages[0] is None and reports:  # whatever the spacecraft reported on, it received
        stages[0] = Status.ASSUMED
    if stages[0] in (Status.PENDING, Status.TIMED_OUT) and Status.PASSED in stages[1:]:
        stages[0] = Status.ASSUMED
    return replace(command, stages=tuple(stages))


def _with_windows(command: Command, now: int, window: int) -> Command:
    """Set each stage that nothing is known of by the clock.

    It is UNKNOWN only once its window has closed (ESA RO-ESC-IF-5003, 7.7.2.2).
    """
    stages = list(command.stages)
    for stage, given in enumerate(command.stages):
        if given is not None:
            continue
        opens = command.uplink if stage == 0 else command.execution
        if now < opens:
            stages[stage] = Status.IDLE
        elif now <= opens + window:
            stages[stage] = Status.PENDING
    return replace(command, stages=tuple(stages))
