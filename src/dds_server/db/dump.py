"""All tables as lines of JSON, which either engine can load."""

import base64
import json
from collections.abc import Iterable, Iterator
from itertools import groupby

from sqlalchemy import Connection, LargeBinary, Table, delete, func, insert, select

from dds_server.db.backfills import BACKFILLS
from dds_server.db.database import in_batches
from dds_server.db.tables import REVISION, metadata, nodes, troubles

_PASSING = {nodes, troubles}
"""These say how one running installation is doing, which is not true of a restored one."""


def _binary(table: Table) -> list[str]:
    return [column.name for column in table.c if isinstance(column.type, LargeBinary)]


def dump(connection: Connection) -> Iterator[bytes]:
    for table in metadata.sorted_tables:
        query = select(table).where(~table.c.retired) if "retired" in table.c else select(table)
        for found in connection.execute(query.execution_options(yield_per=1000)) if table not in _PASSING else ():
            row = found._asdict()
            row |= {name: base64.b64encode(row[name]).decode() for name in _binary(table)}
            yield json.dumps([table.name, row]).encode() + b"\n"


def reset_serial(connection: Connection, table: Table) -> None:
    """After rows were put in with their IDs. SQLite needs no telling."""
    if connection.dialect.name == "postgresql" and "id" in table.c:
        connection.execute(select(func.setval(func.pg_get_serial_sequence(table.name, "id"), func.max(table.c.id))))


def load(connection: Connection, lines: Iterable[bytes], schema: str = REVISION) -> None:
    """Replaces whatever the tables hold. `schema` is the one that the lines were dumped from."""
    for table in metadata.sorted_tables:
        connection.execute(delete(table))
    for name, entries in groupby(map(json.loads, lines), lambda entry: entry[0]):
        table = metadata.tables[name]
        for batch in in_batches((row for _, row in entries), 1000):
            decoded = [row | {key: base64.b64decode(row[key]) for key in _binary(table)} for row in batch]
            connection.execute(insert(table), decoded)
        reset_serial(connection, table)
    for revision, statements in sorted(BACKFILLS.items()):
        for statement in statements if revision > schema else ():
            connection.exec_driver_sql(statement)
