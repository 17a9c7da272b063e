"""All tables as lines of JSON, which either engine can load."""

import base64
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, LargeBinary, Table, delete, func, select, text

from dds_server.db.backfills import BACKFILLS
from dds_server.db.database import in_batches
from dds_server.db.lines import as_misfit, read_line, write_line
from dds_server.db.tables import REVISION, archive, backups, metadata, nodes, troubles

Row = dict[str, Any]

_PASSING = {archive, backups, nodes, troubles}
"""These say which installation this is and how it is doing, which is not true of a restored one."""


def _binary(table: Table) -> list[str]:
    return [column.name for column in table.c if isinstance(column.type, LargeBinary)]


def as_text(table: Table, row: Row) -> Row:
    """Return a row as JSON can hold it."""
    return row | {name: _encoded(row[name]) for name in _binary(table)}


def _encoded(octets: Any) -> str | list[str]:
    if isinstance(octets, bytes):
        return base64.b64encode(octets).decode()
    return as_misfit(octets)


def from_text(table: Table, value: Any) -> Row:
    """Undo `as_text`. Raise ValueError for what is no row of this table."""
    if not isinstance(value, dict) or not value.keys() <= set(table.c.keys()):
        raise ValueError("unknown columns")
    for column in table.c:
        given = value.get(column.name)
        kind = str if isinstance(column.type, LargeBinary) else column.type.python_type
        is_allowed_null = given is None and column.nullable
        if not isinstance(given, kind) and not is_allowed_null:
            raise ValueError(column.name)
    return value | {name: base64.b64decode(value[name]) for name in _binary(table)}


def dump(connection: Connection) -> Iterator[bytes]:
    """Give a line for each row that a backup keeps, table by table."""
    for table in metadata.sorted_tables:
        if table in _PASSING:
            continue
        query = select(table)
        if "retired" in table.c:
            query = query.where(~table.c.retired)
        for row in connection.execute(query.execution_options(yield_per=1000)):
            yield write_line(table.name, as_text(table, row._asdict()))


def rows_in(lines: Iterable[bytes]) -> Iterator[tuple[Table, Row] | None]:
    """Give the table and row of each line of a dump, or None for a damaged one."""
    for line in lines:
        yield _read_row(line)


def _read_row(octets: bytes) -> tuple[Table, Row] | None:
    line = read_line(octets)
    if line is None:
        return None
    try:
        table = metadata.tables[line.kind]
        return table, from_text(table, line.value)
    except (KeyError, ValueError):
        return None


def reset_serial(connection: Connection, table: Table, at_least: int = 0) -> None:
    """Let new rows' IDs go on after those that were put in with theirs, and after `at_least`."""
    if "id" not in table.c or table.c.id.autoincrement is False:
        return
    last = max(connection.scalar(select(func.max(table.c.id))) or 0, at_least)
    if not last:
        return
    if connection.dialect.name == "postgresql":
        connection.execute(select(func.setval(func.pg_get_serial_sequence(table.name, "id"), last)))
    else:
        connection.execute(text("DELETE FROM sqlite_sequence WHERE name = :name"), {"name": table.name})
        connection.execute(
            text("INSERT INTO sqlite_sequence VALUES (:name, :last)"), {"name": table.name, "last": last}
        )


def load(connection: Connection, lines: Iterable[bytes], schema: str = REVISION) -> None:
    """Replace whatever the tables hold by the sound lines. `schema` is the one that they were dumped from."""
    from sqlalchemy.dialects import postgresql, sqlite  # every command loads this module, and few need both

    insert = postgresql.insert if connection.dialect.name == "postgresql" else sqlite.insert
    for table in metadata.sorted_tables:
        if table is not archive:
            connection.execute(delete(table))
    for table, entries in groupby(filter(None, rows_in(lines)), lambda entry: entry[0]):
        for batch in in_batches((row for _, row in entries), 1000):
            rows = [dict.fromkeys(table.c.keys()) | row for row in batch]
            connection.execute(insert(table).on_conflict_do_nothing(), rows)  # damage to a line with no checksum
        reset_serial(connection, table)
    for revision, statements in sorted(BACKFILLS.items()):
        if revision > schema:
            for statement in statements:
                connection.exec_driver_sql(statement)
