"""Reading any response: zipped or not, in an SFDU or not, data or error."""

import html
import io
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Literal, Self

from dds_server.errors import DdsError, FormatError
from dds_server.files import BLOCK, output
from dds_server.formats.ccsds import sfdu
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, PrimaryHeader, is_packet
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, Header, TelemetryHeader
from dds_server.formats.framing.records import measure_cluster, measure_command, measure_header_alone, measure_telemetry
from dds_server.formats.times import to_datetime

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

    @property
    def time(self) -> datetime | None:
        """In UTC; for a command, the time of execution."""
        return to_datetime(self.header.time) if self.header else None

    @property
    def apid(self) -> int | None:
        """None for a record that is no space packet, such as a time correlation."""
        has_one = is_packet(self.data) and not isinstance(self.header, ClusterHeader)
        return PrimaryHeader.unpack(self.data).apid if has_one else None


class Response:
    """A response file, read lazily. Iterating gives its packets, or raises its RequestError."""

    def __init__(self, source: str | os.PathLike[str] | bytes | IO[bytes]) -> None:
        """An open file must be seekable, and is closed with the response."""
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
        """The acknowledgement's remarks: the cause of an error, or the gaps in the window."""
        after = re.split("</errorMessage>|ERROR_MESSAGE *=", self.acknowledgement or "")[1:]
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

    def __iter__(self) -> Iterator[Packet]:
        kind = self._header_kind() if self.size else None
        buffer, offset = b"", 0
        for chunk in self.chunks():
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
                yield Packet(buffer[start : start + length], header)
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
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def read_packets(source: str | os.PathLike[str] | bytes | IO[bytes]) -> Iterator[Packet]:
    """The packets of a response file, one at a time."""
    with Response(source) as response:
        yield from response
