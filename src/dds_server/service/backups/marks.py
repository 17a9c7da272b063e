"""The mark of a restore that is under way. It tells the next attempt what is this one's own work, and what is not."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from dds_server.archive.storage.journal import journals, name_card
from dds_server.archive.storage.lists import TABLES as LISTS
from dds_server.archive.storage.losses import Loss
from dds_server.archive.storage.presence import RESTORING, holds_data
from dds_server.archive.storage.store import Store
from dds_server.db.tables import troubles
from dds_server.errors import UsageError
from dds_server.files import make_folder, sync
from dds_server.formats.times import format_compact
from dds_server.service.backups.manifest import write_file

_NOT_YET_LOADING = b"starting\n"
"""The file holds this until the tables are known to be empty."""
_BROUGHT_BY_A_RESTORE = (*LISTS, "responses", "quarantine", "undone", "pending")


@dataclass(frozen=True)
class Mark:
    """What a restore keeps in the data folder until it ends. That of version 0.1 is empty, and has these defaults."""

    token: str = ""
    """The database has it too, from the moment at which its tables are this restore's."""
    backup: str = ""
    """The fingerprint of the backup that is being restored."""
    is_over_an_archive: bool = False
    own_journals: list[str] = field(default_factory=list)
    """The journals that the folder had before."""
    losses: list[dict[str, Any]] = field(default_factory=list)
    """The losses whose traces the restore covers with the backup's files. Each is a Loss."""

    @classmethod
    def new(cls, store: Store, backup: str) -> "Mark":
        own_journals = [journal.name for journal in journals(store.journal_dir)]
        return cls(secrets.token_hex(8), backup, holds_data(store.data_dir), own_journals)

    @classmethod
    def read(cls, store: Store) -> "Mark | None":
        """Read the mark of an interrupted restore, if one had begun to load."""
        if not store.restoring.exists():
            return None
        content = store.restoring.read_bytes()
        if content == _NOT_YET_LOADING:
            return None
        try:
            return cls(**json.loads(content))
        except (ValueError, TypeError):
            return cls()

    def write(self, store: Store) -> None:
        write_file(store.restoring, [json.dumps(vars(self)).encode()])

    def remember(self, store: Store, loss: Loss) -> None:
        """Keep a loss for the next attempt, which could no longer find it."""
        if vars(loss) not in self.losses:
            self.losses.append(vars(loss))
            self.write(store)

    def recalled(self) -> list[Loss]:
        """Return the losses that this attempt and earlier ones have kept."""
        return [Loss(**loss) for loss in self.losses]

    def claim_tables(self, connection: Connection, now: int) -> None:
        """Record that the tables are this restore's. Call it in the transaction that loads them."""
        connection.execute(insert(troubles), {"kind": RESTORING, "subject": self.token, "detail": "", "since": now})

    def owns_tables(self, connection: Connection) -> bool:
        """Say whether all in the tables is this restore's. The operator may have put another database in place."""
        claimed = connection.scalar(select(troubles.c.subject).where(troubles.c.kind == RESTORING))
        return not self.token or claimed == self.token

    def has_left_files_of_another(self, backup: str) -> bool:
        """Say whether the folder has nothing but its own journals and what came from another backup than this one."""
        return self.backup not in ("", backup) and not self.is_over_an_archive

    def move_its_files_away(self, store: Store) -> Path:
        """Clear the folder of what this restore brought, and return where that is now."""
        aside = store.data_dir / f"abandoned-restore-{format_compact(store.clock())}-{secrets.token_hex(2)}"
        paths = [store.ledger.path, *(store.data_dir / name for name in _BROUGHT_BY_A_RESTORE)]
        for journal in journals(store.journal_dir):
            if journal.name not in self.own_journals:
                paths += [name_card(journal.path), journal.path]
        for path in filter(Path.exists, paths):
            place = aside / path.relative_to(store.data_dir)
            make_folder(place.parent)
            path.rename(place)
            sync(path.parent)
        return aside


def remove_mark(store: Store) -> None:
    """End a restore: remove its mark from the data folder, and then from the database."""
    store.restoring.unlink()
    sync(store.data_dir)
    with store.database.write() as connection:
        connection.execute(delete(troubles).where(troubles.c.kind == RESTORING))


@contextmanager
def marked_if_new(data_dir: Path) -> Iterator[None]:
    """Mark a folder with no archive before a database is started in it. A refusal takes the mark away again."""
    mark = data_dir / RESTORING
    if not mark.exists() and not holds_data(data_dir):
        write_file(mark, [_NOT_YET_LOADING])
    try:
        yield
    except UsageError:
        if mark.exists() and mark.read_bytes() == _NOT_YET_LOADING:
            mark.unlink()
        raise
