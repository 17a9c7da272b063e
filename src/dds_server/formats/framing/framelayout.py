"""Working out from a sample whether a file or a stream holds transfer frames, and their layout.

Headers repeat at the stride of the frames, with a count that goes on. Packets of one size do that too. So each reading
that a search finds is put to the test of `frametrial`, and the best is chosen.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from dds_server.formats.ccsds.transferframes import (
    LONGEST,
    MARKER,
    SYMBOL_BLOCK,
    Kind,
    Layout,
    Randomiser,
    have_an_fecf,
)
from dds_server.formats.columns import Integers, as_octets
from dds_server.formats.framing import framesearch
from dds_server.formats.framing.chance import has_chain
from dds_server.formats.framing.framesearch import FRAMES_READ, LONGEST_SURROUNDINGS, Candidate
from dds_server.formats.framing.frametrial import MANY_LINKS, REGULAR, Finding, judge, try_out
from dds_server.formats.framing.framezones import ENOUGH_LINKS, find_layout
from dds_server.formats.framing.transferframes import Recording

SAMPLE = 1 << 21
"""Octets from the start of a file that are enough to judge it by."""

_UNBROKEN = 6
"""A chain of packets that runs through so many strides shows that those are no frames."""
_AS_GOOD = 0.97
"""A reading that gives this share of what the best one gives is as good."""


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
    findings = (judge(one.recording, sample, one.units) for one in candidates)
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
    all_agree = finding.agreeing == finding.links >= MANY_LINKS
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
        return judge(replace(recording, layout=layout), sample, candidate.units - layout.prefix)
    if not recording.varies and have_an_fecf(found[:REGULAR]):
        recording = replace(recording, layout=replace(recording.layout, fecf=True))
    is_worth_a_try = recording.marked or recording.layout.fecf or start < recording.stride
    if is_worth_a_try:
        return judge(recording, sample, candidate.units)
    return Finding(recording, start)


def find_under(layout: Layout, sample: bytes, unit_size: int | None = None, may_search: bool = True) -> Finding | None:
    """Find how the frames of a stated layout lie in a sample. A few are enough if they are just as it says.

    Without `may_search`, only that is tried, which is quick.
    """
    if varying := find_varying(sample, layout):
        return varying
    found: list[Finding] = []
    for search in _searches_under(layout, sample, unit_size):
        found += _until_flawless(judge(one, sample, each.units) for each in search for one in _readings(each.recording))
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
