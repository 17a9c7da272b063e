"""Opening a volume, as an image or a folder, and following its VOLDESC.SFD."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, cast

from pycdlib import PyCdlib
from pycdlib.pycdlibexception import PyCdlibException

from dds_server.archive.ingest.sources.inputs import Input
from dds_server.errors import FormatError
from dds_server.formats.ccsds import pvl, sfdu
from dds_server.media.contents import VOLDESC

_MAX_TEXT = 64 << 20


@dataclass(frozen=True)
class Reference:
    path: str
    kind: str
    adid: str
    catalogue: dict[str, str]
    """The entry that goes with a data file."""


@dataclass
class OpenVolume:
    files: dict[str, Input]
    """By path in upper case, since systems differ in how they show a disc's names."""
    production: dict[str, str] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)
    described: set[str] = field(default_factory=set)

    def file(self, path: str) -> Input | None:
        return self.files.get(path.strip("/").upper())

    def text(self, path: str) -> bytes:
        if not (found := self.file(path)):
            hint = ", so this is no volume; for a folder of ordinary files, name the files" * (path == VOLDESC)
            raise FormatError(f"{path} is missing{hint}")
        with found.open() as file:
            return file.read(min(found.size, _MAX_TEXT))

    def follow(self) -> None:
        file, catalogue = io.BytesIO(self.text(VOLDESC)), dict[str, str]()
        for found in sfdu.walk(file):
            kind = found.label.kind
            values = dict(pvl.read(found.read(file).decode("latin-1"))) if kind in "VKCR" else {}
            if kind == "V":
                self.production = values
            elif kind in "UK":
                catalogue = values
            elif kind == "C":
                self.described.add(values.get("ADIDNAME", ""))
            elif kind == "R":
                label = sfdu.Label.unpack(values.get("LABEL", "").encode("latin-1"), found.start)
                path = re.sub(r"^\$\d *= *", "", values.get("REFERENCE", ""))
                self.references.append(Reference(path, label.kind, label.adid, catalogue))


def _in_image(iso: PyCdlib, path: Path) -> Iterator[tuple[str, Input]]:
    key, status = "joliet_path" if iso.has_joliet() else "iso_path", path.stat()

    def opened(name: str, size: int) -> AbstractContextManager[IO[bytes]]:
        return cast(IO[bytes], iso.open_file_from_iso(**{key: name}) if size else io.BytesIO())

    for folder, _, names in iso.walk(**{key: "/"}):
        for name in (f"{folder.rstrip('/')}/{name}" for name in names):
            record, plain = iso.get_record(**{key: name}), name.removesuffix(";1")
            size = record.get_data_length()
            yield plain[1:], Input(f"{path}:{plain}", size, status.st_mtime_ns // 1000, partial(opened, name, size))


@contextmanager
def open_volume(path: Path) -> Iterator[OpenVolume]:
    path, iso = path.parent if path.name.upper() == VOLDESC else path, None
    try:
        if path.is_dir():
            files = {str(file.relative_to(path)): Input.of(file) for file in path.rglob("*") if file.is_file()}
        else:
            image = PyCdlib()
            try:
                image.open(str(path))
                iso, files = image, dict(_in_image(image, path))
            except (PyCdlibException, struct.error, ValueError, IndexError, KeyError) as error:
                raise FormatError(f"not an ISO 9660 image, or a damaged one: {error}") from None
        volume = OpenVolume({name.upper(): file for name, file in files.items()})
        volume.follow()
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None
    try:
        yield volume
    finally:
        if iso:
            iso.close()
