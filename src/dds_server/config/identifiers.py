"""Where packets keep their two identifiers, by the pic tables of a profile's MIBs.

Every command loads the profile, so nothing else of a MIB is read here, and no fault in a pic is raised. A fault becomes
a Doubt: packets are stored and served as ever, and only an answer that would rest on their identifiers is refused.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from dds_server.config.parameters import Parameters
from dds_server.config.reading import note_file
from dds_server.config.values import LAST_OCTET
from dds_server.errors import FormatError, explain
from dds_server.formats.esa import mib
from dds_server.formats.times import EARLIEST, LATEST, format_time
from dds_server.model.source import APIDS

_WIDEST = 32
"""The bits that the index has for an identifier."""
_ANY_APID = -1, 99999


class PacketKind(NamedTuple):
    """The packets of one service type, subtype and APID. None stands for any."""

    type: int | None = None
    subtype: int | None = None
    apid: int | None = None

    def __str__(self) -> str:
        name = f"type {self.type}, subtype {self.subtype}"
        return name if self.apid is None else f"{name} in APID {self.apid}"


class Spot(NamedTuple):
    """The place of an identifier in a packet."""

    offset: int
    bits: int


Spots = tuple[Spot | None, Spot | None]
NOWHERE: Spots = None, None


@dataclass(frozen=True)
class Doubt:
    """Packets whose identifiers are not known."""

    why: str
    kind: PacketKind = field(default_factory=PacketKind)
    since: int = EARLIEST
    until: int = LATEST
    spoils_sampling: bool = True
    """False if there is no sign that identifiers tell such packets apart."""
    folder: Path | None = None
    """The MIB's folder. Only the operator is told of it."""

    @property
    def warning(self) -> str:
        where = f"{self.folder}: " if self.folder else ""
        refused = "P1Val, P2Val and SampleRate" if self.spoils_sampling else "P1Val and P2Val"
        return f"{where}{self.why}, so {refused} are refused for the packets that this concerns"


@dataclass
class _Pic:
    """The pic table of one period."""

    folder: Path
    since: int
    until: int
    spots: dict[PacketKind, Spots] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)
    is_missing: bool = False

    def doubt(self, why: str, kind: PacketKind | None = None) -> Doubt:
        return Doubt(why, kind or PacketKind(), self.since, self.until, folder=self.folder)

    def read(self) -> None:
        try:
            path = _find_pic(self.folder)
            self.is_missing = path is None
            for row in mib.rows(path, "pic"):
                self._read_row(row)
        except (FormatError, OSError) as error:
            self.spots.clear()
            cause = explain(error).replace(str(self.folder), self.folder.name)
            self.doubts = [self.doubt(f"the MIB's pic table cannot be read ({cause})")]

    def _read_row(self, row: mib.Row) -> None:
        """Enter a row. If it does not even say which packets it is for, the whole table is at fault."""
        apid = row.integer("APID", -1, -1)
        kind = PacketKind(row.integer("TYPE"), row.integer("STYPE"), apid if apid in APIDS else None)
        is_for_no_apid = apid not in APIDS and apid not in _ANY_APID
        if is_for_no_apid or max(row.integer("TYPE"), row.integer("STYPE")) > 255:
            return
        try:
            self.spots[kind] = _spot(row, "PI1"), _spot(row, "PI2")
        except FormatError as error:
            self.doubts.append(self.doubt(f"the identifiers of {kind} cannot be used ({error})", kind))


def _find_pic(folder: Path) -> Path | None:
    """Find the table, and have it watched for edits. While there is none, the folder is watched."""
    path = None
    try:
        path = mib.find_tables(folder).get("pic")
    finally:
        note_file(path or folder)
    return path


def _spot(row: mib.Row, name: str) -> Spot | None:
    """Read the place of PI1 or PI2 from a row. Return None if the packets do not have that identifier."""
    offset = row.integer(f"{name}_OFF", -1, -1, LAST_OCTET)
    if offset < 0:
        return None
    bits = row.integer(f"{name}_WID", 0, -1, _WIDEST)
    return Spot(offset, bits) if bits > 0 else None


def _pics(parameters: Parameters) -> Iterator[_Pic]:
    """Read the table of each period that has a MIB, in the order of time."""
    periods = sorted(parameters.periods, key=lambda period: period.since)
    starts = [EARLIEST, *(period.since for period in periods)]
    ends = [*(start - 1 for start in starts[1:]), LATEST]
    for files, since, until in zip([parameters, *periods], starts, ends, strict=True):
        if files.mib:
            pic = _Pic(files.mib, since, until)
            pic.read()
            yield pic


def _look_up(table: Mapping[PacketKind, Spots], kind: PacketKind) -> Spots | None:
    """Find the most specific entry that covers a kind."""
    wider = (kind, kind._replace(subtype=None), kind._replace(apid=None), PacketKind(kind.type))
    return next((table[one] for one in wider if one in table), None)


def _general_first(kinds: Iterable[PacketKind]) -> list[PacketKind]:
    return sorted(kinds, key=lambda kind: (kind.apid is not None, kind))


def from_mibs(
    parameters: Parameters, inherited: Mapping[PacketKind, Spots]
) -> tuple[dict[PacketKind, Spots], list[Doubt]]:
    """Lay the pic tables over the entries of a built-in profile. Where periods differ, the latest counts.

    A row that changes nothing is left out, so that it does not make stored packets look out of date.
    """
    pics = list(_pics(parameters))
    table = dict(inherited)
    doubts = [doubt for pic in pics for doubt in pic.doubts]
    for kind in _general_first({kind for pic in pics for kind in pic.spots}):
        looked_up = [(pic, _look_up(pic.spots, kind)) for pic in pics]
        stated = [(pic, spots) for pic, spots in looked_up if spots]
        _, latest = stated[-1]
        if latest != (_look_up(table, kind) or NOWHERE):
            table[kind] = latest
        for pic, spots in stated:
            if spots != latest:
                end = format_time(pic.until + 1)
                why = f"before {end}, the identifiers of {kind} are not where a later MIB has them"
                doubts.append(pic.doubt(why, kind))
    for pic in pics:
        if pic.is_missing and not table:
            doubts.append(replace(pic.doubt("the MIB has no pic.dat"), spoils_sampling=False))
    return table, doubts
