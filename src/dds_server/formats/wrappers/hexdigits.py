"""The octets that a line or a cell spells in hexadecimal, and whether they are packets."""

import re

from dds_server.formats.ccsds.spacepacket import MIDDLE_SEGMENT, SECONDARY_HEADER_BIT, is_packet, stated_size

COMMENT = re.compile(r"(?:#|//).*|^\s*(?:const|static|unsigned|uint8_t) [^{]*")
"""Matches a comment, or the declaration of a C array."""

_MARKS = re.compile(r"(?<![0-9a-f])0x|\\x|[,;:\"'\[\]{}()\xa0-]", re.IGNORECASE)
_DATE = re.compile(r"[\s\"'\[(]*(?:\d\d-\d\d-\d{4}|\d{4}(?:19|20)\d\d \d{6})\b")
"""Matches a date. Its digits are no octets, although 08-11-2014 00:00:00 would make a whole packet."""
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
    """Say whether this is one packet with some flag set. The last seven zeros of any line would pass for a packet."""
    if not is_packet(octets):
        return False
    grouping = octets[2] >> 6
    return bool(octets[0] & SECONDARY_HEADER_BIT) or grouping != MIDDLE_SEGMENT


def are_usual_packets(octets: bytes) -> bool:
    """Say whether one or more packets, each with some flag set, fill these octets exactly."""
    at = 0
    while at < len(octets):
        end = at + stated_size(octets, at)
        if not is_usual_packet(octets[at:end]):
            return False
        at = end
    return at > 0
