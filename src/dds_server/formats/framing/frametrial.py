"""Putting one reading of a sample as transfer frames to the test, the same for a guess, a stated table and a link.

The sample is read under it as an ingest would, and the packets' lengths must lead from one frame's first header pointer
to the next one's.
"""

import io
from dataclasses import dataclass

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.ccsds.transferframes import (
    Headers,
    Kind,
    have_an_fecf,
    stated_lengths,
)
from dds_server.formats.ccsds.zones import Proof
from dds_server.formats.columns import Integers, as_octets, unsigned
from dds_server.formats.framing.chunks import Slices, ignore, read_slices
from dds_server.formats.framing.framesearch import FRAMES_READ
from dds_server.formats.framing.framezones import ENOUGH_LINKS
from dds_server.formats.framing.transferframes import Recording, pointers_at_packets

MANY_LINKS = 20
REGULAR = 12
"""So many frames must count on for their headers to be regular."""

_FRAMES_TRIED = 400


@dataclass(frozen=True)
class Finding:
    """One reading of a sample as frames, with what speaks for it."""

    recording: Recording
    start: int
    """Where in the sample a unit starts."""
    agreeing: int = 0
    links: int = 0
    """Pairs of pointers with no frame lost between. In `agreeing` of them the lengths lead from one to the other."""
    yields: float = 0
    """The share of the sample's octets that it gives as packets."""
    is_regular: bool = False
    """Whether there are many frames, and nearly all count on from the last of their channel."""
    is_tidy: bool = False
    """Whether most headers' spare bits are as the standards have them."""
    has_pointers: bool = False
    """Whether the frames fill the sample, with tidy headers that point at packets."""
    is_checked: bool = False
    """Whether the frames have an FECF."""
    is_no_pattern: bool = False
    """Whether more than the links speaks for it: a marker, the FECF, pointers that vary, or packets that count on.

    In records that repeat themselves, any place that reads as a pointer and a length agrees every time.
    """

    @property
    def is_proven(self) -> bool:
        """Whether it is proven that these are frames."""
        return self.agreeing >= ENOUGH_LINKS and 2 * self.agreeing >= self.links and self.is_no_pattern

    @property
    def is_certain(self) -> bool:
        """Whether this is surely their layout. In noise many links fail under any, so then many must agree."""
        return self.is_proven and (5 * self.agreeing >= 4 * self.links or self.agreeing >= MANY_LINKS)

    @property
    def is_refuted(self) -> bool:
        """Whether the packets speak against this layout."""
        return Proof(self.links, self.agreeing).is_refuted


def describe(finding: Finding) -> str:
    """Say what was seen, for a message that says why that is not enough."""
    if (finding.links >= ENOUGH_LINKS and not finding.agreeing) or not finding.yields:
        return f"{finding.recording} whose contents are not packets, or are encrypted or idle"
    tries = f"{finding.agreeing} of {finding.links} tries"
    return f"{finding.recording}, in which the packets' lengths lead from one frame to the next in {tries}"


def zones_of(recording: Recording) -> tuple[object, ...]:
    """Return a value that is equal for two readings of a file that take their packets from the same octets."""
    layout = recording.layout
    heads = [layout.secondary_header] if recording.kind == Kind.TM else layout.by_channel("insert_zone").tolist()
    length = 0 if recording.varies else layout.length
    stride = 0 if recording.varies else recording.stride
    ends = length - layout.fecf_size - layout.by_channel("trailer")
    return recording.identity, stride, heads, ends.tolist()


def try_out(recording: Recording, sample: bytes, start: int) -> Finding:
    """Read the frames from `start` on as an ingest would."""
    data = _part_tried(recording, sample, start, FRAMES_READ)
    parts = [part.starts for part in read_slices(io.BytesIO(data).read, recording.framer(), ignore)]
    if not parts:
        return Finding(recording, start)
    return judge(recording, sample, start + np.concatenate(parts))


def _part_tried(recording: Recording, sample: bytes, start: int, number: int) -> bytes:
    """Return the part of a sample that holds `number` frames, or more if they are short."""
    return sample[start : start + number * max(recording.stride, 1024)]


def judge(recording: Recording, sample: bytes, places: Integers, number: int = _FRAMES_TRIED) -> Finding:
    """Read the frames at these places. That spares a wrong reading the framer's search, which is slow."""
    start = int(places[0])
    data = _part_tried(recording, sample, start, number)
    units = _whole_units(recording, places - start, len(data), is_cut=start + len(data) < len(sample))
    frames = recording.frames(as_octets(data), units)
    headers = recording.headers(frames)
    lengths = stated_lengths(frames) if recording.varies else None
    is_checked = recording.layout.fecf and have_an_fecf(frames, lengths)
    says_little = 2 * headers.idle.sum() > len(units) or is_checked != recording.layout.fecf
    if says_little and number < FRAMES_READ and len(units) < len(places):
        return judge(recording, sample, places, FRAMES_READ)  # a pass often starts with idle or noisy frames

    reassembler = recording.reassembler(ignore)
    packets = reassembler.take(frames, units).packets
    octets_given = int(packets.lengths.sum() + reassembler.release().packets.lengths.sum())

    # `room` is how many frames the octets could hold. If they are few, nothing may be left over.
    room = len(units) if recording.varies else max(len(data) // recording.stride, 1)
    fills = room >= 2 * REGULAR or recording.varies or len(data) % recording.stride == 0
    counting = _frames_counting_on(headers)
    has_status = recording.kind != Kind.TM or bool((headers.tidy | (headers.private & (start == 0))).all())
    are_nearly_all_tidy = 10 * headers.tidy.sum() >= 9 * room
    has_pointer, points_well = pointers_at_packets(frames, headers)
    most_point_well = 2 * points_well.sum() > has_pointer.sum()
    pointers_vary = len(np.unique(headers.pointers[points_well])) > ENOUGH_LINKS
    return Finding(
        recording,
        start,
        reassembler.proof.agreeing,
        reassembler.proof.links,
        yields=octets_given / len(data),
        is_regular=has_status and counting >= REGULAR and 4 * counting >= 3 * room,
        is_tidy=2 * int((headers.tidy | headers.idle).sum()) > len(units),
        has_pointers=fills and are_nearly_all_tidy and most_point_well,
        is_checked=is_checked,
        is_no_pattern=recording.marked or is_checked or pointers_vary or _count_on(packets),
    )


def _whole_units(recording: Recording, units: Integers, size: int, is_cut: bool) -> Integers:
    """Return the units whose frames lie within `size` octets. `is_cut` says that the sample goes on after those."""
    if not recording.varies:
        return units[units + recording.lead + recording.layout.length <= size]
    begun = units[units + recording.lead <= size]
    if is_cut and len(begun) > 1:
        return begun[:-1]
    return begun


def _frames_counting_on(headers: Headers) -> int:
    """Count the frames that have the next count of their channel."""
    order = np.argsort(headers.channels, kind="stable")
    steps = np.diff(headers.counts[order]) % headers.count_ranges[order][1:]
    return int((steps == 1).sum())


def _count_on(packets: Slices) -> bool:
    """Say whether most of these packets have the next count of their APID."""
    heads = unsigned(as_octets(packets.data), packets.starts, 4)
    heads = heads[heads >> 16 != IDLE_APID]
    heads = heads[np.argsort(heads >> 16, kind="stable")]
    is_same_apid = np.diff(heads >> 16) == 0
    counting = int((np.diff(heads)[is_same_apid] % COUNTS == 1).sum())
    return counting >= 2 and 2 * counting > is_same_apid.sum()
