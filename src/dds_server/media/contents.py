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
_ENGLISH, _REFERENCE, _REGISTRATION, _DESCRIPTION_UNIT, _APPLICATION_UNIT = (f"CCSD000{digit}" for digit in "23459")


@dataclass(frozen=True)
class Item:
    """One data file."""

    entry: Entry
    payload: Payload
    changed: bool = False
    """Since the period's last issue."""


def cumulative_index(issued: Sequence[Volume]) -> bytes:
    latest = {volume.period: volume.version for volume in sorted(issued, key=lambda volume: volume.version)}
    lines = [f"{'ID':<8} {'Start':<20} {'End':<20} n T V Status", "=" * 67]
    for volume in sorted(issued, key=lambda volume: (volume.period, volume.version, volume.number), reverse=True):
        span = f"{format_seconds(volume.since)} {format_seconds(volume.before)}"
        status = "" if volume.version == latest[volume.period] else "DELETED"
        lines.append(f"{volume.id} {span} {volume.number} {volume.total} {volume.version} {status}")
    return "".join(f"{line:<67}\n" for line in lines).encode()


def _listing(sizes: Mapping[str, int]) -> bytes:
    """Sizes have a fixed width, so a listing's own size is known before the sizes in it are."""
    return "".join(f"{size:>10}  {path}\n" for path, size in sorted(sizes.items())).encode()


class Contents:
    def __init__(self, profile: Profile, layout: Layout, volume: Volume, earlier: Mapping[str, str] | None) -> None:
        """`earlier` has the digest of each description in the period's last issue, if there was one."""
        self._profile, self._layout, self._volume, self._earlier = profile, layout, volume, earlier
        self.files: dict[str, Payload] = {}
        self.digests: dict[str, str] = {}
        self._changed: list[str] = []
        self._descriptions: list[bytes] = []
        self._data: list[bytes] = []

    def _wrap(self, adid: str, kind: str, *parts: bytes) -> bytes:
        return wrap(adid, kind, b"".join(parts), self._layout.DELIMITATION)

    def _reference(self, adid: str, kind: str, path: str) -> bytes:
        label = pvl.Bare(Label(adid, kind, 0, "F").pack().decode())
        values = {"REFERENCETYPE": pvl.Bare("$CCSDS1"), "LABEL": label, "REFERENCE": path}
        return self._wrap(_REFERENCE, "R", pvl.statements(values).encode())

    def _describe(self, adid: str, path: str, text: bytes) -> None:
        if adid in self.digests:
            return
        self.files[path], self.digests[adid] = Payload.of(text), hashlib.sha256(text).hexdigest()
        if self._earlier is not None and self._earlier.get(adid) != self.digests[adid]:
            self._changed.append(path)
        name = self._wrap(_REGISTRATION, "C", pvl.statements({"ADIDNAME": pvl.word(adid)}).encode())
        self._descriptions.append(self._wrap(_DESCRIPTION_UNIT, "F", name, self._reference(_ENGLISH, "D", path)))

    def _add(self, item: Item) -> None:
        entry, source = item.entry, item.entry.source
        path, description = self._layout.paths(self._profile, source, self._volume, len(self._data) + 1)
        self._describe(source.adid, description, describe(self._profile, source.adid, source))
        self.files[path] = item.payload
        self._changed += [path] * item.changed
        more = {self._layout.FILENAME_PARAMETER: f"/{path}"}
        if entry.filename and entry.first is not None and entry.last is not None:  # what an ingest needs to know
            more |= {"ORIGINAL_FILENAME": entry.filename, "VALID_FROM": format_time(entry.first)}
            more |= {"VALID_UNTIL": format_time(entry.last)} if entry.last > entry.first else {}
            more |= dict(zip(("RELEASE", "ISSUE"), entry.version or ("", ""), strict=True))
        catalogue = self._wrap(
            self._profile.adid("D003"), "K", write_entry(entry, self._profile, NOT_APPLICABLE, more).encode()
        )
        self._data.append(self._wrap(_APPLICATION_UNIT, "U", catalogue, self._reference(source.adid, "I", path)))

    def fill(self, items: Sequence[Item], issued: Sequence[Volume], now: int) -> None:
        stem, adid = self._volume.id, self._profile.adid
        for ddid, (extension, _) in SYSTEM.items():
            self._describe(
                adid(ddid), f"{self._layout.SYSTEM_FOLDER}/{stem}.{extension}", describe(self._profile, adid(ddid))
            )
        for item in items:
            self._add(item)
        self.files[f"{stem}.IDX"] = Payload.of(cumulative_index(issued))
        self.files[f"{stem}.LSC"] = Payload.of(_listing({path: self.files[path].size for path in self._changed}))
        sizes = {path: payload.size for path, payload in self.files.items()} | {f"{stem}.LST": 0, VOLDESC: 0}
        sizes[f"{stem}.LST"] = len(_listing(sizes))
        header = self._wrap(adid("D006"), "V", self._production(items, sum(sizes.values()), now))
        references = (self._reference(_ENGLISH, "S", f"{stem}.{extension}") for extension in ("IDX", "LSC", "LST"))
        body = self._wrap(ENVELOPE, "Z", *self._descriptions, self._wrap(_APPLICATION_UNIT, "U", *self._data))
        self.files[VOLDESC] = Payload.of(self._wrap(ENVELOPE, "Z", header, *references, body))
        self.files[f"{stem}.LST"] = Payload.of(_listing(sizes | {VOLDESC: self.files[VOLDESC].size}))

    def _production(self, items: Sequence[Item], quantity: int, now: int) -> bytes:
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
