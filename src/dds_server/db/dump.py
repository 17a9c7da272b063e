"""All tables as lines of JSON, which either engine can load."""

import base64
import json
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Any

from sqlalchemy import Connection, LargeBinary, Table, delete, func, insert, select

from dds_server.db.tables import metadata, nodes


def _binary(table: Table) -> list[str]:
    return [column.name for column in table.c if isinstance(column.type, LargeBinary)]


def dump(connection: Connection) -> Iterator[bytes]:
    for table in metadata.sorted_tables:
        query = select(table).where(~table.c.retired) if "retired" in table.c else select(table)
        for found in connection.execute(query.execution_options(yield_per=1000)) if table is not nodes else ():
            row = found._asdict()
            row |= {name: base64.b64encode(row[name]).decode() for name in _binary(table)}
            yield json.dumps([table.name, row]).encode() + b"\n"


def load(connection: Connection, lines: Iterable[bytes]) -> None:
    """Replaces whatever the tables hold."""
    for table in metadata.sorted_tables:
        connection.execute(delete(table))
    for name, entries in groupby(map(json.loads, lines), lambda entry: entry[0]):
        table = metadata.tables[name]
        rows: Iterator[dict[str, Any]] = (row for _, row in entries)
        while batch := list(islice(rows, 1000)):
            decoded = [row | {key: base64.b64decode(row[key]) for key in _binary(table)} for row in batch]
            connection.execute(insert(table), decoded)
        if connection.dialect.name == "postgresql" and "id" in table.c:
            connection.execute(select(func.setval(func.pg_get_serial_sequence(name, "id"), func.max(table.c.id))))
