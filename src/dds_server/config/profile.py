"""The tables of a mission profile. docs/profile-keys.md describes each key."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from dds_server.config.identifiers import Doubt, PacketKind, Spot, Spots, from_mibs
from dds_server.config.parameters import Parameters
from dds_server.config.reading import parse_toml, read_text, suggest, validate
from dds_server.config.timecode import TimeCode
from dds_server.config.values import (
    Apid,
    Apids,
    Integer,
    Location,
    Lower,
    Octet,
    Position,
    Size,
    Span,
    Table,
    Text,
    Upper,
    lasting,
    locate,
    parse_apids,
    shaped,
)
from dds_server.errors import ConfigError, FormatError
from dds_server.files import TEMPLATES
from dds_server.formats.ccsds import transferframes
from dds_server.formats.ccsds.timecodes import LeapSeconds
from dds_server.formats.esa.pic import parse_pic
from dds_server.formats.times import DAY, MINUTE, SECOND
from dds_server.model.source import APIDS

BUILT_IN = TEMPLATES / "missions"

Wrapping = Annotated[Integer, Field(ge=0, le=4096)]
Code = Annotated[str, Upper, shaped("[A-Z0-9_]{4}", "four letters, digits or _")]
Mnemonic = Annotated[str, Upper, shaped("[A-Z0-9_]{1,16}", "up to 16 letters, digits or _")]

_FRAME_OVERHEAD = 10
"""The octets of a frame that are allowed for its headers and error control."""
_CHDO_LABEL = 4
"""The octets of a CHDO's type and length."""


class Service(Table):
    """The octets of a packet that hold its service type and subtype."""

    type: Position
    subtype: Position


class Parameter(Table):
    """A number at a fixed place in a packet, such as an identifier or a counter."""

    offset: Position
    bits: Annotated[Integer, Field(ge=1, le=32)]


class Identifier(Table):
    """Where one kind of packet keeps its two identifiers."""

    type: Octet
    subtype: Octet | None = None
    apid: Apid | None = None
    p1: Parameter | None = None
    p2: Parameter | None = None

    @classmethod
    def of(cls, kind: PacketKind, spots: Spots) -> Self:
        p1, p2 = (spot._asdict() if spot else None for spot in spots)
        return cls.model_validate(kind._asdict() | {"p1": p1, "p2": p2})

    @property
    def kind(self) -> PacketKind:
        return PacketKind(self.type, self.subtype, self.apid)

    @property
    def spots(self) -> Spots:
        p1, p2 = (Spot(one.offset, one.bits) if one else None for one in (self.p1, self.p2))
        return p1, p2


class TimePacket(Table):
    """A packet with no secondary header that carries a time all the same."""

    apid: Integer = 0
    offset: Position


class OfSomeApids(Table):
    """How the packets of some APIDs differ from the rest of the mission's. False takes a key away."""

    time: TimeCode | None = None
    service: Service | Literal[False] | None = None
    crc: bool | None = None
    counter: Parameter | Literal[False] | None = None


@dataclass(frozen=True)
class Variant:
    """The layout that some APIDs have, with all that they inherit."""

    time: TimeCode
    service: Service | None
    crc: bool
    counter: Parameter | None


class Packets(Table):
    """The layout of the mission's space packets."""

    time: TimeCode = Field(default_factory=TimeCode)
    time_packet: TimePacket | None = None
    service: Service | None = None
    crc: bool = False
    prefix: Wrapping = 0
    suffix: Wrapping = 0
    counter: Parameter | None = None
    by_apid: dict[str, OfSomeApids] = {}
    identifiers: tuple[Identifier, ...] = ()
    keep_idle: bool = False
    playback_channels: tuple[Integer, ...] = (1,)
    leap_seconds: Location = TEMPLATES / "leap-seconds.list"

    _doubts: tuple[Doubt, ...] = PrivateAttr(())
    _without_pic: "Packets | None" = PrivateAttr(None)

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The packets whose identifiers a MIB should give, and cannot."""
        return self._doubts

    @property
    def without_pic(self) -> "Packets | None":
        """The layout as the profile alone states it, if a MIB has changed its identifiers."""
        return self._without_pic

    def with_pic(self, parameters: Parameters) -> Self:
        """Add the identifiers that the MIBs' pic tables give."""
        inherited = {entry.kind: entry.spots for entry in self.identifiers}
        table, doubts = from_mibs(parameters, inherited)
        if table and not any(variant.service for variant in self.variants):
            table = inherited
            doubts = [Doubt("the MIB's identifiers need packets.service in the profile", spoils_sampling=False)]
        identifiers = tuple(Identifier.of(kind, spots) for kind, spots in table.items())
        layout = self.model_copy(update={"identifiers": identifiers})
        layout._doubts = tuple(doubts)
        layout._without_pic = self if table != inherited else None
        return layout

    @field_validator("identifiers", mode="before")
    @classmethod
    def _read_pic(cls, value: Any, info: ValidationInfo) -> Any:
        """Read the identifiers from a pic table, if the value is a path."""
        if not isinstance(value, str):
            return value
        path = locate(value, info)
        try:
            return parse_pic(read_text(path))
        except FormatError as error:
            raise ValueError(f"{path}: {error}") from None
        except ConfigError as error:
            raise ValueError(str(error)) from None

    @field_validator("by_apid")
    @classmethod
    def _names_apids(cls, tables: dict[str, OfSomeApids]) -> dict[str, OfSomeApids]:
        for key in tables:
            parse_apids(key)
        return tables

    @cached_property
    def variants(self) -> dict[Variant, list[int]]:
        """Each layout with its APIDs. Where tables overlap, the one for fewer APIDs counts."""
        usual = Variant(self.time, self.service, self.crc, self.counter)
        if not self.by_apid:
            return {usual: list(APIDS)}
        of_apid = [usual] * len(APIDS)
        for key in sorted(self.by_apid, key=lambda key: -len(parse_apids(key))):
            stated = {name: value for name, value in self.by_apid[key] if value is not None}
            stated |= {name: None for name in ("service", "counter") if stated.get(name) is False}
            changed = {variant: replace(variant, **stated) for variant in set(of_apid)}
            for apid in parse_apids(key):
                of_apid[apid] = changed[of_apid[apid]]
        found: dict[Variant, list[int]] = {}
        for apid, variant in enumerate(of_apid):
            found.setdefault(variant, []).append(apid)
        return found

    @property
    def is_timed(self) -> bool:
        """Whether the packets of any APID carry a time."""
        return any(variant.time.code != "none" for variant in self.variants)

    @cached_property
    def with_crc(self) -> frozenset[int]:
        """The APIDs whose packets end with a CRC."""
        return frozenset(apid for variant, apids in self.variants.items() if variant.crc for apid in apids)

    @cached_property
    def services(self) -> dict[int, tuple[int, int]]:
        """The octets of the type and the subtype, for each APID that has them."""
        found: dict[int, tuple[int, int]] = {}
        for variant, apids in self.variants.items():
            if variant.service:
                found |= dict.fromkeys(apids, (variant.service.type, variant.service.subtype))
        return found

    @cached_property
    def counters(self) -> dict[int, Parameter]:
        """The place of the mission's own counter, for each APID that has one."""
        found: dict[int, Parameter] = {}
        for variant, apids in self.variants.items():
            if variant.counter:
                found |= dict.fromkeys(apids, variant.counter)
        return found

    @cached_property
    def leaps(self) -> LeapSeconds:
        try:
            return LeapSeconds.parse(read_text(self.leap_seconds))
        except FormatError as error:
            raise ConfigError(f"{self.leap_seconds}: {error}") from None


class OfAChannel(Table):
    """How one virtual channel differs from the others."""

    insert_zone: Position | None = None
    trailer: Position | None = None


class TransferFrames(Table):
    """The layout of the mission's transfer frames."""

    length: Annotated[Integer, Field(ge=transferframes.SHORTEST, le=65536)]
    fecf: bool = False
    insert_zone: Position = 0
    trailer: Position = 0
    prefix: Wrapping = 0
    suffix: Wrapping = 0
    secondary_header: Annotated[Integer, Field(ge=0, le=64)] = 0
    channels: dict[Annotated[Integer, Field(ge=0, lt=transferframes.CHANNELS)], OfAChannel] = {}

    @model_validator(mode="after")
    def _leaves_room_for_packets(self) -> Self:
        layout = self.layout
        most_taken = (layout.by_channel("insert_zone") + layout.by_channel("trailer")).max()
        if most_taken + _FRAME_OVERHEAD >= self.length:
            raise ValueError("insert_zone and trailer leave no room for packets in a frame of this length")
        return self

    @property
    def layout(self) -> transferframes.Layout:
        usual = {"insert_zone": self.insert_zone, "trailer": self.trailer}
        channels = tuple(
            transferframes.OfChannel(number, **usual | own.model_dump(exclude_none=True))
            for number, own in sorted(self.channels.items())
        )
        return transferframes.Layout(**self.model_dump(exclude={"channels"}), channels=channels)


class Commands(Table):
    service: Service = Field(default_factory=lambda: Service(type=7, subtype=8))
    tolerance: Span = 60 * SECOND
    report_offset: Position | None = None
    report_window: Span = 30 * MINUTE


class SuperApid(Table):
    """A group of APIDs that is asked for by one negative number."""

    apids: Apids = ()
    ddid: Code
    title: Text = ""


class Availability(Table):
    title: Text = ""
    online: bool = True
    on_media: bool = True
    span_valid: bool = False


class Auxiliary(Availability):
    forward: bool | None = None
    """Unless it is stated, a source is forwarded if it is on line."""


class Stream(Availability):
    """Records that are numbered per spacecraft in their own header."""

    ids: tuple[Octet, ...]
    ddid: Annotated[str, Upper, shaped("[A-Z0-9#]{4}", "four letters, digits or #")]
    letters: Annotated[str, Upper, shaped("([A-Z]{2})?", "two letters")] = ""
    public: bool = False


class Media(Table):
    period: Annotated[Span, lasting(unit=DAY)] = 7 * DAY
    capacity: Size = 4_500_000_000
    prepared_by: Text = "dds-server"
    descriptions: Location | None = None


class Secondary(Table):
    """Offsets within a secondary CHDO, counted from its first octet."""

    size: Annotated[Position, Field(multiple_of=2)]
    spacecraft: Position
    station: Position
    received: Position
    channel: Position
    record_number: Position

    @model_validator(mode="after")
    def _fields_fit(self) -> Self:
        widths = {"spacecraft": 1, "station": 1, "received": 6, "channel": 1, "record_number": 4}
        for name, width in widths.items():
            if not _CHDO_LABEL <= getattr(self, name) <= self.size - width:
                raise ValueError(f"{name} must lie between octet 4 and the size")
        return self

    @property
    def reach(self) -> int:
        """The octets that a secondary CHDO must have for the fields that ingest reads."""
        return max(self.station + 1, self.received + 6, self.channel + 1)


class Chdo(Table):
    secondary: dict[Integer, Secondary] = {}
    write: Integer = 82
    ddid: Code = "C667"
    major: Octet = 3
    minor: Octet = 0
    mission: Octet = 0
    format: Octet = 0


def _each_apid(table: Any) -> Any:
    """Give each APID an entry of its own, in a table whose keys may be lists and ranges."""
    if not isinstance(table, dict):
        return table
    return {apid: name for key, name in table.items() for apid in parse_apids(key)}


class Edos(Table):
    file_size: Annotated[Size, Field(ge=1)] = 2_000_000_000
    ground_time: Annotated[Literal["cds", "pb5"], Lower] = "cds"
    source_id: Octet = 1
    destination_id: Octet = 0
    originating_system: Text = ""
    stations: dict[Integer, Annotated[str, Upper, shaped("[A-Z0-9]{3}", "three letters or digits")]] = {}
    data_types: Annotated[dict[int, Annotated[Text, Field(max_length=20)]], BeforeValidator(_each_apid)] = {}


def _service_key(value: Any) -> str:
    if not re.fullmatch(r"\d{1,3}([.,]\d{1,3})?", str(value).strip()):
        raise ValueError('must be a type, or "type,subtype"')
    return str(value).strip().replace(".", ",")


class Profile(Table):
    """All that is particular to one mission."""

    name: Annotated[
        Text, shaped("[A-Za-z0-9][A-Za-z0-9 _-]{0,31}", "up to 32 unaccented letters, digits, spaces, _ or -")
    ]
    authority: Annotated[str, Upper, shaped("[A-Z0-9]{4}", "four letters or digits")]
    dialect: Annotated[Literal["gdds", "cluster"], Lower] = "gdds"
    spacecraft_id: Octet = 0
    packets: Packets = Field(default_factory=Packets)
    frames: TransferFrames | None = None
    commands: Commands = Field(default_factory=Commands)
    apids: Annotated[dict[int, Text], BeforeValidator(_each_apid)] = {}
    services: dict[Annotated[str, BeforeValidator(_service_key)], Text] = {}
    super_apids: dict[Annotated[Integer, Field(lt=0)], SuperApid] = {}
    auxiliary: dict[Code, Auxiliary] = {}
    streams: dict[Mnemonic, dict[Mnemonic, Stream]] = {}
    media: Media = Field(default_factory=Media)
    chdo: Chdo = Field(default_factory=Chdo)
    edos: Edos = Field(default_factory=Edos)
    parameters: Parameters | None = None

    def adid(self, ddid: str) -> str:
        """Return the authority and description identifier, as an SFDU label has it."""
        return self.authority + ddid

    def service_name(self, type: int, subtype: int) -> str:
        return self.services.get(f"{type},{subtype}") or self.services.get(str(type), "")


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml") if not path.stem.startswith("_"))


def find_profile(name: str, folder: Path, named_in: str) -> Path:
    """Find a built-in profile, or a file relative to `folder`. `named_in` starts the message if there is none."""
    built_in = BUILT_IN / f"{name.lower()}.toml"
    if re.fullmatch(r"[\w-]+", name) and built_in.is_file():
        return built_in
    own = folder / Path(name).expanduser()
    if own.is_file():
        return own
    names = built_in_names()
    raise ConfigError(f"{named_in}: {name} is no file and none of {', '.join(names)}{suggest(name, names)}")


def load_profile(path: Path) -> Profile:
    """Read a profile and those that it extends. Identifiers come from its MIBs, unless the user's files state them."""
    lineage = _lineage(path, ())
    profile = validate(Profile, reduce(_merged, lineage.values()), path)
    _ = profile.packets.leaps  # read now, so that its file is checked and watched with the others
    if not profile.parameters or any(_states_own_identifiers(file, data) for file, data in lineage.items()):
        return profile
    return profile.model_copy(update={"packets": profile.packets.with_pic(profile.parameters)})


def _states_own_identifiers(path: Path, data: dict[str, Any]) -> bool:
    packets = data.get("packets")
    return isinstance(packets, dict) and "identifiers" in packets and path.parent != BUILT_IN


_PATHS = (
    ("packets", "identifiers"),
    ("packets", "leap_seconds"),
    ("media", "descriptions"),
    ("parameters", "mib"),
    ("parameters", "xtce"),
    ("parameters", "tables", "file"),
    ("parameters", "periods", "mib"),
    ("parameters", "periods", "xtce"),
    ("parameters", "periods", "tables", "file"),
)
"""The keys whose values are paths."""


def _located(value: Any, keys: tuple[str, ...], folder: Path) -> Any:
    """Make the paths absolute that these keys lead to, through any lists."""
    if isinstance(value, list):
        return [_located(one, keys, folder) for one in value]
    if keys and isinstance(value, dict) and keys[0] in value:
        return value | {keys[0]: _located(value[keys[0]], keys[1:], folder)}
    if not keys and isinstance(value, str) and value.strip():
        return str(folder / Path(value.strip()).expanduser())
    return value


def _lineage(path: Path, children: tuple[Path, ...]) -> dict[Path, dict[str, Any]]:
    """Read a profile's file and those that it extends. The base comes first."""
    if path.resolve() in children:
        raise ConfigError(f"{path}: extends: the profiles extend each other in a circle")
    data: dict[str, Any] = _lowered(parse_toml(read_text(path), path))
    for keys in _PATHS:  # relative to the file that says it, not to the one that extends it
        data = _located(data, keys, path.absolute().parent)
    if "extends" not in data:
        return {path: data}
    parent = find_profile(str(data.pop("extends")).strip(), path.parent, f"{path}: extends")
    return _lineage(parent, (*children, path.resolve())) | {path: data}


def _lowered(value: Any, within: tuple[str, ...] = ()) -> Any:
    """Put all keys in lower case, but for the names of derived values, which are shown as they are written."""
    if isinstance(value, list) and within[:1] == ("parameters",):
        return [_lowered(one, within) for one in value]
    if not isinstance(value, dict):
        return value
    are_names = within == ("parameters", "derived")
    return {key if are_names else key.lower(): _lowered(one, (*within, key.lower())) for key, one in value.items()}


def _merged(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    """Merge tables key by key. A time that states its code starts afresh, and so does a parameter database."""
    merged = dict(parent)
    for key, value in child.items():
        are_tables = isinstance(value, dict) and isinstance(parent.get(key), dict)
        if are_tables and not value.keys() & {"code", "mib", "xtce"}:
            merged[key] = _merged(parent[key], value)
        else:
            merged[key] = value
    return merged
