"""Bare space packets, from a file of them or from any format that wraps them."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from dds_server.archive.ingest.job import FORCE, Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.sources.inputs import Input, framed, reading
from dds_server.config.profile import Packets
from dds_server.errors import FormatError
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.framing.chance import Evidence
from dds_server.formats.framing.chunks import CUT_OFF, PADDING, Framer, Reject, Slices, ignore
from dds_server.formats.framing.packets import PacketFramer
from dds_server.formats.framing.peeking import good_crcs
from dds_server.formats.framing.prefixed import PrefixedFramer, Wrapping, explains
from dds_server.model.source import APIDS
from dds_server.moved import former_names

__getattr__ = former_names(__name__)


def packet_framer(layout: Packets, is_trusting: bool = False) -> PacketFramer:
    """Make the framer for a profile's bare packets."""
    time_offset = None if layout.time.code == "none" else layout.time.offset
    return PacketFramer(layout.with_crc, time_offset, is_trusting)


def quietly(source: Input, framer: Framer) -> Iterator[Slices]:
    """Cut an input into records for a look ahead, with no report of damage or of progress."""
    with reading(source) as reader:
        yield from framed(reader, framer, ignore)


def with_good_crc(job: Job, packets: Slices, reject: Reject, offsets: Integers | None = None) -> tuple[Slices, Mask]:
    """Reject the packets with a wrong CRC. Return the others, and which they were.

    This is for packets that something else than their own chain has framed. `offsets` are their places in the input.
    """
    good = good_crcs(packets, job.config.profile.packets.with_crc)
    if good.all():
        return packets, good
    data = memoryview(packets.data)
    if offsets is None:
        offsets = packets.starts + packets.offset
    for index in np.flatnonzero(~good).tolist():
        start = int(packets.starts[index])
        reject(int(offsets[index]), data[start : start + int(packets.lengths[index])], "a wrong CRC")
    return packets.only(good), good


def _has_few_doubts(source: Input, framer: PacketFramer | PrefixedFramer) -> bool:
    """Look ahead, and say whether only few packets run into damage with nothing to show that they are whole."""
    for _ in quietly(source, framer):
        if framer.witnesses.is_often_interrupted:
            return False
    return not framer.witnesses.is_often_interrupted


def _wrapping(job: Job) -> Wrapping:
    """Return the profile's wrapping, unless the file plainly has none.

    Refuse a file with another, since reading past that would invent packets.
    """
    sample = job.source.sample
    layout = job.config.profile.packets
    stated = Wrapping(layout.prefix, layout.suffix)
    if stated and explains(sample.head, stated, sample.is_whole):
        return stated
    if sample.is_clean_packets:
        return Wrapping()
    if job.options.force:
        return stated
    if job.options.format and sample.frames and sample.frames.is_proven:
        raise FormatError(f"it holds {sample.frames.recording}, not bare packets; leave out --format, or {FORCE}")
    if sample.wrapping and sample.wrapping != stated:
        raise FormatError(
            f"other octets stand beside each of its packets: set {sample.wrapping} under [packets] in the profile"
        )
    return stated


def _refuse_structure(job: Job, structure: str | None) -> None:
    """Refuse a file whose packets lie in some unknown structure, unless it is forced."""
    if structure:
        doubt = f"{structure}, so they lie in frames or records of a kind that is not known"
        if not job.options.force:
            raise FormatError(f"{doubt}. Describe those as [frames], or as a prefix or suffix under [packets]; {FORCE}")
        job.report.warn(f"{doubt}; some of the stored packets may be spliced")
        job.report.forced = True


def _refuse_chance(job: Job, evidence: Evidence, is_filled: bool) -> None:
    """Refuse a file whose packets look like chance, unless it is forced."""
    report = job.report
    ends_plainly = all(damage.cause.startswith((PADDING, CUT_OFF)) for damage in report.damage if damage.length)
    if not evidence.are_real(report.rejected_bytes, ends_plainly, is_filled):
        doubt = f"the {report.readable} places that read as packets look like chance"
        if not job.options.force:
            raise FormatError(f"it is no file of space packets: {doubt}; {FORCE}")
        report.warn(doubt)
        report.forced = True


def read_raw(job: Job) -> None:
    """Ingest a file of bare packets. It is refused if they look like chance, or lie in an unknown structure."""
    layout = job.config.profile.packets
    evidence = Evidence(len(layout.with_crc) == len(APIDS))
    wrapping = _wrapping(job)

    def lenient_framer() -> PacketFramer | PrefixedFramer:
        return PrefixedFramer(wrapping) if wrapping else packet_framer(layout, job.options.force)

    @cache
    def keeps_doubtful() -> bool:
        return job.options.force or _has_few_doubts(job.source, lenient_framer())

    def new_framer() -> PacketFramer | PrefixedFramer:
        framer = lenient_framer()
        framer.witnesses.keeps_doubtful = keeps_doubtful
        return framer

    def unwrapped(records: Iterator[Slices], reject: Reject) -> Iterator[Slices]:
        if not wrapping:
            yield from records
            return
        for part in records:
            packets, _ = with_good_crc(job, wrapping.unwrap(part), reject)
            if len(packets.starts):
                yield packets

    framer = new_framer()
    ingest = PacketIngest(job, lambda: unwrapped(quietly(job.source, new_framer()), ignore))
    for packets in unwrapped(job.slices(framer), job.quarantine.reject):
        if isinstance(framer, PacketFramer):
            _refuse_structure(job, framer.breaks.structure)
        evidence.add(packets)
        ingest.add(packets)
    _refuse_structure(job, framer.witnesses.structure(job.report.readable))
    if count := framer.witnesses.in_doubt:
        job.report.warn(f"{count} packets run into damage, and no CRC shows whether they are whole; they are kept")
    if job.report.readable:
        _refuse_chance(job, evidence, isinstance(framer, PacketFramer) and framer.breaks.are_fill)
