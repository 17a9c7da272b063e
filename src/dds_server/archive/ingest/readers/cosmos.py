"""A COSMOS packet log. Each entry of raw telemetry is read as a captured datagram is."""

import io
from collections import Counter
from collections.abc import Callable, Iterator

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.pcap import Carrier, read_datagrams
from dds_server.formats.framing.chunks import Reject, ignore
from dds_server.formats.framing.datagrams import packets_in
from dds_server.formats.framing.prefixed import Wrapping
from dds_server.formats.wrappers import cosmos
from dds_server.formats.wrappers.captures import Datagram, Read

_RARE = 10
"""If under one in so many entries of a kind reads as space packets, that is chance."""
_CHANCE = "a COSMOS entry that reads as a space packet, although others with its packet index do not"


def _foreign_indexes(head: bytes, holds_packets: Callable[[bytes], bool]) -> set[int]:
    """Find the kinds of telemetry that are no space packets. A count in one will pass for a length now and then."""
    entries = Counter[int]()
    with_packets = Counter[int]()
    for entry in cosmos.datagrams(io.BytesIO(head).read, Counter(), ignore):
        entries[entry.port] += 1
        with_packets[entry.port] += holds_packets(entry.payload)
    return {index for index, count in entries.items() if _RARE * max(with_packets[index], 1) < count}


def read_cosmos(job: Job) -> None:
    layout = job.config.profile.packets
    wrappings = {Wrapping(), Wrapping(layout.prefix, layout.suffix)}

    def holds_packets(payload: bytes) -> bool:
        return any(packets_in(payload, wrapping) for wrapping in wrappings)

    foreign = _foreign_indexes(job.source.sample.long_head, holds_packets)

    def entries(read: Read, skipped: Counter[str], reject: Reject) -> Iterator[Datagram]:
        for entry in cosmos.datagrams(read, skipped, reject):
            if entry.port in foreign and holds_packets(entry.payload):
                reject(entry.offset, memoryview(entry.payload), _CHANCE)
            else:
                yield entry

    carrier = Carrier(
        entries,
        others="entries that are no space packets",
        broken="a COSMOS entry with the packet index {port} is not whole",
        lacking="the COSMOS log has no raw entry",
    )
    read_datagrams(job, carrier)
