"""Folding journals into segments. Each fold is an ingest, and takes the road that a file does.

Its row says how far the journal is folded, so a fold happens once, whoever does it and whenever they are killed.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from dds_server.archive.ingest.dating.correlations import calendar_for_links
from dds_server.archive.ingest.dating.dater import AT_RECEPTION
from dds_server.archive.ingest.dating.layouts import Survey
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.intake import Facts, Intake, log_ingest
from dds_server.archive.ingest.live import LinkState, LinkStates, last_fold
from dds_server.archive.ingest.primaryheader import apids_at
from dds_server.archive.ingest.quarantine import Quarantine
from dds_server.archive.ingest.report import Report
from dds_server.archive.storage.contacts import contact_of, folded
from dds_server.archive.storage.journal import Journal, Kind, Taken, journals
from dds_server.archive.storage.losses import damaged_journal, note_losses
from dds_server.archive.storage.store import Store
from dds_server.archive.storage.turn import Turn
from dds_server.config.loading import Config
from dds_server.db.database import BusyError
from dds_server.errors import DdsError
from dds_server.formats.columns import as_octets
from dds_server.formats.times import SECOND

KEPT_FOR = 60
"""Seconds for which a journal stays after it is folded, for those who are still reading it."""


def unfolded(store: Store) -> dict[Journal, int]:
    """Find the journals that have more than the archive, each with the offset at which that starts."""
    listed = journals(store.journal_dir)
    if not listed:
        return {}
    with store.database.read() as connection:
        done = folded(connection, listed)
    return {journal: done[journal.name].end for journal in listed if journal.has_more_than(done[journal.name].end)}


def fold(store: Store, config: Config, wait: bool = True, chosen: Iterable[Journal] | None = None) -> list[Report]:
    """Store all that the journals hold at this moment, or the chosen ones and those of their links before them.

    A fault of one link is raised once the others are done. Without `wait`, it raises BusyError if someone is writing.
    """
    waiting = list(unfolded(store))
    if chosen is not None:
        last = {journal.link: journal for journal in chosen}
        earlier = [one for one in waiting if one.link in last and one.name < last[one.link].name]
        waiting = earlier + list(last.values())
    reports: list[Report] = []
    faults: dict[str, DdsError | OSError] = {}
    for journal in waiting:
        if journal.link in faults:
            continue
        try:
            reports.extend(_fold_journal(store, config, journal, wait))
        except BusyError:
            raise
        except (DdsError, OSError) as error:
            faults[journal.link] = error
    if faults:
        first_fault = next(iter(faults.values()))
        raise first_fault
    return reports


def _fold_journal(store: Store, config: Config, journal: Journal, wait: bool) -> Iterator[Report]:
    """Fold a journal as far as it was when it was listed. Damage in it divides that into several ingests."""
    while done := _fold_some(store, config, journal, wait):
        report, end = done
        yield report
        if not journal.has_more_than(end):
            return


def _fold_some(store: Store, config: Config, journal: Journal, wait: bool) -> tuple[Report, int] | None:
    """Fold a journal as far as it can be read in one piece, and say how far that is. None if there was nothing."""
    limits = config.settings.limits
    # A link stops at min_free_space. Folding goes a little further, since the journal's room is freed by it.
    with store.turn(wait, limits.min_free_space // 2) as turn:
        with store.database.read() as connection:
            done = folded(connection, [journal])[journal.name]
            taken = journal.read(done.end)
            if not (taken.count or taken.damage):
                return None
            facts = Facts(contact=contact_of(connection, journal), journal=journal.name, journal_end=taken.end)
        report = Report(f"link {journal.link}", "link")
        quarantine = Quarantine(store.quarantine_dir, turn.number, report, limits)
        state = LinkStates(partial(last_fold, store)).of(journal.name)
        try:
            for octets, cause in taken.damage:
                quarantine.reject(-1, octets, cause)
            survey = _take_in(turn, config, taken, state, report) if taken.count else None
            turn.wait_for_writes()
            quarantine.keep()
        except BaseException:
            quarantine.discard()
            raise
        facts.journal_count = state.count
        facts.link_state = state.as_json()
        facts.open_groups = state.dating.groups.as_json()
        lost = [damaged_journal(journal, taken.unreadable)] if taken.unreadable else []
        revises_earlier_rows = survey is not None and survey.has_learnt
        with turn.publish(revises=bool(lost) or revises_earlier_rows) as connection:
            note_losses(connection, lost)
            if survey:
                survey.record(connection)
                facts.clock_layout, facts.layout = survey.today
                facts.fallback_time = AT_RECEPTION
                facts.reception_stated = True
            log_ingest(connection, turn, report, facts)
    return report, taken.end


def _take_in(turn: Turn, config: Config, taken: Taken, state: LinkState, report: Report) -> Survey:
    """Date, judge and write a stretch of a journal. Times that scatter are only warned of: a link cannot send again."""
    calendar = calendar_for_links(turn.store, config.profile.packets)
    watch = TimeWatch(calendar.layout)
    intake = Intake(turn, report, calendar, state.provenance, trail=state.trail)
    intake.add(state.date(taken, calendar, watch))
    report.warnings += watch.warnings()
    report.forced = watch.scatters
    intake.finish()
    packets = taken.packets  # they are counted last, while the disk is busy
    turn.balance.dates_records = True
    turn.balance.before.add_packets(apids_at(as_octets(packets.data), packets.starts), packets)
    return intake.survey


def going_on(store: Store) -> set[str]:
    """Find the contacts of links that have not ended, or are not yet folded whole, by their names in journals."""
    last = {journal.contact: journal for journal in journals(store.journal_dir)}
    found = {name for name, journal in last.items() if journal.mark() != Kind.CONTACT_ENDS and not journal.is_abandoned}
    return found | {journal.contact for journal in unfolded(store)}


def remove_folded(store: Store, now: Callable[[], float] = time.time) -> None:
    """Remove the journals that are closed and wholly folded, once KEPT_FOR has passed since both."""

    def is_long_ago(seconds: float) -> bool:
        return abs(now() - seconds) > KEPT_FOR

    listed = journals(store.journal_dir)
    closed = [one for one in listed if is_long_ago(one.modified) and (one.is_abandoned or one.mark())]
    if not closed:
        return
    with store.database.read() as connection:
        folds = folded(connection, closed)
    for journal in closed:
        done = folds[journal.name]
        if not journal.has_more_than(done.end) and is_long_ago(done.at / SECOND):
            journal.remove()
