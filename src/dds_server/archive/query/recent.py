"""The view of the archive that an answer takes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from dds_server.archive.storage.snapshot import Snapshot, snapshot
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config

if TYPE_CHECKING:
    from dds_server.archive.storage.scan import Kinds


def up_to_date(store: Store, config: Config) -> AbstractContextManager[Snapshot]:
    """Open a view of the archive that also has the packets which links have received."""
    if not any(store.journal_dir.glob("*.jnl")):
        return as_stored(store, config)
    from dds_server.archive.query.unfolded import with_journals  # it loads all of ingest, which takes a while

    return _with_todays_kinds(with_journals(store, config), config)


def as_stored(store: Store, config: Config) -> AbstractContextManager[Snapshot]:
    """Open a view of the archive that has only the packets of finished ingests."""
    return _with_todays_kinds(snapshot(store), config)


@contextmanager
def _with_todays_kinds(opening: AbstractContextManager[Snapshot], config: Config) -> Iterator[Snapshot]:
    def find_kinds() -> "Kinds":
        from dds_server.archive.query.kinds import TodaysKinds  # only a selection by kind pays for loading it

        return TodaysKinds(view.store, config.profile.packets)

    with opening as view:
        view.find_kinds = find_kinds
        yield view
