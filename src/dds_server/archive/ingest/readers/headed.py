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


def read_dds(job: Job) -> None:
    layout, size, others = job.config.profile.packets, TelemetryHeader.SIZE, 0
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
    return cluster_framer({divmod(stream, 1 << 16) for stream in sources.by_stream})


def cluster_batch(found: Slices, received: int | Integers) -> Batch:
    data = as_octets(found.data)
    headers = table(data, found.starts, ClusterHeader.SIZE)
    day, millis, micros = (unsigned(data, found.starts + at, width) for at, width in ((0, 2), (2, 4), (6, 2)))
    rows = np.zeros(len(headers), ROW)
    rows["time"] = EPOCH_1958 + day * DAY + np.minimum(millis * 1000 + micros, DAY - 1)
    rows["stream"] = (headers[:, 12].astype(np.uint32) >> 4) << 16 | headers[:, 8]
    rows["received"], rows["length"], rows["channel"] = received, found.lengths, headers[:, 13]
    rows["clock"], rows["timing"] = NO_CLOCK, Timing.HEADER
    return Batch(rows, headers, found.data, found.starts + ClusterHeader.SIZE)


def read_cluster(job: Job) -> None:
    for found in job.slices(stream_framer(job.config.sources)):
        job.add(cluster_batch(found, job.received))
