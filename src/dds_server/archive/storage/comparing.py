"""Comparing the tables with the ledger. SQLite keeps no checksums, so only this shows a changed row."""

import json
import zlib

from sqlalchemy import Connection

from dds_server.archive.storage.ledger import Ledger, lines_of_tables, stamp_of
from dds_server.db.lines import Line, as_misfit

_KEYS = {"ingest": "arrival", "file": "id", "loss": "subject"}
_NAMED = 5


def _enter(fingerprints: dict[str, int], line: Line) -> None:
    """Keep a checksum of the line under the name of what it describes."""
    if line.kind == "retired":
        fingerprints.pop(line.value, None)
        return
    name = line.value[0] if line.kind == "live" else f"{line.kind} {line.value[_KEYS[line.kind]]}"
    if line.kind == "file" and line.value["retired"]:
        fingerprints.pop(name, None)
    else:
        fingerprints[name] = zlib.crc32(json.dumps(line.value, sort_keys=True, default=as_misfit).encode())


def against_the_ledger(connection: Connection, ledger: Ledger) -> tuple[int, list[str]]:
    """How many of the ledger's lines are damaged; and if none is, what the tables of this snapshot have otherwise."""
    stamp = stamp_of(connection)
    recorded: dict[str, int] = {}
    unreadable = 0
    is_reached = False
    for line in ledger.lines():
        if line is None:
            unreadable += 1
        elif line.kind == "end":
            is_reached |= line.value.get("change") == stamp.change
        elif line.kind != "start" and line.is_checked and not is_reached:
            _enter(recorded, line)
    if unreadable or not is_reached:  # a turn has written it afresh meanwhile
        return unreadable, []
    ours: dict[str, int] = {}
    for line in lines_of_tables(connection):
        _enter(ours, line)
    differing = sorted({name for name, _ in ours.items() ^ recorded.items()})
    return 0, [f"{name} is not as the ledger has it" for name in differing[:_NAMED]]
