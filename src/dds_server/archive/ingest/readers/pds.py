"""An EDOS data set: the data files that its construction record lists, checked against that record."""

from collections import Counter
from pathlib import Path

import numpy as np

from dds_server.archive.ingest.dating.dater import Reception
from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.packets import PacketIngest
from dds_server.archive.ingest.readers.raw import packet_framer, quietly
from dds_server.archive.ingest.sources.inputs import Input, reading
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.nasa import construction
from dds_server.formats.nasa.construction import ConstructionRecord
from dds_server.formats.text import printable
from dds_server.model.request import safe_filename


def _data_files(job: Job, record: ConstructionRecord) -> list[Input]:
    folder, found = (job.source.path or Path()).parent, list[Input]()
    for name in (safe_filename(file.name) for file in record.files[1:]):
        paths = [folder / spelling for spelling in (name, name.lower(), f"{name}.gz") if (folder / spelling).is_file()]
        found += map(Input.of, paths[:1])
        if not paths:
            job.quarantine.note(f"the data file {printable(name)} is missing")
    return found


def read_pds(job: Job) -> None:
    with reading(job.source) as reader:
        record = ConstructionRecord.unpack(reader.read(construction.MAX_SIZE + 1))
    layout, options, files = job.config.profile.packets, job.options, _data_files(job, record)
    ingest = PacketIngest(job, lambda: (part for file in files for part in quietly(file, packet_framer(layout))))
    # The record says when an APID's last packet came, and on which channels; not so for each packet.
    received, channels = np.full(2048, record.totals.last_received), np.full(2048, options.channel)
    for account in record.apids:
        received[account.apid] = account.totals.last_received
        channels[account.apid] = options.channel or (account.channels[0] if len(account.channels) == 1 else 0)
    packets, octets = Counter[int](), Counter[int]()
    for file in files:
        for part in job.slices(packet_framer(layout), file):
            apids = unsigned(as_octets(part.data), part.starts, 2) & 0x7FF
            ingest.add(part, Reception(options.received or received[apids], options.station, channels[apids]))
            for apid in np.unique(apids).tolist():
                packets[apid] += int((apids == apid).sum())
                octets[apid] += int(part.lengths[apids == apid].sum())
    stated = {f"APID {account.apid}": account.totals for account in record.apids} | {"the data set": record.totals}
    held = {f"APID {apid}": (packets[apid], octets[apid]) for apid in packets} | {
        "the data set": (packets.total(), octets.total())
    }
    for what in dict.fromkeys([*stated, *held]):
        said = (stated[what].packets, stated[what].octets) if what in stated else (0, 0)
        if (found := held.get(what, (0, 0))) != said:
            job.quarantine.note("{} has {} packets of {} octets; its record says {} of {}".format(what, *found, *said))
