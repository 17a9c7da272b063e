"""Working out from a sample whether a file or a stream holds transfer frames, and their layout.

Headers repeat at the stride of the frames, with a count that goes on. Packets of one size do that too. So each reading
is put to one test, the same for a guess, a stated table and a link. The sample is read under it as an ingest would, and
the packets' lengths must lead from one frame's first header pointer to the next one's.
"""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.ccsds.transferframes import (
    LONGEST,
    MARKER,
    SYMBOL_BLOCK,
    Headers,
    Kind,
    Layout,
    Randomiser,
    have_an_fecf,
    stated_lengths,
)
from dds_server.formats.ccsds.zones import Proof
from dds_server.formats.columns import Integers, as_octets, unsigned
from dds_server.formats.framing import framesearch
from dds_server.formats.framing.chance import has_chain
from dds_server.formats.framing.chunks import Slices, ignore, read_slices
from dds_server.formats.framing.framesearch import FRAMES_READ, LONGEST_SURROUNDINGS, Candidate
from dds_server.formats.framing.framezones import ENOUGH_LINKS, find_layout
from dds_server.formats.framing.transferframes import Recording, pointers_at_packets

SAMPLE = 1 << 21
"""Octets from the start of a file that are enough to judge it by."""

_FRAMES_TRIED = 400
_MANY_LINKS = 20
_UNBROKEN = 6
"""A chain of packets that runs through so many strides shows that those are no frames."""
_REGULAR = 12
"""So many frames must count on for their headers to be regular."""
_AS_GOOD = 0.97
"""A reading that gives this share of what the best one gives is as good."""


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
        return self.is_proven and (5 * self.agreeing >= 4 * self.links or self.agreeing >= _MANY_LINKS)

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
    return _judge(recording, sample, start + np.concatenate(parts))


def _part_tried(recording: Recording, sample: bytes, start: int, number: int) -> bytes:
    """Return the part of a sample that holds `number` frames, or more if they are short."""
    return sample[start : start + number * max(recording.stride, 1024)]


def _judge(recording: Recording, sample: bytes, places: Integers, number: int = _FRAMES_TRIED) -> Finding:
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
        return _judge(recording, sample, places, FRAMES_READ)  # a pass often starts with idle or noisy frames

    reassembler = recording.reassembler(ignore)
    packets = reassembler.take(frames, units).packets
    octets_given = int(packets.lengths.sum() + reassembler.release().packets.lengths.sum())

    # `room` is how many frames the octets could hold. If they are few, nothing may be left over.
    room = len(units) if recording.varies else max(len(data) // recording.stride, 1)
    fills = room >= 2 * _REGULAR or recording.varies or len(data) % recording.stride == 0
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
        is_regular=has_status and counting >= _REGULAR and 4 * counting >= 3 * room,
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


def find_frames(sample: bytes, unit_size: int | None = None) -> Finding | None:
    """Find the best reading of a sample as frames. One that is not proven has only its headers' rhythm to show.

    `unit_size` is for a sample of datagrams, each of which is one unit.
    """
    unproven = None
    for search in _searches(sample, [unit_size] if unit_size else framesearch.STRIDES):
        findings = _until_flawless(_examine(sample, one) for one in search if _may_be_frames(sample, one))
        if best := _best(findings, sample):
            return best
        if not unproven:
            hints = filter(_is_a_hint, findings)
            unproven = max(hints, key=lambda one: (one.agreeing, one.has_pointers, one.is_regular), default=None)
    return unproven


def find_varying(sample: bytes, layout: Layout | None = None) -> Finding | None:
    """Find USLP frames of several lengths. Without a stated layout, their packets must prove them."""
    if not layout:
        return _best([_examine(sample, one) for one in _varying(sample)], sample)
    candidates = (one for one in framesearch.by_stated_lengths(sample, layout) if _is_not_fixed(one, layout, sample))
    findings = (_judge(one.recording, sample, one.units) for one in candidates)
    return next((one for one in findings if one.is_tidy and one.yields and not one.is_refuted), None)


def _varying(sample: bytes) -> Iterator[Candidate]:
    """Give the USLP frames that only their own lengths find: they vary, or are longer than any stride that is tried."""
    for candidate in framesearch.by_stated_lengths(sample):
        sizes = set(np.diff(candidate.units).tolist())
        if len(sizes) > 1 or max(sizes, default=0) > LONGEST + len(MARKER):
            yield candidate


def _searches(sample: bytes, strides: Iterable[int]) -> Iterator[Iterator[Candidate]]:
    """Give each way of searching for candidates, the surest first."""
    data = as_octets(sample)
    yield _varying(sample)
    yield framesearch.by_markers(sample)
    yield chain(framesearch.by_headers(data, 0, strides), framesearch.from_the_start(data, strides))
    yield framesearch.by_headers(data, len(data) // 2, strides)
    yield framesearch.by_recurring_words(sample)


def _is_a_hint(finding: Finding) -> bool:
    """Say whether a reading that the packets do not prove is still no matter of chance."""
    if finding.recording.marked or finding.is_checked:
        return True
    if finding.is_regular and finding.start < finding.recording.stride:
        return True
    # A few frames have no rhythm to show, so they must open the sample.
    leads_to_packets = finding.has_pointers or (finding.agreeing > 0 and finding.is_tidy)
    return finding.start == 0 and leads_to_packets


def _until_flawless(findings: Iterable[Finding]) -> list[Finding]:
    """List the findings up to the first that no later one could better."""
    found = []
    for finding in findings:
        found.append(finding)
        if _is_flawless(finding):
            break
    return found


def _is_flawless(finding: Finding) -> bool:
    """Say whether many links all agree, in tidy frames that leave little of each unit unexplained."""
    recording = finding.recording
    fills_its_units = 10 * (recording.stride - recording.layout.length) < recording.stride
    all_agree = finding.agreeing == finding.links >= _MANY_LINKS
    return finding.is_tidy and fills_its_units and not recording.layout.insert_zone and all_agree


def _best(findings: list[Finding], sample: bytes) -> Finding | None:
    """Choose the proven finding that gives most, and return it with the figures of an ingest's own reading.

    What stands before each frame can pass for an AOS header, with the real one in its insert zone.
    """
    proven = [finding for finding in findings if finding.is_proven]
    if not proven:
        return None
    certain = [finding for finding in proven if finding.is_certain] or proven
    most = max(finding.yields for finding in certain)
    as_good = [finding for finding in certain if finding.yields >= _AS_GOOD * most]
    best = max(as_good, key=lambda one: (one.is_tidy, -one.recording.layout.insert_zone, one.yields, -one.start))
    return try_out(best.recording, sample, best.start)


def _may_be_frames(sample: bytes, candidate: Candidate) -> bool:
    """Say whether a candidate is worth examining.

    It is not if a chain of packets runs on through several of its units. Real frames' headers would break that.
    """
    if not len(candidate.units):
        return False
    recording = candidate.recording
    start = int(candidate.units[0])
    return recording.marked or not has_chain(sample, start, recording.stride, _UNBROKEN * recording.stride)


def _examine(sample: bytes, candidate: Candidate) -> Finding:
    """Work out a candidate's layout from its packets, and judge it under that."""
    recording = candidate.recording
    start = int(candidate.units[0])
    found = recording.frames(as_octets(sample), candidate.units)
    if layout := find_layout(recording, found, start):
        return _judge(replace(recording, layout=layout), sample, candidate.units - layout.prefix)
    if not recording.varies and have_an_fecf(found[:_REGULAR]):
        recording = replace(recording, layout=replace(recording.layout, fecf=True))
    is_worth_a_try = recording.marked or recording.layout.fecf or start < recording.stride
    if is_worth_a_try:
        return _judge(recording, sample, candidate.units)
    return Finding(recording, start)


def find_under(layout: Layout, sample: bytes, unit_size: int | None = None, may_search: bool = True) -> Finding | None:
    """Find how the frames of a stated layout lie in a sample. A few are enough if they are just as it says.

    Without `may_search`, only that is tried, which is quick.
    """
    if varying := find_varying(sample, layout):
        return varying
    found: list[Finding] = []
    for search in _searches_under(layout, sample, unit_size):
        found += _until_flawless(
            _judge(one, sample, each.units) for each in search for one in _readings(each.recording)
        )
        if best := _best(found, sample):
            return best
        if not may_search:
            break
    likely = [one for one in found if one.is_checked or (_looks_right(one) and _is_where_expected(one, layout, sample))]
    return max(
        likely, key=lambda one: (one.is_checked, one.agreeing, one.yields, one.has_pointers, one.is_tidy), default=None
    )


def _looks_right(finding: Finding) -> bool:
    return finding.is_tidy or finding.agreeing == finding.links > 0


def _is_where_expected(finding: Finding, layout: Layout, sample: bytes) -> bool:
    """Say whether most of the sample is these frames: counting on, after markers, or end to end from its start."""
    recording = finding.recording
    units = np.arange(finding.start, len(sample) - recording.lead - layout.length + 1, recording.stride)[:FRAMES_READ]
    is_most = 2 * int(recording.begin(sample, units).sum()) > len(units)
    is_as_stated = finding.start == 0 and recording.layout == layout
    return finding.is_regular or (is_most and (recording.marked or is_as_stated))


def _readings(recording: Recording) -> Iterator[Recording]:
    """Give a recording as it is, and in TM without its trailer. A mission's may be meant for its AOS frames alone."""
    yield recording
    if recording.kind == Kind.TM and recording.layout.trailer:
        yield replace(recording, layout=replace(recording.layout, trailer=0))


def _searches_under(layout: Layout, sample: bytes, unit_size: int | None) -> Iterator[Iterable[Candidate]]:
    """Give each way of searching under a stated layout: first as it says, then with other octets beside the frames."""
    yield _as_stated(layout, sample, unit_size)
    strides = [unit_size] if unit_size else range(layout.length, layout.length + LONGEST_SURROUNDINGS + 1)
    for search in _searches(sample, strides):
        fitting = (one for one in search if one.recording.layout.length >= layout.length and not one.recording.varies)
        yield (_with_layout(one, layout) for one in fitting if _may_be_frames(sample, one))


def _is_not_fixed(candidate: Candidate, layout: Layout, sample: bytes) -> bool:
    """Say whether any of these units, which follow their own length fields, is of another size than the table's."""
    recording = candidate.recording
    stated = recording.lead + layout.length + layout.suffix
    last = int(candidate.units[-1])
    is_a_chain = len(candidate.units) > ENOUGH_LINKS or last + recording.measure(sample, last) == len(sample)
    return is_a_chain and bool(recording.stride != stated or (np.diff(candidate.units) != stated).any())


def _as_stated(layout: Layout, sample: bytes, unit_size: int | None) -> Iterator[Candidate]:
    """Give the candidates that lie from the start of the sample as the layout says, perhaps with check symbols."""
    data = as_octets(sample)
    marked = sample.startswith(MARKER, layout.prefix)
    stride = layout.prefix + layout.length + layout.suffix
    if marked:
        stride += len(MARKER)
    is_one_unit = marked and sample.count(MARKER) == 1 and (len(sample) - stride) % (2 * SYMBOL_BLOCK) == 0
    if not unit_size and is_one_unit:
        unit_size = len(sample)
    if unit_size and unit_size % stride and stride < unit_size <= stride + LONGEST_SURROUNDINGS:
        stride = unit_size  # with check symbols
    for randomised in Randomiser:
        units: Integers = np.arange(0, len(data), stride)
        yield from framesearch.at_these_places(Recording(layout, stride, marked, randomised, 0), data, units)


def _with_layout(candidate: Candidate, layout: Layout) -> Candidate:
    """Give a candidate the stated layout, and take the rest of each unit for a station's own octets.

    What stands before the first frame belongs before each, if there is room for that between them.
    """
    recording = candidate.recording
    spare = recording.layout.length - layout.length
    prefix = int(candidate.units[0]) % recording.stride
    if prefix > spare:
        prefix = 0
    recording = replace(recording, layout=replace(layout, prefix=prefix, suffix=spare - prefix))
    return Candidate(recording, candidate.units - prefix)


def recording_under(layout: Layout, sample: bytes, found: Finding | None = None) -> Recording | None:
    """Return how the frames of a stated layout lie in a sample, if they do.

    `found` is not used, and is only there for programs that pass it.
    """
    finding = find_under(layout, sample)
    return finding.recording if finding else None
