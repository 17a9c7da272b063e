"""Writing a volume's files as an ISO 9660 image, or as a folder."""

import io
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from pycdlib import PyCdlib

from dds_server.files import BLOCK, create, make_folder, replacing
from dds_server.model.result import Chunk, Payload

MAX_FILE = (1 << 32) - 2048
"""The most that one extent holds."""
_READ_ONLY_FILE = 0o100444


class _Flow(io.RawIOBase):
    """A payload as the file that pycdlib reads once from its start, so that nothing is staged on disk."""

    def __init__(self, payload: Payload) -> None:
        self._payload = payload
        self._chunks: Iterator[Chunk] | None = None
        self._rest = memoryview(b"")

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset or whence:
            raise io.UnsupportedOperation("a payload is read from its start")
        self._chunks = self._payload.chunks()
        self._rest = memoryview(b"")
        return 0

    def read(self, size: int | None = -1) -> bytes:
        pieces = []
        wanted = size or 0
        while wanted > 0 and self._chunks:
            if not self._rest:
                chunk = next(self._chunks, None)
                if chunk is None:
                    self._chunks = None
                    break
                self._rest = memoryview(chunk)
            pieces.append(self._rest[:wanted])
            self._rest = self._rest[wanted:]
            if not self._rest:
                self._rest = memoryview(b"")  # an empty view would keep the whole chunk in memory
            wanted -= len(pieces[-1])
        return b"".join(pieces)


def write_iso(path: Path, files: Mapping[str, Payload], label: str, long_names: bool) -> None:
    """Write the files as an image.

    Long names are kept in Rock Ridge and Joliet; the ISO 9660 tree has them in the letters that it allows.
    """
    iso = PyCdlib()
    extensions: dict[str, Any] = {"interchange_level": 2, "joliet": 3, "rock_ridge": "1.09"} if long_names else {}
    iso.new(vol_ident=label, **extensions)

    def names(place: PurePosixPath, suffix: str) -> dict[str, Any]:
        found = {"iso_path": re.sub(r"[^A-Z0-9_./]", "_", f"/{place}".upper()) + suffix}
        if long_names:
            found |= {"rr_name": place.name, "joliet_path": f"/{place}"}
        return found

    for folder in sorted({folder for name in files for folder in PurePosixPath(name).parents[:-1]}):
        iso.add_directory(**names(folder, ""))
    for name, payload in files.items():
        mode = _READ_ONLY_FILE if long_names else None
        iso.add_fp(cast(BinaryIO, _Flow(payload)), payload.size, file_mode=mode, **names(PurePosixPath(name), ";1"))
    with create(path) as file:
        iso.write_fp(file, BLOCK)
        file.flush()
        os.fsync(file.fileno())
    iso.close()


def write_folder(root: Path, files: Mapping[str, Payload]) -> None:
    for name, payload in files.items():
        make_folder((root / name).parent)
        with replacing(root / name) as file:
            file.writelines(payload.chunks())
