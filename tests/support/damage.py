"""What disks and operators do to stored files."""

import errno
import io
import os
from contextlib import ExitStack, contextmanager
from unittest import mock


def flip(path, at=None):
    """Flip one bit: at an offset, in the first octet of some text, or else in the middle."""
    octets = bytearray(path.read_bytes())
    at = len(octets) // 2 if at is None else octets.index(at) if isinstance(at, bytes) else at
    octets[at] ^= 1
    path.write_bytes(octets)


def lose_database(site, postgresql=None):
    if site.settings["server"].get("database"):
        site.configure(server={"database": postgresql.create(template="migrated")})
    site.forget_service()
    for part in site.data.glob("dds.sqlite*"):
        part.unlink()


@contextmanager
def bad_sector(path):
    """Make the disk fail on each reading of this file, under any of its names."""
    inode, pread, open_file = path.stat().st_ino, os.pread, io.open

    def require_readable(descriptor):
        if os.fstat(descriptor).st_ino == inode:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def failing_pread(descriptor, *arguments):
        require_readable(descriptor)
        return pread(descriptor, *arguments)

    def failing_open(*arguments, **options):
        with ExitStack() as on_failure:
            file = on_failure.enter_context(open_file(*arguments, **options))
            require_readable(file.fileno())
            on_failure.pop_all()
        return file

    with (
        mock.patch("os.pread", failing_pread),
        mock.patch("io.open", failing_open),
        mock.patch("builtins.open", failing_open),
    ):
        yield
