"""Records that arrive with their DDS header, which they keep octet for octet."""

import numpy as np

from dds_server.archive.ingest.batch import Batch
from dds_server.archive.ingest.correlations import mark_correlations
from dds_server.archive.ingest.dating import describe
from dds_server.archive.ingest.job import Job
from dds_server.config.sources import Sources
from dds_server.formats.ccsds.timecodes import EPOCH_1958
from dds_server.formats.columns import as_octets, table, unsigned
from dds_server.formats.esa.ddsheader import TELEMETRY_COLUMNS, ClusterHeader, TelemetryHeader
from dds_server.formats.framing.chunks import HeadedFramer
from dds_server.formats.framing.records import cluster_framer, telemetry_framer
from dds_server.formats.times import DAY, SECOND
from dds_server.model.records import NO_CLOCK, ROW, Timing


def read_dds(job: Job) -> None:
    layout = job.config.profile.packets
    for found in job.frames(telemetry_framer(layout.crc)):
        data, starts = as_octets(found.data), found.starts + TelemetryHeader.SIZE
        headers = table(data, found.starts, TelemetryHeader.SIZE)
        fields = headers.view(TELEMETRY_COLUMNS)[:, 0]
        rows, _ = describe(layout, data, starts, found.lengths - TelemetryHeader.SIZE)
        mark_correlations(rows, data[starts] > 0x1F)
        rows["time"] = fields["seconds"].astype(np.int64) * SECOND + fields["micros"]
        rows["received"], rows["length"] = job.received, found.lengths
        rows["channel"], rows["sle"] = fields["channel"], fields["sle"]
        rows["timing"] = np.where(fields["quality"], Timing.ROUGH_HEADER, Timing.HEADER)
        job.add(Batch(rows, headers, found.data, starts))


def stream_framer(sources: Sources) -> HeadedFramer:
    return cluster_framer({divmod(stream, 1 << 16) for stream in sources.by_stream})


def read_cluster(job: Job) -> None:
    for found in job.frames(stream_framer(job.config.sources)):
        data = as_octets(found.data)
        headers = table(data, found.starts, ClusterHeader.SIZE)
        day, millis, micros = (unsigned(data, found.starts + at, width) for at, width in ((0, 2), (2, 4), (6, 2)))
        rows = np.zeros(len(headers), ROW)
        rows["time"] = EPOCH_1958 + day * DAY + np.minimum(millis * 1000 + micros, DAY - 1)
        rows["stream"] = (headers[:, 12].astype(np.uint32) >> 4) << 16 | headers[:, 8]
        rows["received"], rows["length"], rows["channel"] = job.received, found.lengths, headers[:, 13]
        rows["clock"], rows["timing"] = NO_CLOCK, Timing.HEADER
        job.add(Batch(rows, headers, found.data, found.starts + ClusterHeader.SIZE))
