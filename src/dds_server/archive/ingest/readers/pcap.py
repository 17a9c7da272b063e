"""Packets or transfer frames in the UDP datagrams of a capture. The time of capture is their reception time."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile

import numpy as np

from dds_server.archive.ingest.inputs import reading
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.frames import choose_recording, ingest_frames
from dds_server.archive.ingest.readers.raw import PacketIngest, with_good_crc
from dds_server.archive.ingest.stamping import AT_RECEPTION
from dds_server.errors import FormatError
from dds_server.formats.captures import Datagram, datagrams
from dds_server.formats.columns import Integers
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chunks import MAX_RECORDS, Frames, Reject, ignore
from dds_server.formats.framing.datagrams import Traffic, packets_in
from dds_server.formats.framing.framelayout import SAMPLE
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.formats.framing.transferframes import Recording

_BATCH = 12 << 20
_OTHERS = "other datagrams"

Cut = Callable[[bytes], list[tuple[int, int]]]
"""Gives the start and length of each record in a payload, or none if it does not consist of such."""


def _datagrams(job: Job, reporting: bool) -> Iterator[Datagram]:
    skipped = job.report.skipped if reporting else Counter()
    note = job.quarantine.note if reporting else lambda fault: None
    with reading(job.source, job.progress) as reader:
        for datagram in datagrams(reader.read, skipped, note):
            if not 0 <= datagram.time < END_OF_TIME:
                raise FormatError(f"the capture time at offset {datagram.offset} is not within 1970 to 2106")
            yield datagram
        for fault in reader.faults:
            note(fault)


def _batches(
    found: Iterable[Datagram], cut: Cut, skipped: Counter[str], reject: Reject
) -> Iterator[tuple[Frames, Integers]]:
    """Records and their times. Other traffic is counted; on a port that has carried records, it is damage."""
    data, places, ports, offset = bytearray(), list[tuple[int, int, int]](), set[int](), 0

    def batch() -> tuple[Frames, Integers]:
        starts, lengths, times = np.array(places, np.int64).T
        return Frames(bytes(data), starts, lengths, offset), times

    for datagram in found:
        if records := cut(datagram.payload):
            places += [(len(data) + start, length, datagram.time) for start, length in records]
            data += datagram.payload
            ports.add(datagram.port)
        elif datagram.port in ports and datagram.payload:
            reject(datagram.offset, memoryview(datagram.payload), f"a datagram to port {datagram.port} is not whole")
        else:
            skipped[_OTHERS] += 1
        if len(data) >= _BATCH or len(places) >= MAX_RECORDS // 2:
            yield batch()
            data, places, offset = bytearray(), [], offset + len(data)
    if places:
        yield batch()


def _read_packets(job: Job, wrapping: Wrapping) -> None:
    def packets(reporting: bool) -> Iterator[tuple[Frames, Integers]]:
        skipped, reject = (job.report.skipped, job.quarantine.reject) if reporting else (Counter[str](), ignore)
        found = _batches(_datagrams(job, reporting), lambda payload: packets_in(payload, wrapping), skipped, reject)
        for part, times in found:
            part, good = with_good_crc(job, part, reject)
            if good.any():
                yield part, times[good]

    ingest = PacketIngest(job, lambda: (part for part, _ in packets(False)), AT_RECEPTION)
    for part, times in packets(True):
        ingest.add(part, ingest.reception(times))


def _read_frames(job: Job, recording: Recording, start: int) -> None:
    """Each datagram is one unit, of which the frame or its marker starts at `start`."""
    recent: list[tuple[Integers, Integers]] = []

    def cut(payload: bytes) -> list[tuple[int, int]]:
        is_unit = len(payload) == recording.stride and recording.begin(payload, np.array([start]))[0]
        return [(start, recording.stride)] if is_unit else []

    def units() -> Iterator[Frames]:
        for part, times in _batches(_datagrams(job, True), cut, job.report.skipped, job.quarantine.reject):
            recent.append((part.starts + part.offset, times))
            yield part

    def received_at(offsets: Integers) -> Integers:
        places, times = np.concatenate(recent, axis=1)
        recent[:] = [one for one in recent if one[0][-1] >= offsets.max(initial=0)]
        return np.asarray(times[np.searchsorted(places, offsets)])

    def again() -> Iterator[Frames]:
        return (part for part, _ in _batches(_datagrams(job, False), cut, Counter(), ignore))

    ingest_frames(job, recording, units(), again, received_at)


def read_pcap(job: Job) -> None:
    layout = job.config.profile.packets
    opening = list(takewhile(lambda datagram: datagram.offset < 4 * SAMPLE, _datagrams(job, False)))
    traffic, stated = Traffic([datagram.payload for datagram in opening]), Wrapping(layout.prefix, layout.suffix)
    if not traffic.has_packets(stated) and traffic.has_packets(Wrapping()):
        stated = Wrapping()
    if not traffic.has_packets(stated) and (found := traffic.frames) and (found.is_proven or job.config.profile.frames):
        _read_frames(job, choose_recording(job, traffic.of_usual_size, found), found.start)
    elif not traffic.has_packets(stated) and (wrapping := traffic.wrapping):
        raise FormatError(
            f"other octets stand beside each of its packets: set {wrapping} under [packets] in the profile"
        )
    else:
        _read_packets(job, stated)
    if not (job.report.stored or job.report.duplicates or job.report.skipped["idle"]):
        seen = [f"{count} {what}" for what, count in job.report.skipped.items() if count]
        seen += [str(damage) for damage in job.report.damage[:1]]
        raise FormatError(f"the capture has no UDP datagram of whole packets or frames ({'; '.join(seen) or 'empty'})")
