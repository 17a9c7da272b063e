"""Everything on one volume: data, descriptions, listings, the cumulative index and VOLDESC.SFD."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dds_server.config.profile import Profile
from dds_server.dialects.catalogue_entry import write_entry
from dds_server.dialects.protocol import HARDWARE, OPERATING_SYSTEM, SOFTWARE
from dds_server.dialects.volume import Layout, Volume
from dds_server.formats.ccsds import pvl
from dds_server.formats.ccsds.sfdu import ENVELOPE, Label, wrap
from dds_server.formats.times import format_seconds, format_time
from dds_server.media.descriptions import SYSTEM, describe
from dds_server.model.result import Entry, Payload
from dds_server.model.source import Kind

VOLDESC = "VOLDESC.SFD"
NOT_APPLICABLE = "not applicable"
_ENGLISH = "CCSD0002"
_REFERENCE = "CCSD0003"
_REGISTRATION = "CCSD0004"
_DESCRIPTION_UNIT = "CCSD0005"
_APPLICATION_UNIT = "CCSD0009"


@dataclass(frozen=True)
class Item:
    """One data file."""

    entry: Entry
    payload: Payload
    changed: bool = False
    """Whether it has changed since the period's last issue."""


def cumulative_index(issued: Sequence[Volume]) -> bytes:
    """List all volumes that were ever issued, the newest first, and mark those that a later version replaces."""
    latest = {volume.period: volume.version for volume in sorted(issued, key=lambda volume: volume.version)}
    lines = [f"{'ID':<8} {'Start':<20} {'End':<20} n T V Status", "=" * 67]
    for volume in sorted(issued, key=lambda volume: (volume.period, volume.version, volume.number), reverse=True):
        span = f"{format_seconds(volume.since)} {format_seconds(volume.before)}"
        status = "" if volume.version == latest[volume.period] else "DELETED"
        lines.append(f"{volume.id} {span} {volume.number} {volume.total} {volume.version} {status}")
    return "".join(f"{line:<67}\n" for line in lines).encode()


def _listing(sizes: Mapping[str, int]) -> bytes:
    """List files with their sizes.

    Sizes have a fixed width, so a listing's own size is known before the sizes in it are.
    """
    return "".join(f"{size:>10}  {path}\n" for path, size in sorted(sizes.items())).encode()


class Contents:
    """The files of one volume, by their paths. `fill` makes them."""

    def __init__(self, profile: Profile, layout: Layout, volume: Volume, earlier: Mapping[str, str] | None) -> None:
        """`earlier` has the digest of each description in the period's last issue, if there was one."""
        self._profile = profile
        self._layout = layout
        self._volume = volume
        self._earlier = earlier
        self.files: dict[str, Payload] = {}
        self.digests: dict[str, str] = {}
        self._changed: list[str] = []
        self._descriptions: list[bytes] = []
        self._data: list[bytes] = []

    def _wrap(self, adid: str, kind: str, *parts: bytes) -> bytes:
        return wrap(adid, kind, b"".join(parts), self._layout.DELIMITATION)

    def _reference(self, adid: str, kind: str, path: str) -> bytes:
        """Make the SFDU that stands for a file in VOLDESC.SFD."""
        label = pvl.Bare(Label(adid, kind, 0, "F").pack().decode())
        values = {"REFERENCETYPE": pvl.Bare("$CCSDS1"), "LABEL": label, "REFERENCE": path}
        return self._wrap(_REFERENCE, "R", pvl.statements(values).encode())

    def _describe(self, adid: str, path: str, text: bytes) -> None:
        """Add the description of an ADID, unless the volume has it already."""
        if adid in self.digests:
            return
        self.files[path] = Payload.of(text)
        self.digests[adid] = hashlib.sha256(text).hexdigest()
        if self._earlier is not None and self._earlier.get(adid) != self.digests[adid]:
            self._changed.append(path)
        name = self._wrap(_REGISTRATION, "C", pvl.statements({"ADIDNAME": pvl.word(adid)}).encode())
        self._descriptions.append(self._wrap(_DESCRIPTION_UNIT, "F", name, self._reference(_ENGLISH, "D", path)))

    def _add(self, item: Item) -> None:
        """Add a data file, with its description and its catalogue entry."""
        entry = item.entry
        source = entry.source
        path, description = self._layout.paths(self._profile, source, self._volume, len(self._data) + 1)
        self._describe(source.adid, description, describe(self._profile, source.adid, source))
        self.files[path] = item.payload
        if item.changed:
            self._changed.append(path)
        more = {self._layout.FILENAME_PARAMETER: f"/{path}"}
        if entry.filename and entry.first is not None and entry.last is not None:  # what an ingest needs to know
            more["ORIGINAL_FILENAME"] = entry.filename
            more["VALID_FROM"] = format_time(entry.first)
            if entry.last > entry.first:
                more["VALID_UNTIL"] = format_time(entry.last)
            more["RELEASE"], more["ISSUE"] = entry.version or ("", "")
        catalogue = self._wrap(
            self._profile.adid("D003"), "K", write_entry(entry, self._profile, NOT_APPLICABLE, more).encode()
        )
        self._data.append(self._wrap(_APPLICATION_UNIT, "U", catalogue, self._reference(source.adid, "I", path)))

    def fill(self, items: Sequence[Item], issued: Sequence[Volume], now: int) -> None:
        """Make all the volume's files. `issued` are the volumes for the cumulative index."""
        stem = self._volume.id
        for ddid, (extension, _) in SYSTEM.items():
            adid = self._profile.adid(ddid)
            self._describe(adid, f"{self._layout.SYSTEM_FOLDER}/{stem}.{extension}", describe(self._profile, adid))
        for item in items:
            self._add(item)
        self.files[f"{stem}.IDX"] = Payload.of(cumulative_index(issued))
        self.files[f"{stem}.LSC"] = Payload.of(_listing({path: self.files[path].size for path in self._changed}))
        sizes = {path: payload.size for path, payload in self.files.items()} | {f"{stem}.LST": 0, VOLDESC: 0}
        sizes[f"{stem}.LST"] = len(_listing(sizes))
        header = self._wrap(self._profile.adid("D006"), "V", self._production(items, sum(sizes.values()), now))
        references = (self._reference(_ENGLISH, "S", f"{stem}.{extension}") for extension in ("IDX", "LSC", "LST"))
        body = self._wrap(ENVELOPE, "Z", *self._descriptions, self._wrap(_APPLICATION_UNIT, "U", *self._data))
        self.files[VOLDESC] = Payload.of(self._wrap(ENVELOPE, "Z", header, *references, body))
        self.files[f"{stem}.LST"] = Payload.of(_listing(sizes | {VOLDESC: self.files[VOLDESC].size}))

    def _production(self, items: Sequence[Item], quantity: int, now: int) -> bytes:
        """Write the production information. `quantity` is the octets of all files but VOLDESC.SFD."""
        telemetry = [
            item.entry for item in items if item.entry.source.kind == Kind.RECORDS and not item.entry.source.public
        ]
        times = [time for entry in telemetry for time in (entry.first, entry.last) if time is not None]
        values = {
            "MISSION": pvl.word(self._profile.name),
            "PREPARED_BY": self._profile.media.prepared_by,
            "EARLIEST_PACKET": pvl.time(min(times, default=None), NOT_APPLICABLE),
            "LATEST_PACKET": pvl.time(max(times, default=None), NOT_APPLICABLE),
            "TOTAL_DATA_QUANTITY": pvl.Bare(f"{quantity} <bytes>"),
            "COMPUTER": HARDWARE,
            "OPERATING_SYSTEM": OPERATING_SYSTEM,
            "DDS_SOFTWARE_VERSION": SOFTWARE,
            "PRODUCTION_TIME": pvl.time(now),
        }
        return pvl.statements(values).encode()
