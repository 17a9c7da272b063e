"""Backups that are made again and again in one place. Each is named by its time, and the old ones are deleted."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dds_server.errors import DdsError, UsageError
from dds_server.files import sync
from dds_server.formats.times import SECOND, format_compact, parse_time
from dds_server.service.backups.making import back_up, clear, marked_unfinished
from dds_server.service.backups.manifest import UNFINISHED, Backup, Manifest
from dds_server.service.core import Service

NAME = re.compile(r"\d{8}T\d{6}Z")

Tell = Callable[[str], None]


@dataclass(frozen=True)
class Member:
    """A finished backup of a series."""

    address: str
    """What `dds restore` takes."""
    manifest: Manifest

    @property
    def name(self) -> str:
        return self.address.rpartition("/")[2]

    @property
    def age_rank(self) -> tuple[int, int]:
        """Higher is newer. The archive's own count of changes comes first, since a clock may have been wrong."""
        return self.manifest.change, parse_time(self.manifest.at) if self.manifest.at else 0


class Series(Protocol):
    """A folder or a bucket. Several installations may share it, and each deletes only its own backups."""

    def members(self) -> list[Member]:
        """List the finished backups whose manifests can be read."""

    def add(self, service: Service, name: str, tell: Tell) -> Member: ...

    def remove(self, members: Sequence[Member], identity: str) -> None:
        """Delete these backups of one installation, but nothing that others need."""


def unused_name(time: int, members: Sequence[Member]) -> str:
    """Name a backup by its time, or by the next second that has none."""
    while (name := f"{format_compact(time)}Z") in {one.name for one in members}:
        time += SECOND
    return name


def surplus(earlier: Sequence[Member], latest: Member, keep: int) -> list[Member]:
    """Choose the backups to delete, after `latest` was made. The newest whole one stays, however old it is."""
    own = [one for one in earlier if one.manifest.identity == latest.manifest.identity]
    newest_first = [latest, *sorted(own, key=lambda one: one.age_rank, reverse=True)]
    newest_whole = next((one for one in newest_first if not one.manifest.faults), None)
    return [one for one in newest_first[keep:] if one != newest_whole]


def choose(members: Sequence[Member], place: str, tell: Tell) -> Member:
    """Choose the backup that a whole series stands for: its newest, if they are all of one installation."""
    newest: dict[str | None, Member] = {}
    for member in sorted(members, key=lambda one: one.age_rank):
        newest[member.manifest.identity] = member
    if not newest:
        raise DdsError(f"{place} has no finished backup")
    if len(newest) > 1:
        each = (f"{one.address} (of {one.manifest.home}, at {one.manifest.at})" for one in newest.values())
        raise UsageError(f"{place} has backups of several installations; name one of their newest: {', '.join(each)}")
    (chosen,) = newest.values()
    tell(f"The newest backup is {chosen.address}.")
    whole = [one for one in members if not one.manifest.faults]
    if chosen.manifest.faults and whole:
        tell(f"It is not whole. The newest that is whole is {max(whole, key=lambda one: one.age_rank).address}.")
    return chosen


class FolderSeries:
    """Each backup is a subfolder. They share files by hard links, so deleting one takes nothing from another."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _subfolders(self) -> list[Path]:
        found = self._folder.glob("*")
        return sorted(path for path in found if NAME.fullmatch(path.name) and path.is_dir() and not path.is_symlink())

    def members(self) -> list[Member]:
        found = []
        for folder in self._subfolders():
            with suppress(DdsError, OSError):
                backup = Backup(folder)
                if backup.has_manifest and not (folder / UNFINISHED).exists():
                    found.append(Member(str(folder), backup.manifest))
        return found

    def add(self, service: Service, name: str, tell: Tell) -> Member:
        if not self._folder.parent.is_dir():
            raise DdsError(f"backup.to: there is no folder {self._folder.parent}; is it mounted?")
        self._folder.mkdir(0o700, exist_ok=True)
        self._remove_unfinished()
        folder = self._folder / name
        try:
            back_up(service, folder, tell, reserve=service.config().settings.limits.min_free_space)
        except DdsError:
            self._remove_unfinished()  # it may be on the archive's own disk, and have filled it
            raise
        return Member(str(folder), Backup(folder).manifest)

    def remove(self, members: Sequence[Member], identity: str) -> None:
        for member in members:
            folder = Path(member.address)
            (folder / UNFINISHED).touch()
            sync(folder)
            _remove_marked(folder)

    def _remove_unfinished(self) -> None:
        for folder in self._subfolders():
            if (folder / UNFINISHED).exists():
                _remove_marked(folder)


def _remove_marked(folder: Path) -> None:
    """Delete a backup that is marked as unfinished, unless it is being written. The mark goes last."""
    with suppress(UsageError), marked_unfinished(folder):
        clear(folder)
    with suppress(OSError):
        folder.rmdir()
