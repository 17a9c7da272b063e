"""The construction record of an EDOS data set (EDOS-EGS ICD, 8.1.2.7)."""

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.ccsds.timecodes import pack_cds, unpack_cds
from dds_server.formats.cursor import Cursor
from dds_server.formats.nasa.pb5 import pack_pb5, unpack_pb5

PRODUCTION, EXPEDITED = 1, 2
MAX_APIDS = 3
MAX_SIZE = 16 << 20

_SIGNATURE = re.compile(rb"..[\1-\3].[PE]\d{7}[0-9A-Z]{14}\d{14}", re.DOTALL)


@dataclass(frozen=True)
class Totals:
    """What the record says of the whole set, and again of each APID."""

    first: int
    last: int
    first_received: int
    last_received: int
    packets: int
    octets: int
    corrected: int = 0


@dataclass(frozen=True)
class MissingPackets:
    first_count: int
    offset: int
    """Of the next packet of that APID, across all data files."""
    missing: int
    before: int
    after: int
    received_before: int
    received_after: int


@dataclass(frozen=True)
class ApidAccount:
    spacecraft: int
    apid: int
    offset: int
    channels: tuple[int, ...]
    gaps: tuple[MissingPackets, ...]
    totals: Totals
    filled: tuple[tuple[int, int, int], ...] = ()
    fill_octets: int = 0
    length_errors: tuple[int, ...] = ()


@dataclass(frozen=True)
class DataFile:
    name: str
    spans: tuple[tuple[int, int, int, int], ...] = ()
    """Spacecraft, APID, first and last time. The record's own entry has none."""


@dataclass(frozen=True)
class ConstructionRecord:
    kind: int
    id: str
    contacts: tuple[tuple[int, int], ...]
    totals: Totals
    completed: int
    apids: tuple[ApidAccount, ...]
    files: tuple[DataFile, ...]
    version: int = 0
    test: bool = False

    def pack(self, pb5: bool = False) -> bytes:
        """Ground times are PB-5 in the document, and CDS in the real records of 2021."""
        ground: Callable[[int], bytes] = (lambda time: b"\0" + pack_pb5(time)) if pb5 else pack_cds

        def totals(of: Totals) -> bytes:
            times = pack_cds(of.first) + pack_cds(of.last) + ground(of.first_received) + ground(of.last_received)
            return times + struct.pack(">IIQ", of.corrected, of.packets, of.octets)

        parts = [
            struct.pack(
                ">HBx36s?9xH", self.version, self.kind, self.id.encode("latin-1"), self.test, len(self.contacts)
            )
        ]
        parts += [ground(time) for contact in self.contacts for time in contact]
        fill, errors, gaps = (
            sum(column)
            for column in zip(*((a.fill_octets, len(a.length_errors), len(a.gaps)) for a in self.apids), strict=True)
        )
        parts += [struct.pack(">QI", fill, errors), totals(self.totals), gaps.to_bytes(4), ground(self.completed)]
        parts += [len(self.apids).to_bytes(8)]
        for account in self.apids:
            parts += [struct.pack(">xBHQI", account.spacecraft, account.apid, account.offset, len(account.channels))]
            parts += [(account.spacecraft << 6 | channel).to_bytes(4) for channel in account.channels]
            parts += [len(account.gaps).to_bytes(4)]
            for gap in account.gaps:
                parts += [struct.pack(">IQI", gap.first_count, gap.offset, gap.missing), pack_cds(gap.before)]
                parts += [pack_cds(gap.after), ground(gap.received_before), ground(gap.received_after)]
            parts += [len(account.filled).to_bytes(4), *(struct.pack(">IQI", *entry) for entry in account.filled)]
            parts += [struct.pack(">QI", account.fill_octets, len(account.length_errors))]
            parts += [*(count.to_bytes(4) for count in account.length_errors), totals(account.totals), bytes(8)]
        parts += [len(self.files).to_bytes(4)]
        for file in self.files:
            parts += [struct.pack(">40sI", file.name.encode("latin-1"), len(file.spans))]
            spans = [struct.pack(">xBH8s8s4x", *span[:2], *map(pack_cds, span[2:])) for span in file.spans]
            parts += spans or [bytes(24)]
        return b"".join(parts)

    @classmethod
    def unpack(cls, data: bytes) -> "ConstructionRecord":
        if not is_construction_record(data):
            raise FormatError("not a construction record: give the data set's file that ends 00.PDS or 00.EDS")
        if len(data) > MAX_SIZE:
            raise FormatError(f"a construction record may have {MAX_SIZE} octets at most")
        return _Reader(data).record()


def is_construction_record(data: bytes) -> bool:
    return _SIGNATURE.match(data) is not None


class _Reader(Cursor):
    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        # The first packet's time, which lies beyond the contacts, settles which 27 years a PB-5 time is in.
        first = data[64 + 16 * int.from_bytes(data[50:52]) :][:8]
        self._near = unpack_cds(first) if len(first) == 8 else 0

    def cds(self) -> int:
        return unpack_cds(self.take(8))

    def ground(self) -> int:
        data = self.take(8)
        try:
            return unpack_cds(data) if data[0] else unpack_pb5(data[1:], self._near)
        except FormatError as error:
            raise FormatError(str(error), self.position - 8) from None

    def totals(self) -> Totals:
        times, corrected = (self.cds(), self.cds(), self.ground(), self.ground()), self.number(4)
        return Totals(*times, self.number(4), self.number(8), corrected)

    def identity(self) -> tuple[int, int]:
        return self.number(1, after=1), self.number(2) & 0x7FF

    def gap(self) -> MissingPackets:
        counts = self.number(4), self.number(8), self.number(4)
        return MissingPackets(*counts, self.cds(), self.cds(), self.ground(), self.ground())

    def account(self) -> ApidAccount:
        identity, offset = self.identity(), self.number(8)
        channels = tuple(self.number(4) & 0x3F for _ in self.each(1, 4, after=3))
        gaps = tuple(self.gap() for _ in self.each(4, 48))
        filled = tuple((self.number(4), self.number(8), self.number(4)) for _ in self.each(4, 16))
        fill_octets, errors, totals = self.number(8), tuple(self.number(4) for _ in self.each(4, 4)), self.totals()
        self.take(8)
        return ApidAccount(*identity, offset, channels, gaps, totals, filled, fill_octets, errors)

    def file(self) -> DataFile:
        name, spans = self.text(40), []
        for _ in self.each(1, 24, after=3):
            spans.append((*self.identity(), self.cds(), self.cds()))
            self.take(4)
        self.take(0 if spans else 24)
        return DataFile(name, tuple(spans))

    def record(self) -> ConstructionRecord:
        version, kind, _, name, test = self.number(2), self.number(1), self.take(1), self.text(36), self.number(1) & 1
        contacts = tuple((self.ground(), self.ground()) for _ in self.each(2, 16, after=9))
        _, totals, _, completed = self.take(12), self.totals(), self.take(4), self.ground()
        apids = tuple(self.account() for _ in self.each(1, 92, after=7))
        if not 1 <= len(apids) <= MAX_APIDS:
            raise FormatError(f"a data set has 1 to {MAX_APIDS} APIDs, not {len(apids)}")
        files = tuple(self.file() for _ in self.each(1, 68, after=3))
        if self.take(self.remaining).strip(b"\0"):
            raise FormatError("more follows the record's last file")
        return ConstructionRecord(kind, name, contacts, totals, completed, apids, files, version, bool(test))
