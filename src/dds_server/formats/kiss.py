"""KISS, the framing of amateur radio modems, with the time stamps that gr-satellites adds."""

from collections.abc import Callable, Iterator

from dds_server.formats.ccsds.spacepacket import MAX_SIZE
from dds_server.formats.esa.ddsheader import END_OF_TIME

LONGEST = 2 * MAX_SIZE + 2
"""Octets of a frame, as they are sent."""

_END, _ESCAPE = b"\xc0", b"\xdb"
_DATA, _TIME_STAMP = 0, 9


class KissReader:
    """Takes a stream in any pieces.

    >>> list(KissReader(print).take(bytes.fromhex("c0 09 00000000000003e8 c0 c0 00 01 dbdc dbdd c0"), 5))
    [(b'\\x01\\xc0\\xdb', 1000000)]
    """

    def __init__(self, reject: Callable[[bytes, str], None]) -> None:
        self._reject = reject
        self._begun = b""
        self._stamp: int | None = None

    def take(self, data: bytes, now: int) -> Iterator[tuple[bytes, int]]:
        """The content of each data frame, and when it was received: at its time stamp, else `now`."""
        *frames, self._begun = (self._begun + data).split(_END)
        for frame in filter(None, frames):
            stamp, self._stamp = self._stamp, None
            if frame.count(_ESCAPE) != frame.count(b"\xdb\xdc") + frame.count(b"\xdb\xdd"):
                self._reject(frame, "a KISS frame with a wrong escape")
                continue
            plain = frame.replace(b"\xdb\xdc", _END).replace(b"\xdb\xdd", _ESCAPE)
            if plain[0] & 0xF == _DATA:  # the high half is the modem's port
                yield plain[1:], now if stamp is None else stamp
            elif (
                plain[0] == _TIME_STAMP and len(plain) == 9 and (time := int.from_bytes(plain[1:]) * 1000) < END_OF_TIME
            ):
                self._stamp = time
            else:
                self._reject(frame, "a KISS frame that is neither data nor a time stamp")
        if len(self._begun) > LONGEST:
            self.end("octets with no end of a KISS frame")

    def end(self, cause: str = "a KISS frame that is cut off") -> None:
        if self._begun:
            self._reject(self._begun, cause)
        self._begun = b""
