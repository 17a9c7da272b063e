"""What `dds ingests undo` saved. It is ingested as its original was, under today's profile."""

from collections.abc import Iterator
from dataclasses import replace

from dds_server.archive.ingest.inputs import reading
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.readers.headed import cluster_batch
from dds_server.archive.ingest.readers.raw import PacketIngest
from dds_server.archive.ingest.stamping import Reception, header_fields, with_own_headers
from dds_server.errors import FormatError
from dds_server.formats.columns import as_octets, table
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.framing.chunks import Frames
from dds_server.formats.undone import Block, read_blocks, read_preface


def _bodies(block: Block) -> Frames:
    records = block.records
    return replace(
        records, starts=records.starts + TelemetryHeader.SIZE, lengths=records.lengths - TelemetryHeader.SIZE
    )


def read_undone(job: Job) -> None:
    options, has_apids = job.options, job.config.sources.has_apids
    with reading(job.source) as reader:
        preface = read_preface(reader.read)
        if reader.faults:
            raise FormatError(reader.faults[0])
    if preface.header_size != (TelemetryHeader if has_apids else ClusterHeader).SIZE:
        raise FormatError(f"it was saved from another kind of mission than {job.config.profile.name}")

    def blocks() -> Iterator[Block]:
        with reading(job.source, job.progress) as reader:
            read_preface(reader.read)
            yield from read_blocks(reader.read, preface.header_size + has_apids)

    bare = PacketIngest(job, lambda: map(_bodies, blocks()), preface.file_time) if preface.bare else None
    stated = job.log["reception_stated"] = preface.reception_stated or options.received is not None
    for block in blocks():
        received = block.received if preface.reception_stated and options.received is None else job.received
        headers = table(as_octets(block.records.data), block.records.starts, preface.header_size)
        if not has_apids:
            job.add(cluster_batch(block.records, received))
        elif bare:
            was = header_fields(headers)
            how = options.station or was["station"], options.channel or was["channel"], was["sle"]
            bare.add(_bodies(block), Reception(received, *how, stated))
        else:
            job.add(with_own_headers(job.config.profile.packets, _bodies(block), headers, received))
