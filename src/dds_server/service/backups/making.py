"""Making a backup, while the server runs."""

import fcntl
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

from sqlalchemy import Connection, func, select
from sqlalchemy.exc import DBAPIError

from dds_server import __version__
from dds_server.archive.ingest.folding import unfolded
from dds_server.archive.storage.balance import Balance
from dds_server.archive.storage.journal import missing_journals
from dds_server.archive.storage.ledger import Stamp, stamp_of
from dds_server.archive.storage.lists import AUXILIARY, COMMANDS, REPEATS, Listed, is_listed, listed_files
from dds_server.archive.storage.lists import TABLES as LISTS
from dds_server.archive.storage.losses import Loss
from dds_server.archive.storage.sectors import is_bad_sector, salvaged
from dds_server.archive.storage.store import READING
from dds_server.archive.storage.tally import Tally
from dds_server.archive.upkeep.integrity import verify
from dds_server.db import dump
from dds_server.db.database import GONE_AFTER
from dds_server.db.tables import auxiliary, nodes, segments
from dds_server.errors import ArchiveMovedOnError, DamagedArchiveError, DdsError, UsageError, explain
from dds_server.files import BLOCK, blocks, make_folder, require_space, sync
from dds_server.formats.times import format_time
from dds_server.service.backups.checking import Contents, count_files
from dds_server.service.backups.configuration import files_of
from dds_server.service.backups.manifest import (
    CONFIG,
    DATA,
    MANIFEST,
    OUTSIDE,
    SPARE,
    TABLES,
    UNFINISHED,
    Backup,
    Manifest,
    Succession,
    digest_of,
    write_file,
)
from dds_server.service.core import Service

_TRIES = 5


def back_up(
    service: Service,
    folder: Path,
    tell: Callable[[str], None] = lambda note: None,
    *,
    reserve: int = 0,
    in_passing: bool = False,
    succession: Succession | None = None,
) -> tuple[int, list[str]]:
    """Copy the installation. Returns the number of files, and what is wrong with the archive that was copied.

    It leaves `reserve` octets free. A backup `in_passing` is on its way elsewhere, so it links the archive's own files.
    """
    if folder.exists() and any(folder.iterdir()) and not _is_unfinished(folder):
        raise UsageError(f"{folder} is not empty; each backup needs a folder of its own")
    try:
        with marked_unfinished(folder):
            clear(folder)
            earlier = None if in_passing else _newest_beside(folder, succession)
            copy = _Copy(service, folder, earlier, reserve, in_passing)
            faults = copy.run(succession)
    except (OSError, DBAPIError, ArchiveMovedOnError) as error:
        again = "the same command starts it afresh"
        raise DdsError(f"the backup to {folder} is not whole: {explain(error)}; {again}") from None
    if copy.earlier and copy.shared:
        tell(f"{len(copy.shared)} files have not changed since {copy.earlier.folder}, and are hard links to its own.")
    if outside := sum(name.startswith(f"{OUTSIDE}/") for name in copy.digests):
        tell(f"It has {outside} files that the configuration names outside its own folder.")
    return len(copy.digests), faults


def _is_unfinished(folder: Path) -> bool:
    """Say whether a folder holds a backup that did not finish, and nothing else.

    One of the first release had no mark, and shows by its lack of a manifest.
    """
    names = {path.name for path in folder.iterdir() if not path.name.endswith(".TMP")}
    if UNFINISHED in names:
        return names <= {UNFINISHED, MANIFEST, TABLES, DATA, CONFIG, OUTSIDE, SPARE}
    return TABLES in names and names <= {TABLES, DATA, CONFIG}


@contextmanager
def marked_unfinished(folder: Path) -> Iterator[None]:
    """Mark the folder until the block succeeds. The mark is locked, since a second backup would clear the folder."""
    make_folder(folder).chmod(0o700)
    with (folder / UNFINISHED).open("a") as mark:
        if not take_lock(mark):
            raise UsageError(f"another backup is being written to {folder}")
        sync(folder)
        yield
        (folder / UNFINISHED).unlink()
    sync(folder)


def take_lock(mark: IO[str]) -> bool:
    """Lock a backup's mark. Returns False if someone else has."""
    with suppress(OSError):  # some file systems have no locks
        try:
            fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def clear(folder: Path) -> None:
    """Delete all of a backup but its mark."""
    (folder / MANIFEST).unlink(missing_ok=True)
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != UNFINISHED:
            path.unlink()


def _newest_beside(folder: Path, succession: Succession | None) -> Backup | None:
    """Find the backup to share files with. In a series, that is the installation's last, if it has one."""
    last = succession.follows[-1:] if succession else []
    with suppress(OSError):
        manifests = folder.absolute().parent.glob(f"*/{MANIFEST}")
        for manifest in sorted(manifests, key=lambda path: -path.stat().st_mtime_ns):
            with suppress(DdsError, OSError):
                backup = Backup(manifest.parent)
                if not last or backup.manifest.token in last:
                    return backup
    return None


class _Copy:
    """Copies an installation into a backup's folder.

    Archive files never change, so those that an earlier backup has are shared with it by hard links.
    """

    def __init__(self, service: Service, folder: Path, earlier: Backup | None, reserve: int, in_passing: bool) -> None:
        self._reserve = reserve
        self._in_passing = in_passing
        self._service = service
        self._store = service.store
        self._folder = folder
        self.earlier = earlier
        self.digests: dict[str, str | None] = {}
        """The digest of each file so far, by its name in the backup."""
        self.shared: set[str] = set()
        """The names of those that are links to the earlier backup's."""
        self._lacking: dict[str, Listed] = {}
        """By path, the files of which the installation itself has no sound copy."""
        self._left_out: list[Loss] = []
        """What else could not be read."""

    def run(self, succession: Succession | None) -> list[str]:
        """Copy all, read it back, and write the manifest last. Returns what is wrong with the archive."""
        lost_journals = [path.name for path in missing_journals(self._store.journal_dir)]
        self._copy_journals()  # before the tables, which then have whatever was folded meanwhile
        stamp, balance = self._copy_archive()
        self._copy_the_rest()
        for parent in {(self._folder / name).parent for name in self.shared}:
            sync(parent)
        contents = Contents.of(self._folder / TABLES)
        self._require_balance(balance, contents.files)
        if contents.unreadable:
            self._left_out.append(Loss(TABLES, f"{contents.unreadable} rows of the database are damaged, and left out"))
        found = verify(self._store)
        if self._lacking and not found.faults:
            raise ArchiveMovedOnError(f"{min(self._lacking)} could not be read when it was copied")
        now = self._service.clock()
        with self._service.database.read() as connection:
            living = connection.scalar(select(func.count()).where(nodes.c.seen_at > now - GONE_AFTER))
        faults = found.faults + [loss.detail for loss in self._left_out]
        manifest = Manifest(
            self.digests,
            software=__version__,
            at=format_time(now),
            identity=stamp.identity,
            change=stamp.change,
            home=str(self._service.config().path.absolute().parent),
            was_serving=bool(living),
            missing_journals=lost_journals,
            doubts=[vars(loss) for loss in (*self._left_out, *map(_of_the_past, found.doubts))],
            faults=faults,
        )
        if succession:
            manifest = replace(manifest, token=succession.token, follows=succession.follows)
        for name in (f"{SPARE}/{MANIFEST}", MANIFEST):
            write_file(self._folder / name, [manifest.pack()])
        return faults

    def _copy(self, name: str, chunks: Iterator[bytes]) -> None:
        if self._reserve:
            chunks = self._with_room(chunks)
        self.digests[name] = write_file(self._folder / name, chunks)

    def _with_room(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Pass chunks on, and check at the start and once a block that the reserve stays free."""
        unchecked = BLOCK
        for chunk in chunks:
            unchecked += len(chunk)
            if unchecked >= BLOCK:
                require_space(self._folder, len(chunk), self._reserve)
                unchecked = 0
            yield chunk

    def _copy_journals(self) -> None:
        for journal, offset in unfolded(self._store).items():
            with suppress(FileNotFoundError), journal.path.open("rb") as file:
                end = journal.survey(offset)[1]
                self._copy(f"{DATA}/journal/{journal.name}", iter([file.read(end)]))

    def _copy_archive(self) -> tuple[Stamp, Balance]:
        """Copy the tables and the files that they list.

        A restart of PostgreSQL takes the readers' lock away, and files may then be replaced before they are copied.
        That shows, and the copying goes on from a new snapshot.
        """
        database = self._service.database
        for _ in range(_TRIES):
            with database.lock(READING, shared=True), suppress(ArchiveMovedOnError):
                with database.snapshot() as connection:
                    self._copy(TABLES, dump.dump(connection))
                    stamp = stamp_of(connection)
                    balance = _opening_balance(connection)
                    files = list(listed_files(connection))
                self._drop_all_but(files)
                for file in files:
                    self._copy_listed(file)
                return stamp, balance
        raise ArchiveMovedOnError("the archive was reorganised again and again while it was being read")

    def _drop_all_but(self, files: list[Listed]) -> None:
        """Remove what an earlier try has copied, and the archive has replaced since."""
        self._lacking.clear()
        folders = tuple(f"{DATA}/{folder}/" for folder in LISTS)
        copied = {name for name in self.digests if name.startswith(folders)}
        for name in copied - {f"{DATA}/{file.path}" for file in files}:
            (self._folder / name).unlink()
            del self.digests[name]
            self.shared.discard(name)

    def _copy_listed(self, file: Listed) -> None:
        """Copy or share a file that the tables list, and note it if the installation's own is not sound."""
        name = f"{DATA}/{file.path}"
        if name not in self.digests and not self._share(name, file):
            with suppress(FileNotFoundError):
                self._copy_checksummed(name, self._store.data_dir / file.path)
        if name not in self.shared:
            try:
                file.check(self._store.data_dir)
            except DamagedArchiveError:
                with self._service.database.read() as connection:
                    if not is_listed(connection, file.path):
                        raise ArchiveMovedOnError from None
                self._lacking[file.path] = file

    def _copy_checksummed(self, name: str, path: Path) -> None:
        """Copy a file of the archive, as far as the disk can read it."""
        if self._in_passing and self._link(name, path):
            return
        try:
            self._copy(name, blocks(path))
        except OSError as error:
            if not is_bad_sector(error):
                raise
            self._copy(name, salvaged(path))

    def _link(self, name: str, path: Path) -> bool:
        """Link the installation's own file into the backup, and say whether that worked."""
        with suppress(OSError):
            if digest := digest_of(path):
                make_folder((self._folder / name).parent)
                (self._folder / name).hardlink_to(path)
                self.digests[name] = digest
        return name in self.digests

    def _share(self, name: str, file: Listed) -> bool:
        """Link the earlier backup's copy, if that is the same file and is sound. The installation's may not be."""
        if not self.earlier:
            return False
        digest = self.earlier.manifest.files.get(name)
        if not digest:
            return False
        with suppress(OSError, DamagedArchiveError):
            if digest_of(self.earlier.folder / name) == digest:
                file.check(self.earlier.data_dir)
                make_folder((self._folder / name).parent)
                (self._folder / name).hardlink_to(self.earlier.folder / name)
                self.digests[name] = digest
                self.shared.add(name)
        return name in self.shared

    def _copy_the_rest(self) -> None:
        """Copy the responses, the quarantine, what undoing has kept and the configuration, and then make the spares."""
        store = self._store
        for path in (
            *self._service.response_dir.glob("[0-9]*"),
            *store.quarantine_dir.glob("*"),
            *store.undone_dir.rglob("*"),
        ):
            if path.is_file():
                with suppress(FileNotFoundError):  # a response may expire at any time
                    self._copy_or_name(path.relative_to(store.data_dir).as_posix())
        configuration = files_of(self._service.config())
        for name, path in configuration.items():
            self._copy(name, blocks(path))
        for name in (TABLES, *configuration):
            self._copy(f"{SPARE}/{name}", blocks(self._folder / name))

    def _copy_or_name(self, name: str) -> None:
        """Copy a file of the data folder that has no checksums, unless the disk cannot read all of it."""
        path = self._store.data_dir / name
        try:
            self._copy(f"{DATA}/{name}", blocks(path))
        except OSError as error:
            if not is_bad_sector(error) or digest_of(path):  # then it is the backup's disk that fails
                raise
            self._left_out.append(Loss(name, f"{name} is not in the backup, since it could not be read"))

    def _require_balance(self, balance: Balance, files: dict[str, Listed]) -> None:
        """Read the copy back: it must have all that the database counted, but for what is reported as damaged."""
        sound = [file for path, file in files.items() if path not in self._lacking]
        count_files(self._folder / DATA, sound, balance.after, lambda done: None)
        for file in self._lacking.values():
            balance.removed.add(file.stream, file.tally)
        balance.require(f"the backup to {self._folder} is not whole")


def _of_the_past(doubt: Loss) -> Loss:
    return replace(doubt, detail=f"when the backup was made, {doubt.detail}")


def _opening_balance(connection: Connection) -> Balance:
    """Start a balance with what the archive has, as the database itself adds it up."""
    balance = Balance()
    of_streams = select(segments.c.stream, func.sum(segments.c["count"]), func.sum(segments.c.checksum))
    of_streams = of_streams.where(~segments.c.retired).group_by(segments.c.stream)
    for stream, count, checksum in connection.execute(of_streams):
        balance.before.add(stream, Tally(int(count), int(checksum)))
    for folder in (REPEATS, COMMANDS):
        count = connection.scalar(select(func.sum(LISTS[folder].c["count"])).where(~LISTS[folder].c.retired))
        balance.before.add(folder, Tally(int(count or 0)))
    contents = select(func.count(auxiliary.c.digest.distinct())).where(~auxiliary.c.retired)
    balance.before.add(AUXILIARY, Tally(connection.scalar(contents) or 0))
    return balance
