"""Telling a file's format from its first octets, and why it could not be read."""

import io

from dds_server.archive.ingest.inputs import Input, reading
from dds_server.archive.ingest.readers.headed import stream_framer
from dds_server.archive.ingest.report import Report
from dds_server.config.loading import Config
from dds_server.errors import FormatError
from dds_server.formats import undone
from dds_server.formats.ccsds import sfdu
from dds_server.formats.framing.chunks import Framer, frames
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.records import command_framer, measure_cluster, telemetry_framer
from dds_server.formats.nasa.chdo import chdo_framer, is_chdo
from dds_server.formats.nasa.construction import is_construction_record
from dds_server.formats.text import wide_encoding

_SAMPLE = 1 << 18


def _head(source: Input) -> bytes:
    with reading(source) as reader:
        return reader.read(_SAMPLE)


def _explains(framer: Framer, head: bytes) -> bool:
    """Whether records of this kind make up most of what is not padding.

    Other data imitates one header now and then, so a record counts only beside another one or at the end.
    """
    head = head[sfdu.data_offset(head) :]
    found = frames(io.BytesIO(head).read, framer, lambda offset, octets, cause: None)
    lengths = {start: n for part in found for start, n in zip(part.starts.tolist(), part.lengths.tolist(), strict=True)}
    ends, filled = {start + length for start, length in lengths.items()}, len(head.rstrip(b"\0"))
    sure = (n for start, n in lengths.items() if start in ends or start + n in lengths or start + n >= filled)
    return sum(sure) * 2 > len(head.strip(b"\0")) > 0


def _is_text(head: bytes) -> bool:
    if encoding := wide_encoding(head):
        return head.decode(encoding, "ignore")[:4000].translate({9: 32, 10: 32, 13: 32}).isprintable()
    return bool(head) and not head.translate(None, bytes(range(32, 256)) + b"\t\n\r\x1a") and head[0] != 0xFF


def detect(source: Input, config: Config) -> str:
    """Packets inside records of another format would pass for a damaged raw file, so raw comes last."""
    head = _head(source)
    if head.startswith(undone.MAGIC):
        return "undone"
    if not config.sources.has_apids:
        if not measure_cluster(head, 0) and not _explains(stream_framer(config.sources), head):
            cause = likely_cause(source, config, Report(source.name, "cluster"))
            raise FormatError(f"{cause}; --format cluster searches it all the same")
        return "cluster"
    if is_construction_record(head):
        return "pds"
    if is_chdo(head) or _explains(chdo_framer(), head):
        return "chdo"
    if _explains(telemetry_framer(), head):
        return "dds"
    if _explains(command_framer(), head):
        return "dds-tc"
    return "tc-csv" if _is_text(head) else "raw"


def likely_cause(source: Input, config: Config, report: Report) -> str:
    head = _head(source)
    if not head:
        cause = str(report.damage[0]) if report.damage else "the file is empty"
    elif not head.strip(b"\0"):
        cause = "it starts with nothing but zeros"
    elif report.damage and (report.format == "pds" or (report.format == "chdo" and is_chdo(head))):
        cause = str(report.damage[0])
    elif head.startswith(b"PK\3\4"):
        cause = "it is a ZIP file; unpack it first"
    elif sfdu.is_label(head):
        cause = "it is an SFDU with no such records in it; `dds inspect` shows what it holds"
    elif report.format == "tc-csv":
        cause = str(report.damage[0]) if report.damage else "the table has no rows"
    elif _is_text(head):
        cause = "it is text, not binary records"
    elif report.format != "dds" and _explains(telemetry_framer(), head):
        cause = "it looks like telemetry with DDS headers (--format dds)"
    elif report.format != "dds-tc" and _explains(command_framer(), head):
        cause = "it looks like commands with DDS headers (--format dds-tc)"
    elif _explains(PacketFramer(False, None), head):
        crc = report.format in ("raw", "dds") and config.profile.packets.crc
        cause = "no CRC is right; do these packets have one (packets.crc)?" if crc else "it looks like bare packets"
    else:
        cause = str(report.damage[0]) if report.damage else "no records were found"
    return f"nothing readable as {report.format}: {cause}"
