"""Reading any response: zipped or not, in an SFDU or not, data or error."""

import html
import io
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO, Literal, Self

import numpy as np
from numpy.typing import NDArray

from dds_server.client import headers
from dds_server.client.headers import Services
from dds_server.errors import DdsError, FormatError
from dds_server.files import BLOCK, output
from dds_server.formats.ccsds import sfdu
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, PrimaryHeader, is_packet
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, Header, TelemetryHeader
from dds_server.formats.framing.records import measure_cluster, measure_command, measure_header_alone, measure_telemetry
from dds_server.formats.text import format_numbers, format_size
from dds_server.formats.times import format_time, to_datetime
from dds_server.model.source import APIDS

_MOST_KEPT = 32 << 20
"""The most octets of data that `len` keeps in memory for the next reading."""

# zipfile raises the last two for an unknown compression method and for an encrypted member.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
_KINDS = (
    (TelemetryHeader, measure_telemetry),
    (CommandHeader, measure_command),
    (ClusterHeader, measure_cluster),
    (TelemetryHeader, measure_header_alone),  # the control system's own records hold no packet
)


class RequestError(DdsError):
    """The server's answer was an error. `number` is the DDS error number, if the fault has one."""

    def __init__(self, number: int | None, message: str, detail: str = "") -> None:
        super().__init__(f"{message} ({detail})" if detail else message)
        self.number = number
        self.message = message
        self.detail = detail


@dataclass(frozen=True)
class Packet:
    data: bytes
    """Without the DDS header."""
    header: Header | None
    """None in a file of bare packets."""
    services: Services | None = field(default=None, compare=False, repr=False)

    @property
    def time(self) -> datetime | None:
        """In UTC; for a command, the time of execution."""
        return to_datetime(self.header.time) if self.header else None

    @property
    def apid(self) -> int | None:
        """None for a record that is no space packet, such as a time correlation."""
        return primary.apid if (primary := self._primary) else None

    @property
    def count(self) -> int | None:
        """Its sequence count."""
        return primary.count if (primary := self._primary) else None

    @property
    def type(self) -> int | None:
        """Its service type. None if it has none, or if it is not known where the mission keeps it."""
        return self._service[0]

    @property
    def subtype(self) -> int | None:
        return self._service[1]

    @property
    def _primary(self) -> PrimaryHeader | None:
        has_one = is_packet(self.data) and not isinstance(self.header, ClusterHeader)
        return PrimaryHeader.unpack(self.data) if has_one else None

    @property
    def _service(self) -> tuple[int | None, int | None]:
        primary = self._primary
        places = (self.services or {}).get(primary.apid) if primary and primary.secondary_header else None
        return (self.data[places[0]], self.data[places[1]]) if places and max(places) < len(self.data) else (None, None)

    def __repr__(self) -> str:
        service = None if self.type is None else f"{self.type},{self.subtype}"
        facts = {"time": self.header and format_time(self.header.time), "apid": self.apid, "count": self.count}
        known = (f"{name}={value}" for name, value in (facts | {"service": service}).items() if value is not None)
        return f"<Packet {' '.join([*known, f'{len(self.data)} octets'])}>"


def _row_of(packet: Packet) -> tuple[int | None, ...]:
    known = (headers.UNKNOWN if value is None else value for value in (packet.apid, packet.count, None, None))
    return packet.header.time if packet.header else None, *known, len(packet.data)


class Response:
    """A response file, read lazily. Iterating gives its packets, or raises its RequestError."""

    def __init__(
        self,
        source: str | os.PathLike[str] | bytes | IO[bytes],
        *,
        service: tuple[int, int] | Services | None = None,
        notes: Sequence[str] = (),
        count: int | None = None,
    ) -> None:
        """An open file must be seekable, and is closed with the response.

        `service` is the octets of the packets' type and subtype, such as (7, 8), which a file does not say.
        `count` is the number of packets, if it is known. Without it, `len` must count them.
        """
        self._services = dict.fromkeys(APIDS, service) if isinstance(service, tuple) else service
        self._notes = list(notes)
        self._stated_count = count
        self._counted: int | None = None
        self._kept_chunks: list[bytes] = []
        self._table: NDArray[np.void] | None = None
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = Path(source).open("rb")  # noqa: SIM115
            self._file = stack.enter_context(io.BytesIO(source) if isinstance(source, bytes) else source)
            self._size = self._file.seek(0, io.SEEK_END)
            self.member: str | None = None
            """The name inside the ZIP file, if the response is one."""
            if self._read(0, 4) == b"PK\3\4":
                self._unzip(stack)
            self.objects: list[sfdu.Lvo] = []
            self.acknowledgement: str | None = None
            self.catalogue: str | None = None
            self.adid: str | None = None
            self._start, self.size = 0, self._size
            if sfdu.is_label(self._read(0, sfdu.Label.SIZE)):
                self._open_envelope()
            self._resources = stack.pop_all()

    def _read(self, start: int, length: int) -> bytes:
        try:
            if self._file.tell() != start:
                self._file.seek(start)
            return self._file.read(length)
        except _ZIP_FAULTS as error:
            raise FormatError(f"the ZIP file is damaged: {error}") from None

    def _unzip(self, stack: ExitStack) -> None:
        try:
            archive = stack.enter_context(zipfile.ZipFile(self._file))
            member = archive.infolist()[0]
            self._file = stack.enter_context(archive.open(member))
        except (*_ZIP_FAULTS, IndexError, ValueError) as error:
            raise FormatError(f"the ZIP file is damaged: {error}") from None
        self.member, self._size = member.filename, member.file_size

    def _open_envelope(self) -> None:
        self.size = 0
        try:
            for found in sfdu.walk(self._file, self._size):
                self.objects.append(found)
                if found.label.kind == "V":
                    self.acknowledgement = found.read(self._file).decode(errors="replace")
                elif found.label.kind == "K":
                    self.catalogue = found.read(self._file).decode(errors="replace")
                elif found.label.kind == "I":
                    self._start, self.size, self.adid = found.start, found.length, found.label.adid
                    return
        except _ZIP_FAULTS as error:
            raise FormatError(f"the ZIP file is damaged: {error}") from None

    @property
    def notes(self) -> list[str]:
        """The server's remarks: the cause of an error, or the gaps in the window."""
        if self.acknowledgement is None:
            return self._notes
        after = re.split("</errorMessage>|ERROR_MESSAGE *=", self.acknowledgement)[1:]
        return [(xml or pvl).strip() for xml, pvl in re.findall(r"<!--(.*?)-->|/\*(.*?)\*/", "".join(after[-1:]), re.S)]

    @property
    def error(self) -> RequestError | None:
        found = re.findall(r'<errorMessage>(.*?)<|^ERROR_MESSAGE *= *"(.*?)"', self.acknowledgement or "", re.S | re.M)
        message = html.unescape("".join(found[-1])).strip() if found else "NO ERROR"
        if message.startswith("NO ERROR"):
            return None
        number = re.search(r"ERROR-(\d\d)", message)
        return RequestError(int(number[1]) if number else None, message, "; ".join(self.notes))

    def chunks(self) -> Iterator[bytes]:
        """The data as it is: records with their DDS headers, a file, a printout or a catalogue."""
        if error := self.error:
            raise error
        if self._kept_chunks:
            kept = self._kept_chunks
            self._kept_chunks = []
            yield from kept
            return
        for offset in range(0, self.size, BLOCK):
            yield self._read(self._start + offset, min(BLOCK, self.size - offset))

    def read(self) -> bytes:
        return b"".join(self.chunks())

    def _header_kind(self) -> type[Header] | None:
        head = self._read(self._start, min(self.size, 128))
        if self.objects and self.objects[0].label.delimitation == "A" and measure_cluster(head, 0):
            return ClusterHeader
        for kind, measure in _KINDS:
            length = measure(head, 0)
            if length == self.size or (0 < length < self.size and measure(self._read(self._start + length, 128), 0)):
                return kind
        if self.objects or head[0] > 0x1F:
            if measure_telemetry(head, 0):
                return TelemetryHeader
            raise FormatError("the data is not made of packets; read() and chunks() give it as it is")
        return None

    def _services_of(self, kind: type[Header] | None) -> Services | None:
        if kind in (CommandHeader, ClusterHeader):
            return None
        return headers.services_of(self.adid[:4]) if self._services is None and self.adid else self._services

    def table(self) -> NDArray[np.void]:
        """A row for each packet: time, apid, count, type, subtype, and length without the DDS header.

        What is not known is -1 or NaT. A packet that has no service has type 0.
        """
        if self._table is None:
            kind = self._header_kind() if self.size else None
            if kind in (None, TelemetryHeader):
                parts = list(headers.tables(self.chunks(), kind is not None, self._services_of(kind)))
            else:
                parts = [np.array([_row_of(packet) for packet in self], headers.ROW)]
            self._table = np.concatenate(parts or [np.empty(0, headers.ROW)])
        return self._table.copy()

    def __len__(self) -> int:
        """Return the number of packets.

        `list` asks for it before it iterates. Data of up to 32 MiB is therefore kept until the next reading, so that
        the file is read once. Larger data is counted in constant memory, and read again.
        """
        if self._stated_count is not None and self.size and self._header_kind():
            return self._stated_count
        if self._table is not None:
            return len(self._table)
        if self._counted is None:
            self._counted = self._count_packets()
        return self._counted

    def _count_packets(self) -> int:
        kind = self._header_kind() if self.size else None
        chunks: Iterable[bytes] = self.chunks()
        if self.size <= _MOST_KEPT:
            self._kept_chunks = list(chunks)
            chunks = self._kept_chunks
        if kind in (None, TelemetryHeader):
            return sum(map(len, headers.tables(chunks, kind is not None, services=None)))
        return sum(1 for _ in self._packets_in(chunks, kind))

    def __bool__(self) -> bool:
        """Whatever it holds."""
        return True

    def __repr__(self) -> str:
        try:
            rows = self.table()
        except RequestError as error:
            return f"<Response: {error.message}>"
        except (FormatError, ValueError):  # it holds no packets, or is closed
            return f"<Response: {format_size(self.size)}>"
        facts = [f"{len(rows):,} packets", format_size(self.size)]
        if len(apids := np.unique(rows["apid"][rows["apid"] >= 0])):
            facts.append(f"APID {format_numbers(apids.tolist())}")
        if len(times := rows["time"][~np.isnat(rows["time"])].view(np.int64)):
            facts.append(f"{format_time(int(times.min()))} to {format_time(int(times.max()))}")
        return f"<Response: {', '.join(facts + ['with notes'] * bool(self.notes))}>"

    def __iter__(self) -> Iterator[Packet]:
        kind = self._header_kind() if self.size else None
        yield from self._packets_in(self.chunks(), kind)

    def _packets_in(self, chunks: Iterable[bytes], kind: type[Header] | None) -> Iterator[Packet]:
        buffer, offset, services = b"", 0, self._services_of(kind)
        for chunk in chunks:
            buffer, at = buffer + chunk, 0
            while at + (kind.SIZE if kind else HEADER_SIZE) <= len(buffer):
                try:
                    header = kind.unpack(buffer[at : at + kind.SIZE]) if kind else None
                    length = header.length if header else PrimaryHeader.unpack(buffer[at : at + HEADER_SIZE]).size
                except FormatError as error:
                    raise FormatError(str(error), offset + at) from None
                start = at + (kind.SIZE if kind else 0)
                if offset + start + length > self.size:
                    raise FormatError(f"a packet of {length} octets runs past the end of the data", offset + at)
                if start + length > len(buffer):
                    break
                yield Packet(buffer[start : start + length], header, services)
                at = start + length
            buffer, offset = buffer[at:], offset + at
        if buffer:
            raise FormatError("the data ends in the middle of a header", offset)

    def bare(self) -> IO[bytes]:
        """The packets without their DDS headers, as a temporary file that ccsdspy and its like can read."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        file.writelines(packet.data for packet in self)
        file.seek(0)
        return file

    def save(self, path: str | os.PathLike[str], part: Literal["data", "bare", "whole"] = "data") -> None:
        """Write the data, its bare packets, or the whole response unzipped. The file appears only when complete."""
        with output(Path(path)) as file:
            file.writelines(self.pieces(part))

    def pieces(self, part: Literal["data", "bare", "whole"] = "data") -> Iterator[bytes]:
        """What `save` writes."""
        if part == "whole":
            return (self._read(offset, BLOCK) for offset in range(0, self._size, BLOCK))
        return (packet.data for packet in self) if part == "bare" else self.chunks()

    def close(self) -> None:
        self._kept_chunks = []
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def read_packets(
    source: str | os.PathLike[str] | bytes | IO[bytes], *, service: tuple[int, int] | None = None
) -> Iterator[Packet]:
    """The packets of a response file, one at a time."""
    with Response(source, service=service) as response:
        yield from response
