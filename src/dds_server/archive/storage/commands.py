"""Commands as rows of their tables, and the files in which the data folder keeps what each ingest stated of them."""

import gzip
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from sqlalchemy import Connection, select

from dds_server.db.dump import Row, as_text, from_text
from dds_server.db.tables import command_files, ingests, statements
from dds_server.errors import DamagedArchiveError
from dds_server.formats.esa.command import Command

FOLDER = "commands"
VERSION = 1
OF_INGEST = ("arrival", "format", "digest", "tolerance", "repeats_noted")
"""The columns of an ingest's row that say how its statements count. They are the first line of its file."""

_PLAIN = ("name", "description", "sequence", "uplink", "execution", "packet")
_IN_A_FILE = ("id", *_PLAIN, "stages", "parameters", "execution_stated")


@dataclass(frozen=True)
class CommandFileInfo:
    """What SQL knows of a file of one ingest's statements."""

    path: str
    arrival: int
    count: int


def packet_digest(packet: bytes) -> str:
    return hashlib.sha256(packet).hexdigest()


def command_of(row: Any) -> Command:
    """Make a command from a row of `commands` or of `statements`."""
    try:
        stages = tuple(json.loads(row.stages))
        parameters = tuple((name, value) for name, value in json.loads(row.parameters))
    except (ValueError, TypeError):
        raise DamagedArchiveError("a command's row in the database is damaged; see `dds archive rebuild`") from None
    stated = getattr(row, "execution_stated", True)
    return Command(
        row.name, row.description, row.sequence, row.uplink, row.execution, row.packet, stages, parameters, stated
    )


def row_of(command: Command, number: int, arrival: int) -> dict[str, Any]:
    """Return a command's row in `commands`, with `number` as its ID."""
    lists = {"stages": json.dumps(command.stages), "parameters": json.dumps(command.parameters)}
    keys = {"id": number, "digest": packet_digest(command.packet), "arrival": arrival}
    return {name: getattr(command, name) for name in _PLAIN} | lists | keys


def stated_by(connection: Connection, arrival: int, *conditions: Any) -> Iterator[Row]:
    """Give the rows of one ingest's statements, in its order."""
    query = select(statements).where(statements.c.arrival == arrival, *conditions).order_by(statements.c.id)
    return (row._asdict() for row in connection.execute(query.execution_options(yield_per=100)))


def ingests_with_no_file(connection: Connection) -> list[Row]:
    """List the ingests whose statements only the database has, as after an upgrade."""
    saved = select(command_files.c.arrival).where(~command_files.c.retired)
    is_unsaved = ingests.c.arrival.in_(select(statements.c.arrival)) & ingests.c.arrival.not_in(saved)
    return [row._asdict() for row in connection.execute(select(ingests).where(is_unsaved))]


def write_statements(file: IO[bytes], ingest: Row, rows: Iterable[Row]) -> int:
    """Write a file of one ingest's statements, and return how many it has."""
    count = 0
    with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
        packed.write(_line({"version": VERSION} | {name: ingest.get(name) for name in OF_INGEST}))
        for row in rows:
            packed.write(_line(as_text(statements, {name: row[name] for name in _IN_A_FILE})))
            count += 1
    return count


def _line(value: Row) -> bytes:
    return json.dumps(value).encode() + b"\n"


def _lines(root: Path, path: str) -> Iterator[Any]:
    try:
        with gzip.open(root / path) as file:
            yield from map(json.loads, file)
        return
    except FileNotFoundError:
        fault = "is missing"
    except (gzip.BadGzipFile, EOFError, zlib.error, ValueError):
        fault = "is damaged"
    raise DamagedArchiveError(f"the file of commands {path} {fault}", f"{FOLDER}/{path}")


def describe_statements(root: Path, path: str) -> tuple[CommandFileInfo, Row]:
    """Check a whole file against gzip's checksum, and give its description and its ingest's columns."""
    lines = _lines(root, path)
    ingest = next(lines, None)
    count = sum(1 for _ in lines)
    if not ingest or ingest.pop("version") > VERSION:
        raise DamagedArchiveError(f"the file of commands {path} is empty, or of a newer version", f"{FOLDER}/{path}")
    return CommandFileInfo(path, ingest["arrival"], count), ingest


def read_statements(root: Path, info: CommandFileInfo) -> Iterator[Row]:
    """Give the rows of a file that has been checked."""
    lines = _lines(root, info.path)
    next(lines)  # the ingest's columns
    for value in lines:
        row = from_text(statements, value | {"arrival": info.arrival, "digest": ""})
        yield row | {"digest": packet_digest(row["packet"])}
