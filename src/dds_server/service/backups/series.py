"""Backups that are made again and again in one place. Each is named by its time, and the old ones are deleted."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Protocol

from dds_server.errors import DdsError, UsageError, explain
from dds_server.files import sync
from dds_server.formats.times import SECOND, format_compact
from dds_server.service.backups.making import back_up, clear, take_lock
from dds_server.service.backups.manifest import UNFINISHED, Backup, Manifest, Succession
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


@dataclass(frozen=True)
class Listing:
    """The finished backups of a series."""

    members: list[Member] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    """By address, what keeps a finished backup from being one of the members."""


class Series(Protocol):
    """A folder or a bucket. Several installations may share it, and each deletes only its own backups."""

    def listing(self) -> Listing:
        """List the finished backups."""

    def add(self, service: Service, time: int, succession: Succession, tell: Tell) -> Member:
        """Make a backup, under the first name for this time that is free."""

    def remove(self, members: Sequence[Member], identity: str) -> None:
        """Delete these backups of one installation, but nothing that others need."""

    def lacking(self, address: str) -> list[str]:
        """Name the files of a backup that are not there. Only its manifest is read."""


def names_from(time: int) -> Iterator[str]:
    """Give the name for a time, and then those of the following seconds."""
    return (f"{format_compact(later)}Z" for later in count(time, SECOND))


def surplus(own: Sequence[Member], keep: int) -> list[Member]:
    """Choose which to delete of an installation's backups, given from the oldest. The newest whole one stays."""
    newest_whole = next((one for one in reversed(own) if not one.manifest.faults), None)
    return [one for one in own[:-keep] if one is not newest_whole]


def choose(listing: Listing, place: str, tell: Tell) -> Member:
    """Choose the backup that a whole series stands for: its newest, if they are all of one installation."""
    members = listing.members
    followed = {token for one in members for token in one.manifest.follows}
    newest = [one for one in members if one.manifest.token not in followed]
    last_name = max((one.name for one in newest), default="")
    later = [fault for address, fault in listing.unreadable.items() if address.rpartition("/")[2] >= last_name]
    if later:
        advice = "Name the backup to use"
        if newest:
            advice += f", such as {newest[0].address}"
        raise DdsError(f"the newest backup cannot be read: {later[-1]}. {advice}")
    if not newest:
        raise DdsError(f"{place} has no finished backup")
    if len(newest) > 1:
        each = (f"{one.address} (of {one.manifest.home}, at {one.manifest.at})" for one in newest)
        raise UsageError(f"{place} has backups of several installations; name one of their newest: {', '.join(each)}")
    (chosen,) = newest
    tell(f"The newest backup is {chosen.address}.")
    whole = {one.manifest.token: one.address for one in members if not one.manifest.faults}
    earlier = [whole[token] for token in chosen.manifest.follows if token in whole]
    if chosen.manifest.faults and earlier:
        tell(f"It is not whole. The newest that is whole is {earlier[-1]}.")
    return chosen


class FolderSeries:
    """A Series of subfolders. They share files by hard links, so deleting one takes nothing from another."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _subfolders(self) -> list[Path]:
        found = self._folder.glob("*")
        return sorted(path for path in found if NAME.fullmatch(path.name) and path.is_dir() and not path.is_symlink())

    def listing(self) -> Listing:
        found = Listing()
        for folder in self._subfolders():
            try:
                if any(folder.iterdir()) and not (folder / UNFINISHED).exists():
                    found.members.append(_member(folder))
            except (DdsError, OSError) as error:
                found.unreadable[str(folder)] = explain(error)
        return found

    def add(self, service: Service, time: int, succession: Succession, tell: Tell) -> Member:
        if not self._folder.parent.is_dir():
            raise DdsError(f"backup.to: there is no folder {self._folder.parent}; is it mounted?")
        self._folder.mkdir(0o700, exist_ok=True)
        self._remove_unfinished()
        folder = self._make_subfolder(time)
        reserve = service.config().settings.limits.min_free_space
        try:
            back_up(service, folder, tell, reserve=reserve, succession=succession)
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

    def lacking(self, address: str) -> list[str]:
        folder = Path(address)
        if not folder.is_dir():
            raise DdsError("it is gone; is its disk mounted?")
        return [name for name in _member(folder).manifest.files if not (folder / name).is_file()]

    def _make_subfolder(self, time: int) -> Path:
        """Make a folder under the first free name. Another installation may start a backup in the same second."""
        names = names_from(time)
        while True:
            folder = self._folder / next(names)
            try:
                folder.mkdir(0o700)
            except FileExistsError:
                continue
            sync(self._folder)
            return folder

    def _remove_unfinished(self) -> None:
        for folder in self._subfolders():
            _remove_marked(folder)


def _member(folder: Path) -> Member:
    backup = Backup(folder)
    if not backup.has_manifest:
        raise DdsError(f"{folder} has no sound manifest")
    return Member(str(folder), backup.manifest)


def _remove_marked(folder: Path) -> None:
    """Delete a backup if it is marked as unfinished, and is not being written. The mark goes last."""
    path = folder / UNFINISHED
    if not os.access(path, os.W_OK):  # there is none, or it is another user's
        return
    with suppress(FileNotFoundError), path.open("r+") as mark:
        if take_lock(mark) and path.exists():  # else its writer has finished meanwhile
            clear(folder)
            path.unlink()
            with suppress(OSError):
                folder.rmdir()
