"""KISS, the framing of amateur radio modems, with the time stamps that gr-satellites adds and AX.25 headers."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dds_server.formats.ccsds.spacepacket import MAX_SIZE, is_packet
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chunks import Reject
from dds_server.formats.wrappers.captures import Datagram, Read

LONGEST = 2 * MAX_SIZE + 2
"""The most octets that a frame may have as it is sent, with its escapes."""

_END = b"\xc0"
_ESCAPE = b"\xdb"
_ESCAPED_END = b"\xdb\xdc"
_ESCAPED_ESCAPE = b"\xdb\xdd"
_DATA = 0
_TIME_STAMP = 9
_PIECE = 1 << 16

_CALL_SIGN = b"[%s]{6}" % re.escape(bytes(character << 1 for character in range(0x20, 0x7F)))
_EVEN = b"[%s]" % re.escape(bytes(range(0, 256, 2)))
_ODD = b"[%s]" % re.escape(bytes(range(1, 256, 2)))
_ADDRESSES = b"(?:%s%s){1,9}%s%s" % (_CALL_SIGN, _EVEN, _CALL_SIGN, _ODD)
"""AX.25 2.2, 3.12: the destination, the source and up to eight digipeaters. An odd octet ends the last."""
_AX25_HEADER = re.compile(
    b"|".join(
        [
            _ADDRESSES + rb"[\x03\x13].",  # an unnumbered frame, of any protocol
            _ADDRESSES + _EVEN + rb"\xf0",  # a numbered one
            rb"(?:[\x20-\xff]{3}....){2}\x03\xf0",  # many satellites do not shift their call signs, or mark no end
        ]
    ),
    re.DOTALL,
)


def without_ax25(content: bytes) -> bytes:
    """Return what follows the AX.25 header of a frame, or all of it if it has none.

    >>> without_ax25(bytes.fromhex("86a24040404060 9c6086829898e1 03 f0") + b"data"), without_ax25(b"data")
    (b'data', b'data')
    """
    header = _AX25_HEADER.match(content)
    return content[header.end() :] if header else content


def _unescaped(frame: bytes) -> bytes | None:
    """Undo the escapes in a frame. Return None if one of them is wrong."""
    if frame.count(_ESCAPE) != frame.count(_ESCAPED_END) + frame.count(_ESCAPED_ESCAPE):
        return None
    return frame.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)


def _is_data(plain: bytes) -> bool:
    return plain[0] & 0xF == _DATA  # the high half is the modem's port


def _stamp_in(plain: bytes) -> int | None:
    """Return the time that a frame states, if it is a time stamp."""
    if plain[0] != _TIME_STAMP or len(plain) != 9:
        return None
    time = int.from_bytes(plain[1:]) * 1000
    return time if time < END_OF_TIME else None


@dataclass(frozen=True)
class DataFrame:
    """The content of a data frame, with the time stamp that came just before it."""

    content: bytes
    stamp: int | None


class KissReader:
    """Finds the data frames of a stream that comes in any pieces.

    >>> list(KissReader(print).take(bytes.fromhex("c0 09 00000000000003e8 c0 c0 00 01 dbdc dbdd c0"), 5))
    [(b'\\x01\\xc0\\xdb', 1000000)]
    """

    def __init__(self, reject: Callable[[bytes, str], None]) -> None:
        self._reject = reject
        self._begun = b""
        self._stamp: int | None = None
        self.offset = 0
        """Where in the stream the frame starts that is being given or rejected."""

    def take(self, data: bytes, now: int) -> Iterator[tuple[bytes, int]]:
        """Give the content of each data frame, and when it was received: at its time stamp, else `now`."""
        for frame in self.frames(data):
            yield frame.content, now if frame.stamp is None else frame.stamp

    def frames(self, data: bytes) -> Iterator[DataFrame]:
        """Give the data frames that end in this piece."""
        *ended, self._begun = (self._begun + data).split(_END)
        for octets in ended:
            if octets and (frame := self._read(octets)):
                yield frame
            self.offset += len(octets) + len(_END)
        if len(self._begun) > LONGEST:
            self.end("octets with no end of a KISS frame")

    def _read(self, octets: bytes) -> DataFrame | None:
        stamp = self._stamp
        self._stamp = None
        plain = _unescaped(octets)
        if plain is None:
            self._reject(octets, "a KISS frame with a wrong escape")
            return None
        if _is_data(plain):
            return DataFrame(plain[1:], stamp)
        self._stamp = _stamp_in(plain)
        if self._stamp is None:
            self._reject(octets, "a KISS frame that is neither data nor a time stamp")
        return None

    def end(self, cause: str = "a KISS frame that is cut off") -> None:
        """Reject the frame that has begun, if any has."""
        if self._begun:
            self._reject(self._begun, cause)
        self.offset += len(self._begun)
        self._begun = b""


def _speaks_for_itself(plain: bytes) -> bool:
    """Say whether a frame holds something that chance does not put between two C0."""
    content = plain[1:]
    if _is_data(plain) and (is_packet(content) or _AX25_HEADER.match(content)):
        return True
    # Some programs write no command octet. Such a file is to be refused as KISS, not searched for packets.
    return _stamp_in(plain) is not None or is_packet(plain)


def is_kiss(head: bytes) -> bool:
    """Tell a KISS file by its start. C0 00 alone proves nothing: packet headers and USLP frames have it too."""
    ended = [octets for octets in head.split(_END)[:-1] if octets]
    plain = [frame for frame in map(_unescaped, ended) if frame]
    content = head.rstrip(b"\0").replace(_END, b"")
    is_mostly_framed = 2 * sum(map(len, ended)) >= len(content)
    if not is_mostly_framed:
        return False
    if 2 * sum(map(_speaks_for_itself, plain)) > len(ended):
        return True
    data = [frame for frame in plain if _is_data(frame)]
    stamps = [frame for frame in plain if _stamp_in(frame) is not None]
    are_mostly_known = 4 * (len(data) + len(stamps)) >= 3 * len(ended)
    if not head.startswith(_END) or not data or not are_mostly_known:
        return False
    are_opened_and_closed = 2 * (head.count(_END + _END) + head.endswith(_END)) > len(ended)
    have_escapes = 4 * sum(_END in frame for frame in data) > len(data)
    return are_opened_and_closed or have_escapes


def first_stamp(head: bytes) -> int | None:
    """Return the first reception time that the start of a file states."""
    frames = KissReader(lambda octets, cause: None).frames(head)
    return next((frame.stamp for frame in frames if frame.stamp is not None), None)


def datagrams(read: Read, skipped: Counter[str], reject: Reject, time: int = 0) -> Iterator[Datagram]:
    """Give the data frames of a file, less their AX.25 headers.

    One with no time stamp takes the last before it, or else `time`. All count as sent to one port,
    since the remains of a broken frame name any.
    """
    reader: KissReader = KissReader(lambda octets, cause: reject(reader.offset, memoryview(octets), cause))
    while piece := read(_PIECE):
        for frame in reader.frames(piece):
            if frame.stamp is not None:
                time = frame.stamp
            yield Datagram(time, 0, without_ax25(frame.content), reader.offset)
    reader.end()
