"""A table of values that goes on as packets come."""

from collections.abc import Iterator

from dds_server.archive.query.question import Query
from dds_server.archive.query.recent import up_to_date
from dds_server.archive.query.tables import ValueTable
from dds_server.archive.query.values import Reader, selection_for
from dds_server.archive.storage.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.config.parametersources import periods_of
from dds_server.model.records import Records
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.blocks import Block
from dds_server.parameters.holding import LateHolder

MAX_NOTES = 100
_ENOUGH = "there may be more notes, which are not given"


class FollowedTable(ValueTable):
    """Decodes the records of its `selection`, given a batch at a time, for as long as the databases stay the same."""

    def __init__(self, view: Snapshot, query: Query, config: Config) -> None:
        super().__init__(view, query, config)
        self.selection = selection_for(self.table, query)
        if self.holder:  # each batch has its own reader, so the remark must look it up
            self.holder = LateHolder(query.shape.fill, query.shape.changes, lambda text: self.reader.remark(text))
        self.noted: list[str] = []
        """All the notes that it has given."""

    def blocks_in(self, records: Records, config: Config) -> Iterator[Block]:
        """Decode a batch. Values from other packets are looked up in the archive as it is now."""
        periods = periods_of(config.profile)
        if (periods.starts, periods.in_force) != (self.periods.starts, self.periods.in_force):
            raise Refusal(Reason.UNAVAILABLE, "the parameter database has changed; follow again")
        with up_to_date(self.view.store, config) as view:
            self.view = view
            self.reader = Reader(view, config.profile.packets, self.periods, self.query.source.granted)
            found = self.reader.blocks_in(records, self.table, self.query)
            if self.holder:
                found = self.holder.held(found)
            yield from found

    def new_notes(self) -> list[str]:
        """List the notes on the last batch that it has not given before."""
        if _ENOUGH in self.noted:
            return []
        notes = [note for note in self.notes() if note not in self.noted]
        if len(self.noted) + len(notes) >= MAX_NOTES:
            notes.append(_ENOUGH)
        self.noted += notes
        return notes
