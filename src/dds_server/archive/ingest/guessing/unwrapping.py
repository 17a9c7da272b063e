"""The first packets of a file, whatever holds them, and what a profile must say to get at them."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, cast

from zlib_ng import gzip_ng

from dds_server.archive.ingest.primaryheader import APID_MASK
from dds_server.archive.ingest.sources.containers import MAX_NESTING
from dds_server.archive.ingest.sources.detection import detect_for_packets
from dds_server.archive.ingest.sources.sample import Sample
from dds_server.archive.storage.store import system_clock
from dds_server.config.profile import Profile
from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import IDLE_APID, is_packet
from dds_server.formats.columns import as_octets, slices
from dds_server.formats.esa import edds
from dds_server.formats.esa.ddsheader import TelemetryHeader
from dds_server.formats.framing.chance import Evidence
from dds_server.formats.framing.chunks import Framer, Slices, ignore, read_slices
from dds_server.formats.framing.datagrams import Traffic, foreign_ports, packets_in, units_in
from dds_server.formats.framing.frametrial import Finding, describe
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.prefixed import PrefixedFramer, Wrapping
from dds_server.formats.framing.records import telemetry_framer
from dds_server.formats.nasa import dataunits
from dds_server.formats.times import SECOND
from dds_server.formats.wrappers import cfs, containers, cosmos, gzipmembers, hextext, kiss
from dds_server.formats.wrappers.captures import Datagram, datagrams

OCTETS_READ = 4 << 20
"""So many octets of all files together are read, after unpacking. The rest is not looked at."""
MAX_PACKETS = 30_000

_MAX_FILES = 200
_DAMAGED_OCTETS = 1 << 20
"""So many octets are read of a file that must be searched for its packets, which is slow."""
_EDDS_SECONDS_AT = 4
_EDDS_SIZE = slice(28, 32)
"""Where an EDDS header has its time and the size of its record."""
_ANY_MISSION = Profile(name="ANY", authority="XANY")


@dataclass
class Found:
    """Some packets, and the wrapping or the frames that they came in."""

    packets: list[bytes] = field(default_factory=list)
    wrapping: Wrapping = field(default_factory=Wrapping)
    frames: Finding | None = None
    time: int | None = None
    """When the first of them was made or received, if the file says."""


def heads(paths: list[Path]) -> Iterator[bytes]:
    """Yield the start of each file, or of each member of a container."""
    for path in paths[:_MAX_FILES]:
        with path.open("rb") as file:
            left = max(OCTETS_READ // len(paths), 1 << 18)
            for head in islice(_heads(file, 0), _MAX_FILES):
                yield head[:left]
                left -= len(head)
                if left <= 0:
                    break


def _heads(file: IO[bytes], depth: int) -> Iterator[bytes]:
    start = file.read(512)
    file.seek(0)
    kind = "gzip" if start.startswith(gzipmembers.MAGIC) else containers.kind_of(start)
    if kind is None or depth > MAX_NESTING:
        yield file.read(OCTETS_READ)
    elif kind == "gzip":
        inflated = cast(IO[bytes], gzip_ng.GzipNGFile(fileobj=file))  # type: ignore[no-untyped-call]
        yield from _heads(_start_of(iter(lambda: inflated.read(1 << 14), b"")), depth + 1)
    else:
        for member in containers.members(kind, file, lambda fault: None):
            yield from _heads(_start_of(member.pieces), depth + 1)


def _start_of(pieces: Iterable[bytes]) -> IO[bytes]:
    """Join the first pieces into a file in memory. Damage ends it quietly, since that is for the ingest to report."""
    start = io.BytesIO()
    with suppress(FormatError, EOFError, gzip_ng.BadGzipFile, gzipmembers.InflateError):
        for piece in pieces:
            if start.tell() + start.write(piece) >= OCTETS_READ:
                break
    start.seek(0)
    return start


def _cut(data: bytes, framer: Framer) -> Iterator[Slices]:
    return read_slices(io.BytesIO(data).read, framer, ignore)


def _each(parts: Iterable[Slices]) -> list[bytes]:
    """List the first MAX_PACKETS packets that are not idle."""
    packets = (one for part in parts for one in slices(part.data, part.starts, part.lengths))
    busy = (one for one in packets if int.from_bytes(one[:2]) & APID_MASK != IDLE_APID)
    return list(islice(busy, MAX_PACKETS))


def unwrap(head: bytes) -> Found:
    """Take the packets out of the start of a file, whatever its format. A FormatError says why there are none."""
    if kind := containers.unsupported_kind(head):
        raise FormatError(f"it is a {kind} file; unpack it first")
    sample = Sample(lambda size: head[:size])
    format = detect_for_packets(sample, _ANY_MISSION)
    if format == "frames":
        return _of_frames(head, sample.frames)
    if format == "raw":
        return _of_raw(head, sample)
    if format not in _OTHERS:
        raise FormatError(_NO_USE.get(format, "it is text, and neither hexadecimal nor EDDS XML"))
    return _OTHERS[format](head)


def _of_raw(head: bytes, sample: Sample) -> Found:
    if not sample.is_clean_packets and sample.wrapping:
        records = _cut(head, PrefixedFramer(sample.wrapping))
        return Found(_each(map(sample.wrapping.unwrap, records)), sample.wrapping)
    searched = head if sample.is_clean_packets else head[:_DAMAGED_OCTETS]
    framer = PacketFramer(False, None)
    parts = list(_cut(searched, framer))
    evidence = Evidence(False)
    count = sum(len(part.starts) for part in parts)
    if structure := framer.breaks.structure or framer.witnesses.structure(count):
        raise FormatError(f"{structure}, so they lie in frames or records of a kind that is not known")
    for part in parts:
        evidence.add(part)
    rejected = len(searched) - sum(int(part.lengths.sum()) for part in parts)
    if not parts or not evidence.are_real(rejected, sample.is_clean_packets):
        raise FormatError("it holds neither space packets nor transfer frames")
    return Found(_each(parts))


def _of_frames(data: bytes, finding: Finding | None) -> Found:
    """Take the packets out of transfer frames, but only under a layout that an ingest would trust too."""
    if finding is None or not finding.is_certain:
        seen = describe(finding) if finding else "what seem to be transfer frames"
        raise FormatError(f"it holds {seen}. No layout is certain; give a longer recording, or write [frames] yourself")
    recording = finding.recording
    reassembler = recording.reassembler(ignore)
    units = _cut(data, recording.framer())
    carried = (reassembler.take(recording.frames(as_octets(part.data), part.starts), part.starts) for part in units)
    return Found(_each(one.packets for one in carried), frames=finding)


def _of_hex(head: bytes) -> Found:
    text = Sample(lambda size: head).text or ""
    lines = text.splitlines()
    octets = bytearray()
    if len(lines) == 1 and len(text) > 1 << 16:  # it may be cut anywhere; an octet takes 2, 3, 5 or 6 characters
        lines = [text[: len(text) // 30 * 30]]
    with suppress(FormatError):  # its last line may be cut
        for piece in hextext.read_hex(lines, lambda line, cause: None):
            octets += piece
            if len(octets) > OCTETS_READ:
                break
    if Sample(lambda size: bytes(octets[:size])).text is not None:
        raise FormatError("its hexadecimal spells text")
    return unwrap(bytes(octets))


def _of_capture(head: bytes) -> Found:
    return _of_datagrams(list(datagrams(io.BytesIO(head).read, Counter(), lambda fault: None)), "UDP datagrams")


def _of_kiss(head: bytes) -> Found:
    first = kiss.first_stamp(head)
    contents = kiss.datagrams(io.BytesIO(head).read, Counter(), ignore, first or 0)
    found = _of_datagrams(list(islice(contents, MAX_PACKETS)), "KISS frames")
    found.time = first
    return found


def _of_cosmos(head: bytes) -> Found:
    return _of_datagrams(list(cosmos.datagrams(io.BytesIO(head).read, Counter(), ignore)), "raw COSMOS entries")


def _of_cfs(head: bytes) -> Found:
    packets = head[cfs.packets_start(head) :]
    return _of_raw(packets, Sample(lambda size: packets[:size]))


def _of_datagrams(found: list[Datagram], what: str) -> Found:
    wrapping = Wrapping()
    traffic = Traffic([one.payload for one in found]).of_the_telemetry(wrapping)
    if not traffic.has_packets(wrapping) and traffic.frames:
        units = (one.payload for one in found if units_in(one.payload, traffic.frames.recording))
        of_frames = _of_frames(b"".join(units), traffic.frames)
        of_frames.time = found[0].time
        return of_frames
    if not traffic.has_packets(wrapping) and traffic.wrapping:
        wrapping = traffic.wrapping
    foreign = foreign_ports(((one.port, one.payload) for one in found), wrapping)
    credible = [one for one in found if one.port not in foreign]
    result = Found(wrapping=wrapping)
    for datagram in credible or found:
        for at, size in packets_in(datagram.payload, wrapping):
            result.packets.append(datagram.payload[at : at + size])
            if result.time is None:
                result.time = datagram.time
    if not result.packets:
        raise FormatError(f"none of its first {what} is made of whole packets, or is one frame")
    return result


def _with_headers(records: list[bytes], header_size: int, seconds_at: int) -> Found:
    """Take the packets from behind their headers. Their time is the median of the headers' seconds."""
    records = [record for record in records if is_packet(record[header_size:])]
    seconds = sorted(int.from_bytes(record[seconds_at : seconds_at + 4]) for record in records)
    middle = seconds[len(seconds) // 2] if seconds else 0
    time = middle * SECOND if middle else None
    return Found([record[header_size:] for record in records], time=time)


def _of_dds(head: bytes) -> Found:
    records = (one for part in _cut(head, telemetry_framer()) for one in slices(part.data, part.starts, part.lengths))
    return _with_headers(list(islice(records, MAX_PACKETS)), TelemetryHeader.SIZE, seconds_at=0)


def _of_units(head: bytes) -> Found:
    parts = [dataunits.unwrap(units, system_clock()) for units in _cut(head, dataunits.unit_framer())]
    found = Found(_each(packets for packets, _, _ in parts))
    if parts:
        _, times, _ = parts[0]
        found.time = int(times[0])
    return found


def _of_edds(head: bytes) -> Found:
    records = []
    for element in edds.elements(io.BytesIO(head), "PktRawResponseElement", lambda fault: None):
        with suppress(FormatError):
            records.append(edds.packet_octets(element))
    found = _with_headers(records, edds.HEADER_SIZE, _EDDS_SECONDS_AT)
    is_big_endian = any(int.from_bytes(record[_EDDS_SIZE]) == len(record) for record in records)
    return found if is_big_endian else Found(found.packets)


_OTHERS = {
    "hex": _of_hex,
    "pcap": _of_capture,
    "dds": _of_dds,
    "edds": _of_edds,
    "rbd": _of_units,
    "kiss": _of_kiss,
    "cosmos": _of_cosmos,
    "cfs": _of_cfs,
}
_NO_USE = {
    "pds": "it is a construction record; give the data files that it lists",
    "chdo": "it holds CHDO records, whose layout cannot be guessed; see [chdo] in the manual",
    "dds-tc": "it holds commands, not telemetry",
}
