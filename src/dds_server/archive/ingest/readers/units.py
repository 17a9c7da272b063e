"""EDOS data units end to end, as in a rate-buffered file. Each packet gets its header's time of receipt and channel."""

from collections.abc import Iterable, Iterator

from dds_server.archive.ingest.dating.dater import AT_RECEPTION
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.raw import quietly, with_good_crc
from dds_server.formats.columns import Integers
from dds_server.formats.framing.chunks import Reject, Slices, ignore
from dds_server.formats.nasa.dataunits import unit_framer, unwrap


def read_units(job: Job) -> None:
    def unwrapped(found: Iterable[Slices], reject: Reject) -> Iterator[tuple[Slices, Integers, Integers]]:
        for units in found:
            packets, times, channels = unwrap(units, job.received)
            packets, good = with_good_crc(job, packets, reject)
            if good.any():
                yield packets, times[good], channels[good]

    def again() -> Iterator[Slices]:
        for packets, _, _ in unwrapped(quietly(job.source, unit_framer()), ignore):
            yield packets

    ingest = PacketIngest(job, again, AT_RECEPTION)
    for packets, times, channels in unwrapped(job.slices(unit_framer()), job.quarantine.reject):
        ingest.add(packets, ingest.reception(times, channels))
