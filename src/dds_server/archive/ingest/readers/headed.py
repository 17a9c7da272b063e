"""Records that arrive with their DDS header, which they keep octet for octet."""

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.dating.dater import with_own_headers
from dds_server.archive.ingest.job import Job
from dds_server.config.sources import Sources
from dds_server.formats.ccsds.timecodes import EPOCH_1958
from dds_server.formats.columns import Integers, as_octets, table, unsigned
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.framing.chunks import HeadedFramer, Slices
from dds_server.formats.framing.records import cluster_framer, telemetry_framer
from dds_server.formats.times import DAY
from dds_server.model.records import NO_CLOCK, ROW, Timing
from dds_server.model.source import CONTROL_SYSTEM

_SOURCE_AT = 8
_SPACECRAFT_AT = 12
_CHANNEL_AT = 13
"""Octets of a Cluster header (ESA CL-ESC-ID-2001, table 5-3). The spacecraft is the upper half of its octet."""
_SOURCE_BITS = 16
"""A stream's number is its spacecraft, and then its source in so many bits."""


def read_dds(job: Job) -> None:
    """Ingest telemetry records that each have a DDS header."""
    layout = job.config.profile.packets
    size = TelemetryHeader.SIZE
    others = 0
    for found in job.slices(telemetry_framer(layout.with_crc)):
        bodies = Slices(found.data, found.starts + size, found.lengths - size)
        batch = with_own_headers(layout, bodies, table(as_octets(found.data), found.starts, size), job.received)
        others += int((batch.rows["stream"] == CONTROL_SYSTEM).sum())
        job.add(batch)
    if others:
        job.report.warn(
            f"{others} records hold no space packet; they are kept as the control system's, under APID 1966"
        )


def stream_framer(sources: Sources) -> HeadedFramer:
    """Make the framer for the records of a mission with numbered streams."""
    return cluster_framer({divmod(stream, 1 << _SOURCE_BITS) for stream in sources.by_stream})


def cluster_batch(found: Slices, received: int | Integers) -> Batch:
    """Index records that have the Cluster header."""
    data = as_octets(found.data)
    headers = table(data, found.starts, ClusterHeader.SIZE)
    day = unsigned(data, found.starts, 2)
    millis = unsigned(data, found.starts + 2, 4)
    micros = unsigned(data, found.starts + 6, 2)
    spacecraft = headers[:, _SPACECRAFT_AT].astype(np.uint32) >> 4
    rows = np.zeros(len(headers), ROW)
    rows["time"] = EPOCH_1958 + day * DAY + np.minimum(millis * 1000 + micros, DAY - 1)
    rows["stream"] = (spacecraft << _SOURCE_BITS) | headers[:, _SOURCE_AT]
    rows["received"] = received
    rows["length"] = found.lengths
    rows["channel"] = headers[:, _CHANNEL_AT]
    rows["clock"] = NO_CLOCK
    rows["timing"] = Timing.HEADER
    return Batch(rows, headers, found.data, found.starts + ClusterHeader.SIZE)


def read_cluster(job: Job) -> None:
    """Ingest the records of numbered streams, which each have the Cluster header."""
    for found in job.slices(stream_framer(job.config.sources)):
        job.add(cluster_batch(found, job.received))
