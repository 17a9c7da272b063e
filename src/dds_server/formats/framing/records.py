"""Framers for files of records that have a DDS header."""

import re
import struct
from collections.abc import Collection

from dds_server.formats.ccsds.spacepacket import (
    HEADER_SIZE,
    MAX_FIRST_OCTET,
    MAX_SIZE,
    MIN_SIZE,
    crc,
    is_packet,
)
from dds_server.formats.esa.correlation import Correlation
from dds_server.formats.esa.ddsheader import ClusterHeader, CommandHeader, TelemetryHeader
from dds_server.formats.framing.chunks import HeadedFramer
from dds_server.formats.framing.peeking import crc_expected
from dds_server.formats.times import SECOND

_TIME = rb".{4}\x00[\x00-\x0f].."
_LENGTH = rb"\x00(?:\x01..|\x00[^\x00].|\x00\x00[^\x00])"
_TELEMETRY = struct.Struct(">4xII6xB3xH")
_HEADER_ALONE = struct.Struct(">III5xB")
_RECORD = re.compile(b"(?=" + _TIME + _LENGTH + b")", re.DOTALL)
_YEAR_1980 = 315_532_800
_COMMAND = struct.Struct(">4xI4xI10xI")
_CLUSTER = struct.Struct(">2xIHIB")
_LONGEST_DAY = 86_401_000
"""Milliseconds, with a leap second."""
_SECONDS_A_DAY = 86_400
_WORST_QUALITY = 2
_GRADIENT_START = 0x3F
"""A time correlation has no packet header. It starts with a gradient close to 1.0, which has this first octet."""


def measure_telemetry(data: bytes, at: int) -> int:
    """Return the length of the record here if it holds a packet or a time correlation, and else 0."""
    if at + _TELEMETRY.size > len(data):
        return 0
    micros, length, first, inner = _TELEMETRY.unpack_from(data, at)
    # This runs for every record, so MAX_FIRST_OCTET and MIN_SIZE are written out.
    is_sound = (first <= 0x1F and inner + 7 == length) or (first == _GRADIENT_START and length == Correlation.SIZE)
    return TelemetryHeader.SIZE + int(length) if is_sound and micros < SECOND else 0


def measure_header_alone(data: bytes, at: int) -> int:
    """Return the length of the record here, or 0. It may hold anything, so its header must be the more ordinary."""
    if at + TelemetryHeader.SIZE > len(data):
        return 0
    seconds, micros, length, quality = _HEADER_ALONE.unpack_from(data, at)
    ordinary = seconds >= _YEAR_1980 and micros < SECOND and 0 < length <= MAX_SIZE and quality <= _WORST_QUALITY
    return TelemetryHeader.SIZE + int(length) if ordinary else 0


def _measure_any(data: bytes, at: int) -> int:
    """Return the length of the record here, whatever it holds, or 0.

    The control system also files frames, bad packets and its constants (ESA RO-ESC-IF-5003, 18.1). Such a record is
    believed if another follows it exactly, and it has not swallowed the ones between.
    """
    if length := measure_telemetry(data, at):
        return length
    length = measure_header_alone(data, at)
    if not length:
        return 0
    end = at + length
    is_followed = end == len(data) or measure_telemetry(data, end) or measure_header_alone(data, end)
    if not is_followed:
        return 0
    inside = (match.start() for match in _RECORD.finditer(data, at + 1, end))
    has_swallowed = any(start + measure_telemetry(data, start) == end for start in inside)
    return 0 if has_swallowed else length


def _is_no_chance(data: bytes, at: int) -> bool:
    """Say whether to believe a record amid other octets. If it holds no packet, the next must be within a day of it."""
    if measure_telemetry(data, at):
        return True
    after = at + measure_header_alone(data, at)
    seconds_apart = abs(int.from_bytes(data[after : after + 4]) - int.from_bytes(data[at : at + 4]))
    return measure_header_alone(data, after) > 0 and seconds_apart < _SECONDS_A_DAY


def telemetry_framer(check_crc: bool | Collection[int] = False) -> HeadedFramer:
    """Make a framer of telemetry records. It checks the CRC of all packets, of none, or of these APIDs."""
    has_crc = crc_expected(check_crc)

    def crc_fault(data: bytes, start: int, end: int) -> str:
        body = data[start + TelemetryHeader.SIZE : end]
        return "a wrong CRC" if crc(body) and is_packet(body) and has_crc(body, 0) else ""

    fault = crc_fault if check_crc else None
    return HeadedFramer("DDS record", _TIME + _LENGTH, 2 * MAX_SIZE, _measure_any, fault, may_resume=_is_no_chance)


def measure_command(data: bytes, at: int) -> int:
    """Return the length of the command record here, or 0 if its header and its packet disagree."""
    body = at + CommandHeader.SIZE
    if body + HEADER_SIZE > len(data):
        return 0
    uplink_micros, micros, length = _COMMAND.unpack_from(data, at)
    agree = data[body] <= MAX_FIRST_OCTET and int.from_bytes(data[body + 4 : body + 6]) + MIN_SIZE == length
    return CommandHeader.SIZE + int(length) if agree and max(uplink_micros, micros) < SECOND else 0


def command_framer() -> HeadedFramer:
    return HeadedFramer("command record", _TIME * 2 + b".{10}" + _LENGTH, 2 * MAX_SIZE, measure_command)


def measure_cluster(data: bytes, at: int) -> int:
    """Return the length of the Cluster record here, or 0 if a field of its header is out of range."""
    if at + ClusterHeader.SIZE > len(data):
        return 0
    millis, micros, source_and_length, craft_and_station = _CLUSTER.unpack_from(data, at)
    spacecraft = craft_and_station >> 4
    quality = data[at + 14] >> 4
    if millis < _LONGEST_DAY and micros < 1000 and spacecraft > 0 and quality <= _WORST_QUALITY:
        return ClusterHeader.SIZE + (int(source_and_length) & 0xFFFFFF)
    return 0


def cluster_framer(known: Collection[tuple[int, int]] | None = None) -> HeadedFramer:
    """Make a framer of Cluster records. `known` holds the pairs of spacecraft and source ID that exist."""

    def measure(data: bytes, at: int) -> int:
        length = measure_cluster(data, at)
        if not length or known is None:
            return length
        spacecraft = data[at + 12] >> 4
        source_id = data[at + 8]
        return length if (spacecraft, source_id) in known else 0

    pattern = rb"..[\x00-\x05]...[\x00-\x03].....[\x10-\xff].[\x00-\x2f]"
    return HeadedFramer("Cluster record", pattern, 1 << 24, measure, confirm=True)
