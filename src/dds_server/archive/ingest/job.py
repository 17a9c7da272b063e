"""The state of one file's ingest, which every format's reader works on."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.correlations import in_force
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.history import History, Stated, rows_of
from dds_server.archive.ingest.intake import Facts, Intake, log_ingest
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.quarantine import Quarantine
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input, Progress, framed, reading
from dds_server.archive.storage.contacts import new_contact
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.turn import Turn
from dds_server.config.loading import Config
from dds_server.errors import FormatError
from dds_server.formats.ccsds.sfdu import data_offset
from dds_server.formats.framing.chunks import Framer, Slices

FORCE = "--force stores it all the same"


class Rehearsed(NamedTuple):
    """What one file of a dry run would have left in the log of ingests."""

    number: int
    facts: Facts
    duplicates: int


@dataclass
class Rehearsal:
    """A dry run of one or more files. Each finds in the archive what those before it would have stored."""

    turn: Turn
    commands: History
    done: list[Rehearsed] = field(default_factory=list)


@dataclass(frozen=True)
class Options:
    """What the operator says about a file, over what the file and the profile say."""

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
    """One file's ingest in progress. A reader hands it the records, and it stores all of them or none."""

    store: Store
    config: Config
    source: Input
    options: Options
    turn: Turn
    report: Report
    quarantine: Quarantine
    progress: Progress
    facts: Facts = field(default_factory=Facts)
    position: int = 0
    """How many records the reader has handed over."""
    intake: Intake | None = None
    """None until there are records."""
    watch: TimeWatch | None = None
    """None until there are bare packets."""
    commands: Stated | None = None
    """None unless the file is a command history."""

    @property
    def received(self) -> int:
        """Return the time of reception for records that bring none: --received, or else the time of this turn."""
        return self.turn.at if self.options.received is None else self.options.received

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.config.profile.packets, in_force(self.store))

    def slices(self, framer: Framer, source: Input | None = None) -> Iterator[Slices]:
        """Cut the input, or another file that it names, into records. What is left over goes to quarantine."""
        where = f"in {Path(source.name).name}: " if source else ""

        def reject(offset: int, octets: memoryview, cause: str) -> None:
            is_envelope = offset == 0 and data_offset(bytes(octets)) == len(octets)
            if not is_envelope:  # a response's envelope is no damage
                self.quarantine.reject(offset, octets, where + cause)

        with reading(source or self.source, self.progress) as reader:
            yield from framed(reader, framer, reject)
            for fault in reader.faults:
                self.quarantine.note(where + fault)

    def open_intake(self) -> Intake:
        """Return the intake, which is made at the first call."""
        if not self.intake:
            provenance = Provenance.of_file(self.turn.number, self.facts.epoch)
            self.intake = Intake(self.turn, self.report, self.calendar, provenance, self.options.force)
        return self.intake

    def add(self, batch: Batch) -> None:
        """Take the file's next records."""
        batch.rows["position"] = np.arange(self.position, self.position + len(batch.rows))
        self.position += len(batch.rows)
        self.open_intake().add(batch)

    def refuse_scatter(self) -> None:
        """Refuse the file if the times read so far scatter, unless it is forced."""
        if self.watch and self.watch.scatters:
            if not self.options.force:
                raise FormatError(f"{self.watch.complaint()}; {FORCE}")
            self.report.forced = True

    def finish(self) -> None:
        """Judge the file as a whole once all of it is read, and write what was held back."""
        self.refuse_scatter()
        if self.watch:
            self.report.warnings += self.watch.warnings()
        if self.intake:
            self.intake.finish()
            if self.config.sources.has_apids and self.intake.first_received is not None:
                self.facts.clock_layout, self.facts.layout = self.intake.survey.today

    def forget(self) -> None:
        """Drop all that was to be stored, since the file is refused."""
        self.turn.abandon(since=self.turn.number)
        self.facts = Facts()
        self.intake = None
        self.commands = None

    def commit(self) -> None:
        """Publish what was written, and log the ingest, in one transaction."""
        if self.commands:
            self.facts.tolerance = self.commands.history.tolerance
            of_ingest = {"arrival": self.turn.number, "format": self.report.format, "repeats_noted": True}
            self.turn.write_statements(of_ingest | vars(self.facts), rows_of(self.commands.entries))
        revises_earlier_rows = self.intake is not None and self.intake.survey.has_learnt
        with self.turn.publish(revises=revises_earlier_rows) as connection:
            if self.commands:
                self.commands.write(connection)
            if self.intake and self.intake.first_received is not None:
                self.intake.survey.record(connection)
                self.facts.contact = new_contact(connection, self.intake.first_received)
            log_ingest(connection, self.turn, self.report, self.facts)
