"""What datagrams carry: whole packets, perhaps with other octets beside each, or one transfer frame."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

from dds_server.formats.ccsds.transferframes import MARKER, OCF_SIZE
from dds_server.formats.framing.framelayout import SAMPLE, Finding, find_frames
from dds_server.formats.framing.prefixed import LONGEST_GUESSED, Wrapping, find_wrapping


def packets_in(payload: bytes, wrapping: Wrapping) -> list[tuple[int, int]]:
    """The start and length of each, if they fill it exactly."""
    found, at = [], 0
    while length := wrapping.measure(payload, at):
        found.append((at + wrapping.prefix, length - wrapping.size))
        at += length
    return found if at == len(payload) else []


class Traffic:
    """The first payloads of a capture, which may hold anything else too."""

    def __init__(self, payloads: list[bytes]) -> None:
        self._payloads = payloads

    def has_packets(self, wrapping: Wrapping) -> bool:
        """More than chance would give."""
        return 100 * sum(bool(packets_in(payload, wrapping)) for payload in self._payloads) > len(self._payloads)

    @cached_property
    def of_usual_size(self) -> bytes:
        """Those of the size that makes up most octets, end to end."""
        octets = Counter[int]()
        for payload in self._payloads:
            octets[len(payload)] += len(payload)
        sizes = [size for size, _ in octets.most_common(1)]
        return b"".join(payload for payload in self._payloads if len(payload) in sizes)[:SAMPLE]

    @cached_property
    def frames(self) -> Finding | None:
        found = find_frames(self.of_usual_size)
        if not found or not any(len(payload) == found.recording.stride for payload in self._payloads):
            return None
        # End to end, the next datagram's own header has passed for a trailer.
        recording, start = found.recording, found.start % found.recording.stride
        layout = recording.layout
        excess = max(start + len(MARKER) * recording.marked + layout.length - recording.stride, 0)
        if excess > layout.trailer:
            return None
        layout = replace(layout, length=layout.length - excess, trailer=layout.trailer - excess)
        fills = start + len(MARKER) * recording.marked + layout.length == recording.stride
        usual = found.usual or (fills and layout.trailer in (0, OCF_SIZE))
        return replace(found, recording=replace(recording, layout=layout), start=start, usual=usual)

    @cached_property
    def wrapping(self) -> Wrapping | None:
        long_enough = [payload for payload in self._payloads if len(payload) > 7][: LONGEST_GUESSED * 2]
        return find_wrapping(b"".join(long_enough), True) or find_wrapping(self.of_usual_size, False)
