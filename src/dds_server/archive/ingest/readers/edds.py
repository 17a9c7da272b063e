"""EDDS responses. A packet keeps the time in its header, which the control system has correlated."""

from collections.abc import Callable, Iterator

import numpy as np
from lxml import etree

from dds_server.archive.ingest.dating.dater import with_own_headers
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.primaryheader import apids_in
from dds_server.archive.ingest.readers.commands import stage
from dds_server.archive.ingest.readers.hex import plain_copy
from dds_server.archive.ingest.readers.raw import with_good_crc
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import COUNTS, is_packet
from dds_server.formats.columns import Mask, as_octets, starts_of, table, unsigned
from dds_server.formats.esa import edds
from dds_server.formats.esa.command import Command
from dds_server.formats.esa.ddsheader import OFF_LINE, TELEMETRY_COLUMNS
from dds_server.formats.framing.chunks import MAX_RECORDS, Slices, ignore
from dds_server.formats.times import SECOND
from dds_server.model.records import Rows

_BATCH = 12 << 20
"""Octets of records."""


def _records(text: Input, reject: Callable[[str, str], None], note: Callable[[str], None]) -> Iterator[bytes]:
    """Yield each packet of a response with its header before it, and reject the elements that hold none."""
    with text.open() as file:
        for element in edds.elements(file, "PktRawResponseElement", note):
            try:
                record = edds.packet_octets(element)
                if not is_packet(record[edds.HEADER_SIZE :]):
                    raise FormatError(f"what follows its {edds.HEADER_SIZE}-octet header is not one space packet")
                yield record
            except FormatError as error:
                reject(etree.tostring(element, encoding="unicode"), f"line {element.sourceline}: {error}")


def _batches(records: Iterator[bytes]) -> Iterator[Slices]:
    """Gather records into batches. The slices are the packets, and each has its header before it in the buffer."""
    while True:
        found = []
        size = 0
        for record in records:
            found.append(record)
            size += len(record)
            if size >= _BATCH or len(found) >= MAX_RECORDS // 2:
                break
        if not found:
            return
        lengths = np.array([len(record) for record in found], np.int64)
        no_place = -1 - size  # XML has no offsets of octets, so that of every packet is kept negative
        yield Slices(b"".join(found), starts_of(lengths) + edds.HEADER_SIZE, lengths - edds.HEADER_SIZE, no_place)


def _headers(packets: Slices) -> tuple[Rows, Mask]:
    """Return the packets' headers, and which of them fit their packet. The size tells an old, little-endian one."""
    data = as_octets(packets.data)
    sizes = packets.lengths + edds.HEADER_SIZE
    octets = table(data, packets.starts - edds.HEADER_SIZE, edds.HEADER_SIZE)
    headers = octets.view(edds.HEADER)[:, 0]
    reverse = octets.copy().view(edds.HEADER.newbyteorder())[:, 0]
    is_old = (headers["size"] != sizes) & (reverse["size"] == sizes)
    headers[is_old] = reverse[is_old]
    head = unsigned(data, packets.starts, 4)
    is_named = (headers["apid"] == apids_in(head)) & (headers["count"] == head % COUNTS)
    is_named |= (headers["apid"] == 0) & (headers["count"] == 0)
    has_time = (headers["seconds"] > 0) & (headers["micros"] < SECOND) & (headers["received_micros"] < SECOND)
    return headers, (headers["size"] == sizes) & is_named & has_time


def _add_with_headers(job: Job, packets: Slices, theirs: Rows) -> None:
    """Hand packets to the job, with DDS headers that are made from their EDDS ones."""
    ours = np.zeros(len(theirs), TELEMETRY_COLUMNS)
    for name in ("seconds", "micros", "station"):
        ours[name] = theirs[name]
    ours["length"] = packets.lengths
    ours["quality"] = theirs["flags"] & edds.TIME_QUALITY
    ours["channel"] = np.where(theirs["stream"] >= edds.ON_LINE_STREAMS, theirs["stream"] % 1000, job.options.channel)
    ours["sle"] = job.options.sle or np.where(theirs["stream"] >= edds.OFF_LINE_STREAMS, OFF_LINE, 0)
    received = theirs["received_seconds"].astype(np.int64) * SECOND + theirs["received_micros"]
    received = np.where((received > 0) & (job.options.received is None), received, job.received)
    headers = ours.view(np.uint8).reshape(len(ours), -1)
    job.add(with_own_headers(job.config.profile.packets, packets, headers, received))


def _read_packets(job: Job, text: Input) -> None:
    """Ingest raw packets. A stray, whose header does not fit it, is dated as a bare packet."""

    def strays_again() -> Iterator[Slices]:
        for batch in _batches(_records(text, lambda text, cause: None, lambda cause: None)):
            packets, _ = with_good_crc(job, batch, ignore)
            _, is_theirs = _headers(packets)
            if not is_theirs.all():
                yield packets.only(~is_theirs)

    ingest = None
    strays = 0
    job.facts.reception_stated = True
    for batch in _batches(_records(text, job.quarantine.reject_text, job.quarantine.note)):
        packets, _ = with_good_crc(job, batch, job.quarantine.reject)
        headers, is_theirs = _headers(packets)
        if is_theirs.any():
            _add_with_headers(job, packets.only(is_theirs), headers[is_theirs])
        if not is_theirs.all():
            if ingest is None:
                ingest = PacketIngest(job, strays_again)
            ingest.add(packets.only(~is_theirs))
            strays += int((~is_theirs).sum())
    if strays:
        job.report.warn(f"{strays} packets have a header that is not theirs, and are dated as bare packets")


def _commands(job: Job, text: Input) -> Iterator[Command]:
    with text.open() as file:
        for element in edds.elements(file, "PktTcReportListElement", job.quarantine.note):
            try:
                yield edds.read_command(element, job.report.warn)
            except FormatError as error:
                job.quarantine.reject_text(
                    etree.tostring(element, encoding="unicode"), f"line {element.sourceline}: {error}"
                )


def read_edds(job: Job) -> None:
    """Ingest an EDDS response of raw packets or of command reports."""
    kind = edds.kind_of(job.source.sample.text or "")
    if kind not in (edds.PACKETS, edds.COMMANDS):
        what = f"an EDDS {kind}" if kind else "no EDDS response"
        raise FormatError(f"it is {what}; raw packets ({edds.PACKETS}) and command reports ({edds.COMMANDS}) are read")
    with plain_copy(job) as text:
        if kind == edds.COMMANDS:
            job.report.format = "edds-tc"
            stage(job, _commands(job, text))
        else:
            _read_packets(job, text)
    if not job.report.readable:
        raise FormatError(str(job.report.damage[0]) if job.report.damage else f"the {kind} is empty")
