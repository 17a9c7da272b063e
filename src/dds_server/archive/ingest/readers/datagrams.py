"""Packets or transfer frames in datagrams or their like. Captures, KISS files and COSMOS logs are all read here."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, takewhile

import numpy as np

from dds_server.archive.ingest.dating.dater import AT_RECEPTION
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.frames import ingest_frames, recording_among
from dds_server.archive.ingest.readers.passedover import PassedOver
from dds_server.archive.ingest.readers.raw import with_good_crc
from dds_server.archive.ingest.sources.inputs import reading
from dds_server.errors import FormatError
from dds_server.formats.columns import Integers
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.framing.chunks import MAX_RECORDS, Reject, Slices, ignore
from dds_server.formats.framing.datagrams import Traffic, foreign_ports, packets_in, units_in
from dds_server.formats.framing.framelayout import SAMPLE
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.formats.framing.transferframes import Recording
from dds_server.formats.wrappers.captures import Datagram, Read

_BATCH = 12 << 20
"""Octets of payloads."""

Cut = Callable[[bytes], list[tuple[int, int]]]
"""Gives the start and length of each record in a payload, or none if it does not consist of such."""


@dataclass(frozen=True)
class Carrier:
    """A kind of file that holds datagrams or their like, and the words in which they are reported."""

    datagrams: Callable[[Read, Counter[str], Reject], Iterator[Datagram]]
    others: str
    """For other traffic, which is skipped."""
    broken: str
    """For a datagram that is damaged."""
    lacking: str
    """For a file with no telemetry."""
    chance: str
    """For what reads as packets on a port that carries something else."""
    of_port: str = "datagrams to port {port}"
    is_timed: bool = True
    """Whether the datagrams' times are reception times. If not, they mean nothing."""


@dataclass
class _Collected:
    """The records of some datagrams, on their way to being one batch."""

    offset: int = 0
    """How many octets the batches before it had."""
    data: bytearray = field(default_factory=bytearray)
    places: list[tuple[int, int, int]] = field(default_factory=list)
    """The start, length and time of each record."""

    def add(self, datagram: Datagram, records: list[tuple[int, int]]) -> None:
        self.places += [(len(self.data) + start, length, datagram.time) for start, length in records]
        self.data += datagram.payload

    def batch(self) -> tuple[Slices, Integers]:
        starts, lengths, times = np.array(self.places, np.int64).T
        return Slices(bytes(self.data), starts, lengths, self.offset), times


def _reports(job: Job, reporting: bool) -> tuple[Counter[str], Reject]:
    """Return where skipped datagrams are counted and where damage goes. A look ahead reports neither."""
    if reporting:
        return job.report.skipped, job.quarantine.reject
    return Counter(), ignore


def _datagrams(job: Job, carrier: Carrier, reporting: bool) -> Iterator[Datagram]:
    skipped, reject = _reports(job, reporting)
    with reading(job.source, job.progress) as reader:
        for datagram in carrier.datagrams(reader.read, skipped, reject):
            if not 0 <= datagram.time < END_OF_TIME:
                raise FormatError(f"the capture time at offset {datagram.offset} is not within 1970 to 2106")
            yield datagram
        if reporting:
            for fault in reader.faults:
                job.quarantine.note(fault)
            if reader.has_holes:
                job.quarantine.note("what follows the damage is not read")


def _batches(job: Job, carrier: Carrier, cut: Cut, reporting: bool) -> Iterator[tuple[Slices, Integers]]:
    """Yield records with their times. Other traffic is counted; on a port that has carried records, it is damage."""
    skipped, reject = _reports(job, reporting)
    collected = _Collected()
    ports: set[int] = set()
    others = PassedOver()
    for datagram in _datagrams(job, carrier, reporting):
        if records := cut(datagram.payload):
            collected.add(datagram, records)
            ports.add(datagram.port)
            if count := others.forget(datagram.port):
                cause = carrier.broken.format(port=datagram.port)
                reject(-1, memoryview(b""), f"{cause} ({count} before offset {datagram.offset}, counted as skipped)")
        elif datagram.port in ports and datagram.payload:
            reject(datagram.offset, memoryview(datagram.payload), carrier.broken.format(port=datagram.port))
        else:
            skipped[carrier.others] += 1
            others.add(datagram)
        if len(collected.data) >= _BATCH or len(collected.places) >= MAX_RECORDS // 2:
            yield collected.batch()
            collected = _Collected(collected.offset + len(collected.data))
    if collected.places:
        yield collected.batch()
    if reporting and ports:
        _report_telemetry(job, carrier, others)


def _stated_wrapping(job: Job) -> Wrapping:
    layout = job.config.profile.packets
    return Wrapping(layout.prefix, layout.suffix)


def _report_telemetry(job: Job, carrier: Carrier, others: PassedOver) -> None:
    """Report the telemetry among the other traffic. Only one form is read from a file."""
    for port, count, form in others.telemetry(_stated_wrapping(job)):
        whose = carrier.of_port.format(port=port)
        job.quarantine.note(f"{count} {whose} hold {form}, and are not read; ingest them from a file of their own")


def _without_chance(carrier: Carrier, opening: list[Datagram], wrapping: Wrapping) -> Carrier:
    """Return a carrier that rejects what reads as packets on the ports of other protocols."""
    foreign = foreign_ports(((datagram.port, datagram.payload) for datagram in opening), wrapping)

    def credible(read: Read, skipped: Counter[str], reject: Reject) -> Iterator[Datagram]:
        for datagram in carrier.datagrams(read, skipped, reject):
            if datagram.port in foreign and packets_in(datagram.payload, wrapping):
                reject(datagram.offset, memoryview(datagram.payload), carrier.chance)
            else:
                yield datagram

    return replace(carrier, datagrams=credible)


def _read_packets(job: Job, carrier: Carrier, wrapping: Wrapping) -> None:
    def packets(reporting: bool) -> Iterator[tuple[Slices, Integers]]:
        _, reject = _reports(job, reporting)
        for part, times in _batches(job, carrier, partial(packets_in, wrapping=wrapping), reporting):
            part, good = with_good_crc(job, part, reject)
            if good.any():
                yield part, times[good]

    def again() -> Iterator[Slices]:
        return (part for part, _ in packets(reporting=False))

    ingest = PacketIngest(job, again, AT_RECEPTION if carrier.is_timed else None)
    for part, times in packets(reporting=True):
        ingest.add(part, ingest.reception(times if carrier.is_timed else None))


def _read_frames(job: Job, carrier: Carrier, recording: Recording) -> None:
    """Ingest the packets in transfer frames, of which each datagram holds one or more."""
    recent: list[tuple[Integers, Integers]] = []  # of each batch still needed, its units' offsets and times
    cut = partial(units_in, recording=recording)

    def units() -> Iterator[Slices]:
        for part, times in _batches(job, carrier, cut, reporting=True):
            recent.append((part.starts + part.offset, times))
            yield part

    def received_at(offsets: Integers) -> Integers:
        places, times = np.concatenate(recent, axis=1)
        furthest = offsets.max(initial=0)
        recent[:] = [(its_places, its_times) for its_places, its_times in recent if its_places[-1] >= furthest]
        return np.asarray(times.take(np.searchsorted(places, offsets), mode="clip"))

    def again() -> Iterator[Slices]:
        return (part for part, _ in _batches(job, carrier, cut, reporting=False))

    ingest_frames(job, recording, units(), again, received_at if carrier.is_timed else None)


def _recording_in(job: Job, traffic: Traffic) -> Recording | None:
    """Choose how to read the frames in the datagrams. Return None if nothing in them speaks for frames."""
    table = job.config.profile.frames
    as_stated = traffic.frames_under(table.layout) if table else None
    if not as_stated and not traffic.frames:
        return None
    return recording_among(job, as_stated, traffic.frames)


def read_datagrams(job: Job, carrier: Carrier) -> None:
    """Ingest a file of datagrams. Its first ones show whether they hold packets or transfer frames."""
    first = islice(_datagrams(job, carrier, reporting=False), MAX_RECORDS)
    opening = list(takewhile(lambda datagram: datagram.offset < 4 * SAMPLE, first))
    traffic = Traffic([datagram.payload for datagram in opening])
    stated = _stated_wrapping(job)
    if not traffic.has_packets(stated) and traffic.has_packets(Wrapping()):
        stated = Wrapping()
    traffic = traffic.of_the_telemetry(stated)
    has_packets = traffic.has_packets(stated)
    recording = None if has_packets else _recording_in(job, traffic)
    if recording:
        _read_frames(job, carrier, recording)
    elif not has_packets and traffic.wrapping:
        raise FormatError(
            f"other octets stand beside each of its packets: set {traffic.wrapping} under [packets] in the profile"
        )
    else:
        _read_packets(job, _without_chance(carrier, opening, stated), stated)
    if not (job.report.stored or job.report.duplicates or job.report.skipped["idle"]):
        seen = [f"{count} {what}" for what, count in job.report.skipped.items() if count]
        seen += [str(damage) for damage in job.report.damage[:1]]
        raise FormatError(f"{carrier.lacking} of whole packets or frames ({'; '.join(seen) or 'empty'})")
