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
    size = TelemetryHeader.SIZE
    return replace(records, starts=records.starts + size, lengths=records.lengths - size)


def _is_bare(preface: Preface, block: Block) -> Mask:
    """Say which records first came as bare packets. A mixed file marks those in their header's time quality."""
    starts = block.records.starts
    if not preface.mixed:
        return np.full(len(starts), preface.bare)
    quality = as_octets(block.records.data)[starts + TelemetryHeader.SIZE - 1]
    return np.asarray(quality == BARE)


def read_undone(job: Job) -> None:
    options = job.options
    has_apids = job.config.sources.has_apids
    with reading(job.source) as reader:
        preface = read_preface(reader.read)
        if reader.faults:
            raise FormatError(reader.faults[0])
    header_size = TelemetryHeader.SIZE if has_apids else ClusterHeader.SIZE
    if preface.header_size != header_size:
        raise FormatError(f"it was saved from another kind of mission than {job.config.profile.name}")

    shortest = header_size + 1 if has_apids else header_size

    def blocks() -> Iterator[Block]:
        with reading(job.source, job.progress) as reader:
            read_preface(reader.read)
            yield from read_blocks(reader.read, shortest)

    def bare_packets() -> Iterator[Slices]:
        for block in blocks():
            packets = _bodies(block).only(_is_bare(preface, block))
            if len(packets.starts):
                yield packets

    ingest = None
    if preface.bare or preface.mixed:
        ingest = PacketIngest(job, bare_packets, preface.file_time, preface.epoch)
    stated = preface.reception_stated or options.received is not None
    job.facts.reception_stated = stated
    is_known = (preface.reception_stated or preface.mixed) and options.received is None
    for block in blocks():
        received = block.received if is_known else np.full(len(block.received), job.received)
        if not has_apids:
            job.add(cluster_batch(block.records, received))
            continue
        headers = table(as_octets(block.records.data), block.records.starts, header_size)
        bodies = _bodies(block)
        bare = _is_bare(preface, block)
        if not bare.all():
            layout = job.config.profile.packets
            job.add(with_own_headers(layout, bodies.only(~bare), headers[~bare], received[~bare]))
        if ingest and bare.any():
            was = header_fields(headers[bare])
            station = options.station or was["station"]
            channel = options.channel or was["channel"]
            ingest.add(bodies.only(bare), Reception(received[bare], station, channel, was["sle"], stated))
