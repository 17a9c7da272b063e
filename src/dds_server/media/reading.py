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
    """A file that VOLDESC.SFD refers to, with the class and the ADID of its label."""

    path: str
    kind: str
    adid: str
    catalogue: dict[str, str]
    """The entry that goes with a data file."""

    @property
    def is_data(self) -> bool:
        return self.kind == "I"


@dataclass
class OpenVolume:
    """A volume's files, and what its VOLDESC.SFD says of them."""

    files: dict[str, Input]
    """By path in upper case, since systems differ in how they show a disc's names."""
    production: dict[str, str] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)
    described: set[str] = field(default_factory=set)

    def file(self, path: str) -> Input | None:
        return self.files.get(path.strip("/").upper())

    def text(self, path: str) -> bytes:
        found = self.file(path)
        if not found:
            hint = ", so this is no volume; for a folder of ordinary files, name the files" if path == VOLDESC else ""
            raise FormatError(f"{path} is missing{hint}")
        with found.open() as file:
            return file.read(min(found.size, _MAX_TEXT))

    def follow(self) -> None:
        """Read the production information, the registered descriptions and the references from VOLDESC.SFD."""
        file = io.BytesIO(self.text(VOLDESC))
        catalogue: dict[str, str] = {}
        for found in sfdu.walk(file):
            kind = found.label.kind
            values = dict(pvl.read(found.read(file).decode("latin-1"))) if kind in "VKCR" else {}
            if kind == "V":
                self.production = values
            elif kind in "UK":  # a new unit has no entry until its catalogue comes
                catalogue = values
            elif kind == "C":
                self.described.add(values.get("ADIDNAME", ""))
            elif kind == "R":
                label = sfdu.Label.unpack(values.get("LABEL", "").encode("latin-1"), found.start)
                path = re.sub(r"^\$\d *= *", "", values.get("REFERENCE", ""))
                self.references.append(Reference(path, label.kind, label.adid, catalogue))


def _in_image(iso: PyCdlib, path: Path) -> Iterator[tuple[str, Input]]:
    """Yield each file of an image, with its path."""
    key = "joliet_path" if iso.has_joliet() else "iso_path"
    modified = path.stat().st_mtime_ns // 1000

    def opened(name: str, size: int) -> AbstractContextManager[IO[bytes]]:
        return cast(IO[bytes], iso.open_file_from_iso(**{key: name}) if size else io.BytesIO())

    for folder, _, names in iso.walk(**{key: "/"}):
        for name in names:
            whole = f"{folder.rstrip('/')}/{name}"
            size = iso.get_record(**{key: whole}).get_data_length()
            plain = whole.removesuffix(";1")
            yield plain[1:], Input(f"{path}:{plain}", size, modified, partial(opened, whole, size))


@contextmanager
def open_volume(path: Path) -> Iterator[OpenVolume]:
    """Open an image, a folder, or the folder that a VOLDESC.SFD is in."""
    if path.name.upper() == VOLDESC:
        path = path.parent
    iso = None
    try:
        if path.is_dir():
            files = {str(file.relative_to(path)): Input.of(file) for file in path.rglob("*") if file.is_file()}
        else:
            iso = PyCdlib()
            try:
                iso.open(str(path))
                files = dict(_in_image(iso, path))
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
