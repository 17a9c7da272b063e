"""Packets or transfer frames in the UDP datagrams of a capture. The time of capture is their reception time."""

from collections import Counter
from collections.abc import Iterator

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.datagrams import Carrier, read_datagrams
from dds_server.formats.framing.chunks import Reject
from dds_server.formats.wrappers.captures import Datagram, Read, datagrams


def _captured(read: Read, skipped: Counter[str], reject: Reject) -> Iterator[Datagram]:
    return datagrams(read, skipped, lambda fault: reject(-1, memoryview(b""), fault))


_CAPTURE = Carrier(
    _captured,
    others="other datagrams",
    broken="a datagram to port {port} is not whole",
    lacking="the capture has no UDP datagram",
    chance="a datagram that reads as a space packet, although others to its port do not",
)


def read_pcap(job: Job) -> None:
    read_datagrams(job, _CAPTURE)
