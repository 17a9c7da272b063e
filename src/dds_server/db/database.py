"""Transactions and locks that mean the same on SQLite and PostgreSQL."""

import fcntl
import logging
import os
import socket
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, OperationalError

from dds_server.db.rounds import Rounds
from dds_server.db.tables import REVISION
from dds_server.errors import ConfigError, DdsError
from dds_server.files import create, make_folder
from dds_server.formats.times import SECOND

SQLITE_FILE = "dds.sqlite"
MIGRATIONS = Path(__file__).parent / "migrations"
WRITING = "archive"
"""The lock held by whoever adds, replaces or removes stored files."""
GONE_AFTER = 30 * SECOND
"""A node that has given no sign of life for so long counts as dead."""

# Each end gives up on a silent peer after 40 s. Left alone, the server would keep the locks of a node that has lost
# power for over two hours; libpq's own settings guard only the client's end.
_CLIENT_KEEPALIVES = {
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 6,
    "tcp_user_timeout": 40_000,
}
_SERVER_KEEPALIVES = {
    "tcp_keepalives_idle": 10,
    "tcp_keepalives_interval": 5,
    "tcp_keepalives_count": 6,
    "tcp_user_timeout": 40_000,
}

_KEY_SPACE = int.from_bytes(b"dds", "big")
"""The upper half of each advisory lock's key, which keeps them apart from those of other programs."""

T = TypeVar("T")
Transaction = Callable[[], AbstractContextManager[Connection]]

log = logging.getLogger(__name__)


def in_batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Give the items in lists of up to `size`, as for a statement, which takes only so many values."""
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class BusyError(DdsError):
    """Someone else holds the lock, and the caller chose not to wait."""


class Database:
    """Gives connections, transactions and locks, and migrates the schema when it is opened.

    Writers go one at a time on both engines, so check-then-change needs no further care.
    """

    def __init__(self, data_dir: Path, url: str | None = None) -> None:
        self.is_sqlite = url is None
        self._locks = data_dir / "locks"
        if self.is_sqlite:  # else the folder stays untouched, since it may be an empty mount point
            make_folder(self._locks)
        self.engine = _sqlite(data_dir / SQLITE_FILE) if url is None else _postgresql(url)
        # SQLite makes a waiting writer sleep and look again; threads can queue more promptly than that.
        self._one_writer = threading.Lock() if self.is_sqlite else nullcontext()
        self.rounds = Rounds(self.write)
        self.connections_made = 0
        """Another server, such as a replica that has taken over, can only be met on a new connection."""
        event.listen(self.engine, "connect", self._count_connection)
        self._migrate()

    def _count_connection(self, *event_arguments: object) -> None:
        self.connections_made += 1

    def close(self) -> None:
        self.engine.dispose()

    def read(self) -> Connection:
        """Return a connection for reading. Each statement sees the latest commit."""
        return self.engine.connect()

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Give a connection whose statements all see one state."""
        with self.engine.connect() as connection:
            start = "BEGIN" if self.is_sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
            connection.exec_driver_sql(start)
            yield connection

    @contextmanager
    def write(self, held: Connection | None = None) -> Iterator[Connection]:
        """Give a transaction that no other writer runs beside, on a new connection or on the one that is `held`."""
        with self._one_writer, self._connection(held) as connection, connection.begin():
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:  # the time-out keeps a frozen process from holding up the others
                connection.exec_driver_sql(
                    "SELECT set_config('idle_in_transaction_session_timeout', '8s', true),"
                    f" pg_advisory_xact_lock({_key('write')})"
                )
            yield connection

    @contextmanager
    def lock(self, name: str, *, shared: bool = False, wait: bool = True) -> Iterator[Transaction]:
        """Hold a named lock that ends with the process. The transactions given fail if it was lost."""
        take = self._file_lock if self.is_sqlite else self._advisory_lock
        with take(name, shared, wait) as transaction:
            yield transaction

    @contextmanager
    def _file_lock(self, name: str, shared: bool, wait: bool) -> Iterator[Transaction]:
        operation = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        if not wait:
            operation |= fcntl.LOCK_NB
        with (self._locks / name).open("ab", buffering=0) as file:
            try:
                fcntl.flock(file, operation)
            except BlockingIOError:
                raise BusyError(f"the lock {name} is in use") from None
            yield self.write

    @contextmanager
    def _advisory_lock(self, name: str, shared: bool, wait: bool) -> Iterator[Transaction]:
        function = "pg_advisory_lock" if wait else "pg_try_advisory_lock"
        suffix = "_shared" if shared else ""
        with self.engine.connect() as connection:
            taken = connection.exec_driver_sql(f"SELECT {function}{suffix}({_key(name)})").scalar()
            connection.commit()
            if taken is False:
                raise BusyError(f"the lock {name} is in use")
            session = connection.connection.dbapi_connection

            def transaction() -> AbstractContextManager[Connection]:
                if connection.invalidated or connection.connection.dbapi_connection is not session:
                    raise BusyError(f"the lock {name} was lost with the database connection")
                return self.write(connection)

            try:
                yield transaction
            finally:
                with suppress(DBAPIError):  # a lost connection has let go already
                    connection.rollback()
                    connection.exec_driver_sql(f"SELECT pg_advisory_unlock{suffix}({_key(name)})")

    def _connection(self, held: Connection | None) -> AbstractContextManager[Connection]:
        """Return a new connection, or else the held one, which stays open afterwards."""
        if held:
            return nullcontext(held)
        return self.engine.connect()

    def _revision(self) -> str | None:
        """Read the schema's revision, or return None if the database is empty."""
        with self.read() as connection:
            if not inspect(connection).has_table("alembic_version"):
                return None
            return connection.scalar(text("SELECT version_num FROM alembic_version"))  # type: ignore[no-any-return]

    def _migrate(self) -> None:
        if self._revision() == REVISION:
            return
        with self.lock("migration") as transaction:
            if self.is_sqlite:
                with self.read() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode=WAL")
            revision = self._revision()
            if revision and revision > REVISION:
                raise DdsError(f"the database is from a newer dds-server (schema {revision}); upgrade this one")
            if revision == REVISION:
                return
            alone = self._without_older_programs(revision) if revision else nullcontext()
            with alone, transaction() as connection:
                if not self.is_sqlite:
                    connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
                upgrade(connection)
        if revision:
            log.warning(
                "The database is migrated from schema %s to %s. Earlier versions of dds-server cannot open it now.",
                revision,
                REVISION,
            )

    @contextmanager
    def _without_older_programs(self, revision: str) -> Iterator[None]:
        """Raise while an older server or command is at work. It would go on writing by the old schema's rules."""
        refusal = f"This dds-server has to migrate the database from schema {revision} to {REVISION}, but an older"
        recent = text("SELECT name FROM nodes WHERE abs(seen_at - :now) < :gone_after ORDER BY name")
        with self.read() as connection:
            names = connection.scalars(recent, {"now": time.time_ns() // 1000, "gone_after": GONE_AFTER}).all()
        alive = [name for name in names if not has_ended_here(name)]
        if alive:
            raise DdsError(f"{refusal} server is running ({', '.join(alive)}). Stop it first. Nothing is changed.")
        with ExitStack() as stack:
            try:
                stack.enter_context(self.lock(WRITING, wait=False))
            except BusyError:
                raise DdsError(
                    f"{refusal} one is changing the archive. Let it end first. Nothing is changed."
                ) from None
            yield


def has_ended_here(node: str) -> bool:
    """Say whether a node was a process of this machine, and is one no more."""
    host, _, process = node.rpartition(":")
    if host != socket.gethostname() or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def upgrade(connection: Connection) -> None:
    """Run the migrations that the database lacks, within the connection's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")


def _key(name: str) -> int:
    """Return the key of the advisory lock with this name."""
    return (_KEY_SPACE << 32) | zlib.crc32(name.encode())


def _inode_of(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except (FileNotFoundError, NotADirectoryError):
        return None


def _sqlite(path: Path) -> Engine:
    with suppress(FileExistsError):
        create(path, 0o600).close()
    inode = path.stat().st_ino

    def require_same_file(*event_arguments: object) -> None:
        """Raise if the file is gone or replaced.

        An open connection would go on with the deleted file, and a new one would start an empty file.
        """
        if _inode_of(path) != inode:
            cause = f"{path} was removed or replaced; stop the server, and see `dds archive rebuild`"
            raise OperationalError(None, None, sqlite3.OperationalError(cause))

    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        connect_args={"timeout": 60, "isolation_level": None},
        pool_size=8,
        max_overflow=-1,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def durable(connection: Any, record: Any) -> None:
        connection.execute("PRAGMA synchronous=FULL")

    event.listen(engine, "do_connect", require_same_file)
    event.listen(engine, "checkout", require_same_file)
    return engine


def _postgresql(url: str) -> Engine:
    try:
        address = make_url(url).set(drivername="postgresql+psycopg")
        engine = create_engine(
            address,
            connect_args={"connect_timeout": 10, "client_encoding": "utf8", **_CLIENT_KEEPALIVES},
            isolation_level="READ COMMITTED",  # whatever the server's default: a writer must see the one before it
            pool_size=8,
            max_overflow=-1,
            pool_pre_ping=True,
            hide_parameters=True,
        )
    except (ArgumentError, ValueError):
        raise ConfigError("server.database: not a URL of the form postgresql://user@host:5432/name") from None
    except ImportError:
        raise ConfigError("server.database: PostgreSQL needs the extra: install dds-server[postgresql]") from None

    @event.listens_for(engine, "connect")
    def watched_by_the_server(connection: Any, record: Any) -> None:
        connection.execute("; ".join(f"SET {name} = {value}" for name, value in _SERVER_KEEPALIVES.items()))
        connection.commit()

    return engine
