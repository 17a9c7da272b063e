"""Packets that are filled up with zeros to whole words, as a bus or a memory holds them.

One zero and the start of the next header read as a header too, so a search for each next packet can go astray.
"""

import numpy as np

from dds_server.formats.framing.chunks import PADDING, Step, is_padding
from dds_server.formats.framing.peeking import is_ordinary, size_at
from dds_server.formats.framing.walking import Walk

_WORDS = (2, 4, 8)
_PACKETS_TRIED = 200
_BEYOND_CHANCE = 4
"""So many packets that are filled up show the size of the words."""


def find_word(data: bytes, at: int) -> int | None:
    """Return the size of the words to which the packets from here on are filled up, if they are."""
    return next((word for word in _WORDS if _is_filled_to(word, data, at)), None)


def _is_filled_to(word: int, data: bytes, at: int) -> bool:
    """Say whether the packets from here on each start at the next whole word, with zeros before it."""
    filled = 0
    for _ in range(_PACKETS_TRIED):
        end = at + size_at(data, at)
        following = end + (at - end) % word
        if end == at or not is_ordinary(data, at) or not is_padding(data, end, following):
            return False
        if following > end:
            filled += 1
        if filled == _BEYOND_CHANCE:
            return size_at(data, following) > 0 and is_ordinary(data, following)
        at = following
    return False


def up_to_the_fill(word: int, data: bytes, found: Walk) -> Step | None:
    """End a walk after its first packet that is filled up, if the next one starts where it should."""
    missing = (found.starts - found.ends) % word
    if not missing.any():
        return None
    last = int(np.flatnonzero(missing)[0])
    end = int(found.ends[last])
    following = end + int(missing[last])
    goes_on = following == len(data) or (size_at(data, following) > 0 and is_ordinary(data, following))
    if not goes_on or not is_padding(data, end, following):
        return None
    return Step(found.starts[: last + 1], end, following, PADDING)
