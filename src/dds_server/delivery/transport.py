"""What a transport must offer."""

from collections.abc import Iterable
from typing import Protocol


class Transport(Protocol):
    """One connection, with a current folder. Faults are raised as any of `faults`."""

    faults: tuple[type[Exception], ...]

    def connect(self) -> None: ...

    def enter(self, folder: str) -> None:
        """Change to this folder, creating it if it is missing and its parent is not."""

    def rewind(self) -> None:
        """Go back to where `connect` led. Raises if the connection does not serve for another delivery."""

    def write(self, name: str, chunks: Iterable[bytes]) -> None: ...

    def rename(self, old: str, new: str) -> None:
        """Rename a file. Raises RenameRefusedError if the target answered, and said no."""

    def is_file(self, name: str) -> bool:
        """Say whether the name is a file's. It is not for a folder, or if nothing has it."""

    def remove(self, name: str) -> bool:
        """Delete a file, and say whether there was one and it is gone."""

    def close(self) -> None: ...


class RenameRefusedError(OSError):
    """The target is still there, but will not rename the file."""
