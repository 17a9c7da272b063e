"""What a link carries from packet to packet, so that folds, journals and restarts change no packet's fate.

Each fold saves it in its row. Whoever reads a journal starts from the last fold's, and so comes to the same results.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sqlalchemy import BigInteger, bindparam, select

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.dater import Dater, DatingState, Lender, Reception
from dds_server.archive.ingest.dating.groups import Groups, OpenGroup
from dds_server.archive.ingest.dating.plausibility import TimeWatch
from dds_server.archive.ingest.keeping.provenance import Provenance
from dds_server.archive.ingest.keeping.trail import Trail
from dds_server.archive.storage.contacts import folded
from dds_server.archive.storage.journal import Journal, JournalName, Taken, journal_name
from dds_server.archive.storage.store import Store, last_arrival
from dds_server.db.tables import ingests
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.times import LATEST, SECOND

_JOURNALS_REMEMBERED = 8
"""A reader remembers the states of so many journals of each link."""
_LAST_FOLD = (
    select(ingests.c.journal, ingests.c.link_state, ingests.c.open_groups, ingests.c.journal_count)
    .where(ingests.c.name == bindparam("name"), ingests.c.journal <= bindparam("journal"))
    .where((ingests.c.journal_count > 0) | (ingests.c.journal == bindparam("journal")))  # rubbish carries nothing
    .where(ingests.c.arrival <= bindparam("up_to", type_=BigInteger))
    .order_by(ingests.c.journal.desc(), ingests.c.arrival.desc())
    .limit(1)
)


@dataclass
class LinkState:
    """What a link carries on after some packets of one journal."""

    journal: str
    source: str
    """The contact with which this traffic began. A restart begins a new contact, but only a silence a new source."""
    base: int = 0
    """How many packets of the source came before this journal."""
    count: int = 0
    """How many of this journal have come."""
    received: int | None = None
    """When the last packet was received."""
    dating: DatingState = field(default_factory=DatingState)
    trail: Trail = field(default_factory=Trail)

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.source, self.base, is_live=True, link=JournalName.parse(self.journal).link)

    def date(self, taken: Taken, calendar: Calendar, watch: TimeWatch | None = None) -> Batch:
        """Date the journal's next packets. They get their positions, but no ingest number yet."""
        reception = Reception(taken.received, taken.stations, taken.channels)
        batch = self.dater(calendar, watch).date(taken.packets, reception)
        batch.rows["position"] = np.arange(taken.first, taken.first + taken.count)
        self.count = taken.first + taken.count
        self.received = int(taken.received[-1])
        return batch

    def dater(self, calendar: Calendar, watch: TimeWatch | None = None) -> Dater:
        """Return a dater that goes on from this state, and changes it."""
        if not calendar.layout.is_timed:  # else the last packet that an earlier profile dated would lend for ever
            self.dating.lender = None
            self.dating.groups = Groups()
        return Dater(calendar, self.dating, watch=watch)

    def leads_to(self, journal: str) -> bool:
        """Say whether a journal can go on from this state: it is its own, or an earlier journal's that had packets."""
        return self.journal == journal or (self.count > 0 and self.journal < journal)

    def copy_for(self, journal: str) -> "LinkState":
        """Return the state in which this journal, or a later one of the link, goes on."""
        state = LinkState.from_json(journal, self.as_json())
        if journal == self.journal:
            return state
        name = JournalName.parse(journal)
        is_same_contact = name.contact == JournalName.parse(self.journal).contact
        follows_closely = self.received is not None and 0 <= name.started - self.received <= name.silence * SECOND
        if is_same_contact or follows_closely:
            state.base = self.base + self.count
            state.count = 0
            return state
        groups = state.dating.groups
        left_open = dict(groups.inherited)
        for apid, group in groups.open.items():
            left_open[apid] = [OpenGroup(group.last_count, group.time, group.clock)]
        return LinkState(journal, name.contact, dating=DatingState(groups=Groups(inherited=left_open)))

    def as_json(self) -> str:
        saved = {
            "source": self.source,
            "base": self.base,
            "count": self.count,
            "received": self.received,
            "lender": self.dating.lender,
            "open": self.dating.groups.open,
            "inherited": self.dating.groups.inherited,
            "trail": self.trail.as_json(),
        }
        return json.dumps(saved, separators=(",", ":"))

    @classmethod
    def from_json(cls, journal: str, text: str) -> "LinkState":
        saved = json.loads(text)
        groups = Groups(
            {int(apid): OpenGroup(*group) for apid, group in saved["open"].items()},
            {int(apid): [OpenGroup(*group) for group in some] for apid, some in saved["inherited"].items()},
        )
        lender = Lender(*saved["lender"]) if saved["lender"] else None
        return cls(
            journal,
            source=saved["source"],
            base=saved["base"],
            count=saved["count"],
            received=saved["received"],
            dating=DatingState(lender, groups),
            trail=Trail.from_json(saved["trail"]),
        )

    @classmethod
    def of_fold(cls, row: Any) -> "LinkState":
        """Return the state at the end of a fold, from its row. A fold of schema 0002 saved only its open groups."""
        if row.link_state:
            return cls.from_json(row.journal, row.link_state)
        groups = Groups.after([row.open_groups]) if row.open_groups else Groups()
        return cls(row.journal, row.journal, count=row.journal_count, dating=DatingState(groups=groups))


def last_fold(store: Store, journal: str, up_to: int = LATEST) -> LinkState | None:
    """Return the state that was last saved for this journal, or else for the one before it.

    Ingests with a number above `up_to` do not count.
    """
    values = {"name": f"link {JournalName.parse(journal).link}", "journal": journal, "up_to": up_to}
    with store.database.read() as connection:
        row = connection.execute(_LAST_FOLD, values).first()
    return LinkState.of_fold(row) if row else None


class LinkStates:
    """The states of all links, for one reader. `saved` gives the last that is on record for a journal."""

    def __init__(self, saved: Callable[[str], LinkState | None] = lambda journal: None) -> None:
        self._saved = saved
        self._of_links: dict[str, dict[str, LinkState]] = defaultdict(dict)

    def of(self, journal: str) -> LinkState:
        """Return the state in which this journal goes on. The reader changes it as it reads."""
        name = JournalName.parse(journal)
        known = self._of_links[name.link]
        if journal not in known:
            states = list(known.values())
            if saved := self._saved(journal):
                states.append(saved)
            earlier = [state for state in states if state.leads_to(journal)]
            if earlier:
                latest = max(earlier, key=lambda state: state.journal)
                self.put(latest.copy_for(journal))
            else:
                self.put(LinkState(journal, name.contact))
        return known[journal]

    def put(self, state: LinkState) -> None:
        """Remember a state, and forget the link's oldest if there are too many."""
        known = self._of_links[JournalName.parse(state.journal).link]
        known.pop(state.journal, None)
        known[state.journal] = state
        if len(known) > _JOURNALS_REMEMBERED:
            del known[next(iter(known))]

    def copy(self) -> "LinkStates":
        """Return a copy for another reader, who starts from here."""
        other = LinkStates(self._saved)
        for known in self._of_links.values():
            for state in known.values():
                other.put(state.copy_for(state.journal))
        return other


def after_last_folds(store: Store, listed: list[Journal], links: Iterable[str]) -> tuple[dict[str, int], LinkStates]:
    """Return the offsets to which these journals are folded, and the states there.

    Reading on from them needs no database.
    """
    with store.database.read() as connection:
        up_to = last_arrival(connection)
        offsets = {name: done.end for name, done in folded(connection, listed, up_to).items()}
    states = LinkStates()
    yet_to_come = [journal_name(END_OF_TIME, "f", 0, 0, link) for link in links]
    for name in [*offsets, *yet_to_come]:
        if state := last_fold(store, name, up_to):
            states.put(state)
    return offsets, states
