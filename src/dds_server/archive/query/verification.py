"""Acceptance and completion of commands, from the service 1 reports in the archive.

They are worked out when commands are asked for, so it does not matter which was archived first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlalchemy import select

from dds_server.archive.storage.scan import Selection
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.profile import Profile
from dds_server.db.tables import commands
from dds_server.formats.esa.command import Command, Status
from dds_server.model.filters import Compare, Field, all_of, window
from dds_server.model.source import APIDS

_REPORTS = {1: (1, Status.PASSED), 2: (1, Status.FAILED), 7: (2, Status.PASSED), 8: (2, Status.FAILED)}
"""By subtype: the stage on the real-time channel, and what the report says of it."""
_PLAYBACK = 2
_FINAL = (Status.PASSED, Status.FAILED, Status.UNVERIFIED)
_KEY = 4
"""A report repeats so many of the command's first octets."""


def _reports(view: Snapshot, profile: Profile, since: int, until: int) -> Iterator[tuple[bytes, int, int, Status]]:
    offset = profile.commands.report_offset or profile.packets.time.end
    tree = all_of(window(since, until + 1), Compare(Field.TYPE, "=", 1))
    for records in view.scan(Selection(tuple(set(view.streams()) & set(APIDS)), tree)).records():
        columns = records.rows[["time", "subtype", "channel"]].tolist()
        for record, (time, subtype, channel) in zip(records.each(), columns, strict=True):
            if subtype in _REPORTS:
                stage, status = _REPORTS[subtype]
                stage += _PLAYBACK * (channel in profile.packets.playback_channels)
                yield record[records.header_size + offset :][:_KEY], time, stage, status


def verified(view: Snapshot, profile: Profile, batch: Sequence[Command]) -> list[Command]:
    """Counters wrap, so a report belongs to the command with its octets that was sent or run last before it."""
    early, late = profile.commands.tolerance, profile.commands.report_window
    moments = [moment for command in batch for moment in (command.uplink, command.execution)]
    since, until = min(moments) - early, max(moments) + late
    rivals: dict[bytes, list[tuple[int, int, bytes]]] = {command.packet[:_KEY]: [] for command in batch}
    row, span = commands.c, (since - late, until + early)
    query = select(row.uplink, row.execution, row.packet).where(
        row.uplink.between(*span) | row.execution.between(*span)
    )
    with view.store.database.read() as connection:
        for uplink, execution, packet in connection.execute(query.execution_options(yield_per=1000)):
            if packet[:_KEY] in rivals:
                rivals[packet[:_KEY]] += [(moment, uplink, packet) for moment in {uplink, execution}]
    found: dict[tuple[int, bytes], dict[int, Status]] = defaultdict(dict)
    for key, time, stage, status in _reports(view, profile, since, until):
        near = [rival for rival in rivals.get(key, ()) if -early <= time - rival[0] <= late]
        if near:
            owner = min(near, key=lambda rival: (rival[0] > time, abs(time - rival[0])))
            found[owner[1:]].setdefault(stage, status)
    reported = (_with_reports(command, found.get((command.uplink, command.packet), {})) for command in batch)
    now = view.store.clock()
    return [_with_windows(command, now, late) for command in reported]


def _with_reports(command: Command, reports: dict[int, Status]) -> Command:
    stages = [given if given in _FINAL else reports.get(stage, given) for stage, given in enumerate(command.stages)]
    if stages[0] is None and reports:  # whatever the spacecraft reported on, it received
        stages[0] = Status.ASSUMED
    if stages[0] in (Status.PENDING, Status.TIMED_OUT) and Status.PASSED in stages[1:]:
        stages[0] = Status.ASSUMED
    return replace(command, stages=tuple(stages))


def _with_windows(command: Command, now: int, window: int) -> Command:
    """A stage that nothing is known of is UNKNOWN only once its window has closed (ESA RO-ESC-IF-5003, 7.7.2.2)."""

    def by_the_clock(opens: int) -> Status | None:
        return Status.IDLE if now < opens else Status.PENDING if now <= opens + window else None

    opens = [command.uplink, *[command.execution] * (len(command.stages) - 1)]
    stages = (by_the_clock(time) if given is None else given for given, time in zip(command.stages, opens, strict=True))
    return replace(command, stages=tuple(stages))
