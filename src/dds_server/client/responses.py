"""Reading any response: zipped or not, in an SFDU or not, data or error."""

import html
import io
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, MAX_FIRST_OCTET, PrimaryHeader, is_packet
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, Header, TelemetryHeader
from dds_server.formats.framing.records import measure_cluster, measure_command, measure_header_alone, measure_telemetry
from dds_server.formats.text import format_numbers, format_size
from dds_server.formats.times import format_time, to_datetime
from dds_server.model.source import APIDS

_MOST_KEPT = 32 << 20
"""The most octets of data that `len` keeps in memory for the next reading."""

_HEAD_SIZE = 128
"""Enough octets of a record to tell which header it has."""
_ZIP_SIGNATURE = b"PK\3\4"
# zipfile raises the last two for an unknown compression method and for an encrypted member.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
_KINDS = (
    (TelemetryHeader, measure_telemetry),
    (CommandHeader, measure_command),
    (ClusterHeader, measure_cluster),
    (TelemetryHeader, measure_header_alone),  # the control system's own records hold no packet
)

# An acknowledgement is in XML or in PVL. Each pattern has an alternative for either.
_ERROR_MESSAGE = re.compile(r'<errorMessage>(.*?)<|^ERROR_MESSAGE *= *"(.*?)"', re.DOTALL | re.MULTILINE)
_BEFORE_NOTES = re.compile("</errorMessage>|ERROR_MESSAGE *=")
_COMMENT = re.compile(r"<!--(.*?)-->|/\*(.*?)\*/", re.DOTALL)


class RequestError(DdsError):
    """The server's answer was an error. `number` is the DDS error number, if the fault has one."""

    def __init__(self, number: int | None, message: str, detail: str = "") -> None:
        super().__init__(f"{message} ({detail})" if detail else message)
        self.number = number
        self.message = message
        self.detail = detail


@dataclass(frozen=True)
class Packet:
    """One record of a response, which is usually a space packet."""

    data: bytes
    """Without the DDS header."""
    header: Header | None
    """None in a file of bare packets."""
    services: Services | None = field(default=None, compare=False, repr=False)

    @property
    def time(self) -> datetime | None:
        """Its time in UTC. For a command, that is the time of execution."""
        return to_datetime(self.header.time) if self.header else None

    @property
    def apid(self) -> int | None:
        """Its APID. None for a record that is no space packet, such as a time correlation."""
        primary = self._primary
        return primary.apid if primary else None

    @property
    def count(self) -> int | None:
        """Its sequence count."""
        primary = self._primary
        return primary.count if primary else None

    @property
    def type(self) -> int | None:
        """Its service type. None if it has none, or if it is not known where the mission keeps it."""
        return self._service[0]

    @property
    def subtype(self) -> int | None:
        return self._service[1]

    @property
    def _primary(self) -> PrimaryHeader | None:
        if is_packet(self.data) and not isinstance(self.header, ClusterHeader):
            return PrimaryHeader.unpack(self.data)
        return None

    @property
    def _service(self) -> tuple[int | None, int | None]:
        primary = self._primary
        if not (primary and primary.secondary_header and self.services):
            return None, None
        places = self.services.get(primary.apid)
        if not places or max(places) >= len(self.data):
            return None, None
        return self.data[places[0]], self.data[places[1]]

    def __repr__(self) -> str:
        facts = []
        if self.header:
            facts.append(f"time={format_time(self.header.time)}")
        if self.apid is not None:
            facts.append(f"apid={self.apid} count={self.count}")
        if self.type is not None:
            facts.append(f"service={self.type},{self.subtype}")
        facts.append(f"{len(self.data)} octets")
        return f"<Packet {' '.join(facts)}>"


def _row_of(packet: Packet) -> tuple[int | None, ...]:
    """Make the table's row for a command or a Cluster record, whose service is not known."""
    time = packet.header.time if packet.header else None
    apid = _or_unknown(packet.apid)
    count = _or_unknown(packet.count)
    return time, apid, count, headers.UNKNOWN, headers.UNKNOWN, len(packet.data)


def _or_unknown(number: int | None) -> int:
    return headers.UNKNOWN if number is None else number


@contextmanager
def _naming_zip_faults(*others: type[Exception]) -> Iterator[None]:
    """Raise a FormatError in place of zipfile's errors, and of these others."""
    faults: tuple[type[Exception], ...] = (*_ZIP_FAULTS, *others)
    try:
        yield
    except faults as error:
        raise FormatError(f"the ZIP file is damaged: {error}") from None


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
        """Open a response from its path, its octets or a file. A file must be seekable, and is closed with it.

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
            elif isinstance(source, bytes):
                source = io.BytesIO(source)
            self._file = stack.enter_context(source)
            self._whole_size = self._file.seek(0, io.SEEK_END)
            self.member: str | None = None
            """The name inside the ZIP file, if the response is one."""
            if self._read(0, len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE:
                self._unzip(stack)
            self.objects: list[sfdu.Lvo] = []
            self.acknowledgement: str | None = None
            self.catalogue: str | None = None
            self.adid: str | None = None
            self._start = 0
            self.size = self._whole_size
            """Octets of data, without the envelope."""
            if sfdu.is_label(self._read(0, sfdu.Label.SIZE)):
                self._open_envelope()
            self._resources = stack.pop_all()

    def _read(self, start: int, length: int) -> bytes:
        with _naming_zip_faults():
            if self._file.tell() != start:
                self._file.seek(start)
            return self._file.read(length)

    def _unzip(self, stack: ExitStack) -> None:
        """Go on with the ZIP file's first member in place of the file itself."""
        with _naming_zip_faults(IndexError, ValueError):
            archive = stack.enter_context(zipfile.ZipFile(self._file))
            member = archive.infolist()[0]
            self._file = stack.enter_context(archive.open(member))
        self.member = member.filename
        self._whole_size = member.file_size

    def _open_envelope(self) -> None:
        """Read an SFDU's acknowledgement and catalogue, and find its data, if it has any."""
        self.size = 0
        with _naming_zip_faults():
            for found in sfdu.walk(self._file, self._whole_size):
                self.objects.append(found)
                if found.label.kind == "V":
                    self.acknowledgement = found.read(self._file).decode(errors="replace")
                elif found.label.kind == "K":
                    self.catalogue = found.read(self._file).decode(errors="replace")
                elif found.label.kind == "I":
                    self._start = found.start
                    self.size = found.length
                    self.adid = found.label.adid
                    return

    @property
    def notes(self) -> list[str]:
        """The server's remarks: the cause of an error, or the gaps in the window."""
        if self.acknowledgement is None:
            return self._notes
        parts = _BEFORE_NOTES.split(self.acknowledgement)
        if len(parts) == 1:
            return []
        return [(xml or pvl).strip() for xml, pvl in _COMMENT.findall(parts[-1])]

    @property
    def error(self) -> RequestError | None:
        """The error that the acknowledgement states, if it states one."""
        messages = _ERROR_MESSAGE.findall(self.acknowledgement or "")
        if not messages:
            return None
        xml, pvl = messages[-1]
        message = html.unescape(xml or pvl).strip()
        if message.startswith("NO ERROR"):
            return None
        numbered = re.search(r"ERROR-(\d\d)", message)
        number = int(numbered[1]) if numbered else None
        return RequestError(number, message, "; ".join(self.notes))

    def chunks(self) -> Iterator[bytes]:
        """Give the data as it is: records with their DDS headers, a file, a printout or a catalogue."""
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
        """Return all that `chunks` gives."""
        return b"".join(self.chunks())

    def _header_kind(self) -> type[Header] | None:
        """Find which DDS header the records have. Return None for bare packets, or if there is no data."""
        if not self.size:
            return None
        head = self._read(self._start, min(self.size, _HEAD_SIZE))
        has_cluster_labels = bool(self.objects) and self.objects[0].label.delimitation == "A"
        if has_cluster_labels and measure_cluster(head, 0):
            return ClusterHeader
        for kind, measure in _KINDS:
            length = measure(head, 0)
            if length == self.size:  # it is the only record
                return kind
            if 0 < length < self.size:
                next_head = self._read(self._start + length, _HEAD_SIZE)
                if measure(next_head, 0):
                    return kind
        may_be_bare = not self.objects and head[0] <= MAX_FIRST_OCTET
        if may_be_bare:
            return None
        if measure_telemetry(head, 0):
            return TelemetryHeader
        raise FormatError("the data is not made of packets; read() and chunks() give it as it is")

    def _services_of(self, kind: type[Header] | None) -> Services | None:
        """Find where records of this kind have their type and subtype, if that is known."""
        if kind in (CommandHeader, ClusterHeader):
            return None
        if self._services is None and self.adid:
            authority = self.adid[:4]
            return headers.services_of(authority)
        return self._services

    def table(self) -> NDArray[np.void]:
        """Return a row for each packet: time, apid, count, type, subtype, and length without the DDS header.

        What is not known is -1 or NaT. A packet that has no service has type 0.
        """
        if self._table is None:
            self._table = self._read_table()
        return self._table.copy()

    def _read_table(self) -> NDArray[np.void]:
        kind = self._header_kind()
        if kind not in (None, TelemetryHeader):
            return np.array([_row_of(packet) for packet in self], headers.ROW)
        parts = list(headers.tables(self.chunks(), kind is not None, self._services_of(kind)))
        if not parts:
            return np.empty(0, headers.ROW)
        return np.concatenate(parts)

    def __len__(self) -> int:
        """Return the number of packets.

        `list` asks for it before it iterates. Data of up to 32 MiB is therefore kept until the next reading, so that
        the file is read once. Larger data is counted in constant memory, and read again.
        """
        if self._stated_count is not None and self._header_kind():
            return self._stated_count
        if self._table is not None:
            return len(self._table)
        if self._counted is None:
            self._counted = self._count_packets()
        return self._counted

    def _count_packets(self) -> int:
        kind = self._header_kind()
        chunks: Iterable[bytes] = self.chunks()
        if self.size <= _MOST_KEPT:
            self._kept_chunks = list(chunks)
            chunks = self._kept_chunks
        if kind in (None, TelemetryHeader):
            return sum(map(len, headers.tables(chunks, kind is not None, services=None)))
        return sum(1 for _ in self._packets_in(chunks, kind))

    def __bool__(self) -> bool:
        """Be true whatever it holds. Python would otherwise count its packets."""
        return True

    def __repr__(self) -> str:
        try:
            rows = self.table()
        except RequestError as error:
            return f"<Response: {error.message}>"
        except (FormatError, ValueError):  # it holds no packets, or is closed
            return f"<Response: {format_size(self.size)}>"
        facts = [f"{len(rows):,} packets", format_size(self.size)]
        apids = np.unique(rows["apid"][rows["apid"] != headers.UNKNOWN])
        if len(apids):
            facts.append(f"APID {format_numbers(apids.tolist())}")
        times = rows["time"][~np.isnat(rows["time"])].view(np.int64)
        if len(times):
            facts.append(f"{format_time(int(times.min()))} to {format_time(int(times.max()))}")
        if self.notes:
            facts.append("with notes")
        return f"<Response: {', '.join(facts)}>"

    def __iter__(self) -> Iterator[Packet]:
        yield from self._packets_in(self.chunks(), self._header_kind())

    def _packets_in(self, chunks: Iterable[bytes], kind: type[Header] | None) -> Iterator[Packet]:
        """Cut the data into packets, each behind a DDS header of this kind, or bare."""
        services = self._services_of(kind)
        dds_header_size = kind.SIZE if kind else 0
        head_size = kind.SIZE if kind else HEADER_SIZE  # so many octets of a record tell its length
        header: Header | None = None
        buffer = b""
        offset = 0  # of the buffer in the data
        for chunk in chunks:
            buffer += chunk
            at = 0
            while at + head_size <= len(buffer):
                head = buffer[at : at + head_size]
                try:
                    if kind:
                        header = kind.unpack(head)
                        length = header.length
                    else:
                        length = PrimaryHeader.unpack(head).size
                except FormatError as error:
                    raise FormatError(str(error), offset + at) from None
                start = at + dds_header_size
                end = start + length
                if offset + end > self.size:
                    raise FormatError(f"a packet of {length} octets runs past the end of the data", offset + at)
                if end > len(buffer):
                    break
                yield Packet(buffer[start:end], header, services)
                at = end
            buffer = buffer[at:]
            offset += at
        if buffer:
            raise FormatError("the data ends in the middle of a header", offset)

    def bare(self) -> IO[bytes]:
        """Return a temporary file of the packets without their DDS headers, which ccsdspy and its like can read."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        file.writelines(packet.data for packet in self)
        file.seek(0)
        return file

    def save(self, path: str | os.PathLike[str], part: Literal["data", "bare", "whole"] = "data") -> None:
        """Write the data, its bare packets, or the whole response unzipped. The file appears only when complete."""
        with output(Path(path)) as file:
            file.writelines(self.pieces(part))

    def pieces(self, part: Literal["data", "bare", "whole"] = "data") -> Iterator[bytes]:
        """Give what `save` writes, a piece at a time."""
        if part == "whole":
            return (self._read(offset, BLOCK) for offset in range(0, self._whole_size, BLOCK))
        if part == "bare":
            return (packet.data for packet in self)
        return self.chunks()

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
    """Give the packets of a response file, one at a time."""
    with Response(source, service=service) as response:
        yield from response
