"""What the first octets of an input show. Each question is asked only when it matters, and only once."""

import io
import re
from collections.abc import Callable
from functools import cached_property

from dds_server.formats.ccsds import sfdu
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.framing import framelayout, frametrial, prefixed
from dds_server.formats.framing.chunks import Framer, ignore, is_padding, read_slices
from dds_server.formats.framing.peeking import chain_to, size_at
from dds_server.formats.text import wide_encoding

_HEAD = 1 << 18
_NO_CHANCE = 12
"""A chain of so many packets does not come about by chance."""
_CONTROL = re.compile(rb"[^ -~\t\n\r]")
_OCTETS_OF_TEXT = bytes(range(32, 256)) + b"\t\n\r\x1a"
_AS_SPACES = str.maketrans(dict.fromkeys("\t\n\r\xa0", " "))


class Sample:
    """The start of an input. `first` gives so many of its octets."""

    def __init__(self, first: Callable[[int], bytes]) -> None:
        self._first = first

    @cached_property
    def head(self) -> bytes:
        return self._first(_HEAD)

    @cached_property
    def long_head(self) -> bytes:
        return self._first(framelayout.SAMPLE)

    @property
    def is_whole(self) -> bool:
        """Say whether `head` is all of the input."""
        return len(self.head) < _HEAD

    @cached_property
    def _chain(self) -> list[int]:
        """List where packets start that lie end to end from the first octet, and then where the last of them ends."""
        return chain_to(self.head, 0, len(self.head))

    @property
    def packets_in_chain(self) -> int:
        return len(self._chain) - 1

    @cached_property
    def is_clean_packets(self) -> bool:
        """Say whether a chain of packets runs from the first octet to the last, or to padding. Chance gives none."""
        head = self.head
        *starts, end = self._chain
        if self.is_whole and len(starts) >= _NO_CHANCE and is_padding(head, end, len(head)):
            return True
        if end == 0:
            return False
        if end == len(head):
            return True
        is_cut_in_a_header = end + HEADER_SIZE > len(head)
        is_cut_in_a_packet = size_at(head, end) > 0
        if not self.is_whole:
            return is_cut_in_a_header or is_cut_in_a_packet
        # The file itself is cut short. So its last packet must be of a known kind, and the chain most of the file.
        is_of_known_kind = head[end : end + 2] in {head[start : start + 2] for start in starts}
        return (is_cut_in_a_header or (is_cut_in_a_packet and is_of_known_kind)) and 2 * end > len(head)

    @cached_property
    def text(self) -> str | None:
        """Return the start of the input, roughly decoded, if it is text."""
        head = self.head
        if encoding := wide_encoding(head):
            text = head.decode(encoding, "ignore")
            return text if text[:4000].translate(_AS_SPACES).isprintable() else None
        other_octets = head.translate(None, _OCTETS_OF_TEXT)
        if not head or other_octets or head[0] == 0xFF:
            return None
        return head.decode("utf-8-sig", "replace")

    @property
    def control_in_text(self) -> int | None:
        """Find the first control character, if a few of those are all that keeps the input from being ASCII text."""
        found = _CONTROL.findall(self.head)
        if not found or 10 * len(found) > len(self.head) or not self.head.isascii():
            return None
        return self.head.index(found[0])

    @cached_property
    def frames(self) -> frametrial.Finding | None:
        """Find the layout of transfer frames that the input shows by itself, if any."""
        return framelayout.find_frames(self.long_head)

    @cached_property
    def wrapping(self) -> prefixed.Wrapping | None:
        """Find the octets that stand beside each packet, if there are any."""
        return prefixed.find_wrapping(self.head, self.is_whole)

    def is_explained_by(self, framer: Framer) -> bool:
        """Say whether records of this kind make up most of what is not padding.

        Other data imitates one header now and then, so a record counts only beside another one or at the end.
        """
        head = self.head[sfdu.data_offset(self.head) :]
        lengths: dict[int, int] = {}
        for part in read_slices(io.BytesIO(head).read, framer, ignore):
            lengths.update(zip(part.starts.tolist(), part.lengths.tolist(), strict=True))
        ends = {start + length for start, length in lengths.items()}
        filled = len(head.rstrip(b"\0"))
        explained = 0
        for start, length in lengths.items():
            end = start + length
            if start in ends or end in lengths or end >= filled:
                explained += length
        content = len(head.strip(b"\0"))
        return content > 0 and 2 * explained > content
