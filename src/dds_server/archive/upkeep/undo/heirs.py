"""What undoing means for the ingests that stay. Those that it concerns are judged again, but keep their times."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.correlations import calendar_for_links
from dds_server.archive.ingest.dating.dater import AT_RECEPTION, set_times
from dds_server.archive.ingest.dating.layouts import Stale, stale_beside
from dds_server.archive.ingest.keeping.duplicates import DatedBy, Judge, Verdict
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.stretches import BORROWED_WITHIN, NEW, Taken
from dds_server.archive.ingest.live import LinkState, LinkStates, last_fold
from dds_server.archive.ingest.packets import Twin, by_source, stored_twins
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.upkeep.replaying import Replay
from dds_server.archive.upkeep.undo.outcome import Undoing
from dds_server.db.tables import repeats
from dds_server.formats.columns import Integers
from dds_server.model.records import NO_CLOCK, Timing, ingest_numbers, origins


class HandOver:
    """Hands the records of undone ingests over to the later ingests that brought them too.

    A repeat whose holder goes is stored, just as its own ingest brought it. That can change what later ones are.
    """

    def __init__(self, undoing: Undoing, replay: Replay) -> None:
        self._undoing = undoing
        self._replay = replay
        self._store = undoing.turn.store
        self._hidden = replay.keeper.shelf.hidden
        self._hidden.ingests = list(undoing.rows)
        self._calendar = calendar_for_links(self._store, undoing.config.profile.packets)
        self._changed = dict(undoing.rows)
        """The rows of the ingests that have gained or lost records."""
        self._stale: dict[str, Stale] = {}
        self._assumed_times: dict[str, int] = {}
        self._merged = 0
        self._separated = 0
        self._once_taken: dict[str, Taken] = {}
        """By a link's source, the stored packets that it had matched at its last fold, before this undoing."""
        with self._store.database.read() as connection:
            # Under schema 0002, undoing could leave a repeat with a later ingest as its holder.
            self._pointing_ahead = live_repeats(connection, repeats.c.last_holder > repeats.c.arrival)

    def run(self) -> Integers:
        """Judge the concerned ingests again. Return the origins of stored records that prove to be duplicates."""
        undone = self._undoing.rows
        first = min([*undone, *(info.arrival for info in self._pointing_ahead)])
        links = LinkStates(partial(last_fold, self._store, up_to=first - 1))
        for row in self._replay.rows(after=first - 1):
            state = links.of(row.journal) if row.journal else None
            has_other_matches = state is not None and self._has_other_matches(row, state)
            if row.arrival in undone or row.undone_at is not None:
                if state:
                    self._replay.pass_fold(row, state)
                continue
            is_concerned = has_other_matches or self._is_concerned(row)
            if is_concerned:
                self._judge_again(row, state)
            if state:
                saved = LinkState.of_fold(row)
                links.put(saved)
                if is_concerned:
                    saved.trail = state.trail
                    self._replay.pass_fold(row, saved)
        self._replay.keeper.flush()
        self._tell()
        return self._hidden.origins

    def _has_other_matches(self, row: Any, state: LinkState) -> bool:
        """Say whether the link comes to this fold with other stored packets matched than it once did.

        The fold's saved state then has to be renewed, or packets that an undone fold matched could match no other.
        """
        before = self._once_taken.get(state.source, state.trail.taken)
        self._once_taken[state.source] = LinkState.of_fold(row).trail.taken
        return before != state.trail.taken

    def _is_concerned(self, row: Any) -> bool:
        """Say whether an ingest's records may have another fate, given the ingests that have changed so far."""
        with self._store.database.read() as connection:
            lists = live_repeats(connection, repeats.c.arrival == row.arrival)
        if any(info.first_holder <= number <= info.last_holder for info in lists for number in self._changed):
            return True
        if row.fallback_time is None:  # it has no bare packets
            return False
        has_no_times = row.assumed_time is not None or not self._calendar.layout.is_timed
        is_near = has_no_times or any(_overlap(row, other) for other in self._changed.values())
        return is_near and self._replay.originals.has_untimed(row.arrival)

    def _judge_again(self, row: Any, state: LinkState | None) -> None:
        twins = self._twins(row)
        dated_by = DatedBy(self._calendar, self._stale_beside(row), patient=True)
        trail = state.trail if state else None
        judge = Judge(self._replay.keeper.shelf, Provenance.of_row(row), dated_by, trail, by_source(twins))
        assumed_time = self._assumed_time(row)
        for verdict in self._replay.verdicts(row, judge, self._batches(row, assumed_time)):
            self._keep(row, verdict, has_new_time=assumed_time != row.assumed_time)
        self._replay.change(row, assumed_time=assumed_time)

    def _keep(self, row: Any, verdict: Verdict, has_new_time: bool) -> None:
        """Store the records that are no longer repeats, and hide those that have become such.

        If the ingest's assumed time has changed, the records that have it leave and come again.
        """
        batch, holders = verdict
        before = batch.marked
        was_stored = before == NEW
        if self._pointing_ahead:  # whatever such a repeat rests on has to stay, and so may the repeat
            held_by = ingest_numbers(before)
            is_ahead = (held_by > row.arrival) & ~np.isin(held_by, list(self._undoing.rows))
            holders = np.where(is_ahead | was_stored, before, holders)
        is_stored = holders == NEW
        is_redated = (batch.rows["clock"] == NO_CLOCK) & has_new_time
        leaves = was_stored & (~is_stored | is_redated)
        comes = is_stored & (~was_stored | is_redated)

        keeper = self._replay.keeper
        balance = self._undoing.turn.balance
        keeper.store(batch, comes)
        batch.enter_in(balance.merged, leaves & ~comes)
        batch.enter_in(balance.brought, comes & ~leaves)
        balance.dates_records |= bool(is_redated.any())
        keeper.note_repeats(Verdict(batch, holders))
        self._hidden.origins = np.append(self._hidden.origins, origins(batch.rows)[leaves])
        self._count(before, holders)
        if leaves.any() or (was_stored != is_stored).any():
            self._changed[row.arrival] = row

    def _batches(self, row: Any, assumed_time: int | None) -> Iterator[Batch]:
        """Give an ingest's records. Those that had its assumed time get the new one, if that has changed."""
        for batch in self._replay.originals.of(row.arrival):
            if assumed_time is not None and assumed_time != row.assumed_time:
                undated = (batch.rows["clock"] == NO_CLOCK) & (batch.rows["timing"] == Timing.BORROWED)
                times = batch.rows["received"][undated] if assumed_time == AT_RECEPTION else assumed_time
                set_times(batch, undated, times)
            yield batch

    def _twins(self, row: Any) -> list[Twin]:
        """List the earlier ingests of the same file with no times, as far as they stay."""
        if row.assumed_time is None:
            return []
        twins = stored_twins(self._store, [row.digest])
        return [twin for twin in twins if twin.arrival < row.arrival and twin.arrival not in self._undoing.rows]

    def _assumed_time(self, row: Any) -> int | None:
        """Return the time for a file with no times, which is that of its first coming that still stands."""
        if row.assumed_time is None or row.fallback_time is None:
            return row.assumed_time  # type: ignore[no-any-return]
        if row.digest not in self._assumed_times:
            first = stored_twins(self._store, [row.digest])[0]
            if first.arrival in self._undoing.rows:
                self._assumed_times[row.digest] = row.fallback_time
            else:
                self._assumed_times[row.digest] = row.assumed_time
        return self._assumed_times[row.digest]

    def _stale_beside(self, row: Any) -> Stale:
        if row.clock_layout and row.clock_layout not in self._stale:
            with self._store.database.read() as connection:
                self._stale[row.clock_layout] = stale_beside(connection, row.clock_layout)
        return self._stale.get(row.clock_layout, {})

    def _count(self, before: Integers, holders: Integers) -> None:
        """Enter in the outcomes the records that are merged, handed over or separated."""
        self._merged += int(((before == NEW) & (holders != NEW)).sum())
        former_holders = before[(before != NEW) & (holders == NEW)]
        for number, count in Counter(ingest_numbers(former_holders).tolist()).items():
            outcome = self._undoing.outcomes.get(number)
            handed_over = min(count, outcome.removed) if outcome else 0
            self._separated += count - handed_over
            if outcome:
                outcome.kept += handed_over
                outcome.removed -= handed_over

    def _tell(self) -> None:
        """Add what has happened to later ingests to the warnings of the first undone one."""
        warnings = next(iter(self._undoing.outcomes.values())).warnings
        if self._merged:
            warnings.append(f"{self._merged} packets of later ingests now prove to be duplicates, and are merged")
        if self._separated:
            warnings.append(
                f"{self._separated} packets of later ingests no longer prove to be duplicates, and are kept"
            )


def _overlap(one: Any, other: Any) -> bool:
    """Say whether two ingests lie so near in time that their packets with borrowed times can match."""
    if one.first_time is None or other.first_time is None:
        return False
    return bool(
        one.first_time - BORROWED_WITHIN <= other.last_time and other.first_time - BORROWED_WITHIN <= one.last_time
    )
