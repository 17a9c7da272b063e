"""Working out from a sample whether a file or a stream holds transfer frames, and their layout.

Headers repeat at the stride of the frames, with a count that goes on. Packets of one size do that too. So each reading
is put to one test, the same for a guess, a stated table and a link. The sample is read under it as an ingest would, and
the packets' lengths must lead from one frame's first header pointer to the next one's.
"""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from dds_server.formats.ccsds.spacepacket import COUNTS, IDLE_APID
from dds_server.formats.ccsds.transferframes import (
    FECF_SIZE,
    LONGEST,
    MARKER,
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
_REGULAR = 12
_AS_GOOD = 0.97


@dataclass(frozen=True)
class Finding:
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
    """In records that repeat themselves, any place that reads as a pointer and a length agrees every time. So something
    else must speak too: a marker, the FECF, pointers that vary, or packets that count on."""

    @property
    def is_proven(self) -> bool:
        """That these are frames."""
        return self.agreeing >= ENOUGH_LINKS and 2 * self.agreeing >= self.links and self.is_no_pattern

    @property
    def is_certain(self) -> bool:
        """That this is their layout. In a noisy recording many links fail under any, so more of them must agree."""
        return self.is_proven and (5 * self.agreeing >= 4 * self.links or self.agreeing >= _MANY_LINKS)

    @property
    def is_refuted(self) -> bool:
        """Whether the packets speak against this layout."""
        return Proof(self.links, self.agreeing).is_refuted


def describe(finding: Finding) -> str:
    """What was seen, for a message that says why that is not enough."""
    if (finding.links >= ENOUGH_LINKS and not finding.agreeing) or not finding.yields:
        return f"{finding.recording} whose contents are not packets, or are encrypted or idle"
    tries = f"{finding.agreeing} of {finding.links} tries"
    return f"{finding.recording}, in which the packets' lengths lead from one frame to the next in {tries}"


def zones_of(recording: Recording) -> tuple[object, ...]:
    """The same for two readings of a file that take their packets from the same octets."""
    layout = recording.layout
    heads = [layout.secondary_header] if recording.kind == Kind.TM else layout.by_channel("insert_zone").tolist()
    ends = layout.length * (not recording.varies) - FECF_SIZE * layout.fecf - layout.by_channel("trailer")
    return recording.identity, recording.stride * (not recording.varies), heads, ends.tolist()


def try_out(recording: Recording, sample: bytes, start: int) -> Finding:
    """Read the frames from `start` on as an ingest would."""
    data = _part_tried(recording, sample, start, FRAMES_READ)
    parts = [part.starts for part in read_slices(io.BytesIO(data).read, recording.framer(), ignore)]
    return _judge(recording, sample, start + np.concatenate(parts)) if parts else Finding(recording, start)


def _part_tried(recording: Recording, sample: bytes, start: int, number: int) -> bytes:
    return sample[start : start + number * max(recording.stride, 1024)]


def _judge(recording: Recording, sample: bytes, places: Integers, number: int = _FRAMES_TRIED) -> Finding:
    """Read the frames at these places. That spares a wrong reading the framer's search, which is slow."""
    start = int(places[0])
    data = _part_tried(recording, sample, start, number)
    least_size = recording.lead + recording.layout.length * (not recording.varies)
    units = places[places - start + least_size <= len(data)] - start
    if recording.varies:
        units = units[: max(len(units) - 1, 1)] if start + len(data) < len(sample) else units
    found = recording.frames(as_octets(data), units)
    reassembler, headers = recording.reassembler(ignore), recording.headers(found)
    is_checked = recording.layout.fecf and have_an_fecf(found, stated_lengths(found) if recording.varies else None)
    says_little = 2 * headers.idle.sum() > len(units) or is_checked != recording.layout.fecf
    if says_little and number < FRAMES_READ and len(units) < len(places):
        return _judge(recording, sample, places, FRAMES_READ)  # a pass often starts with idle or noisy frames
    packets = reassembler.take(found, units).packets
    octets_given = int(packets.lengths.sum() + reassembler.release().packets.lengths.sum())
    has_pointer, points_well = pointers_at_packets(found, headers)
    room = len(units) if recording.varies else max(len(data) // recording.stride, 1)
    fills = room >= 2 * _REGULAR or recording.varies or len(data) % recording.stride == 0
    order = np.argsort(headers.channels, kind="stable")
    counting = int((np.diff(headers.counts[order]) % headers.count_ranges[order][1:] == 1).sum())
    has_status = recording.kind != Kind.TM or bool((headers.tidy | (headers.private & (start == 0))).all())
    pointers_vary = len(np.unique(headers.pointers[points_well])) > ENOUGH_LINKS
    return Finding(
        recording,
        start,
        reassembler.proof.agreeing,
        reassembler.proof.links,
        yields=octets_given / len(data),
        is_regular=has_status and counting >= _REGULAR and 4 * counting >= 3 * room,
        is_tidy=2 * int((headers.tidy | headers.idle).sum()) > len(units),
        has_pointers=fills and 10 * headers.tidy.sum() >= 9 * room and 2 * points_well.sum() > has_pointer.sum(),
        is_checked=is_checked,
        is_no_pattern=recording.marked or is_checked or pointers_vary or _count_on(packets),
    )


def _count_on(packets: Slices) -> bool:
    """Whether most of these packets have the next count of their APID."""
    heads = unsigned(as_octets(packets.data), packets.starts, 4)
    heads = heads[heads >> 16 != IDLE_APID]
    heads = heads[np.argsort(heads >> 16, kind="stable")]
    is_same_apid = np.diff(heads >> 16) == 0
    counting = int((np.diff(heads)[is_same_apid] % COUNTS == 1).sum())
    return counting >= 2 and 2 * counting > is_same_apid.sum()


def find_frames(sample: bytes, unit_size: int | None = None) -> Finding | None:
    """The best reading as frames. One that is not proven has only the rhythm of its headers to show.

    `unit_size` is for a sample of datagrams, each of which is one unit.
    """
    unproven = None
    for search in _searches(sample, [unit_size] if unit_size else framesearch.STRIDES):
        findings = _until_flawless(_examine(sample, one) for one in search if _may_be_frames(sample, one))
        if best := _best(findings, sample):
            return best
        hints = filter(_is_a_hint, findings)
        unproven = unproven or max(
            hints, key=lambda one: (one.agreeing, one.has_pointers, one.is_regular), default=None
        )
    return unproven


def find_varying(sample: bytes, layout: Layout | None = None) -> Finding | None:
    """USLP frames of several lengths. Without a stated layout, their packets must prove them."""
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
    """The surest first."""
    data = as_octets(sample)
    yield _varying(sample)
    yield framesearch.by_markers(sample)
    yield chain(framesearch.by_headers(data, 0, strides), framesearch.from_the_start(data, strides))
    yield framesearch.by_headers(data, len(data) // 2, strides)
    yield framesearch.by_recurring_words(sample)


def _is_a_hint(finding: Finding) -> bool:
    """Whether a reading that the packets do not prove is still no matter of chance."""
    is_at_start = finding.start < finding.recording.stride
    has_rhythm = finding.is_regular or (
        finding.start == 0 and (finding.has_pointers or (finding.agreeing and finding.is_tidy))
    )
    return finding.recording.marked or finding.is_checked or (is_at_start and bool(has_rhythm))


def _until_flawless(findings: Iterable[Finding]) -> list[Finding]:
    """No later one could be better than one in which all agrees, and which leaves little of each unit unexplained."""
    found = []
    for finding in findings:
        found.append(finding)
        recording = finding.recording
        is_plain = finding.is_tidy and 10 * (recording.stride - recording.layout.length) < recording.stride
        if is_plain and not recording.layout.insert_zone and finding.agreeing == finding.links >= _MANY_LINKS:
            break
    return found


def _best(findings: list[Finding], sample: bytes) -> Finding | None:
    """Of the proven ones, that which gives most; and with the figures of an ingest's own reading.

    What stands before each frame can pass for an AOS header, with the real one in its insert zone.
    """
    if not (proven := [finding for finding in findings if finding.is_proven]):
        return None
    certain = [finding for finding in proven if finding.is_certain] or proven
    most = max(finding.yields for finding in certain)
    as_good = [finding for finding in certain if finding.yields >= _AS_GOOD * most]
    best = max(as_good, key=lambda one: (one.is_tidy, -one.recording.layout.insert_zone, one.yields, -one.start))
    return try_out(best.recording, sample, best.start)


def _may_be_frames(sample: bytes, candidate: Candidate) -> bool:
    """Not if a chain of packets runs on through several of them. Real frames' headers would break it."""
    if not len(candidate.units):
        return False
    recording, start = candidate.recording, int(candidate.units[0])
    return recording.marked or not has_chain(sample, start, recording.stride, _UNBROKEN * recording.stride)


def _examine(sample: bytes, candidate: Candidate) -> Finding:
    recording, start = candidate.recording, int(candidate.units[0])
    found = recording.frames(as_octets(sample), candidate.units)
    if layout := find_layout(recording, found, start):
        return _judge(replace(recording, layout=layout), sample, candidate.units - layout.prefix)
    if not recording.varies and have_an_fecf(found[:_REGULAR]):
        recording = replace(recording, layout=replace(recording.layout, fecf=True))
    is_worth_a_try = recording.marked or recording.layout.fecf or start < recording.stride
    return _judge(recording, sample, candidate.units) if is_worth_a_try else Finding(recording, start)


def find_under(layout: Layout, sample: bytes, unit_size: int | None = None, may_search: bool = True) -> Finding | None:
    """How the frames of a stated layout lie in a sample. A few are enough if they are just as it says.

    Without `may_search`, only that is tried, which is quick.
    """
    if varying := find_varying(sample, layout):
        return varying
    found: list[Finding] = []
    for search in islice(_searches_under(layout, sample, unit_size), None if may_search else 1):
        found += _until_flawless(
            _judge(one, sample, each.units) for each in search for one in _readings(each.recording)
        )
        if best := _best(found, sample):
            return best
    likely = [one for one in found if one.is_checked or (_looks_right(one) and _is_where_expected(one, layout, sample))]
    return max(
        likely, key=lambda one: (one.is_checked, one.agreeing, one.yields, one.has_pointers, one.is_tidy), default=None
    )


def _looks_right(finding: Finding) -> bool:
    return finding.is_tidy or finding.agreeing == finding.links > 0


def _is_where_expected(finding: Finding, layout: Layout, sample: bytes) -> bool:
    """Whether most of the sample is these frames: counting on, after markers, or end to end from its start."""
    recording = finding.recording
    units = np.arange(finding.start, len(sample) - recording.lead - layout.length + 1, recording.stride)[:FRAMES_READ]
    is_most = 2 * int(recording.begin(sample, units).sum()) > len(units)
    return finding.is_regular or (is_most and (recording.marked or (finding.start, recording.layout) == (0, layout)))


def _readings(recording: Recording) -> Iterator[Recording]:
    """A mission's trailer may be meant for its AOS frames alone."""
    yield recording
    if recording.kind == Kind.TM and recording.layout.trailer:
        yield replace(recording, layout=replace(recording.layout, trailer=0))


def _searches_under(layout: Layout, sample: bytes, unit_size: int | None) -> Iterator[Iterable[Candidate]]:
    """First as the table says; then with other octets beside the frames."""
    yield _as_stated(layout, sample, unit_size)
    strides = [unit_size] if unit_size else range(layout.length, layout.length + LONGEST_SURROUNDINGS + 1)
    for search in _searches(sample, strides):
        fitting = (one for one in search if one.recording.layout.length >= layout.length and not one.recording.varies)
        yield (_with_layout(one, layout) for one in fitting if _may_be_frames(sample, one))


def _is_not_fixed(candidate: Candidate, layout: Layout, sample: bytes) -> bool:
    """Whether any of these units, which follow their own length fields, is of another size than the table's."""
    recording = candidate.recording
    stated = recording.lead + layout.length + layout.suffix
    last = int(candidate.units[-1])
    is_a_chain = len(candidate.units) > ENOUGH_LINKS or last + recording.measure(sample, last) == len(sample)
    return is_a_chain and bool(recording.stride != stated or (np.diff(candidate.units) != stated).any())


def _as_stated(layout: Layout, sample: bytes, unit_size: int | None) -> Iterator[Candidate]:
    data = as_octets(sample)
    marked = sample.startswith(MARKER, layout.prefix)
    stride = layout.prefix + len(MARKER) * marked + layout.length + layout.suffix
    is_one_unit = marked and sample.count(MARKER) == 1 and (len(sample) - stride) % 32 == 0
    if (
        (size := unit_size or len(sample) * is_one_unit)
        and size % stride
        and stride < size <= stride + LONGEST_SURROUNDINGS
    ):
        stride = size  # with check symbols
    for randomised in Randomiser:
        units: Integers = np.arange(0, len(data), stride)
        yield from framesearch.at_these_places(Recording(layout, stride, marked, randomised, 0), data, units)


def _with_layout(candidate: Candidate, layout: Layout) -> Candidate:
    """What stands before the first frame belongs before each, if there is room for that between them."""
    recording, first = candidate.recording, int(candidate.units[0])
    spare = recording.layout.length - layout.length
    prefix = first % recording.stride if first % recording.stride <= spare else 0
    recording = replace(recording, layout=replace(layout, prefix=prefix, suffix=spare - prefix))
    return Candidate(recording, candidate.units - prefix)


def recording_under(layout: Layout, sample: bytes, found: Finding | None = None) -> Recording | None:
    """How the frames of a stated layout lie in a sample, if they do."""
    finding = find_under(layout, sample)
    return finding.recording if finding else None
