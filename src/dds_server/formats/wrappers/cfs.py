"""The headers of a file from the Data Storage application (DS) of NASA's core Flight System. Packets follow them."""

import re

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE, UNSEGMENTED, stated_size
from dds_server.formats.text import quote

MAGIC = b"cFE1"

_CFE_HEADER_SIZE = 64
_LONGEST_CFE_HEADER = 1024
_LENGTH = slice(8, 12)
_DESCRIPTION = slice(32, 64)
_DEFAULT_DS_HEADER_SIZE = 76
_BEFORE_NAME = 12
"""Octets of the DS header: the time of closing, a table index and the type of the name."""
_NAME_FIELD = re.compile(rb"[ -~]*\0*")
_ALIGNMENT = 4
_TO_VOUCH = 3
"""So many packets in a row show where the headers end."""


def is_cfe_file(head: bytes) -> bool:
    return head.startswith(MAGIC)


def packets_start(head: bytes) -> int:
    """Return the size of both headers.

    The second ends with the file's path on board, in a field whose size each mission chooses and fills with zeros.
    """
    cfe_end = _cfe_header_size(head)
    name = _NAME_FIELD.match(head, cfe_end + _BEFORE_NAME)
    assert name is not None
    name_end = name.end() - name.end() % _ALIGNMENT  # a packet may start with a zero
    default_end = cfe_end + _DEFAULT_DS_HEADER_SIZE
    has_path = name[0].startswith(b"/")
    if has_path and name.end() == len(head):
        raise FormatError("it is a cFS Data Storage file that has nothing after its headers")
    # With no path to go by, packets may also follow the first header directly, as in the log of events.
    likely = [name_end, default_end] if has_path else [cfe_end, name_end, default_end]
    for start in likely:
        if _starts_packets(head, start):
            return start
    if has_path:
        return min(name_end, default_end)  # the first packets are damaged, which their reader will report
    description = head[_DESCRIPTION].partition(b"\0")[0].decode("latin-1")
    raise FormatError(f"it is a cFE file, described as {quote(description)}, but no packets follow its headers")


def _cfe_header_size(head: bytes) -> int:
    if not is_cfe_file(head):
        raise FormatError(f"it does not start with {MAGIC.decode()}, as a cFS Data Storage file does")
    if len(head) < _CFE_HEADER_SIZE:
        raise FormatError("it ends inside its cFE file header")
    stated = int.from_bytes(head[_LENGTH])
    return stated if _CFE_HEADER_SIZE <= stated <= _LONGEST_CFE_HEADER else _CFE_HEADER_SIZE


def _starts_packets(head: bytes, at: int) -> bool:
    """Say whether unsegmented packets, as cFS writes them, lie end to end from here. The last may be cut off."""
    for whole in range(_TO_VOUCH):
        header = head[at : at + HEADER_SIZE]
        if len(header) < HEADER_SIZE:
            return whole > 1 or (whole == 1 and at <= len(head))
        version = header[0] >> 5
        grouping = header[2] >> 6
        if version != 0 or grouping != UNSEGMENTED:
            return False
        at += stated_size(head, at)
    return True
