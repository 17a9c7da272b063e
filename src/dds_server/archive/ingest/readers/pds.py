"""An EDOS data set: the data files that its construction record lists, checked against that record."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dds_server.archive.ingest.dating.dater import Reception
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.primaryheader import apids_at
from dds_server.archive.ingest.readers.raw import packet_framer, quietly
from dds_server.archive.ingest.sources.inputs import Input, reading
from dds_server.formats.columns import as_octets
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.nasa import construction
from dds_server.formats.nasa.construction import ConstructionRecord
from dds_server.formats.text import printable
from dds_server.model.request import safe_filename
from dds_server.model.source import APIDS


def _data_files(job: Job, record: ConstructionRecord) -> list[Input]:
    """Find the data files beside the record, under their listed name, in lower case or with .gz."""
    folder = (job.source.path or Path()).parent
    found = []
    for file in record.files[1:]:  # the first is the record itself
        name = safe_filename(file.name)
        paths = [folder / spelling for spelling in (name, name.lower(), f"{name}.gz") if (folder / spelling).is_file()]
        if paths:
            found.append(Input.of(paths[0]))
        else:
            job.quarantine.note(f"the data file {printable(name)} is missing")
    return found


def read_pds(job: Job) -> None:
    """Ingest the data files of a construction record, which is the job's input."""
    with reading(job.source) as reader:
        record = ConstructionRecord.unpack(reader.read(construction.MAX_SIZE + 1))
    layout = job.config.profile.packets
    options = job.options
    files = _data_files(job, record)

    def again() -> Iterator[Slices]:
        for file in files:
            yield from quietly(file, packet_framer(layout))

    ingest = PacketIngest(job, again)
    # The record says when an APID's last packet came, and on which channels; not so for each packet.
    received = np.full(len(APIDS), record.totals.last_received)
    channels = np.full(len(APIDS), options.channel)
    for account in record.apids:
        received[account.apid] = account.totals.last_received
        if not options.channel and len(account.channels) == 1:
            channels[account.apid] = account.channels[0]
    packets = Counter[int]()
    octets = Counter[int]()
    for file in files:
        for part in job.slices(packet_framer(layout), file):
            apids = apids_at(as_octets(part.data), part.starts)
            ingest.add(part, Reception(options.received or received[apids], options.station, channels[apids]))
            for apid in np.unique(apids).tolist():
                packets[apid] += int((apids == apid).sum())
                octets[apid] += int(part.lengths[apids == apid].sum())
    _check_totals(job, record, packets, octets)


def _check_totals(job: Job, record: ConstructionRecord, packets: Counter[int], octets: Counter[int]) -> None:
    """Report where the packets and octets that were read, by APID, are not those that the record states."""
    stated = {f"APID {one.apid}": (one.totals.packets, one.totals.octets) for one in record.apids}
    stated["the data set"] = (record.totals.packets, record.totals.octets)
    held = {f"APID {apid}": (packets[apid], octets[apid]) for apid in packets}
    held["the data set"] = (packets.total(), octets.total())
    for what in dict.fromkeys([*stated, *held]):
        said = stated.get(what, (0, 0))
        found = held.get(what, (0, 0))
        if found != said:
            job.quarantine.note("{} has {} packets of {} octets; its record says {} of {}".format(what, *found, *said))
