"""Comparing the tables with the ledger. SQLite keeps no checksums, so only this shows a changed row."""

import json
import zlib

from sqlalchemy import Connection

from dds_server.archive.storage.ledger import Ledger, lines_of_tables, stamp_of
from dds_server.db.lines import Line, as_misfit

_KEYS = {"ingest": "arrival", "file": "id", "loss": "subject"}
"""By kind of line, the column that tells its rows apart."""
_NAMED = 5
"""No more differences than this are named."""


def _checksum(line: Line) -> int:
    return zlib.crc32(json.dumps(line.value, sort_keys=True, default=as_misfit).encode())


def _subject_of(line: Line) -> str:
    """Name what a line describes: a listed file by its path, and a row by its kind and key."""
    if line.kind == "live":
        return str(line.value[0])
    key = line.value[_KEYS[line.kind]]
    return f"{line.kind} {key}"


def _enter(fingerprints: dict[str, int], line: Line, sums_ingests: bool) -> None:
    """Keep a checksum of the line under the name of what it describes."""
    if sums_ingests and line.kind == "ingest":
        fingerprints["ingests"] = fingerprints.get("ingests", 0) + _checksum(line)
        return
    if line.kind == "retired":
        fingerprints.pop(line.value, None)
        return
    name = _subject_of(line)
    if line.kind == "file" and line.value["retired"]:
        fingerprints.pop(name, None)
    else:
        fingerprints[name] = _checksum(line)


def against_the_ledger(connection: Connection, ledger: Ledger) -> tuple[int, list[str]]:
    """Count the ledger's damaged lines. If there are none, also name what differs in the tables of this snapshot."""
    unreadable, faults = _compare(connection, ledger, sums_ingests=True)
    if faults:
        return _compare(connection, ledger, sums_ingests=False)
    return unreadable, faults


def _compare(connection: Connection, ledger: Ledger, sums_ingests: bool) -> tuple[int, list[str]]:
    """Compare the tables with the ledger, as far as the change that the tables have come to.

    With `sums_ingests`, all ingests share one sum. That keeps memory from growing with them, but cannot name the one
    that differs.
    """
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
