"""A COSMOS packet log. Each entry of raw telemetry is read as a captured datagram is."""

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.datagrams import Carrier, read_datagrams
from dds_server.formats.wrappers import cosmos

_LOG = Carrier(
    cosmos.datagrams,
    others="entries that are no space packets",
    broken="a COSMOS entry with the packet index {port} is not whole",
    lacking="the COSMOS log has no raw entry",
    of_port="COSMOS entries with the packet index {port}",
    chance="a COSMOS entry that reads as a space packet, although others with its packet index do not",
)


def read_cosmos(job: Job) -> None:
    read_datagrams(job, _LOG)
