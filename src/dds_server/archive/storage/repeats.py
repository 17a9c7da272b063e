"""Repeats: the records that an ingest brought and the archive held already.

A repeat has its own index row and DDS header, and in place of its octets the origin of the stored record that has
them. With these, any ingest can be put together again, and can take a record over when its holder is undone.
"""

import struct
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, Connection, select
from zlib_ng import zlib_ng

from dds_server.db.tables import repeats
from dds_server.errors import DamagedArchiveError
from dds_server.formats.columns import Integers, Octets, as_octets
from dds_server.formats.wrappers.gzipmembers import InflateError
from dds_server.model.records import ROW, Rows, ingest_numbers

FOLDER = "repeats"
VERSION = 1
MAGIC = b"DDSREPTS"
HEADER_ROOM = 18
REPEAT = np.dtype([("row", ROW), ("holder", "<i8"), ("header", "u1", HEADER_ROOM)])
Repeats = NDArray[np.void]

_TILE = 256
_HEAD = struct.Struct("<8sH")


@dataclass(frozen=True)
class RepeatsInfo:
    """What SQL knows of a file of one ingest's repeats."""

    path: str
    arrival: int
    count: int
    first_holder: int
    last_holder: int


def make_repeats(rows: Rows, holders: Integers, headers: Octets) -> Repeats:
    """Make repeats of these records. `holders` are the origins of the stored records that have their octets."""
    made = np.zeros(len(rows), REPEAT)
    made["row"] = rows
    made["row"]["offset"] = 0
    made["row"]["segment"] = 0
    made["holder"] = holders
    made["header"][:, : headers.shape[1]] = headers
    return made


def holder_arrivals(found: Repeats) -> Integers:
    """Return the number of the ingest that holds each repeat's octets."""
    return np.asarray(ingest_numbers(found["holder"]), np.int64)


def _transposed(octets: Octets) -> Octets:
    """Transpose a table in tiles that fit the processor's cache, which is several times as fast."""
    turned = np.empty(octets.shape[::-1], np.uint8)
    for row in range(0, octets.shape[0], _TILE):
        for column in range(0, octets.shape[1], _TILE):
            turned[column : column + _TILE, row : row + _TILE] = octets[row : row + _TILE, column : column + _TILE].T
    return turned


def squeeze(table: NDArray[np.void]) -> bytes:
    """Compress a table. Neighbouring rows hardly differ, so their differences deflate well, column by column."""
    octets = np.ascontiguousarray(table).view(np.uint8).reshape(len(table), -1)
    steps = octets.copy()
    steps[1:] -= octets[:-1]
    return zlib_ng.compress(_transposed(steps).data, 2)


def unsqueeze(data: bytes, kind: np.dtype[np.void]) -> NDArray[np.void]:
    """Undo `squeeze` for a table whose rows are of this type."""
    steps = as_octets(zlib_ng.decompress(data)).reshape(kind.itemsize, -1)
    return _transposed(np.cumsum(steps, axis=1, dtype=np.uint8)).view(kind)[:, 0]


def describe_repeats(path: str, found: Repeats) -> RepeatsInfo:
    """Describe the file that has these repeats, which are of one ingest."""
    holders = holder_arrivals(found)
    return RepeatsInfo(path, int(found["row"]["arrival"][0]), len(found), int(holders.min()), int(holders.max()))


def pack_repeats(found: Repeats) -> list[memoryview]:
    """Return the parts of a file of these repeats."""
    return [memoryview(_HEAD.pack(MAGIC, VERSION)), memoryview(squeeze(found))]


def read_repeats(root: Path, path: str) -> Repeats:
    """Read a file of repeats, or raise DamagedArchiveError. zlib's own checksum covers the content."""
    try:
        data = (root / path).read_bytes()
        if _HEAD.unpack_from(data) == (MAGIC, VERSION):
            return unsqueeze(data[_HEAD.size :], REPEAT)
        fault = "is damaged, or from a newer dds-server"
    except FileNotFoundError:
        fault = "is missing"
    except (struct.error, ValueError, InflateError):
        fault = "is damaged"
    raise DamagedArchiveError(f"the list of duplicates {path} {fault}", f"{FOLDER}/{path}")


def live_repeats(connection: Connection, *conditions: ColumnElement[bool]) -> list[RepeatsInfo]:
    """List the files of repeats that meet the conditions and are not retired, by ingest."""
    columns = [repeats.c[column.name] for column in fields(RepeatsInfo)]
    query = select(*columns).where(~repeats.c.retired, *conditions).order_by(repeats.c.arrival, repeats.c.path)
    return [RepeatsInfo(*row) for row in connection.execute(query)]
