"""A folder on this machine."""

import os
from collections.abc import Iterable
from pathlib import Path

from dds_server.config.settings import Target
from dds_server.errors import DeliveryError
from dds_server.files import create, sync


class DirectoryTransport:
    """Delivers into the target's folder, and follows no link that leads out of it."""

    faults: tuple[type[Exception], ...] = (OSError,)

    def __init__(self, target: Target, timeout: float) -> None:
        self._target = target
        self._root = self._folder = Path(target.folder)

    def connect(self) -> None:
        self._root = self._root.resolve()

    def enter(self, folder: str) -> None:
        self._folder = (self._folder / folder).resolve()
        if not self._folder.is_relative_to(self._root):
            raise DeliveryError(f"{folder} is a link that leads out of the target's folder")
        if not self._folder.is_dir():
            self._folder.mkdir(exist_ok=True)
            sync(self._folder.parent)

    def rewind(self) -> None:
        self._root = self._folder = Path(self._target.folder)
        self.connect()

    def write(self, name: str, chunks: Iterable[bytes]) -> None:
        with create(self._folder / name) as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())

    def rename(self, old: str, new: str) -> None:
        (self._folder / old).replace(self._folder / new)
        sync(self._folder)

    def is_file(self, name: str) -> bool:
        return (self._folder / name).is_file()

    def remove(self, name: str) -> bool:
        try:
            (self._folder / name).unlink()
        except FileNotFoundError:
            return False
        return True

    def close(self) -> None:
        self._folder = self._root
