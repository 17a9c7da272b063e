"""The tables of a mission profile, with those of packets.py and timecode.py. docs/profile-keys.md has each key."""

import re
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dds_server.config.packets import Identifier as Identifier
from dds_server.config.packets import OfSomeApids as OfSomeApids
from dds_server.config.packets import Packets as Packets
from dds_server.config.packets import Parameter as Parameter
from dds_server.config.packets import Service as Service
from dds_server.config.packets import TimePacket as TimePacket
from dds_server.config.packets import Variant as Variant
from dds_server.config.packets import Wrapping
from dds_server.config.parameters import Parameters
from dds_server.config.profilefiles import BUILT_IN as BUILT_IN
from dds_server.config.profilefiles import built_in_names as built_in_names
from dds_server.config.profilefiles import find_profile as find_profile
from dds_server.config.profilefiles import merge, read_lineage
from dds_server.config.reading import validate
from dds_server.config.timecode import TimeCode as TimeCode
from dds_server.config.values import (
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
    parse_apids,
    shaped,
)
from dds_server.formats.ccsds import framelimits
from dds_server.formats.times import DAY, MINUTE, SECOND

if TYPE_CHECKING:
    from dds_server.formats.ccsds.transferframes import Layout

Code = Annotated[str, Upper, shaped("[A-Z0-9_]{4}", "four letters, digits or _")]
Mnemonic = Annotated[str, Upper, shaped("[A-Z0-9_]{1,16}", "up to 16 letters, digits or _")]

_FRAME_OVERHEAD = 10
"""The octets of a frame that are allowed for its headers and error control."""
_CHDO_LABEL = 4
"""The octets of a CHDO's type and length."""


class OfAChannel(Table):
    """How one virtual channel differs from the others."""

    insert_zone: Position | None = None
    trailer: Position | None = None


class TransferFrames(Table):
    """The layout of the mission's transfer frames."""

    length: Annotated[Integer, Field(ge=framelimits.SHORTEST, le=65536)]
    fecf: bool = False
    insert_zone: Position = 0
    trailer: Position = 0
    prefix: Wrapping = 0
    suffix: Wrapping = 0
    secondary_header: Annotated[Integer, Field(ge=0, le=64)] = 0
    channels: dict[Annotated[Integer, Field(ge=0, lt=framelimits.CHANNELS)], OfAChannel] = {}

    @model_validator(mode="after")
    def _leaves_room_for_packets(self) -> Self:
        layout = self.layout
        most_taken = (layout.by_channel("insert_zone") + layout.by_channel("trailer")).max()
        if most_taken + _FRAME_OVERHEAD >= self.length:
            raise ValueError("insert_zone and trailer leave no room for packets in a frame of this length")
        return self

    @property
    def layout(self) -> "Layout":
        from dds_server.formats.ccsds.transferframes import Layout, OfChannel  # it loads NumPy

        usual = {"insert_zone": self.insert_zone, "trailer": self.trailer}
        channels = tuple(
            OfChannel(number, **usual | own.model_dump(exclude_none=True))
            for number, own in sorted(self.channels.items())
        )
        return Layout(**self.model_dump(exclude={"channels"}), channels=channels)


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


def load_profile(path: Path) -> Profile:
    """Read a profile and those that it extends. Identifiers come from its MIBs, unless the user's files state them."""
    lineage = read_lineage(path)
    profile = validate(Profile, reduce(merge, lineage.values()), path)
    _ = profile.packets.leaps  # read now, so that its file is checked and watched with the others
    if not profile.parameters or any(_states_own_identifiers(file, data) for file, data in lineage.items()):
        return profile
    return profile.model_copy(update={"packets": profile.packets.with_pic(profile.parameters)})


def _states_own_identifiers(path: Path, data: dict[str, Any]) -> bool:
    packets = data.get("packets")
    return isinstance(packets, dict) and "identifiers" in packets and path.parent != BUILT_IN
