"""Framers for files of records that have a DDS header."""

import re
import struct
from collections.abc import Collection

from dds_server.formats.ccsds.spacepacket import MAX_SIZE, crc, is_packet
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


def measure_telemetry(data: bytes, at: int) -> int:
    if at + _TELEMETRY.size > len(data):
        return 0
    micros, length, first, inner = _TELEMETRY.unpack_from(data, at)
    # A time correlation has no packet header; it starts with a gradient close to 1.0.
    agree = (first < 0x20 and inner + 7 == length) or (first == 0x3F and length == Correlation.SIZE)
    return TelemetryHeader.SIZE + int(length) if agree and micros < SECOND else 0


def measure_header_alone(data: bytes, at: int) -> int:
    """For a record that need be no space packet, so that its header must be the more ordinary."""
    if at + TelemetryHeader.SIZE > len(data):
        return 0
    seconds, micros, length, quality = _HEADER_ALONE.unpack_from(data, at)
    ordinary = seconds >= _YEAR_1980 and micros < SECOND and 0 < length <= MAX_SIZE and quality <= 2
    return TelemetryHeader.SIZE + int(length) if ordinary else 0


def _measure_any(data: bytes, at: int) -> int:
    """The control system also files frames, bad packets and its constants (ESA RO-ESC-IF-5003, 18.1).

    Such a record is believed if another follows it exactly, and it has not swallowed the ones between.
    """
    if length := measure_telemetry(data, at):
        return length
    end = at + measure_header_alone(data, at)
    if end == at or not (end == len(data) or measure_telemetry(data, end) or measure_header_alone(data, end)):
        return 0
    inside = (match.start() for match in _RECORD.finditer(data, at + 1, end))
    return 0 if any(start + measure_telemetry(data, start) == end for start in inside) else end - at


def _is_no_chance(data: bytes, at: int) -> bool:
    """Amid other octets, a record that holds no packet needs a next one of about the same time."""
    after = at + measure_header_alone(data, at)
    seconds = [int.from_bytes(data[start : start + 4]) for start in (at, after)]
    return bool(
        measure_telemetry(data, at) or (measure_header_alone(data, after) and abs(seconds[1] - seconds[0]) < 86400)
    )


def telemetry_framer(check_crc: bool | Collection[int] = False) -> HeadedFramer:
    """It checks the CRC of all packets, or of these APIDs."""
    has_crc = crc_expected(check_crc)

    def crc_fault(data: bytes, start: int, end: int) -> str:
        body = data[start + TelemetryHeader.SIZE : end]
        return "a wrong CRC" if crc(body) and is_packet(body) and has_crc(body, 0) else ""

    fault = crc_fault if check_crc else None
    return HeadedFramer("DDS record", _TIME + _LENGTH, 2 * MAX_SIZE, _measure_any, fault, may_resume=_is_no_chance)


def measure_command(data: bytes, at: int) -> int:
    body = at + CommandHeader.SIZE
    if body + 6 > len(data):
        return 0
    uplink_micros, micros, length = _COMMAND.unpack_from(data, at)
    agree = data[body] < 0x20 and int.from_bytes(data[body + 4 : body + 6]) + 7 == length
    return CommandHeader.SIZE + int(length) if agree and max(uplink_micros, micros) < SECOND else 0


def command_framer() -> HeadedFramer:
    return HeadedFramer("command record", _TIME * 2 + b".{10}" + _LENGTH, 2 * MAX_SIZE, measure_command)


def measure_cluster(data: bytes, at: int) -> int:
    if at + ClusterHeader.SIZE > len(data):
        return 0
    millis, micros, word, craft = _CLUSTER.unpack_from(data, at)
    sound = millis < _LONGEST_DAY and micros < 1000 and craft >= 0x10 and data[at + 14] < 0x30
    return ClusterHeader.SIZE + (int(word) & 0xFFFFFF) if sound else 0


def cluster_framer(known: Collection[tuple[int, int]] | None = None) -> HeadedFramer:
    """`known` holds the pairs of spacecraft and source ID that exist."""

    def measure(data: bytes, at: int) -> int:
        length = measure_cluster(data, at)
        return length if length and (known is None or (data[at + 12] >> 4, data[at + 8]) in known) else 0

    pattern = rb"..[\x00-\x05]...[\x00-\x03].....[\x10-\xff].[\x00-\x2f]"
    return HeadedFramer("Cluster record", pattern, 1 << 24, measure, confirm=True)
