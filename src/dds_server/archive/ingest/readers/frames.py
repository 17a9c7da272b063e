"""Packets in transfer frames. Each gets the virtual channel of its frame."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict

import numpy as np

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.raw import FORCE, PacketIngest, quietly, with_good_crc
from dds_server.archive.ingest.stamping import AT_RECEPTION
from dds_server.errors import FormatError, ProfileNeededError
from dds_server.formats.ccsds.reassembly import Carried, Reassembler, Tally, in_batches
from dds_server.formats.ccsds.transferframes import FECF_SIZE, Layout
from dds_server.formats.columns import Integers, as_octets
from dds_server.formats.framing.chunks import Frames, Reject, ignore
from dds_server.formats.framing.framelayout import Finding, recording_under
from dds_server.formats.framing.transferframes import Recording, TransferFramer

_AT_ONCE = 2 << 20
"""Octets of frames. So few stay in the processor's cache."""


def _zone(layout: Layout, aos: bool) -> tuple[int, int]:
    """Two layouts with the same give the same packets."""
    return layout.insert_zone * aos, layout.length - FECF_SIZE * layout.fecf - layout.trailer * aos


def choose_recording(job: Job, sample: bytes, found: Finding | None) -> Recording:
    stated = job.config.profile.frames
    if stated is None:
        if found and found.is_certain:
            return found.recording
        likely = found.recording.layout if found else Layout(1115)
        what = f"it seems to hold {found.recording}, but their" if found else "its frames'"
        raise ProfileNeededError(
            f"{what} layout is not certain. Check this table against the mission's documents, and add it to the"
            " profile:",
            likely.as_toml(),
        )
    recording = recording_under(stated.layout, sample, found)
    if found and found.is_proven:
        shown, aos = found.recording.layout, found.recording.aos
        fits = _zone(shown, aos) == _zone(stated.layout, aos) and (shown.fecf or not stated.fecf)
        if not recording or (found.is_certain and not fits and not job.options.force):
            advice = f"; {FORCE}" if recording else ""
            raise ProfileNeededError(
                f"it holds {found.recording}, which the profile's [frames] table does not describe{advice}. Its packets"
                " show this layout:",
                shown.as_toml(),
            )
        job.report.forced |= found.is_certain and not fits
    if not recording:
        raise FormatError(f"it holds no TM or AOS frames of {stated.length} octets, as the profile's [frames] says")
    return recording


def _carried(found: Iterable[Frames], recording: Recording, reassembler: Reassembler) -> Iterator[Carried]:
    step = max(_AT_ONCE // recording.stride, 1)
    for units in found:
        for first in range(0, len(units.starts), step):
            starts = units.starts[first : first + step]
            yield reassembler.take(recording.frames(as_octets(units.data), starts), starts + units.offset)


def ingest_frames(
    job: Job,
    recording: Recording,
    units: Iterable[Frames],
    again: Callable[[], Iterable[Frames]],
    received_at: Callable[[Integers], Integers] | None = None,
) -> None:
    """`received_at` gives the reception times of the frames at some offsets, if the input has them."""

    def reassembler(reject: Reject) -> Reassembler:
        return Reassembler(recording.layout, recording.aos, reject)

    def packets_again() -> Iterator[Frames]:
        for carried in _carried(again(), recording, reassembler(ignore)):
            if len((packets := with_good_crc(job, carried.packets, ignore)[0]).starts):
                yield packets

    ingest, reading = (
        PacketIngest(job, packets_again, AT_RECEPTION if received_at else None),
        reassembler(job.quarantine.reject),
    )
    for carried in in_batches(_carried(units, recording, reading)):
        packets, good = with_good_crc(job, carried.packets, job.quarantine.reject, carried.completed_at)
        times = received_at(carried.completed_at[good]) if received_at else None
        if np.any(good):
            ingest.add(packets, ingest.reception(times, carried.channels[good]))
    _report(job, reading.finish())


def _report(job: Job, tallies: dict[int, Tally]) -> None:
    report = job.report
    report.channels = [{"channel": number} | asdict(tally) for number, tally in tallies.items()]
    for number, tally in tallies.items():
        counts = {
            f"at least {tally.lost} lost": tally.lost,
            f"{tally.bad} bad": tally.bad,
            f"{tally.jumps} jumps of the count that hide an unknown number": tally.jumps,
            f"{tally.private} that hold no packets and are left out": tally.private,
        }
        faults = [text for text, count in counts.items() if count]
        if faults and (tally.frames != tally.idle or tally.bad):
            broken = f"; {tally.partial_packets} packets lack their end" * bool(tally.partial_packets)
            report.warn(f"channel {number}: {tally.frames} good frames, {', '.join(faults)}{broken}")
        elif tally.partial_packets:
            report.warn(f"channel {number} ends inside a packet; to keep that, join the next recording to this one")
    if not report.readable:
        kinds = {"idle": "idle", "bad": "bad", "private": "say that they hold other data"}
        counted = (f"{n} {words}" for key, words in kinds.items() if (n := sum(row[key] for row in report.channels)))
        raise FormatError(f"its frames hold no whole packet ({', '.join(counted) or 'is the layout right?'})")


def read_frames(job: Job) -> None:
    recording = choose_recording(job, job.source.sample.long_head, job.source.sample.frames)
    units = job.frames(TransferFramer(recording))
    ingest_frames(job, recording, units, lambda: quietly(job.source, TransferFramer(recording)))
