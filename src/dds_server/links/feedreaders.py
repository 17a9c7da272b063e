"""Reading the journals for a feed."""

import copy

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.live import LinkStates, after_last_folds
from dds_server.archive.storage.journal import Journal, Tail, Taken, journals
from dds_server.config.loading import Config
from dds_server.formats.columns import as_octets, starts_of, unsigned
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.nasa.dataunits import UnitWriter
from dds_server.service.core import Service

_AT_ONCE = 256 << 10
_APID_BITS = 0x7FF


def _end_of(journal: Journal) -> int:
    """Return where a journal's last whole block ends."""
    if journal.mark():
        return journal.size
    return journal.read(0).end


class FeedReader:
    """One reader's place in the journals. It chooses the feed's packets, and puts them in its format."""

    def __init__(self, format: str, apids: tuple[int, ...], tail: Tail, states: LinkStates) -> None:
        self._format = format
        self._apids = apids
        self._tail = tail
        self._states = states
        self._units: tuple[Config, UnitWriter] | None = None

    @classmethod
    def at_the_end(cls, service: Service, format: str, apids: tuple[int, ...], calendar: Calendar) -> "FeedReader":
        """Make a reader that starts with the next packet.

        To send times, it first reads on from the last folds, since a packet may borrow its time from an earlier one.
        """
        store = service.store
        tail = Tail(store.journal_dir)
        listed = journals(store.journal_dir)
        if format != "dds":
            tail.offsets = {journal.name: _end_of(journal) for journal in listed}
            return cls(format, apids, tail, LinkStates())
        tail.offsets, states = after_last_folds(store, listed, service.config().settings.links)
        reader = cls(format, apids, tail, states)
        while any(tail.offsets.get(journal.name, journal.size) < journal.size for journal in listed):
            if not reader.skip(calendar):
                break
        return reader

    def copy(self) -> "FeedReader":
        return FeedReader(self._format, self._apids, copy.deepcopy(self._tail), self._states.copy())

    def skip(self, calendar: Calendar) -> bool:
        """Pass over some packets, and say whether there were any."""
        found = self._tail.read(16 * _AT_ONCE)
        for journal, taken in found:
            if taken.count and self._format == "dds":
                self._states.of(journal.name).date(taken, calendar)
        return bool(found)

    def read(self, config: Config, calendar: Calendar) -> tuple[list[Slices], bool]:
        """Return the next records, end to end, and whether it has caught up."""
        found = self._tail.read(_AT_ONCE)
        records = [self._encode(journal, taken, config, calendar) for journal, taken in found if taken.count]
        return records, all(taken.end >= journal.size for journal, taken in found)

    def _encode(self, journal: Journal, taken: Taken, config: Config, calendar: Calendar) -> Slices:
        apids = unsigned(as_octets(taken.packets.data), taken.packets.starts, 2) & _APID_BITS
        wanted = np.isin(apids, self._apids)
        if self._format == "dds":
            batch = self._states.of(journal.name).date(taken, calendar).only(wanted)
            lengths = batch.rows["length"].astype(np.int64)
            return Slices(batch.records().tobytes(), starts_of(lengths), lengths)
        packets = taken.packets.only(wanted)
        if self._format == "edu":
            return self._unit_writer(config).wrap(packets, taken.received[wanted], taken.channels[wanted])
        return Slices(packets.end_to_end(), starts_of(packets.lengths), packets.lengths)

    def _unit_writer(self, config: Config) -> UnitWriter:
        """Return the same writer for as long as the profile stays the same."""
        if not self._units or self._units[0].profile != config.profile:
            self._units = config, UnitWriter(config.profile.spacecraft_id, config.profile.packets.playback_channels)
        return self._units[1]
