"""The octets that a line or a cell spells in hexadecimal, and whether they are packets."""

import re

from dds_server.formats.ccsds.spacepacket import is_packet

COMMENT = re.compile(r"(?:#|//).*|^\s*(?:const|static|unsigned|uint8_t) [^{]*")
"""Or the declaration of a C array."""

_MARKS = re.compile(r"(?<![0-9a-f])0x|\\x|[,;:\"'\[\]{}()\xa0-]", re.IGNORECASE)
_DATE = re.compile(r"[\s\"'\[(]*(?:\d\d-\d\d-\d{4}|\d{4}(?:19|20)\d\d \d{6})\b")
"""Its digits are no octets, although 08-11-2014 00:00:00 would make a whole packet."""
_SHORT_OCTET = re.compile(r"\b0x([0-9a-f])\b", re.IGNORECASE)


def spelt(text: str) -> bytes | None:
    """Return the octets, or None if the text has anything but digits, their usual marks and a comment.

    >>> spelt("{0xB, 0x34}, // APID 820"), spelt("0b3")
    (b'\\x0b4', None)
    """
    if _DATE.match(text):
        return None
    try:
        return bytes.fromhex(text)
    except ValueError:
        text = COMMENT.sub("", text)
    try:
        return bytes.fromhex(_MARKS.sub(" ", _SHORT_OCTET.sub(r"0\1", text)))
    except ValueError:
        return None


def is_usual_packet(octets: bytes) -> bool:
    """Whether it is one packet with some flag set. The last seven zeros of any line would pass for a packet."""
    return is_packet(octets) and bool(octets[0] & 8 or octets[2] >> 6)


def are_usual_packets(octets: bytes) -> bool:
    """Whether one or more such packets fill these octets exactly."""
    at = 0
    while at < len(octets):
        end = at + int.from_bytes(octets[at + 4 : at + 6]) + 7
        if not is_usual_packet(octets[at:end]):
            return False
        at = end
    return at > 0
