"""The packet logs of OpenC3 COSMOS 5 and 6: a file header, and then entries that each have a length and flags."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from dds_server.errors import FormatError
from dds_server.formats.cursor import Cursor
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chunks import CUT_OFF, MAX_RUN, PADDING, Reject, Step, is_padding, read_slices
from dds_server.formats.wrappers.captures import Datagram, Read

MAGIC = b"COSMOS5_"
LONGEST_ENTRY = 1 << 23

_ANY_MAGIC = re.compile(rb"COSMOS(\d)_")
_LENGTH_SIZE = 4
_HEADER_SIZE = 6
_RAW_PACKET = 3
_DECODED_PACKET = 4
_BOOKKEEPING = (1, 2, 5, 6)
"""The kinds that declare a target or a packet, mark an offset, or map keys."""
_IS_COMMAND = 0x0800
_HAS_EXTRA = 0x0080
_HAS_RECEPTION_TIME = 0x0040

_USUAL_FLAGS = re.compile(rb"[\x10-\xff][\x00\x40\x80\xc0]")
_PACKET_ENTRY = re.compile(rb"(?=\0...[\x30-\x3f][\x00\x40\x80\xc0]..[\x00-\x3b])", re.DOTALL)
"""The start of a raw packet's entry: its length, its flags, its index, and the top of a time before 2106."""
_LONGEST_MATCH = 9
_DAYS = slice(8, 10)
"""The top of a packet entry's time, which stands still for three days."""


def is_log(head: bytes) -> bool:
    """Say whether a file starts with the header of a log of any version."""
    return bool(_ANY_MAGIC.match(head))


def _end_of(data: bytes, at: int) -> int | None:
    """Return where the entry that starts here says that it ends."""
    if data.startswith(MAGIC, at):  # logs may have been joined
        return at + len(MAGIC)
    end = at + _LENGTH_SIZE + int.from_bytes(data[at : at + _LENGTH_SIZE])
    return end if _HEADER_SIZE <= end - at <= LONGEST_ENTRY else None


def _starts_entry(data: bytes, at: int) -> bool:
    """Say whether an entry with usual flags starts here, or the file ends before they come."""
    if len(data) - _HEADER_SIZE < at <= len(data) or data.startswith(MAGIC, at):
        return True
    return _end_of(data, at) is not None and bool(_USUAL_FLAGS.match(data, at + _LENGTH_SIZE))


def _leads_on(data: bytes, at: int) -> bool:
    """Say whether the length that stands here leads to another entry, or is that of a last one that is cut off."""
    end = _end_of(data, at)
    if end is None:
        return False
    if end > len(data):
        return not _PACKET_ENTRY.search(data, at + 1)
    return _starts_entry(data, end)


def _ends_well(data: bytes, start: int, end: int) -> bool:
    """Say whether another entry follows this one. Two signs of three show it, so that it may itself be damaged."""
    following = data[end : end + _DAYS.stop]
    if len(following) < _HEADER_SIZE or following.startswith(MAGIC):
        return True
    if data[end - 1] and not any(following):  # zeros that a crash left, and that spared this entry
        return True
    has_usual_flags = bool(_USUAL_FLAGS.match(following, _LENGTH_SIZE))
    has_like_time = following[_DAYS] == data[start : start + _DAYS.stop][_DAYS]
    if has_usual_flags and has_like_time:
        return True
    return (has_usual_flags or has_like_time) and _leads_on(data, end)


def _end_if_whole(data: bytes, at: int) -> int | None:
    """Return the end of the entry that starts here, unless it may have lost octets or gained some."""
    end = _end_of(data, at)
    if end is None or end > len(data):
        return None
    if data.startswith(MAGIC, at):
        return end
    is_bookkeeping = data[at + _LENGTH_SIZE] >> 4 in _BOOKKEEPING
    if is_bookkeeping and _PACKET_ENTRY.search(data, at + _HEADER_SIZE, end):
        return None  # its length is damaged, and packets would be passed over without a word
    return end if _ends_well(data, at, end) else None


class _EntryFramer:
    """Gives the whole entries of a log. After damage it resumes at the entry of a raw packet."""

    margin = 2 * LONGEST_ENTRY + _DAYS.stop

    def step(self, data: bytes, position: int, limit: int) -> Step:
        starts: list[int] = []
        while position < limit and len(starts) < MAX_RUN:
            end = _end_if_whole(data, position)
            if end is None:
                resume = _next_packet_entry(data, position + 1, limit)
                return Step(np.array(starts, np.int64), position, resume, _cause(data, position, resume))
            starts.append(position)
            position = end
        return Step(np.array(starts, np.int64), position, position)


def _next_packet_entry(data: bytes, start: int, limit: int) -> int:
    """Find the next entry of a raw packet that has another entry after it. Return `limit` if there is none."""
    for match in _PACKET_ENTRY.finditer(data, start, limit + _LONGEST_MATCH - 1):
        end = _end_of(data, match.start())
        if end is not None and _starts_entry(data, end):
            return match.start()
    return limit


def _cause(data: bytes, start: int, resume: int) -> str:
    if is_padding(data, start, resume):
        return PADDING
    end = _end_of(data, start)
    lacks_its_end = end is None or end > len(data)
    if resume == len(data) and _starts_entry(data, start) and lacks_its_end:
        return f"{CUT_OFF}: the log ends inside an entry"
    return "a COSMOS entry that is damaged, or runs into damage"


def _raw_packet(entry: bytes, flags: int, offset: int) -> Datagram:
    """Read the entry of a raw packet. The index of the packet's declaration stands for the port."""
    cursor = Cursor(entry, _HEADER_SIZE)
    index = cursor.number(2)
    nanoseconds = cursor.number(8)
    if flags & _HAS_RECEPTION_TIME:
        nanoseconds = cursor.number(8)
    if flags & _HAS_EXTRA:
        cursor.take(cursor.number(4))
    time = nanoseconds // 1000
    if time >= END_OF_TIME:
        raise FormatError("its time is after 2106")
    return Datagram(time, index, cursor.take(cursor.remaining), offset)


def _check_header(header: bytes) -> None:
    match = _ANY_MAGIC.match(header)
    if not match:
        raise FormatError(f"it does not start with {MAGIC.decode()}, as a COSMOS packet log does")
    if header != MAGIC:
        raise FormatError(
            f"it is a COSMOS {match[1].decode()} log ({header.decode()}), and only the layout of COSMOS 5 and 6 is read"
        )


def _entries(read: Read, reject: Reject) -> Iterator[tuple[int, bytes]]:
    """Give each whole entry with its offset."""
    _check_header(read(len(MAGIC)))
    for part in read_slices(read, _EntryFramer(), reject, len(MAGIC)):
        for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
            if not part.data.startswith(MAGIC, start):
                yield part.offset + start, part.data[start : start + length]


def datagrams(read: Read, skipped: Counter[str], reject: Reject) -> Iterator[Datagram]:
    """Give the raw telemetry of a log, whether it is space packets or not."""
    for offset, entry in _entries(read, reject):
        flags = int.from_bytes(entry[_LENGTH_SIZE:_HEADER_SIZE])
        kind = flags >> 12
        if kind in _BOOKKEEPING:
            continue
        if kind == _DECODED_PACKET:
            skipped["decommutated entries"] += 1
        elif kind != _RAW_PACKET:
            skipped["entries of unknown kinds"] += 1
        elif flags & _IS_COMMAND:
            skipped["commands"] += 1
        else:
            try:
                yield _raw_packet(entry, flags, offset)
            except FormatError:
                reject(offset, memoryview(entry), "a COSMOS entry whose time or extra data is damaged")
