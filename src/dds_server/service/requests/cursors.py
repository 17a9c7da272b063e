"""Cursors: a follower's place as a text that its caller keeps. One that comes back is checked like any other input.

A cursor grants nothing. It only says which of the packets that the request selects are left out.
"""

import base64
import hashlib
import zlib
from dataclasses import dataclass

from pydantic import TypeAdapter

from dds_server.archive.query.places import Place
from dds_server.archive.storage.journal import JournalName
from dds_server.archive.storage.selection import Selection
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.resumable import LONGEST_CURSOR
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.model.refusal import Reason, Refusal

_LARGEST_CONTENT = 32768
_NUMBERS = range(1 << 32)
"""The range of a place's ingest number, and of its packet numbers in the journals."""


@dataclass(frozen=True)
class Cursor:
    """All that a flow needs in order to go on where it broke off."""

    started: int
    """When the flow began. A relative `since` counts from then."""
    question: str
    """The fingerprint of what is followed."""
    place: Place


_CURSOR = TypeAdapter(Cursor)


def fingerprint(selection: Selection) -> str:
    """Return a short digest of the APIDs and the filter that are followed."""
    return hashlib.sha256(repr((selection.streams, selection.filter)).encode()).hexdigest()[:16]


def write_cursor(cursor: Cursor) -> bytes:
    """Write a cursor as ASCII. It is empty if it would be too long, which takes hundreds of unfolded journals."""
    content = _CURSOR.dump_json(cursor)
    text = base64.urlsafe_b64encode(zlib.compress(content))
    if len(content) > _LARGEST_CONTENT or len(text) > LONGEST_CURSOR:
        return b""
    return text


def read_cursor(text: str) -> Cursor:
    """Read a cursor. Raises a Refusal for what `write_cursor` cannot have written."""
    fault = Refusal(Reason.MALFORMED, "the cursor is damaged, or is from another release; follow afresh")
    if len(text) > LONGEST_CURSOR:
        raise fault
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(base64.urlsafe_b64decode(text), _LARGEST_CONTENT)
        cursor = _CURSOR.validate_json(content, strict=True)
    except (ValueError, zlib.error):
        raise fault from None
    if not inflater.eof or not _is_in_range(cursor):
        raise fault
    return cursor


def _is_in_range(cursor: Cursor) -> bool:
    place = cursor.place
    numbers = [place.arrival, *place.ahead.values()]
    if place.partway and not (place.partway.count > 0 and EARLIEST <= place.partway.instant <= LATEST):
        return False
    return (
        0 <= cursor.started <= END_OF_TIME
        and all(number in _NUMBERS for number in numbers)
        and all(name.isprintable() and JournalName.fits(name) for name in place.ahead)
    )
