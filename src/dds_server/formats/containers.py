"""The members of ZIP, tar, bzip2 and xz files, as streams. Their names are only ever labels."""

import bz2
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import IO, Any, Self, cast

from dds_server.errors import FormatError
from dds_server.formats.times import SECOND

MAX_MEMBERS = 100_000
XZ_MEMORY = 100_000_000
"""The presets of xz need 65 MB at most."""

Note = Callable[[str], None]

_READ, _PIECE = 1 << 16, 1 << 20
_LONGEST_TAR_HEADER = 1 << 20
_UNSUPPORTED = {b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_OF_A_SPREADSHEET = {"[Content_Types].xml", "META-INF/manifest.xml"}


class CutShortError(FormatError):
    """What came before is as it was written."""


@dataclass(frozen=True)
class Member:
    name: str
    """Empty for the one stream of a compressed file."""
    modified: int | None
    pieces: Iterator[bytes]
    """Raises FormatError at the end if they were not to be trusted. They must be read before the next member."""


def kind_of(head: bytes) -> str | None:
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "ZIP"
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz"
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2"
    return "tar" if _is_tar(head) else None


def unsupported_kind(head: bytes) -> str | None:
    return next((name for magic, name in _UNSUPPORTED.items() if head.startswith(magic)), None)


def _is_tar(head: bytes) -> bool:
    try:
        return bool(tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace").name)
    except tarfile.HeaderError:
        return False


def members(kind: str, file: IO[bytes], note: Note) -> Iterator[Member]:
    """Only ZIP needs to seek. `note` is told of faults that belong to no member."""
    if kind in ("bzip2", "xz"):
        yield Member("", None, _decompressed(kind, file))
        return
    for member in _of_zip(file) if kind == "ZIP" else _of_tar(file, note):
        path = PurePosixPath(member.name)
        if not ("__MACOSX" in path.parts or path.name.startswith("._") or path.name in (".DS_Store", "Thumbs.db")):
            yield member


def _decompressed(kind: str, file: IO[bytes]) -> Iterator[bytes]:
    """Every stream of the file. The library's own readers pass over a later one that is damaged."""
    packed = file.read(_READ)
    while packed:
        stream = bz2.BZ2Decompressor() if kind == "bzip2" else lzma.LZMADecompressor(lzma.FORMAT_XZ, XZ_MEMORY)
        while not stream.eof:
            if stream.needs_input and not (packed := packed or file.read(_READ)):
                raise CutShortError(f"the {kind} stream is cut short")
            try:
                yield stream.decompress(packed, _PIECE)
            except (OSError, lzma.LZMAError) as error:
                raise FormatError(f"the {kind} stream cannot be read ({error}), so nothing of it is used") from None
            packed = b""
        packed = stream.unused_data.lstrip(b"\0")
        while not packed and (more := file.read(_READ)):
            packed = more.lstrip(b"\0")


# zipfile raises NotImplementedError for a compression method that it does not know.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError)


def _of_zip(file: IO[bytes]) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(file)
    except _ZIP_FAULTS:
        raise FormatError("the ZIP file is cut short or damaged: its list of members cannot be read") from None
    if len(archive.infolist()) > MAX_MEMBERS:
        raise FormatError(f"it has over {MAX_MEMBERS} members; unpack it first")
    if _OF_A_SPREADSHEET & set(archive.namelist()):
        raise FormatError("it is a spreadsheet or another office document; save it as CSV")
    for info in archive.infolist():
        is_link = info.external_attr >> 28 == 0o12
        if not info.filename.endswith("/") and not is_link:
            yield Member(info.filename.replace("\\", "/"), _zip_time(info), _zip_pieces(archive, info))


def _zip_time(info: zipfile.ZipInfo) -> int | None:
    """It has no time zone, and is taken for UTC."""
    try:
        return int(datetime(*info.date_time, tzinfo=UTC).timestamp()) * SECOND
    except ValueError:
        return None


def _zip_pieces(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    if info.flag_bits & 1:
        raise FormatError("it is encrypted; unpack it first")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile unpacks the others unbounded
        raise FormatError("it is compressed by another method than deflate; unpack it first")
    if info.header_offset < 0:
        raise FormatError("it is damaged, so nothing of it is used")
    try:
        with archive.open(info) as member:
            yield from iter(lambda: member.read(_PIECE), b"")
    except _ZIP_FAULTS as error:
        fault = "has a wrong CRC" if "CRC" in str(error) else "is damaged"
        raise FormatError(f"it {fault}, so nothing of it is used") from None


class _Finite:
    """tarfile skips a member by reading it, and goes on past the end of the file for as long as its size says."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ends_met = file, 0

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self._ends_met += not data
        if self._ends_met > 16:
            raise tarfile.ReadError("a member is longer than the file")
        return data


def _of_tar(file: IO[bytes], note: Note) -> Iterator[Member]:
    faults: dict[str, None] = {}

    class Header(tarfile.TarInfo):
        """tarfile takes a bad header for the end, and reads a long name into memory whatever its size."""

        ended = False

        @classmethod
        def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Self:
            if buf:
                cls.ended = not any(buf)
            try:
                header = super().frombuf(buf, encoding, errors)
            except tarfile.HeaderError:
                if len(buf) == tarfile.BLOCKSIZE and any(buf):
                    faults["the tar file has a damaged header, and the member that it describes is left out"] = None
                raise
            if header.size < 0 or (not header.isreg() and header.size > _LONGEST_TAR_HEADER):
                raise tarfile.ReadError("a header of absurd size")
            return header

    try:
        stream = cast(IO[bytes], _Finite(file))
        with tarfile.open(fileobj=stream, mode="r|", tarinfo=Header, ignore_zeros=True, bufsize=_READ) as archive:
            for number, info in enumerate(archive):
                if number == MAX_MEMBERS:
                    raise FormatError(f"it has over {MAX_MEMBERS} members, and the rest are left out")
                if info.isreg():
                    modified = int(info.mtime) * SECOND if 0 <= info.mtime < 1 << 32 else None
                    yield Member(info.name, modified, _tar_pieces(archive.extractfile(info)))
        if not Header.ended:
            faults["the tar file is cut short"] = None
    except FormatError:
        raise
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):
        faults["the tar file is cut short or damaged, and the rest of it is not read"] = None
    for fault in faults:
        note(fault)


def _tar_pieces(member: Any) -> Iterator[bytes]:
    """In small pieces, since one that is cut short is lost whole."""
    try:
        yield from iter(lambda: member.raw.read(16 * tarfile.BLOCKSIZE), b"")
    except tarfile.TarError:
        raise CutShortError("the tar file ends inside this member") from None
