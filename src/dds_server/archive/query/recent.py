"""The view of the archive that an answer takes."""

from contextlib import AbstractContextManager

from dds_server.archive.storage.journal import journals
from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config


def up_to_date(store: Store, config: Config) -> AbstractContextManager[Snapshot]:
    """It has the packets that links have received, too."""
    if not journals(store.journal_dir):
        return snapshot(store)
    from dds_server.archive.query.unfolded import with_journals  # it loads all of ingest, which takes a while

    return with_journals(store, config)
