"""Telling a file's format from its first octets, and why it could not be read."""

from dds_server.archive.ingest.readers.headed import stream_framer
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.ingest.sources.sample import Sample
from dds_server.config.loading import Config
from dds_server.config.profile import Profile
from dds_server.errors import FormatError
from dds_server.formats import undone
from dds_server.formats.ccsds import sfdu
from dds_server.formats.esa import edds
from dds_server.formats.framing.framelayout import find_under
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.prefixed import Wrapping, explains
from dds_server.formats.framing.records import command_framer, measure_cluster, telemetry_framer
from dds_server.formats.nasa.chdo import chdo_framer, is_chdo
from dds_server.formats.nasa.construction import is_construction_record
from dds_server.formats.nasa.dataunits import unit_framer
from dds_server.formats.table import has_title
from dds_server.formats.wrappers import cfs, containers, cosmos, hextext, kiss
from dds_server.formats.wrappers.captures import is_capture

_BEYOND_CHANCE = 12
"""Transfer frames do not read as a chain of so many packets."""
_FOREIGN = {
    b"\x89HDF": "an HDF5 or netCDF file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"\xcd\xf3\x00\x01": "a CDF file",
    b"SIMPLE  =": "a FITS file",
    b"SQLite format 3": "an SQLite database",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB 5.0": "a MATLAB file",
    b"PAR1": "a Parquet file",
    b"RIFF": "a WAV or other RIFF file",
    b"%PDF-": "a PDF file",
    b"\x89PNG": "a PNG picture",
    b"\x7fELF": "a program",
}
"""Files that may have packets inside a structure of their own, by their first octets."""


def detect(source: Input, config: Config) -> str:
    """Name the format of an input. Raise a FormatError if it is plainly none that can be ingested."""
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
    """Name the format of an input for a mission with APIDs.

    Packets inside records of another format would pass for a damaged raw file, so only a clean one comes first.
    """
    if wrapper := _wrapper(sample):
        return wrapper
    if is_construction_record(sample.head):
        return "pds"
    if sample.text is not None:
        return _of_text(sample.text)
    if sample.is_clean_packets and not _has_stated_frames(sample, profile):
        return "raw"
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
    if kind := _foreign_kind(sample.head):
        raise FormatError(f"it is {kind}, and no file of packets; --format raw searches it all the same")
    return "frames" if holds_frames(sample, profile) else "raw"


def _foreign_kind(head: bytes) -> str | None:
    return next((kind for start, kind in _FOREIGN.items() if head.startswith(start)), None)


def _has_stated_frames(sample: Sample, profile: Profile) -> bool:
    """Say whether a short chain of packets is really made of the profile's frames.

    A TM frame's header reads as that of a long packet, so a short file of frames can pass for a few of those.
    """
    if not profile.frames or sample.packets_in_chain >= _BEYOND_CHANCE:
        return False
    found = find_under(profile.frames.layout, sample.long_head)
    return bool(found and (found.is_checked or found.agreeing or found.has_pointers))


def _wrapper(sample: Sample) -> str | None:
    """Return the format of a file that a recorder's own header or framing gives away."""
    if cosmos.is_log(sample.head):
        return "cosmos"
    if cfs.is_cfe_file(sample.head):
        return "cfs"
    if sample.is_clean_packets:
        return None
    if is_capture(sample.head):
        return "pcap"
    return "kiss" if kiss.is_kiss(sample.head) else None


def refuse_wrapped(sample: Sample) -> None:
    """Keep a recorder's file from being read as damaged packets or frames."""
    if wrapper := _wrapper(sample):
        raise FormatError(f"it is a file of the format {wrapper}; leave out --format, or give --force")


def _of_text(text: str) -> str:
    """Name the format of a text: an EDDS response, hexadecimal, or a table of commands."""
    if edds.kind_of(text):
        return "edds"
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        raise FormatError("it is XML or HTML, but no EDDS response; a request goes to the drop-box")
    table = hextext.table_in(text)
    if table and table.has_telemetry:
        titles = [title for row in table.heading for title in row]
        return "tc-csv" if has_title(titles, ["uplink_time", "uplink"]) else "hex"
    is_table_of_commands = "uplink" in text[:4000].lower()
    if not is_table_of_commands and hextext.is_hex(text):
        return "hex"
    return "tc-csv"


def holds_frames(sample: Sample, profile: Profile) -> bool:
    """Say whether a file that is no perfect chain of packets holds transfer frames.

    If the profile has a [frames] table, it is for the reader of frames to say what is wrong.
    """
    if profile.frames:
        return True
    found = sample.frames
    if found is None:
        return False
    if found.is_proven or found.recording.marked or found.is_checked:
        return True
    if (found.has_pointers or found.agreeing) and sample.wrapping is None:
        return True
    return found.is_regular and not _holds_packets(sample)


def _holds_packets(sample: Sample) -> bool:
    return sample.wrapping is not None or sample.is_explained_by(PacketFramer(False, None))


def likely_cause(source: Input, config: Config, report: Report) -> str:
    """Explain why nothing in an input could be read in the report's format."""
    return f"nothing readable as {report.format}: {_cause(source.sample, config, report)}"


def _cause(sample: Sample, config: Config, report: Report) -> str:
    head = sample.head
    damage = str(report.damage[0]) if report.damage else None
    if not head:
        return damage or "the file is empty"
    if not head.strip(b"\0"):
        return "it starts with nothing but zeros"
    is_surely_that_format = report.format == "pds" or (report.format == "chdo" and is_chdo(head))
    if damage and is_surely_that_format:
        return damage
    if kind := containers.kind_of(head):
        return f"it is a {kind} file; unpack it first"
    if sfdu.is_label(head):
        return "it is an SFDU with no such records in it; `dds inspect` shows what it holds"
    if report.format == "tc-csv":
        return damage or "the table has no rows"
    if sample.text is not None and report.format != "hex":
        return "it is text, not binary records"
    at = sample.control_in_text
    if at is not None:
        return f"it is text but for control characters, such as colour codes; remove them (the first is at offset {at})"
    if report.format != "dds" and sample.is_explained_by(telemetry_framer()):
        return "it looks like telemetry with DDS headers (--format dds)"
    if report.format != "dds-tc" and sample.is_explained_by(command_framer()):
        return "it looks like commands with DDS headers (--format dds-tc)"
    if sample.is_explained_by(PacketFramer(False, None)):
        if report.format in ("raw", "dds") and config.profile.packets.crc:
            return "no CRC is right; do these packets have one (packets.crc)?"
        return "it looks like bare packets"
    return damage or "no records were found"
