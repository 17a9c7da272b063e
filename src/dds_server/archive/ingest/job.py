"""The state of one file's ingest, which every format's reader works on."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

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
from dds_server.archive.storage.store import Store, Turn
from dds_server.config.loading import Config
from dds_server.errors import FormatError
from dds_server.formats.ccsds.sfdu import data_offset
from dds_server.formats.framing.chunks import Framer, Slices

FORCE = "--force stores it all the same"


@dataclass
class Rehearsal:
    """A dry run of one or more files. Each finds in the archive what those before it would have stored."""

    turn: Turn
    commands: History
    done: list[tuple[int, Facts, int]] = field(default_factory=list)
    """What the files so far would have left in the log of ingests: each one's number, facts and duplicates."""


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
    turn: Turn
    report: Report
    quarantine: Quarantine
    progress: Progress
    facts: Facts = field(default_factory=Facts)
    position: int = 0
    intake: Intake | None = None
    """Once there are records."""
    watch: TimeWatch | None = None
    """Once there are bare packets."""
    commands: Stated | None = None

    @property
    def received(self) -> int:
        return self.turn.at if self.options.received is None else self.options.received

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.config.profile.packets, in_force(self.store))

    def slices(self, framer: Framer, source: Input | None = None) -> Iterator[Slices]:
        """Cut the input into records, or another file that it names. The rest goes to quarantine."""
        where = f"in {Path(source.name).name}: " if source else ""

        def reject(offset: int, octets: memoryview, cause: str) -> None:
            if offset or data_offset(bytes(octets)) != len(octets):  # a response's envelope is no damage
                self.quarantine.reject(offset, octets, where + cause)

        with reading(source or self.source, self.progress) as reader:
            yield from framed(reader, framer, reject)
            for fault in reader.faults:
                self.quarantine.note(where + fault)

    def open_intake(self) -> Intake:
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
        if self.watch and self.watch.scatters:
            if not self.options.force:
                raise FormatError(f"{self.watch.complaint()}; {FORCE}")
            self.report.forced = True

    def finish(self) -> None:
        """When all is read: judge the file as a whole, and write what was held back."""
        self.refuse_scatter()
        if self.watch:
            self.report.warnings += self.watch.warnings()
        if self.intake:
            self.intake.finish()
            if self.config.sources.has_apids and self.intake.first_received is not None:
                self.facts.clock_layout, self.facts.layout = self.intake.survey.today

    def forget(self) -> None:
        """For a file that is refused: nothing of it is to be stored."""
        self.turn.abandon(since=self.turn.number)
        self.facts = Facts()
        self.intake = self.commands = None

    def commit(self) -> None:
        if self.commands:
            self.facts.tolerance = self.commands.history.tolerance
            of_ingest = {"arrival": self.turn.number, "format": self.report.format, "repeats_noted": True}
            self.turn.write_statements(of_ingest | vars(self.facts), rows_of(self.commands.entries))
        with self.turn.publish(revises=bool(self.intake and self.intake.survey.has_learnt)) as connection:
            if self.commands:
                self.commands.write(connection)
            if self.intake and self.intake.first_received is not None:
                self.intake.survey.record(connection)
                self.facts.contact = new_contact(connection, self.intake.first_received)
            log_ingest(connection, self.turn, self.report, self.facts)
