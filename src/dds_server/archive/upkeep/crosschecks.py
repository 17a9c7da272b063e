"""Comparing the tables with the data folder's copies. SQLite keeps no checksums, so only this shows a changed row."""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path

from sqlalchemy import Connection, select

from dds_server.archive.ingest.history import Adder, rows_of
from dds_server.archive.storage.commands import describe_statements, packet_digest, read_statements, stated_by
from dds_server.archive.storage.ledger import Ledger, lines_of_tables, stamp_of
from dds_server.archive.storage.segment import SegmentInfo, recover_info
from dds_server.archive.storage.store import Store
from dds_server.db.dump import Row
from dds_server.db.lines import Line
from dds_server.db.tables import command_files, commands, ingests, statements
from dds_server.errors import DamagedArchiveError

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
        fingerprints[name] = zlib.crc32(json.dumps(line.value, sort_keys=True).encode())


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


def against_the_segment(store: Store, info: SegmentInfo) -> Iterator[str]:
    """For a segment that has proved sound."""
    if recover_info(store.segment_dir, info.path) != info:
        yield f"the row of {info.path} is not as the segment has it"


def against_the_commands(connection: Connection, store: Store) -> Iterator[str]:
    """Whether the statements are as their files have them, and the commands what the statements add up to."""
    try:
        for row in connection.execute(select(command_files).where(~command_files.c.retired)).all():
            with suppress(DamagedArchiveError):  # a fault of the file, which is reported as that
                if not _are_as_saved(connection, store.commands_dir, row.path, row.arrival):
                    yield f"the commands of ingest {row.arrival} are not as their file has them"
        if wrong := _wrong_commands(connection):
            yield f"{wrong} commands are not what their ingests stated"
    except (ValueError, TypeError) as error:
        yield f"a command's row cannot be read ({error})"


def _are_as_saved(connection: Connection, root: Path, path: str, arrival: int) -> bool:
    saved = read_statements(root, describe_statements(root, path)[0])
    pairs = zip_longest(saved, stated_by(connection, arrival), fillvalue=Row())
    return not sum(one | {"id": 0} != other | {"id": 0} for one, other in pairs)


def _wrong_commands(connection: Connection) -> int:
    before_tolerances = select(ingests.c.arrival).where(ingests.c.tolerance.is_(None))
    unsure = set(connection.scalars(select(statements.c.digest).where(statements.c.arrival.in_(before_tolerances))))
    rows = connection.execute(select(commands.c.digest, commands.c.packet).execution_options(yield_per=100))
    wrong = sum(packet_digest(packet) != digest for digest, packet in rows)
    for digests, history in Adder(connection, 0).all_histories():
        found = connection.execute(select(commands).where(commands.c.digest.in_(digests)))
        stored = {row.id: row._asdict() for row in found}
        added_up = list(rows_of(history.entries()))
        unsure |= {row["digest"] for row in added_up if row["id"] not in stored}  # retention has thinned them
        wrong += sum(row["digest"] not in unsure and not stored[row["id"]].items() <= row.items() for row in added_up)
    return wrong
