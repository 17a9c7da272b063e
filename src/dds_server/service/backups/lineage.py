"""Whether a backup and a data folder are of one history, and which of the two has come further in it."""

from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.presence import ancestry
from dds_server.archive.upkeep.rebuilding import NOT_KNOWN
from dds_server.db.dump import Row
from dds_server.errors import UsageError
from dds_server.service.backups.checking import Contents
from dds_server.service.backups.manifest import TABLES, Backup

Log = dict[int, Row]
"""The ingests by their numbers."""


def is_folder_older(backup: Backup, ledger: Entries) -> bool:
    """Say whether the backup knows more than the folder's ledger. Raises if each knows what the other does not.

    One identity does not prove one history: a plain copy of an installation has it too, and so has a snapshot.
    """
    manifest = backup.manifest
    saved = Contents.of(backup.sound_copy(TABLES))
    is_folder_ahead = _is_ahead(ledger.ingests, saved.ingests, may_lack_rows=bool(saved.unreadable))
    if ledger.stamp.identity and ledger.stamp.identity == manifest.identity:
        is_backup_ahead = ledger.stamp.change < manifest.change
        is_folder_ahead &= bool(saved.ingests)  # else the backup's tables are lost
        has_more = not ledger.unreadable and _is_ahead(saved.ingests, ledger.ingests, may_lack_rows=True)
        if has_more and not is_backup_ahead:
            raise _diverged(backup)  # upkeep alone raises a snapshot's number of changes
    else:
        is_backup_ahead = _is_ahead(saved.ingests, ledger.ingests, may_lack_rows=bool(ledger.unreadable))
    ancestries = {ancestry(identity) for identity in (ledger.stamp.identity, manifest.identity) if identity}
    is_another_archive = len(ancestries) > 1
    are_both_ahead = is_backup_ahead and is_folder_ahead
    if is_another_archive or are_both_ahead or _contradict(ledger.ingests, saved.ingests):
        raise _diverged(backup)
    return is_backup_ahead


def _diverged(backup: Backup) -> UsageError:
    return UsageError(
        f"{backup.folder} is a backup of another archive than that in the data folder, or of a copy that has gone"
        " its own way. Nothing is changed; restore it into an empty folder"
    )


def _is_ahead(one: Log, other: Log, may_lack_rows: bool) -> bool:
    """Say whether one has an ingest that the other lacks, or has undone one that the other has not.

    If the other `may_lack_rows` through damage, only an ingest after its last one counts as lacking.
    """
    last = max(other, default=0)
    for number, row in one.items():
        if number in other:
            if row.get("undone_at") and not other[number].get("undone_at"):
                return True
        elif number > last or not may_lack_rows:
            return True
    return False


def _contradict(one: Log, other: Log) -> bool:
    """Say whether they give one number to two ingests. A row that a rebuild made up for a lost one proves nothing."""
    for number in one.keys() & other.keys():
        ours = one[number]
        theirs = other[number]
        if ours["at"] != theirs["at"] and NOT_KNOWN not in (ours["name"], theirs["name"]):
            return True
    return False
