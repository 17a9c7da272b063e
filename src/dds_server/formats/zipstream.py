"""A ZIP file of one member, written as it is sent."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from dds_server.formats.times import to_datetime

_FIRST_YEAR = 1980


class _Outlet(io.RawIOBase):
    """A file that keeps what is written to it until it is drained."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def write(self, data: Any) -> int:
        self.pieces.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        written = b"".join(self.pieces)
        self.pieces = []
        return written


def zipped(name: str, size: int, time: int, chunks: Iterable[bytes | memoryview]) -> Iterator[bytes]:
    """Give the pieces of a ZIP file whose one member has this name, size, time and content."""
    moment = to_datetime(time)
    member = zipfile.ZipInfo(name, (max(moment.year, _FIRST_YEAR), *moment.timetuple()[1:6]))
    member.compress_type = zipfile.ZIP_DEFLATED
    member.external_attr = 0o644 << 16
    member.file_size = size  # lets zipfile use ZIP64 only where it must; old readers lack it
    outlet = _Outlet()
    with zipfile.ZipFile(outlet, "w") as archive, archive.open(member, "w") as file:
        for chunk in chunks:
            file.write(chunk)
            if piece := outlet.drain():
                yield piece
    yield outlet.drain()
