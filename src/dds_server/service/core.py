"""The parts that every front end and worker shares."""

from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Self

from dds_server.archive.storage.presence import naming_damage, require_no_restore, require_sqlite_file
from dds_server.archive.storage.store import Clock, Store, system_clock
from dds_server.config.loading import Config, LiveConfig
from dds_server.db.database import Database
from dds_server.files import make_folder
from dds_server.service.loops import Parts

if TYPE_CHECKING:  # a command that only looks at the archive is spared loading these
    from dds_server.delivery.lingering import Lingering
    from dds_server.dialects.protocol import Dialect
    from dds_server.service.queue.leases import Queue


class Service:
    """An open installation: its configuration, database, archive and queue."""

    def __init__(self, config: Config | LiveConfig, clock: Clock = system_clock, mending: bool = False) -> None:
        """Open it. A database and a data folder that do not match are refused, unless the caller is `mending` them."""
        self.config = config if isinstance(config, LiveConfig) else LiveConfig(config)
        self.clock = clock
        self.data_dir = self.config().data_dir
        url = self.config().settings.server.database
        if not mending:
            require_no_restore(self.data_dir)
            if not url:
                require_sqlite_file(self.data_dir)
        with naming_damage(self.data_dir):
            self.database = Database(self.data_dir, url)
        self.store = Store(self.data_dir, self.database, clock, self.config().profile.commands.tolerance)
        if not mending:
            with ExitStack() as on_failure:
                on_failure.callback(self.database.close)
                self.store.recover()
                on_failure.pop_all()
        self.parts = Parts()
        self.lingering: Lingering | None = None
        """The open connections to targets, while workers run."""
        self.stuck: dict[Path, str] = {}
        """The inbox files that this process cannot take at present, and why."""
        self.response_dir = self.data_dir / "responses"
        if not mending:
            make_folder(self.response_dir)

    @cached_property
    def queue(self) -> "Queue":
        """The queue of requests. Threads that first ask for it at the same time get the same one."""
        from dds_server.service.queue.leases import Queue

        queue: Queue = vars(self).setdefault("queue", Queue(self.database, self.clock))
        return queue

    @cached_property
    def dialect(self) -> "Dialect":
        """The dialect that this mission's teams speak. Changing it needs a restart."""
        from dds_server.dialects import dialect

        return dialect(self.config().profile.dialect)

    def response_path(self, request_id: int) -> Path:
        """Return the file in which a response waits for its download."""
        return self.response_dir / str(request_id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        self.database.close()
