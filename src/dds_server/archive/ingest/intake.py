"""The last steps of every ingest, be it of a file or of a link's journal."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.layouts import Survey
from dds_server.archive.ingest.keeping.duplicates import DatedBy, Judge, Verdict
from dds_server.archive.ingest.keeping.keeper import Keeper
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.trail import Trail
from dds_server.archive.ingest.report import Report
from dds_server.archive.storage.turn import Turn
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.text import format_numbers
from dds_server.formats.times import LATEST
from dds_server.model.records import has_borrowed

_CLASHES_THAT_TELL = 3
"""So many packets must clash with stored ones before a restart of the clock is suspected."""
_REDATE = "`dds archive redate` applies today's to the whole archive"


@dataclass
class Facts:
    """The columns of an ingest's row that its report does not give. db/tables.py explains them."""

    digest: str | None = None
    assumed_time: int | None = None
    fallback_time: int | None = None
    epoch: int | None = None
    open_groups: str | None = None
    reception_stated: bool | None = None
    clock_layout: str | None = None
    layout: str | None = None
    contact: int | None = None
    journal: str | None = None
    journal_end: int | None = None
    journal_count: int | None = None
    link_state: str | None = None
    tolerance: int | None = None


class Intake:
    """Takes the dated records of one ingest past the judge and into the archive, and counts them in its report."""

    def __init__(
        self,
        turn: Turn,
        report: Report,
        calendar: Calendar,
        provenance: Provenance,
        patient: bool = False,
        trail: Trail | None = None,
    ) -> None:
        self._turn = turn
        self._report = report
        self._is_fold = provenance.is_live
        self._keeps_idle = calendar.layout.keep_idle or provenance.is_live  # a link has left them out already
        self.survey = Survey(turn.store, calendar)
        self.twins: dict[str, bool] = {}
        """See `Stretches`. They are known by the time that the first bare packet is dated."""
        self.first_received: int | None = None
        """The earliest time of reception. None until a record has reached the judge."""
        self._keeper = Keeper(turn, spares_damage=provenance.is_live)
        dated_by = DatedBy(calendar, self.survey.stale, patient)
        self._judge = Judge(self._keeper.shelf, provenance, dated_by, trail, self.twins)

    def add(self, batch: Batch) -> None:
        """Judge and keep the next records. Their rows must have their positions."""
        report = self._report
        batch.rows["arrival"] = self._turn.number
        is_idle = batch.rows["stream"] == IDLE_APID
        report.borrowed_times += int(np.count_nonzero(has_borrowed(batch.rows) & ~is_idle))
        if not self._keeps_idle:
            report.skipped += Counter(idle=int(is_idle.sum()))
            batch = batch.only(~is_idle)
        if len(batch.rows):
            self.first_received = int(batch.rows["received"].min(initial=self.first_received or LATEST))
            report.saw(int(batch.rows["time"].min()), int(batch.rows["time"].max()))
            report.stored += len(batch.rows)  # until a verdict says otherwise
            self._keep(self._judge.judge(batch))

    def finish(self) -> None:
        """Write all that was held back, and add the warnings to the report."""
        if verdict := self._judge.finish():
            self._keep(verdict)
        self._keeper.flush()
        if self.first_received is not None:
            self._report.warnings += self._warnings()

    def _keep(self, verdict: Verdict) -> None:
        self._keeper.keep(verdict)
        if self._is_fold:
            verdict.batch.enter_in(self._turn.balance.merged, ~verdict.is_new)
        duplicates = int((~verdict.is_new).sum())
        self._report.stored -= duplicates
        self._report.duplicates += duplicates

    def _warnings(self) -> Iterator[str]:
        doubts = self._judge.doubts
        with self._turn.store.database.read() as connection:
            others = self.survey.others(connection)
        if others:
            yield f"another profile dated ingest {format_numbers(others)}; {_REDATE}"
        if doubts.unsearched:
            apids = format_numbers(doubts.unsearched)
            yield f"duplicates of their packets of APID {apids} are not looked for, since those are too many"
        if doubts.dated_otherwise:
            count = doubts.dated_otherwise
            yield f"{count} of the duplicates keep the time of an earlier profile or correlation; {_REDATE}"
        if doubts.clashing >= _CLASHES_THAT_TELL:
            yield (
                f"the clock seems to have restarted: {doubts.clashing} new packets have the count and on-board time of"
                " stored ones, but other octets. If so, undo this ingest and repeat it with --epoch"
            )
        if doubts.kept:
            count = doubts.kept
            yield f"{count} packets with no time have the octets of stored ones, but may be new; they are kept"
        for fault in sorted(self._keeper.shelf.damage):
            yield f"{fault}, so packets that it may have are stored again; run `dds archive verify`"


def log_ingest(connection: Connection, turn: Turn, report: Report, facts: Facts) -> None:
    """Write the ingest's row, and give the report its ingest number."""
    report.arrival = turn.number
    turn.log(connection, report.name, report.format, **report.columns(), **vars(facts))
