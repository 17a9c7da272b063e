"""Telling a file's format from its first octets, and why it could not be read."""

from dds_server.archive.ingest.inputs import Input
from dds_server.archive.ingest.readers.headed import stream_framer
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sample import Sample
from dds_server.config.loading import Config
from dds_server.config.profile import Profile
from dds_server.errors import FormatError
from dds_server.formats import containers, hextext, undone
from dds_server.formats.captures import is_capture
from dds_server.formats.ccsds import sfdu
from dds_server.formats.esa import edds
from dds_server.formats.framing.framelayout import recording_under
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.prefixed import Wrapping, explains
from dds_server.formats.framing.records import command_framer, measure_cluster, telemetry_framer
from dds_server.formats.nasa.chdo import chdo_framer, is_chdo
from dds_server.formats.nasa.construction import is_construction_record
from dds_server.formats.nasa.dataunits import unit_framer


def detect(source: Input, config: Config) -> str:
    sample = source.sample
    if sample.head.startswith(undone.MAGIC):
        return "undone"
    if kind := containers.unsupported_kind(sample.head):
        raise FormatError(f"it is a {kind} file; unpack it first")
    if config.sources.has_apids:
        return detect_for_packets(sample, config.profile)
    if not measure_cluster(sample.head, 0) and not sample.is_explained_by(stream_framer(config.sources)):
        cause = likely_cause(source, config, Report(source.name, "cluster"))
        raise FormatError(f"{cause}; --format cluster searches it all the same")
    return "cluster"


def detect_for_packets(sample: Sample, profile: Profile) -> str:
    """Packets inside records of another format would pass for a damaged raw file, so only a clean one comes first."""
    if is_construction_record(sample.head):
        return "pds"
    if sample.text is not None:
        return _of_text(sample.text)
    if sample.is_clean_packets:
        return "raw"
    if is_capture(sample.head):
        return "pcap"
    if is_chdo(sample.head) or sample.is_explained_by(chdo_framer()):
        return "chdo"
    if sample.is_explained_by(telemetry_framer()):
        return "dds"
    if sample.is_explained_by(command_framer()):
        return "dds-tc"
    if sample.is_explained_by(unit_framer()):
        return "rbd"
    wrapping = Wrapping(profile.packets.prefix, profile.packets.suffix)
    if wrapping and explains(sample.head, wrapping, sample.is_whole):
        return "raw"
    return "frames" if holds_frames(sample, profile) else "raw"


def _of_text(text: str) -> str:
    if edds.kind_of(text):
        return "edds"
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        raise FormatError("it is XML or HTML, but no EDDS response; a request goes to the drop-box")
    is_table_of_commands = "uplink" in text[:4000].lower()
    return "hex" if not is_table_of_commands and hextext.is_hex(text) else "tc-csv"


def holds_frames(sample: Sample, profile: Profile) -> bool:
    found = sample.frames
    if found and (found.is_proven or found.recording.marked):
        return True
    if found and found.has_pointers and sample.wrapping is None:
        return True
    if profile.frames and recording_under(profile.frames.layout, sample.long_head, found):
        return len(sample.long_head) % profile.frames.length == 0 or not _holds_packets(sample)
    return found is not None and found.is_regular and not _holds_packets(sample)


def _holds_packets(sample: Sample) -> bool:
    return sample.wrapping is not None or sample.is_explained_by(PacketFramer(False, None))


def likely_cause(source: Input, config: Config, report: Report) -> str:
    sample, head = source.sample, source.sample.head
    if not head:
        cause = str(report.damage[0]) if report.damage else "the file is empty"
    elif not head.strip(b"\0"):
        cause = "it starts with nothing but zeros"
    elif report.damage and (report.format == "pds" or (report.format == "chdo" and is_chdo(head))):
        cause = str(report.damage[0])
    elif kind := containers.kind_of(head):
        cause = f"it is a {kind} file; unpack it first"
    elif sfdu.is_label(head):
        cause = "it is an SFDU with no such records in it; `dds inspect` shows what it holds"
    elif report.format == "tc-csv":
        cause = str(report.damage[0]) if report.damage else "the table has no rows"
    elif sample.text is not None and report.format != "hex":
        cause = "it is text, not binary records"
    elif report.format != "dds" and sample.is_explained_by(telemetry_framer()):
        cause = "it looks like telemetry with DDS headers (--format dds)"
    elif report.format != "dds-tc" and sample.is_explained_by(command_framer()):
        cause = "it looks like commands with DDS headers (--format dds-tc)"
    elif sample.is_explained_by(PacketFramer(False, None)):
        crc = report.format in ("raw", "dds") and config.profile.packets.crc
        cause = "no CRC is right; do these packets have one (packets.crc)?" if crc else "it looks like bare packets"
    else:
        cause = str(report.damage[0]) if report.damage else "no records were found"
    return f"nothing readable as {report.format}: {cause}"
