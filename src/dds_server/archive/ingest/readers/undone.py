"""What `dds ingests undo` saved. It is ingested as its original was, under today's profile."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dds_server.archive.ingest.dating.dater import Reception, header_fields, with_own_headers
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.headed import cluster_batch
from dds_server.archive.ingest.sources.inputs import reading
from dds_server.errors import FormatError
from dds_server.formats.columns import Mask, as_octets, table
from dds_server.formats.esa.ddsheader import ClusterHeader, TelemetryHeader
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.undone import BARE, Block, Preface, read_blocks, read_preface


def _bodies(block: Block) -> Slices:
    records = block.records
    return replace(
        records, starts=records.starts + TelemetryHeader.SIZE, lengths=records.lengths - TelemetryHeader.SIZE
    )


def _is_bare(preface: Preface, block: Block) -> Mask:
    quality = as_octets(block.records.data)[block.records.starts + TelemetryHeader.SIZE - 1]
    return np.asarray(quality == BARE) if preface.mixed else np.full(len(quality), preface.bare)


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

    def bare_packets() -> Iterator[Slices]:
        found = (_bodies(block).only(_is_bare(preface, block)) for block in blocks())
        return (packets for packets in found if len(packets.starts))

    has_bare = preface.bare or preface.mixed
    ingest = PacketIngest(job, bare_packets, preface.file_time, preface.epoch) if has_bare else None
    stated = job.facts.reception_stated = preface.reception_stated or options.received is not None
    for block in blocks():
        is_known = (preface.reception_stated or preface.mixed) and options.received is None
        received = block.received if is_known else np.full(len(block.received), job.received)
        if not has_apids:
            job.add(cluster_batch(block.records, received))
            continue
        headers, bare = (
            table(as_octets(block.records.data), block.records.starts, preface.header_size),
            _is_bare(preface, block),
        )
        if not bare.all():
            job.add(
                with_own_headers(
                    job.config.profile.packets, _bodies(block).only(~bare), headers[~bare], received[~bare]
                )
            )
        if ingest and bare.any():
            was = header_fields(headers[bare])
            how = options.station or was["station"], options.channel or was["channel"], was["sle"]
            ingest.add(_bodies(block).only(bare), Reception(received[bare], *how, stated))
