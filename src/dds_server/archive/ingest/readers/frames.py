"""Packets in transfer frames. Each gets the virtual channel of its frame."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

import numpy as np

from dds_server.archive.ingest.dating.dater import AT_RECEPTION
from dds_server.archive.ingest.job import FORCE, Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.raw import quietly, with_good_crc
from dds_server.errors import FormatError, ProfileNeededError
from dds_server.formats.ccsds.reassembly import Carried, Reassembler, Tally, in_batches
from dds_server.formats.ccsds.transferframes import Layout
from dds_server.formats.columns import Integers, as_octets
from dds_server.formats.framing.chunks import Slices, ignore
from dds_server.formats.framing.framelayout import find_under
from dds_server.formats.framing.frametrial import Finding, describe, zones_of
from dds_server.formats.framing.framezones import ENOUGH_LINKS
from dds_server.formats.framing.transferframes import Recording

_AT_ONCE = 2 << 20
"""Octets of frames. So few stay in the processor's cache."""
_EXAMPLE = Layout(1115)
"""The layout that is shown when nothing at all was found."""


def choose_recording(job: Job, sample: bytes, found: Finding | None) -> Recording:
    """Choose how to read the frames of a file. `found` is what its sample shows by itself."""
    stated = job.config.profile.frames
    return recording_among(job, find_under(stated.layout, sample) if stated else None, found)


def recording_among(job: Job, as_stated: Finding | None, found: Finding | None) -> Recording:
    """Choose the profile's layout, and refuse the file if its packets speak against that.

    `as_stated` is what the sample shows under the profile's layout, and `found` what it shows by itself. A profile with
    no layout takes the one found, if that is certain.
    """
    stated = job.config.profile.frames
    if stated is None:
        if found and found.is_certain:
            return found.recording
        raise _table_needed(found)
    if found and found.is_proven and _is_better(found, as_stated):
        if not (as_stated and job.options.force):
            advice = f"; {FORCE}" if as_stated else ""
            raise ProfileNeededError(
                f"it holds {found.recording}, which the profile's [frames] table does not describe{advice}. Its packets"
                " show this layout:",
                found.recording.layout.as_toml(),
            )
        job.report.forced = True
    if not as_stated:
        seen = f"it holds {describe(found)}, and" if found else "it holds"
        advice = ""
        if not found and not job.options.format:
            advice = "; --format raw searches it for bare packets"
        raise FormatError(f"{seen} no frames of {stated.length:,} octets, as the profile's [frames] says{advice}")
    if as_stated.is_refuted and as_stated.links >= ENOUGH_LINKS:
        if not job.options.force:
            raise FormatError(f"under the profile's [frames], it holds {describe(as_stated)}; {FORCE}")
        job.report.forced = True
    if found and found.is_checked and not stated.layout.fecf:
        job.report.warn("its frames end with an FECF, but [frames] says fecf = false, so damaged ones go unnoticed")
    return as_stated.recording


def _is_better(found: Finding, as_stated: Finding | None) -> bool:
    """Say whether the layout that was found reads the frames better than the profile's.

    A zone that is short by a whole packet agrees with the pointers too, but gives less, and splices packets.
    """
    if not as_stated:
        return True
    has_other_zones = zones_of(found.recording) != zones_of(as_stated.recording)
    lacks_an_fecf = as_stated.recording.layout.fecf and not as_stated.is_checked
    return lacks_an_fecf or (has_other_zones and (found.yields > as_stated.yields or not as_stated.is_proven))


def _table_needed(found: Finding | None) -> ProfileNeededError:
    seen = f"it holds {describe(found)}, so their" if found else "its frames'"
    advice = "layout is not certain. Check this table against the mission's documents, and add it to the profile:"
    layout = found.recording.layout if found else _EXAMPLE
    return ProfileNeededError(f"{seen} {advice}", layout.as_toml())


def _carried(found: Iterable[Slices], recording: Recording, reassembler: Reassembler) -> Iterator[Carried]:
    """Yield the packets that the frames carry, some at a time."""
    for units in found:
        step = max(_AT_ONCE // int(units.lengths.max(initial=1)), 1)
        for first in range(0, len(units.starts), step):
            starts = units.starts[first : first + step]
            yield reassembler.take(recording.frames(as_octets(units.data), starts), starts + units.offset)
    yield reassembler.release()


def ingest_frames(
    job: Job,
    recording: Recording,
    units: Iterable[Slices],
    again: Callable[[], Iterable[Slices]],
    received_at: Callable[[Integers], Integers] | None = None,
) -> None:
    """Ingest the packets in the frames of `units`. `again` gives the same units from the start.

    `received_at` gives the reception times of the frames at some offsets, if the input has them.
    """

    def packets_again() -> Iterator[Slices]:
        for carried in _carried(again(), recording, recording.reassembler(ignore)):
            packets, _ = with_good_crc(job, carried.packets, ignore)
            if len(packets.starts):
                yield packets

    ingest = PacketIngest(job, packets_again, AT_RECEPTION if received_at else None)
    reassembler = recording.reassembler(job.quarantine.reject)
    for carried in in_batches(_carried(units, recording, reassembler)):
        packets, good = with_good_crc(job, carried.packets, job.quarantine.reject, carried.completed_at)
        times = received_at(carried.completed_at[good]) if received_at else None
        if np.any(good):
            ingest.add(packets, ingest.reception(times, carried.channels[good]))
    _report(job, reassembler.finish())


def _report(job: Job, tallies: dict[int, Tally]) -> None:
    """Report what came on each virtual channel, and refuse the file if that was no whole packet."""
    report = job.report
    report.channels = [{"channel": number} | asdict(tally) for number, tally in tallies.items()]
    for number, tally in tallies.items():
        counts = {
            f"at least {tally.lost} lost": tally.lost,
            f"{tally.bad} bad": tally.bad,
            f"{tally.jumps} jumps of the count that hide an unknown number": tally.jumps,
            f"{tally.private} that hold no packets and are left out": tally.private,
            f"{tally.encapsulated} encapsulation packets in them that are left out": tally.encapsulated,
            f"{tally.uncounted} whose count stands still, so that a lost one may go unseen": tally.uncounted,
        }
        faults = [text for text, count in counts.items() if count]
        if faults and (tally.frames != tally.idle or tally.bad):
            warning = f"channel {number}: {tally.frames} good frames, {', '.join(faults)}"
            if tally.partial_packets:
                warning += f"; {tally.partial_packets} packets lack their end"
            report.warn(warning)
        elif tally.partial_packets:
            report.warn(f"channel {number} ends inside a packet; to keep that, join the next recording to this one")
    if not report.readable:
        kinds = {"idle": "idle", "bad": "bad", "private": "say that they hold other data"}
        totals = {words: sum(row[key] for row in report.channels) for key, words in kinds.items()}
        counted = [f"{total} {words}" for words, total in totals.items() if total]
        raise FormatError(f"its frames hold no whole packet ({', '.join(counted) or 'is the layout right?'})")


def read_frames(job: Job) -> None:
    recording = choose_recording(job, job.source.sample.long_head, job.source.sample.frames)
    ingest_frames(job, recording, job.slices(recording.framer()), lambda: quietly(job.source, recording.framer()))
