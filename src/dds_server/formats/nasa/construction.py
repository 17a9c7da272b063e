"""The construction record of an EDOS data set (EDOS-EGS ICD, 8.1.2.7)."""

import re
import struct
from dataclasses import dataclass

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import APID_BITS
from dds_server.formats.ccsds.timecodes import pack_cds, unpack_cds
from dds_server.formats.cursor import Cursor
from dds_server.formats.nasa.pb5 import pack_pb5, unpack_pb5

PRODUCTION = 1
EXPEDITED = 2
MAX_APIDS = 3
MAX_SIZE = 16 << 20

_CHANNEL_BITS = 0x3F
_SPAN_SIZE = 24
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
    """One gap in an APID's sequence counts."""

    first_count: int
    offset: int
    """The offset of the next packet of that APID, counted across all data files."""
    missing: int
    before: int
    after: int
    received_before: int
    received_after: int


@dataclass(frozen=True)
class ApidAccount:
    """What the record says of one APID."""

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
    """The first file of a data set, which accounts for the packets in the others."""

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
        """Write the record. Ground times are PB-5 in the document, and CDS in the real records of 2021."""
        writer = _Writer(pb5)
        writer.record(self)
        return bytes(writer.data)

    @classmethod
    def unpack(cls, data: bytes) -> "ConstructionRecord":
        if not is_construction_record(data):
            raise FormatError("not a construction record: give the data set's file that ends 00.PDS or 00.EDS")
        if len(data) > MAX_SIZE:
            raise FormatError(f"a construction record may have {MAX_SIZE} octets at most")
        return _Reader(data).record()


def is_construction_record(data: bytes) -> bool:
    return _SIGNATURE.match(data) is not None


class _Writer:
    """Writes the parts of a record, as `_Reader` reads them."""

    def __init__(self, pb5: bool) -> None:
        self._pb5 = pb5
        self.data = bytearray()

    def fields(self, layout: str, *values: int | bytes) -> None:
        self.data += struct.pack(layout, *values)

    def number(self, value: int, size: int) -> None:
        self.data += value.to_bytes(size)

    def cds(self, time: int) -> None:
        self.data += pack_cds(time)

    def ground(self, time: int) -> None:
        if self._pb5:
            self.data += b"\0" + pack_pb5(time)
        else:
            self.cds(time)

    def totals(self, totals: Totals) -> None:
        self.cds(totals.first)
        self.cds(totals.last)
        self.ground(totals.first_received)
        self.ground(totals.last_received)
        self.fields(">IIQ", totals.corrected, totals.packets, totals.octets)

    def gap(self, gap: MissingPackets) -> None:
        self.fields(">IQI", gap.first_count, gap.offset, gap.missing)
        self.cds(gap.before)
        self.cds(gap.after)
        self.ground(gap.received_before)
        self.ground(gap.received_after)

    def account(self, account: ApidAccount) -> None:
        self.fields(">xBHQI", account.spacecraft, account.apid, account.offset, len(account.channels))
        for channel in account.channels:
            self.number(account.spacecraft << 6 | channel, 4)
        self.number(len(account.gaps), 4)
        for gap in account.gaps:
            self.gap(gap)
        self.number(len(account.filled), 4)
        for entry in account.filled:
            self.fields(">IQI", *entry)
        self.fields(">QI", account.fill_octets, len(account.length_errors))
        for count in account.length_errors:
            self.number(count, 4)
        self.totals(account.totals)
        self.data += bytes(8)  # spare

    def file(self, file: DataFile) -> None:
        self.fields(">40sI", file.name.encode("latin-1"), len(file.spans))
        for spacecraft, apid, first, last in file.spans:
            self.fields(">xBH8s8s4x", spacecraft, apid, pack_cds(first), pack_cds(last))
        if not file.spans:
            self.data += bytes(_SPAN_SIZE)

    def record(self, record: ConstructionRecord) -> None:
        name = record.id.encode("latin-1")
        self.fields(">HBx36s?9xH", record.version, record.kind, name, record.test, len(record.contacts))
        for start, stop in record.contacts:
            self.ground(start)
            self.ground(stop)
        self.number(sum(account.fill_octets for account in record.apids), 8)
        self.number(sum(len(account.length_errors) for account in record.apids), 4)
        self.totals(record.totals)
        self.number(sum(len(account.gaps) for account in record.apids), 4)
        self.ground(record.completed)
        self.number(len(record.apids), 8)
        for account in record.apids:
            self.account(account)
        self.number(len(record.files), 4)
        for file in record.files:
            self.file(file)


class _Reader(Cursor):
    """Reads the parts of a record. Each call moves on, so the order of the lines and arguments is that of the file."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        # The first packet's time, which lies beyond the contacts, decides which 27 years a PB-5 time is in.
        contact_count = int.from_bytes(data[50:52])
        first = data[64 + 16 * contact_count :][:8]
        self._near = unpack_cds(first) if len(first) == 8 else 0

    def cds(self) -> int:
        return unpack_cds(self.take(8))

    def ground(self) -> int:
        """Read a ground time. It is PB-5 if its first octet is zero, and else CDS."""
        data = self.take(8)
        try:
            return unpack_cds(data) if data[0] else unpack_pb5(data[1:], self._near)
        except FormatError as error:
            raise FormatError(str(error), self.position - 8) from None

    def totals(self) -> Totals:
        return Totals(
            first=self.cds(),
            last=self.cds(),
            first_received=self.ground(),
            last_received=self.ground(),
            corrected=self.number(4),
            packets=self.number(4),
            octets=self.number(8),
        )

    def identity(self) -> tuple[int, int]:
        spacecraft = self.number(1, after=1)
        apid = self.number(2) & APID_BITS
        return spacecraft, apid

    def gap(self) -> MissingPackets:
        return MissingPackets(
            first_count=self.number(4),
            offset=self.number(8),
            missing=self.number(4),
            before=self.cds(),
            after=self.cds(),
            received_before=self.ground(),
            received_after=self.ground(),
        )

    def account(self) -> ApidAccount:
        spacecraft, apid = self.identity()
        offset = self.number(8)
        channels = tuple(self.number(4) & _CHANNEL_BITS for _ in self.each(1, least=4, after=3))
        gaps = tuple(self.gap() for _ in self.each(4, least=48))
        filled = tuple((self.number(4), self.number(8), self.number(4)) for _ in self.each(4, least=16))
        fill_octets = self.number(8)
        length_errors = tuple(self.number(4) for _ in self.each(4, least=4))
        totals = self.totals()
        self.take(8)  # spare
        return ApidAccount(spacecraft, apid, offset, channels, gaps, totals, filled, fill_octets, length_errors)

    def file(self) -> DataFile:
        name = self.text(40)
        spans = []
        for _ in self.each(1, least=_SPAN_SIZE, after=3):
            spans.append((*self.identity(), self.cds(), self.cds()))
            self.take(4)  # spare
        if not spans:
            self.take(_SPAN_SIZE)
        return DataFile(name, tuple(spans))

    def record(self) -> ConstructionRecord:
        version = self.number(2)
        kind = self.number(1)
        self.take(1)  # spare
        name = self.text(36)
        test = bool(self.number(1) & 1)
        contacts = tuple((self.ground(), self.ground()) for _ in self.each(2, least=16, after=9))
        self.take(12)  # the sums of the APIDs' fill and length errors
        totals = self.totals()
        self.take(4)  # the sum of their gaps
        completed = self.ground()
        apids = tuple(self.account() for _ in self.each(1, least=92, after=7))
        if not 1 <= len(apids) <= MAX_APIDS:
            raise FormatError(f"a data set has 1 to {MAX_APIDS} APIDs, not {len(apids)}")
        files = tuple(self.file() for _ in self.each(1, least=68, after=3))
        if self.take(self.remaining).strip(b"\0"):
            raise FormatError("more follows the record's last file")
        return ConstructionRecord(kind, name, contacts, totals, completed, apids, files, version, test)
