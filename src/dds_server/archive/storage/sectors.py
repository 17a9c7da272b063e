"""Files that the disk itself cannot read. Such a file counts as damaged, so that it costs no other."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dds_server.errors import DamagedArchiveError

_OF_THE_MEDIUM = {errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO)}
"""A bad sector, and what file systems say of their own damage. A lack of permission is not among them."""
_PIECE = 1 << 16


class BadSectorError(DamagedArchiveError):
    """The disk cannot read a file. That may pass, as when a cable is loose."""


def is_bad_sector(error: OSError) -> bool:
    """Say whether an error is a fault of the medium."""
    return error.errno in _OF_THE_MEDIUM


@contextmanager
def naming_bad_sectors(path: str) -> Iterator[None]:
    """Raise BadSectorError if the disk fails while the block reads this file. The block must write nothing."""
    try:
        yield
    except OSError as error:
        if not is_bad_sector(error):
            raise
        raise BadSectorError(f"{path} cannot be read: {error.strerror}", path) from None


def salvaged(path: Path) -> Iterator[bytes]:
    """Read a file, with zeros for what the disk cannot give. It is only for files whose checksums will show those."""
    try:
        with naming_bad_sectors(str(path)):
            file = path.open("rb", buffering=0)
    except BadSectorError:
        return
    with file:
        size = os.fstat(file.fileno()).st_size
        for offset in range(0, size, _PIECE):
            try:
                with naming_bad_sectors(str(path)):
                    piece = os.pread(file.fileno(), _PIECE, offset)
            except BadSectorError:
                piece = bytes(min(_PIECE, size - offset))
            yield piece
