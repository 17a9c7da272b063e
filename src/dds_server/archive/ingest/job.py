"""The state of one file's ingest, which every format's reader works on."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Connection

from dds_server.archive.ingest import layouts
from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.history import History
from dds_server.archive.ingest.inputs import Input, Progress, framed, reading
from dds_server.archive.ingest.keeper import Keeper
from dds_server.archive.ingest.quarantine import Quarantine
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.stretches import Stretches
from dds_server.archive.storage.contacts import new_contact
from dds_server.archive.storage.store import Arrival, Store
from dds_server.config.loading import Config
from dds_server.formats.ccsds.sfdu import data_offset
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.framing.chunks import Framer, Frames
from dds_server.formats.text import format_numbers
from dds_server.formats.times import LATEST

_CLASHES_THAT_TELL = 3


@dataclass
class Rehearsal:
    """A dry run of one or more files. Each finds in the archive what those before it would have stored."""

    arrival: Arrival
    commands: History
    undated: dict[str, dict[int, int]] = field(default_factory=dict)
    """By the digest of a file with no times: the ingests that brought it, and the time that each assumed."""
    open_groups: dict[int, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Options:
    format: str | None = None
    station: int = 0
    channel: int = 0
    sle: int = 0
    received: int | None = None
    force: bool = False
    """Store the file even if its times scatter or its packets look like chance."""
    encoding: str | None = None
    rehearsal: Rehearsal | None = None
    epoch: int | None = None
    """When the clock of this file read zero. It overrules the profile's epoch and the correlations."""


@dataclass
class Job:
    store: Store
    config: Config
    source: Input
    options: Options
    arrival: Arrival
    report: Report
    quarantine: Quarantine
    progress: Progress
    position: int = 0
    first_received: int | None = None
    log: dict[str, Any] = field(default_factory=dict)
    """More columns for this ingest's row."""
    at_end: list[Callable[[], None]] = field(default_factory=list)
    """Judgements that need the whole file. Each may warn, or raise."""
    at_commit: list[Callable[[Connection], None]] = field(default_factory=list)
    stretches: Stretches = field(default_factory=Stretches)

    @property
    def received(self) -> int:
        return self.arrival.at if self.options.received is None else self.options.received

    def frames(self, framer: Framer, source: Input | None = None) -> Iterator[Frames]:
        """Of the input itself, or of another file that it names."""
        where = f"in {Path(source.name).name}: " if source else ""

        def reject(offset: int, octets: memoryview, cause: str) -> None:
            if offset or data_offset(bytes(octets)) != len(octets):  # a response's envelope is no damage
                self.quarantine.reject(offset, octets, where + cause)

        with reading(source or self.source, self.progress) as reader:
            yield from framed(reader, framer, reject)
            for fault in reader.faults:
                self.quarantine.note(where + fault)

    def add(self, batch: Batch) -> None:
        batch.rows["arrival"] = self.arrival.number
        batch.rows["position"] = np.arange(self.position, self.position + len(batch.rows))
        self.position += len(batch.rows)
        if not self.config.profile.packets.keep_idle:
            idle = batch.rows["stream"] == IDLE_APID
            self.report.skipped += Counter(idle=int(idle.sum()))
            batch = batch.only(~idle)
        if len(batch.rows):
            self.first_received = int(batch.rows["received"].min(initial=self.first_received or LATEST))
            self.report.saw(int(batch.rows["time"].min()), int(batch.rows["time"].max()))
            stored = int(self._keeper.keep(batch, self.stretches).sum())
            self.report.stored += stored
            self.report.duplicates += len(batch.rows) - stored

    def finish(self) -> None:
        """When all is read."""
        for judge in self.at_end:
            judge()
        if self.report.stored and self.first_received is not None:
            self._keeper.flush()

    def commit(self) -> None:
        report, arrival = self.report, self.arrival
        report.arrival = arrival.number
        with arrival.publish() as connection:
            for write in self.at_commit:
                write(connection)
            if self.first_received is not None and "contact" not in self.log and not report.fault:
                self.log["contact"] = new_contact(connection, self.first_received)
            arrival.log(connection, report.name, report.format, **report.columns(), **self.log)

    @cached_property
    def _keeper(self) -> Keeper:
        keeper, layout = Keeper(self.arrival, gather=True), self.config.profile.packets
        if self.config.sources.has_apids:
            survey = layouts.survey(self.store, layout)
            keeper.stale, keeper.patient = survey.stale, self.options.force
            self.log |= layouts.fingerprints(layout)
            self.at_commit.append(lambda connection: survey.record(connection, layout))
            self.at_end += [self._point_to_redating, self._point_to_a_restart, self._tell_of_doubts]
        return keeper

    def _point_to_redating(self) -> None:
        with self.store.database.read() as connection:
            others = {*self._keeper.stale, *layouts.dated_under_another(connection, self.config.profile.packets)}
        advice = "`dds archive redate` applies today's to the whole archive"
        if others:
            self.report.warn(f"another profile dated ingest {format_numbers(others)}; {advice}")
        if count := self._keeper.dated_otherwise:
            self.report.warn(f"{count} of the duplicates keep the time of an earlier profile or correlation; {advice}")

    def _tell_of_doubts(self) -> None:
        if count := self._keeper.in_doubt:
            self.report.warn(
                f"{count} packets with no time have the octets of stored ones, but other neighbours; they are kept"
            )

    def _point_to_a_restart(self) -> None:
        if (count := self._keeper.clashing) >= _CLASHES_THAT_TELL:
            self.report.warn(
                f"the clock seems to have restarted: {count} new packets have the count and on-board time of stored"
                " ones, but other octets. If so, undo this ingest and repeat it with --epoch"
            )
