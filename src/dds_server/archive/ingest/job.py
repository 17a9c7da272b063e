"""The state of one file's ingest, which every format's reader works on."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Connection

from dds_server.archive.ingest.batch import Batch, store_batch
from dds_server.archive.ingest.inputs import Input, Quarantine, Report, reading
from dds_server.archive.storage.store import Arrival, Store
from dds_server.config.loading import Config
from dds_server.files import require_space
from dds_server.formats.ccsds.sfdu import data_offset
from dds_server.formats.ccsds.spacepacket import IDLE_APID
from dds_server.formats.framing.chunks import Framer, Frames, frames


@dataclass(frozen=True)
class Options:
    format: str | None = None
    station: int = 0
    channel: int = 0
    sle: int = 0
    received: int | None = None


@dataclass
class Job:
    store: Store
    config: Config
    source: Input
    options: Options
    arrival: Arrival
    report: Report
    quarantine: Quarantine
    progress: Callable[[int], None]
    position: int = 0
    log: dict[str, Any] = field(default_factory=dict)
    """More columns for this ingest's row."""
    at_commit: list[Callable[[Connection], None]] = field(default_factory=list)

    @property
    def received(self) -> int:
        return self.arrival.at if self.options.received is None else self.options.received

    def frames(self, framer: Framer, source: Input | None = None) -> Iterator[Frames]:
        """Of the input itself, or of another file that it names."""
        where = f"in {Path(source.name).name}: " if source else ""

        def reject(offset: int, octets: memoryview, cause: str) -> None:
            if offset or data_offset(bytes(octets)) != len(octets):  # a response's envelope is no damage
                self.quarantine.reject(offset, octets, where + cause)

        with reading(source or self.source, self.progress) as reader:
            yield from frames(reader.read, framer, reject)
            if reader.fault:
                self.quarantine.note(where + reader.fault)

    def add(self, batch: Batch) -> None:
        batch.rows["position"] = np.arange(self.position, self.position + len(batch.rows))
        self.position += len(batch.rows)
        if not self.config.profile.packets.keep_idle:
            idle = batch.rows["stream"] == IDLE_APID
            self.report.skipped += Counter(idle=int(idle.sum()))
            batch = batch.only(~idle)
        require_space(self.store.data_dir, int(batch.rows["length"].sum()), self.config.settings.limits.min_free_space)
        stored = store_batch(self.store, self.arrival, batch)
        self.report.stored += stored
        self.report.duplicates += len(batch.rows) - stored
