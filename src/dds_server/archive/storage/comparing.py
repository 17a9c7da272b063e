"""Comparing the tables with the ledger. SQLite keeps no checksums, so only this shows a changed row."""

import json
import zlib

from sqlalchemy import Connection

from dds_server.archive.storage.ledger import Ledger, lines_of_tables, stamp_of
from dds_server.db.lines import Line, as_misfit

_KEYS = {"ingest": "arrival", "file": "id", "loss": "subject"}
_NAMED = 5


def _checksum(line: Line) -> int:
    return zlib.crc32(json.dumps(line.value, sort_keys=True, default=as_misfit).encode())


def _enter(fingerprints: dict[str, int], line: Line, sums_ingests: bool) -> None:
    """Keep a checksum of the line under the name of what it describes."""
    if sums_ingests and line.kind == "ingest":
        fingerprints["ingests"] = fingerprints.get("ingests", 0) + _checksum(line)
        return
    if line.kind == "retired":
        fingerprints.pop(line.value, None)
        return
    name = line.value[0] if line.kind == "live" else f"{line.kind} {line.value[_KEYS[line.kind]]}"
    if line.kind == "file" and line.value["retired"]:
        fingerprints.pop(name, None)
    else:
        fingerprints[name] = _checksum(line)


def against_the_ledger(connection: Connection, ledger: Ledger) -> tuple[int, list[str]]:
    """How many of the ledger's lines are damaged; and if none is, what the tables of this snapshot have otherwise."""
    unreadable, faults = _compare(connection, ledger, sums_ingests=True)
    return _compare(connection, ledger, sums_ingests=False) if faults else (unreadable, faults)


def _compare(connection: Connection, ledger: Ledger, sums_ingests: bool) -> tuple[int, list[str]]:
    """One sum for all ingests keeps memory from growing with them, but cannot name the one that differs."""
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
            _enter(recorded, line, sums_ingests)
    if unreadable or not is_reached:  # a turn has written it afresh meanwhile
        return unreadable, []
    ours: dict[str, int] = {}
    for line in lines_of_tables(connection):
        _enter(ours, line, sums_ingests)
    differing = sorted({name for name, _ in ours.items() ^ recorded.items()})
    return 0, [f"{name} is not as the ledger has it" for name in differing[:_NAMED]]
