"""The members of ZIP, tar, bzip2 and xz files, as streams. Their names are only ever labels."""

import bz2
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import IO, Any, cast

from dds_server.errors import FormatError
from dds_server.formats.esa.ddsheader import END_OF_TIME
from dds_server.formats.times import SECOND

MAX_MEMBERS = 100_000
XZ_MEMORY = 100_000_000
"""The presets of xz need 65 MB at most."""

Note = Callable[[str], None]

_READ = 1 << 16
_PIECE = 1 << 20
_LONGEST_TAR_HEADER = 1 << 20
_UNSUPPORTED = {b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_OF_A_SPREADSHEET = {"[Content_Types].xml", "META-INF/manifest.xml"}
_ZIP_ENCRYPTED = 1
_ZIP_LINK = 0o12
"""The type of a symbolic link, in the top four bits of a member's attributes."""

# The extra fields of a ZIP member that have its time in UTC.
_EXTENDED_TIMESTAMP = 0x5455
_HAS_MODIFICATION_TIME = 1
_NTFS = 0x000A
_NTFS_TIMES = 1
_NTFS_EPOCH = int(datetime(1601, 1, 1, tzinfo=UTC).timestamp()) * SECOND
_OLD_UNIX = 0x5855


class CutShortError(FormatError):
    """A container ends too soon. What it gave until then is as it was written."""


@dataclass(frozen=True)
class Member:
    """One file in a container."""

    name: str
    """Empty for the one stream of a compressed file."""
    modified: int | None
    pieces: Iterator[bytes]
    """Its content, which must be read before the next member. It ends in FormatError if it cannot be trusted."""


def kind_of(head: bytes) -> str | None:
    """Tell the kind of a container from its start. Return None if it is none that we read."""
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "ZIP"
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz"
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2"
    header = _tar_header(head)
    return "tar" if header and header.name else None


def unsupported_kind(head: bytes) -> str | None:
    """Name a kind of container that we recognise but cannot read, if this starts one."""
    return next((name for magic, name in _UNSUPPORTED.items() if head.startswith(magic)), None)


def _tar_header(head: bytes) -> tarfile.TarInfo | None:
    try:
        return tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return None


def members(kind: str, file: IO[bytes], note: Note) -> Iterator[Member]:
    """Give the files in a container. Only ZIP needs to seek. `note` is told of faults that belong to no member."""
    if kind in ("bzip2", "xz"):
        yield Member("", None, _decompressed(kind, file))
        return
    found = _of_zip(file) if kind == "ZIP" else _of_tar(file, note)
    for member in found:
        if not _is_litter(PurePosixPath(member.name)):
            yield member


def _is_litter(path: PurePosixPath) -> bool:
    """Say whether this is a file that macOS or Windows adds for its own use."""
    return "__MACOSX" in path.parts or path.name.startswith("._") or path.name in (".DS_Store", "Thumbs.db")


def _decompressed(kind: str, file: IO[bytes]) -> Iterator[bytes]:
    """Give the content of every stream in the file. The library's readers pass over a later one that is damaged."""
    packed = file.read(_READ)
    while packed:
        stream = bz2.BZ2Decompressor() if kind == "bzip2" else lzma.LZMADecompressor(lzma.FORMAT_XZ, XZ_MEMORY)
        while not stream.eof:
            if stream.needs_input and not packed:
                packed = file.read(_READ)
                if not packed:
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
        is_link = info.external_attr >> 28 == _ZIP_LINK
        if not info.filename.endswith("/") and not is_link:
            yield Member(info.filename.replace("\\", "/"), _zip_time(info), _zip_pieces(archive, info))


def _zip_time(info: zipfile.ZipInfo) -> int | None:
    """Return a member's UTC stamp. Without one, its local time is taken for UTC, since it names no zone."""
    fields = _extra_fields(info.extra)
    for stamp in _utc_stamps(fields):
        if 0 < stamp < END_OF_TIME:
            return stamp
    try:
        return int(datetime(*info.date_time, tzinfo=UTC).timestamp()) * SECOND
    except ValueError:
        return None


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    """Split tagged fields (APPNOTE 4.5.1)."""
    fields = {}
    at = 0
    while at + 4 <= len(extra):
        tag, size = struct.unpack_from("<HH", extra, at)
        fields[tag] = extra[at + 4 : at + 4 + size]
        at += 4 + size
    return fields


def _utc_stamps(fields: dict[int, bytes]) -> Iterator[int]:
    """Give each time of modification that a member's extra fields state."""
    extended = fields.get(_EXTENDED_TIMESTAMP, b"")
    if len(extended) >= 5 and extended[0] & _HAS_MODIFICATION_TIME:
        yield int.from_bytes(extended[1:5], "little") * SECOND
    ntfs_times = _extra_fields(fields.get(_NTFS, b"")[4:]).get(_NTFS_TIMES, b"")
    if len(ntfs_times) >= 8:
        yield _NTFS_EPOCH + int.from_bytes(ntfs_times[:8], "little") // 10
    old_unix = fields.get(_OLD_UNIX, b"")
    if len(old_unix) >= 8:
        yield int.from_bytes(old_unix[4:8], "little") * SECOND


def _zip_pieces(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    if info.flag_bits & _ZIP_ENCRYPTED:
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


class _TarStream:
    """The file as tarfile reads it: forwards only, and watched.

    tarfile passes over a bad header without a word, takes a missing end for the end, and reads a long name into memory
    whatever its size.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._position = 0
        self.expects_header = True
        self.has_damaged_header = False
        self.has_ended = False
        """Whether zeros were the last thing in the place of a header."""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LONGEST_TAR_HEADER:
            raise tarfile.ReadError("a header of absurd size")
        starts_block = self._position % tarfile.BLOCKSIZE == 0
        data = self._file.read(size)
        self._position += len(data)
        if self.expects_header and starts_block and data:
            self._judge(data[: tarfile.BLOCKSIZE])
        return data

    def _judge(self, block: bytes) -> None:
        """Note what stands where a header is expected: zeros, a header, or damage."""
        self.has_ended = not any(block)
        if self.has_ended or len(block) < tarfile.BLOCKSIZE:
            return
        if _tar_header(block):
            self.expects_header = False
        else:
            self.has_damaged_header = True

    def seek(self, position: int) -> int:
        if position < self._position:
            raise tarfile.ReadError("a member of negative size")
        while self._position < position:
            passed = self._file.read(min(position - self._position, _PIECE))
            if not passed:
                break
            self._position += len(passed)
        return self._position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


def _of_tar(file: IO[bytes], note: Note) -> Iterator[Member]:
    stream = _TarStream(file)
    try:
        yield from _tar_members(stream)
        ending = None if stream.has_ended else "the tar file is cut short"
    except FormatError:
        raise
    except (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError):
        ending = "the tar file is cut short or damaged, and the rest of it is not read"
    if stream.has_damaged_header:
        note("the tar file has a damaged header, and the member that it describes is left out")
    if ending:
        note(ending)


def _tar_members(stream: _TarStream) -> Iterator[Member]:
    with tarfile.open(fileobj=cast(IO[bytes], stream), mode="r:", ignore_zeros=True) as archive:
        for number, info in enumerate(archive):
            if number == MAX_MEMBERS:
                raise FormatError(f"it has over {MAX_MEMBERS} members, and the rest are left out")
            if info.size < 0:
                raise tarfile.ReadError("a member of negative size")
            if info.isreg():
                modified = int(info.mtime) * SECOND if 0 <= info.mtime < 1 << 32 else None
                yield Member(info.name, modified, _tar_pieces(archive.extractfile(info)))
            stream.expects_header = True


def _tar_pieces(member: Any) -> Iterator[bytes]:
    """Give a member's content in small pieces, since a piece that is cut short is lost whole."""
    try:
        yield from iter(lambda: member.raw.read(16 * tarfile.BLOCKSIZE), b"")
    except tarfile.TarError:
        raise CutShortError("the tar file ends inside this member") from None
