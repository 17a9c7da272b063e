"""What datagrams carry: whole packets, perhaps with other octets beside each, or transfer frames."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property

from dds_server.formats.ccsds.framelimits import SHORTEST
from dds_server.formats.ccsds.spacepacket import COMMAND_BIT, MIN_SIZE
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.framing.framelayout import SAMPLE, find_frames, find_under, find_varying
from dds_server.formats.framing.frametrial import Finding
from dds_server.formats.framing.prefixed import LONGEST_GUESSED, Wrapping, find_wrapping
from dds_server.formats.framing.transferframes import Recording

_RARE = 10
"""If under one in so many payloads reads as space packets, that may be chance."""
_TO_SHOW_A_LAYOUT = 5
"""Fewer payloads than this are too few to tell frames or a wrapping by."""


def packets_in(payload: bytes, wrapping: Wrapping) -> list[tuple[int, int]]:
    """List the start and length of each packet in a payload, if they fill it exactly."""
    found = []
    at = 0
    while length := wrapping.measure(payload, at):
        found.append((at + wrapping.prefix, length - wrapping.size))
        at += length
    return found if at == len(payload) else []


def _is_telemetry(payload: bytes, wrapping: Wrapping) -> bool:
    return any(not payload[start] & COMMAND_BIT for start, _ in packets_in(payload, wrapping))


def foreign_ports(datagrams: Iterable[tuple[int, bytes]], wrapping: Wrapping) -> set[int]:
    """Find the ports whose payloads are no space packets. A count in one will pass for a length now and then.

    Real packets may be rare on a port too, but their sequence counts go on.
    """
    totals = Counter[int]()
    heads: dict[int, list[int]] = defaultdict(list)
    for port, payload in datagrams:
        totals[port] += 1
        if packets_in(payload, wrapping):
            heads[port].append(int.from_bytes(payload[wrapping.prefix : wrapping.prefix + 4]))
    rare = (port for port, total in totals.items() if _RARE * max(len(heads[port]), 1) < total)
    return {port for port in rare if set(heads[port]).isdisjoint(head + 1 for head in heads[port])}


def units_in(payload: bytes, recording: Recording) -> list[tuple[int, int]]:
    """List the start and length of each unit of frames in a payload, if they fill it exactly."""
    found = []
    at = 0
    while at < len(payload) and (length := recording.measure(payload, at)):
        found.append((at, length))
        at += length
    return found if at == len(payload) else []


def _starts_with_each(found: Finding, size: int) -> bool:
    """Say whether a unit starts where each payload of this size does.

    End to end, frames can also be read across two.
    """
    stride = found.recording.stride
    return found.recording.varies or (size % stride == 0 and found.start % stride == 0)


class Traffic:
    """The first payloads of a capture, which may hold anything else too."""

    def __init__(self, payloads: list[bytes]) -> None:
        self._payloads = payloads

    def has_packets(self, wrapping: Wrapping) -> bool:
        """Say whether more than one payload in a hundred holds packets. Chance would give fewer."""
        return 100 * sum(bool(packets_in(payload, wrapping)) for payload in self._payloads) > len(self._payloads)

    def of_the_telemetry(self, wrapping: Wrapping) -> "Traffic":
        """Leave out the packets, such as commands, if the greater part is frames."""
        others = [payload for payload in self._payloads if not packets_in(payload, wrapping)]
        is_most = 2 * sum(map(len, others)) > sum(map(len, self._payloads))
        if not is_most or len(others) == len(self._payloads):
            return self
        traffic = Traffic(others)
        if traffic.frames and traffic.frames.is_proven:
            return traffic
        return self

    def telemetry(self, wrapping: Wrapping) -> str | None:
        """Say what telemetry the payloads of one sender plainly are, if any."""
        packets = [payload for payload in self._payloads if _is_telemetry(payload, wrapping)]
        if 2 * len(packets) > len(self._payloads) > 1:
            return "packets"
        if len(self._payloads) < _TO_SHOW_A_LAYOUT:
            return None
        if self.frames and self.frames.is_proven:
            return str(self.frames.recording)
        if self.wrapping and self.wrapping != wrapping:
            return f"packets with {self.wrapping}"
        return None

    @cached_property
    def usual_size(self) -> int:
        """The size of payload that makes up most octets."""
        octets = Counter[int]()
        for payload in self._payloads:
            octets[len(payload)] += len(payload)
        return max(octets, key=octets.__getitem__, default=0)

    @cached_property
    def of_usual_size(self) -> bytes:
        """The payloads of the usual size, end to end."""
        return b"".join(payload for payload in self._payloads if len(payload) == self.usual_size)[:SAMPLE]

    @cached_property
    def frames(self) -> Finding | None:
        """The frames that the payloads show by themselves, if each is one unit or more."""
        everything = b"".join(self._payloads)[:SAMPLE]
        if varying := find_varying(everything):
            return varying
        if self.usual_size < SHORTEST:
            return None
        found = find_frames(self.of_usual_size, self.usual_size)
        return found if found and _starts_with_each(found, self.usual_size) else None

    def frames_under(self, layout: Layout, may_search: bool = True) -> Finding | None:
        """Find how the frames of a stated layout lie in the payloads."""
        if varying := find_varying(b"".join(self._payloads)[:SAMPLE], layout):
            return varying
        if self.usual_size < layout.length:
            return None
        found = find_under(layout, self.of_usual_size, self.usual_size, may_search)
        return found if found and _starts_with_each(found, self.usual_size) else None

    @cached_property
    def wrapping(self) -> Wrapping | None:
        """The other octets that the payloads show beside each packet, if they do."""
        long_enough = [payload for payload in self._payloads if len(payload) > MIN_SIZE][: LONGEST_GUESSED * 2]
        return find_wrapping(b"".join(long_enough), is_whole=True) or find_wrapping(self.of_usual_size, is_whole=False)
