"""A KISS file. Each of its frames is read as a captured datagram is."""

from functools import partial

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.datagrams import Carrier, read_datagrams
from dds_server.formats.wrappers import kiss


def read_kiss(job: Job) -> None:
    first = kiss.first_stamp(job.source.sample.long_head)
    carrier = Carrier(
        partial(kiss.datagrams, time=first or 0),
        others="other KISS frames",
        broken="a KISS frame does not hold whole packets or a whole transfer frame",
        lacking="the file has no KISS frame",
        chance="a KISS frame that reads as a space packet, although hardly any other does",
        is_timed=first is not None,
    )
    read_datagrams(job, carrier)
