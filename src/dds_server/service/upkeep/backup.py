"""A backup is a folder: the tables at one instant, the files that they list, and a manifest of checksums."""

import hashlib
import json
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.exc import DBAPIError

from dds_server import __version__
from dds_server.archive.ingest.folding import unfolded
from dds_server.archive.storage.ledger import Entries
from dds_server.archive.storage.repeats import live_repeats
from dds_server.archive.storage.store import READING, Store, live_segments
from dds_server.archive.upkeep.integrity import verify
from dds_server.archive.upkeep.rebuilding import Rebuilding, rebuild
from dds_server.config.loading import load
from dds_server.db import dump
from dds_server.db.tables import REVISION, auxiliary, ingests, requests
from dds_server.errors import DamagedArchiveError, DdsError, UsageError, explain
from dds_server.files import blocks, make_folder, replacing, sync
from dds_server.formats.times import format_time
from dds_server.service.core import Service
from dds_server.service.upkeep.recovery import forget_responses

VERSION = 1
MANIFEST, TABLES, UNFINISHED = "manifest.json", "tables.jsonl", "unfinished"


def _write(path: Path, chunks: Iterable[bytes]) -> str:
    hasher = hashlib.sha256()
    make_folder(path.parent)
    with replacing(path, 0o600) as file:
        for chunk in chunks:
            hasher.update(chunk)
            file.write(chunk)
    return hasher.hexdigest()


def back_up(service: Service, folder: Path, tell: Callable[[str], None] = lambda note: None) -> tuple[int, list[str]]:
    """The number of files, and what is wrong with the archive that was copied. The server may be running."""
    if folder.exists() and any(folder.iterdir()) and not _is_unfinished(folder):
        raise UsageError(f"{folder} is not empty; each backup needs a folder of its own")
    try:
        make_folder(folder).chmod(0o700)
        (folder / UNFINISHED).touch()
        for path in folder.iterdir():
            if path.name != UNFINISHED:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        outcome = _copy(service, folder, earlier := _Earlier(folder))
        (folder / UNFINISHED).unlink()
    except (OSError, DBAPIError) as error:
        raise DdsError(
            f"the backup to {folder} is not whole: {explain(error)}; the same command starts it afresh"
        ) from None
    if earlier.shared:
        tell(f"{earlier.shared} files have not changed since {earlier.folder}, and are hard links to its own.")
    return outcome


def _is_unfinished(folder: Path) -> bool:
    names = {path.name for path in folder.iterdir() if not path.name.endswith(".TMP")}
    return bool(names & {UNFINISHED, TABLES}) and names <= {UNFINISHED, TABLES, "data", "config"}


class _Earlier:
    """The newest whole backup beside a new one. Archive files never change, so they can be shared by hard links."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._digests, self.shared = folder, dict[str, str](), 0
        with suppress(OSError):
            found = folder.absolute().parent.glob(f"*/{MANIFEST}")
            for manifest in sorted(found, key=lambda path: -path.stat().st_mtime_ns):
                with suppress(DdsError, OSError):
                    self.folder, self._digests = manifest.parent, _manifest(manifest.parent)[0]
                    return

    def share(self, name: str, original: Path, copy: Path) -> str | None:
        """The digest, if its copy is sound, has the same octets, and is now linked."""
        if name not in self._digests or not name.startswith(("data/segments/", "data/repeats/", "data/auxiliary/")):
            return None
        with suppress(OSError, DamagedArchiveError, ValueError):
            earlier = _checked(self.folder / name, self._digests[name])
            if all(ours == theirs for ours, theirs in zip(blocks(original), earlier, strict=True)):
                make_folder(copy.parent)
                copy.hardlink_to(self.folder / name)
                self.shared += 1
                return self._digests[name]
        return None


def _copy(service: Service, folder: Path, earlier: _Earlier) -> tuple[int, list[str]]:
    config, data = service.config(), service.data_dir
    digests = {}
    for journal in unfolded(service.store):  # before the tables, which then have whatever was folded meanwhile
        name = f"data/{journal.path.relative_to(data)}"
        with suppress(FileNotFoundError):
            digests[name] = _write(folder / name, blocks(journal.path))
    with service.database.lock(READING, shared=True):
        with service.database.snapshot() as connection:
            digests[TABLES] = _write(folder / TABLES, dump.dump(connection))
            paths = [service.store.segment_dir / info.path for info in live_segments(connection)]
            paths += [service.store.repeats_dir / info.path for info in live_repeats(connection)]
            files = connection.scalars(select(auxiliary.c.digest).where(~auxiliary.c.retired).distinct())
            paths += [service.store.auxiliary_dir / digest for digest in files]
        paths += [*service.response_dir.glob("[0-9]*"), *service.store.quarantine_dir.glob("*")]
        paths += service.store.undone_dir.rglob("*")
        home = config.path.absolute().parent
        sources = {f"data/{path.relative_to(data)}": path for path in paths} | {"config/dds.toml": config.path}
        for path in (*config.files, *(config.profile.parameters.files() if config.profile.parameters else ())):
            if path != config.path.absolute() and path.is_relative_to(home) and ".." not in path.parts:
                sources[f"config/{path.relative_to(home)}"] = path
        for name, path in sources.items():
            if path.is_file():  # a response may have expired; a missing segment is among the faults below
                digests[name] = earlier.share(name, path, folder / name) or _write(folder / name, blocks(path))
        for parent in {(folder / name).parent for name in digests}:  # for the links
            sync(parent)
        faults = verify(service.store).faults
    manifest = {"version": VERSION, "schema": REVISION, "software": __version__, "at": format_time(service.clock())}
    _write(folder / MANIFEST, [json.dumps(manifest | {"files": digests}, indent=1).encode()])
    return len(digests), faults


def _manifest(folder: Path) -> tuple[dict[str, str], str]:
    """Each file's digest, and the schema of the tables."""
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        if manifest["version"] > VERSION or manifest["schema"] > REVISION:
            raise DdsError(f"{folder} is from a newer dds-server ({manifest['software']}); upgrade this one")
        files: dict[str, str] = manifest["files"]
        if TABLES not in files or any(name.startswith("/") or ".." in PurePosixPath(name).parts for name in files):
            raise KeyError("files")
    except (FileNotFoundError, NotADirectoryError):
        raise DdsError(f"{folder} has no {MANIFEST}: it is no backup, or one that did not finish") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedArchiveError(f"{folder / MANIFEST} is damaged") from None
    return files, manifest["schema"]


def _checked(path: Path, digest: str) -> Iterator[bytes]:
    hasher = hashlib.sha256()
    for block in blocks(path):
        hasher.update(block)
        yield block
    if hasher.hexdigest() != digest:
        raise DamagedArchiveError(f"{path} is damaged; nothing is restored")


def restore(folder: Path, config_path: Path) -> int:
    """The number of files in the backup. See `bring_back`."""
    return bring_back(folder, config_path)[0]


def bring_back(folder: Path, config_path: Path) -> tuple[int, Rebuilding | None]:
    """Into an installation with empty tables. If its configuration is missing, that comes back too.

    A data folder that has lost only its database knows more than the backup. Its archive then stays as it is, and the
    backup gives the other tables, and any of the archive's files that it still has.
    """
    files, schema = _manifest(folder)

    def copy(prefix: str, to: Path, is_wanted: Callable[[Path], bool]) -> None:
        for name, digest in files.items():
            path = config_path if name == "config/dds.toml" else to / name.removeprefix(prefix)
            if name.startswith(prefix) and is_wanted(path):
                _write(path, _checked(folder / name, digest))

    deque(_checked(folder / TABLES, files[TABLES]), 0)
    if not config_path.exists():
        copy("config/", config_path.absolute().parent, lambda path: not path.exists())
    with Service(load(config_path), mending=True) as service:
        store = service.store
        with store.arrival(sweep=False) as arrival:
            with service.database.read() as connection:
                counts = (connection.scalar(select(func.count()).select_from(table)) for table in (ingests, requests))
                is_loaded = any(counts)
            if is_loaded and not store.restoring.exists():
                raise UsageError(f"the installation at {service.data_dir} holds data; restore into an empty one")
            if not is_loaded:
                ledger = _ledger_to_follow(store)
                _write(store.restoring, [])
                copy("data/", service.data_dir, lambda path: _is_wanted(store, ledger, path))
                with (
                    arrival.publish(revises=True, in_ledger=not ledger.ingests) as connection,
                    (folder / TABLES).open("rb") as lines,
                ):
                    dump.load(connection, lines, schema)
        if not (is_loaded or ledger.ingests or store.unlisted()):
            store.restoring.unlink(missing_ok=True)
            return len(files), None
        forget_responses(service)
        return len(files), rebuild(store, service.config())


def _ledger_to_follow(store: Store) -> Entries:
    """An empty one if all the segments that it lists are gone, since the backup then has more to give."""
    ledger = store.ledger.read()
    if not any(path.endswith(".seg") for path in ledger.live) or any(store.segment_dir.glob("*/*.seg")):
        return ledger
    store.ledger.path.replace(f"{store.ledger.path}.before-restore")
    return Entries()


def _is_wanted(store: Store, ledger: Entries, path: Path) -> bool:
    if path.parent == store.journal_dir:  # one that is still there has more
        return not path.exists()
    if not ledger.ingests:
        return True
    for root in (store.segment_dir, store.repeats_dir):
        if path.is_relative_to(root):
            return path.relative_to(root).as_posix() in ledger.live
    if path.parent == store.auxiliary_dir:
        return any(row["digest"] == path.name and not row["retired"] for row in ledger.files.values())
    return True
