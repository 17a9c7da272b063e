"""The configuration in a backup: dds.toml and every file that it names, wherever those lie."""

import os
from collections.abc import Iterable, Iterator, MutableMapping, MutableSequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from dds_server.config.loading import Config
from dds_server.files import blocks
from dds_server.formats.text import decode
from dds_server.service.backups.manifest import CONFIG, OUTSIDE, SETTINGS, Backup, digest_of, write_file

_KEYS_OF_FOLDERS = ("mib", "descriptions")


def _plain(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 - it takes out "..", but leaves links as they are


def files_of(config: Config) -> dict[str, Path]:
    """Find each file of the configuration, by its name in a backup."""
    profile = config.profile
    home = _plain(config.path).parent
    paths = list(config.files)
    if profile.parameters:
        paths += profile.parameters.files()
    if profile.media.descriptions:
        paths += profile.media.descriptions.glob("*.txt")
    found = {SETTINGS: config.path}
    for path in paths:
        place = _plain(path)
        if place == _plain(config.path) or not path.is_file():
            continue
        if place.is_relative_to(home):
            found[f"{CONFIG}/{place.relative_to(home)}"] = path
        else:
            found[f"{OUTSIDE}{place}"] = path
    return found


class RestoredConfiguration:
    """Brings these files back beside a new dds.toml. It writes nothing outside that folder, and overwrites nothing.

    Files from elsewhere go into its subfolder `outside`. A setting is pointed there if what it names is gone.
    """

    def __init__(self, backup: Backup, config_path: Path) -> None:
        self._backup = backup
        self._config_path = _plain(config_path)
        self._old_home = Path(backup.manifest.home or self._config_path.parent)
        self._names = [name for name in backup.names_in(CONFIG, OUTSIDE) if name != SETTINGS]
        self._moves = {self._old_place(name): self._new_place(name) for name in self._names}
        self._from_outside = [self._old_place(name) for name in backup.names_in(OUTSIDE)]
        self.faults: list[str] = []
        self.notes: list[str] = []

    def _old_place(self, name: str) -> Path:
        folder, _, rest = name.partition("/")
        if folder == CONFIG:
            return self._old_home / rest
        return Path("/") / rest

    def _new_place(self, name: str) -> Path:
        return self._config_path.parent / name.removeprefix(f"{CONFIG}/")

    def is_wanted(self) -> bool:
        """Say whether there is no dds.toml, or just the backup's own, which an interrupted restore may have left."""
        if not self._config_path.exists():
            return True
        return digest_of(self._config_path) == self._backup.manifest.files.get(SETTINGS)

    def bring_the_others(self) -> None:
        """Bring back all files but dds.toml, which comes last since it makes the folder an installation."""
        for name in self._names:
            if self._is_still_there(name):
                continue
            place = self._new_place(name)
            copy = self._backup.sound_copy(name)
            if copy and place.exists():
                if not self._is_restored(place, name, copy):
                    self.notes.append(f"{place} is kept, but is not as in the backup, whose copy is {copy}")
            elif copy:
                write_file(place, self._content(name, copy))
            elif not place.exists():
                self.faults.append(f"in the backup, {self._backup.fault_of(name)}")

    def _is_restored(self, place: Path, name: str, copy: Path) -> bool:
        """Say whether a file is as the backup has it, or as a restore would write it."""
        if digest_of(place) == digest_of(copy):
            return True
        return place.read_bytes() == b"".join(self._content(name, copy))

    def _content(self, name: str, copy: Path) -> Iterable[bytes]:
        if name.lower().endswith(".toml"):
            return [self.redirected(name, copy)]
        return blocks(copy)

    def _has_all_from_outside(self) -> bool:
        return all(path.exists() for path in self._from_outside)

    def _is_still_there(self, name: str) -> bool:
        """Say whether a file from outside is unchanged, with the installation restored to its old place."""
        is_at_home = self._config_path.parent == self._old_home and name.startswith(f"{OUTSIDE}/")
        is_same = digest_of(self._old_place(name)) == self._backup.manifest.files[name]
        return is_at_home and is_same and self._has_all_from_outside()

    def redirected(self, name: str, copy: Path) -> bytes:
        """Return a TOML file's content, with each path that would lead to nothing pointed at the restored file."""
        content = copy.read_bytes()
        try:
            document = tomlkit.parse(decode(content))
        except (TOMLKitError, ValueError):
            return content
        old_folder = self._old_place(name).parent
        new_folder = self._new_place(name).parent
        has_changed = False
        for holder, key, is_folder in list(_texts(document)):
            named = Path(os.path.expanduser(str(holder[key]).strip()))  # noqa: PTH111 - it takes any text
            was = _plain(old_folder / named)
            now = _plain(new_folder / named)
            restored = self._restored_folder(was) if is_folder else self._moves.get(was)
            if not restored or restored == now:
                continue
            is_incomplete = restored.suffix.lower() == ".toml" and not self._has_all_from_outside()
            if now.exists() and not is_incomplete:
                self._compare(was, now)
            else:
                holder[key] = os.path.relpath(restored, new_folder)
                self.notes.append(f"{now} is not there as it was, so the configuration now names {restored}")
                has_changed = True
        return tomlkit.dumps(document).encode() if has_changed else content

    def _restored_folder(self, was: Path) -> Path | None:
        """Find where the files of a folder are restored to, if the backup has any."""
        return next((new.parent for old, new in self._moves.items() if old.parent == was), None)

    def _compare(self, was: Path, now: Path) -> None:
        """Say so if what a setting names is there, but is not what the backup has."""
        for name in self._names:
            old = self._old_place(name)
            if was == old.parent:
                here = now / old.name
            elif was == old:
                here = now
            else:
                continue
            if digest_of(here) != self._backup.manifest.files[name]:
                self.notes.append(f"{here} is used, but is not as in the backup, whose copy is {self._new_place(name)}")


def _texts(holder: Any, within: str = "") -> Iterator[tuple[Any, Any, bool]]:
    """Find each string of a TOML document: its table or array, its key there, and whether that key names a folder."""
    items = holder.items() if isinstance(holder, MutableMapping) else enumerate(holder)
    for key, value in items:
        setting = key.lower() if isinstance(key, str) else within
        if isinstance(value, str) and "\0" not in value:
            yield holder, key, setting in _KEYS_OF_FOLDERS
        elif isinstance(value, MutableMapping | MutableSequence):
            yield from _texts(value, setting)
