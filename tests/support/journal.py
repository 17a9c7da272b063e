"""A link's traffic, written straight into the journals of a site."""

import numpy as np

from dds_server.archive.ingest.folding import fold
from dds_server.formats.columns import starts_of
from dds_server.formats.framing.chunks import Slices
from dds_server.links.writing import JournalWriter
from tests.support.wire import DAY_START

RECEIVED = (DAY_START + 100_000) * 10**6


class Traffic:
    def __init__(self, site, link="bench", station=0, received=RECEIVED):
        self.site, self.received = site, received
        self.writer = JournalWriter(site.data / "journal", link, station, 60, 0)

    def send(self, packets, channel=0):
        """Each is received a millisecond after the one before."""
        lengths = np.array(list(map(len, packets)))
        times = self.received + 1000 * np.arange(len(packets))
        self.writer.add_packets(
            Slices(b"".join(packets), starts_of(lengths), lengths), times, np.full(len(times), channel)
        )
        self.received += 1000 * len(packets)
        return self

    def fold(self):
        return fold(self.site.service.store, self.site.service.config())

    def end(self):
        self.writer.end_contact()
        self.writer.sync()
        return self
