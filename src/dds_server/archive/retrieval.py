"""One door to all kinds of source."""

from dataclasses import replace

from dds_server.archive import telemetry
from dds_server.archive.query import Query, Scratch
from dds_server.archive.snapshot import Snapshot
from dds_server.config.loading import Config
from dds_server.model.result import Entry, Result


def result(view: Snapshot, query: Query, config: Config, scratch: Scratch, with_notes: bool = True) -> Result:
    found = telemetry.result(view, query)
    return replace(found, notes=telemetry.gap_notes(view, query, found.entries[0])) if with_notes else found


def catalogue(view: Snapshot, query: Query, config: Config) -> list[Entry]:
    return telemetry.entries(view, query)
