"""The packet XML and command reports of EDDS, the service that succeeded ESA's DDS.

No specification is public. The layout is that of real responses, and of what their readers rely on.
"""

import re
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
from lxml import etree

from dds_server.errors import FormatError
from dds_server.formats.esa.command import Command, Status
from dds_server.formats.esa.commandtable import command_in
from dds_server.formats.text import choose_reading, pieces_of
from dds_server.formats.times import parse_time

_FIELDS = {
    "seconds": (4, "u4"),
    "micros": (8, "u4"),
    "received_seconds": (12, "u4"),
    "received_micros": (16, "u4"),
    "spacecraft": (24, "u2"),
    "station": (26, "u2"),
    "size": (28, "u4"),  # with this header
    "kind": (32, "u1"),  # the type in the high half, then the version
    "flags": (33, "u1"),
    "stream": (34, "u2"),
    "tpsd": (64, "i4"),
    "route": (68, "u2"),
    "apid": (70, "u2"),
    "count": (72, "u2"),
    "type": (74, "u1"),
    "subtype": (75, "u1"),
}
HEADER_SIZE = 76
HEADER = np.dtype(
    {
        "names": list(_FIELDS),
        "offsets": [offset for offset, _ in _FIELDS.values()],
        "formats": [f">{kind}" for _, kind in _FIELDS.values()],
    }
)
TELEMETRY = 0x18
FLAGS = 0x38
TIME_QUALITY = 0x03
GOOD_PACKET = 0xFF10
ON_LINE_STREAMS = 1000
OFF_LINE_STREAMS = 2000

# Readers in use match the prefix ns2 as it stands, and allow no white space inside Packet.
OPENING = (
    b'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
    b'<ns2:ResponsePart xmlns:ns2="http://edds.egos.esa/model">\n    <Response>\n        <PktRawResponse>\n'
)
ELEMENT = '<PktRawResponseElement packetID="{}">\n    <Packet>{}{}</Packet>\n</PktRawResponseElement>\n'
CLOSING = b"</PktRawResponse>\n</Response>\n</ns2:ResponsePart>\n"

PACKETS = "PktRawResponse"
COMMANDS = "PktTcReportResponse"
LONGEST_ELEMENT = 16_000_000
"""Characters."""

Element = etree.Element

_BEFORE_THE_XML = "\ufeff \t\r\n"
_CELLS = {
    "name": "CommandName",
    "description": "Description",
    "sequence": "SequenceName",
    "execution_time": "ExecutionTime",
    "packet": "RawBodyData",
}
_STAGES = {
    "uplink_status": "UplinkState",
    "acceptance": "OnBoardAccState",
    "completion": "ExecCompState",
    "playback_acceptance": "OnBoardAccPBState",
    "playback_completion": "ExecCompPBState",
}


def kind_of(text: str) -> str | None:
    """Tell from its start which response a document is. Return None if it is not from EDDS."""
    if not text.lstrip(_BEFORE_THE_XML).startswith("<"):
        return None
    found = re.search(r"<(?:\w+:)?(\w+Response)[\s/>]", text[:8000])
    if found and (found[1] in (PACKETS, COMMANDS) or "ResponsePart" in text[:8000]):
        return found[1]
    return None


def elements(file: IO[bytes], name: str, note: Callable[[str], None]) -> Iterator[Element]:
    """Give the elements of this name. Each is valid until the next is asked for.

    Of a document that breaks off, those that are whole are given.
    """
    reading = choose_reading(file)
    parser = etree.XMLPullParser(
        ("end",), tag=f"{{*}}{name}", resolve_entities=False, no_network=True, remove_comments=True, encoding="utf-8"
    )
    unclosed = 0  # characters since the last whole element
    edge = ""  # the end of the piece before
    for number, piece in enumerate(pieces_of(file, reading.encoding, reading.errors)):
        if "<!DOCTYPE" in edge + piece:
            raise FormatError("a DOCTYPE is not allowed")
        edge = piece[-8:]
        fault = None
        text = piece.lstrip(_BEFORE_THE_XML) if number == 0 else piece
        try:
            parser.feed(text.rstrip("\x1a\0").encode(errors="replace"))
        except etree.XMLSyntaxError as error:
            fault = f"the XML is not well-formed at line {error.lineno}, and the rest is not read"
        unclosed += len(piece)
        for _, element in parser.read_events():
            assert isinstance(element, Element)
            yield element
            unclosed = 0
            _release(element)
        if fault or unclosed > LONGEST_ELEMENT:
            note(fault or f"{LONGEST_ELEMENT} characters pass with no whole {name}, and the rest is not read")
            return
    try:
        parser.close()
    except etree.XMLSyntaxError:
        note("the XML is cut short")


def _release(element: Element) -> None:
    """Free the memory of an element that has been read, and of those before it."""
    element.clear()
    parent = element.getparent()
    while parent is not None and element.getprevious() is not None:
        del parent[0]


def _text(element: Element, name: str) -> str:
    return (element.findtext(f"{{*}}{name}") or "").strip()


def packet_octets(element: Element) -> bytes:
    """Return the octets of an element's packet, with the header that EDDS puts before it."""
    try:
        return bytes.fromhex(_text(element, "Packet"))
    except ValueError:
        raise FormatError("its Packet is not whole octets in hexadecimal") from None


def _is_a_time(text: str) -> bool:
    """Say whether a text states a time. EDDS writes 1970 for none."""
    return bool(text) and parse_time(text) > 0


def read_command(element: Element, warn: Callable[[str], None]) -> Command:
    """Read the element of a command report, as the row of a command table would be read."""
    row = {column: _text(element, name) for column, name in _CELLS.items()}
    uplink = _text(element, "UplinkTime")
    row["uplink_time"] = uplink if _is_a_time(uplink) else _text(element, "ReleaseTime")
    if not _is_a_time(row["execution_time"]):
        row["execution_time"] = ""
    for column, name in _STAGES.items():
        word = _text(element, name).upper().replace("TIMEOUT", Status.TIMED_OUT.name)
        if word and word not in Status.__members__:
            warn(f"the state {word[:40]!r} has no counterpart here, and is stored as unknown")
            word = Status.UNKNOWN.name
        row[column] = word
    if Status.FAILED.name in (_text(element, "ReleaseState"), _text(element, "GroundState")):
        row["uplink_status"] = Status.FAILED.name
    found = element.iterfind(".//{*}PktTcReportParameterListElement")
    return command_in(row, tuple((_text(one, "ParameterName"), _text(one, "ParamValue")) for one in found))
