"""What the first octets of an input show. Each question is asked only when it matters, and only once."""

import io
import re
from collections.abc import Callable
from functools import cached_property

from dds_server.formats.ccsds import sfdu
from dds_server.formats.framing import framelayout, prefixed
from dds_server.formats.framing.chunks import Framer, is_padding, read_slices
from dds_server.formats.framing.peeking import chain_to, size_at
from dds_server.formats.text import wide_encoding

_HEAD = 1 << 18
_NO_CHANCE = 12
_CONTROL = re.compile(rb"[^ -~\t\n\r]")


class Sample:
    def __init__(self, first: Callable[[int], bytes]) -> None:
        """`first` gives so many octets from the start."""
        self._first = first

    @cached_property
    def head(self) -> bytes:
        return self._first(_HEAD)

    @cached_property
    def long_head(self) -> bytes:
        return self._first(framelayout.SAMPLE)

    @property
    def is_whole(self) -> bool:
        """Whether `head` is all of the input."""
        return len(self.head) < _HEAD

    @cached_property
    def _chain(self) -> list[int]:
        """Where packets start that lie end to end from the first octet, and then where the last of them ends."""
        return chain_to(self.head, 0, len(self.head))

    @property
    def packets_in_chain(self) -> int:
        return len(self._chain) - 1

    @cached_property
    def is_clean_packets(self) -> bool:
        """Whether a chain of packets runs from the first octet to the last, or to padding. Chance gives none."""
        head, (*starts, at) = self.head, self._chain
        if self.is_whole and len(starts) >= _NO_CHANCE and is_padding(head, at, len(head)):
            return True
        seen, length = {head[start : start + 2] for start in starts}, size_at(head, at)
        goes_on = at + 6 > len(head) or (length > 0 and (head[at : at + 2] in seen or not self.is_whole))
        return at > 0 and (at == len(head) or (goes_on and (not self.is_whole or 2 * at > len(head))))

    @cached_property
    def text(self) -> str | None:
        """The start of it, roughly decoded, if it is text."""
        head = self.head
        if encoding := wide_encoding(head):
            text = head.decode(encoding, "ignore")
            return text if text[:4000].translate({9: 32, 10: 32, 13: 32, 0xA0: 32}).isprintable() else None
        is_text = head and not head.translate(None, bytes(range(32, 256)) + b"\t\n\r\x1a") and head[0] != 0xFF
        return head.decode("utf-8-sig", "replace") if is_text else None

    @property
    def control_in_text(self) -> int | None:
        """The place of the first control character, if a few of those are all that keeps it from being ASCII text."""
        found = _CONTROL.findall(self.head)
        if not found or 10 * len(found) > len(self.head) or not self.head.isascii():
            return None
        return self.head.index(found[0])

    @cached_property
    def frames(self) -> framelayout.Finding | None:
        return framelayout.find_frames(self.long_head)

    @cached_property
    def wrapping(self) -> prefixed.Wrapping | None:
        return prefixed.find_wrapping(self.head, self.is_whole)

    def is_explained_by(self, framer: Framer) -> bool:
        """Whether records of this kind make up most of what is not padding.

        Other data imitates one header now and then, so a record counts only beside another one or at the end.
        """
        head = self.head[sfdu.data_offset(self.head) :]
        found = read_slices(io.BytesIO(head).read, framer, lambda offset, octets, cause: None)
        lengths = {at: n for part in found for at, n in zip(part.starts.tolist(), part.lengths.tolist(), strict=True)}
        ends, filled = {start + length for start, length in lengths.items()}, len(head.rstrip(b"\0"))
        sure = (n for start, n in lengths.items() if start in ends or start + n in lengths or start + n >= filled)
        return sum(sure) * 2 > len(head.strip(b"\0")) > 0
