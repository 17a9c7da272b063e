"""The part of a mission profile that lays out its packets. docs/profile-keys.md describes each key."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator

from dds_server.config.identifiers import Doubt, PacketKind, Spot, Spots, from_mibs
from dds_server.config.parameters import Parameters
from dds_server.config.reading import read_text
from dds_server.config.timecode import TimeCode
from dds_server.config.values import (
    Apid,
    Integer,
    Location,
    Octet,
    Position,
    Table,
    locate,
    parse_apids,
)
from dds_server.errors import ConfigError, FormatError
from dds_server.files import TEMPLATES
from dds_server.formats.ccsds.timecodes import LeapSeconds
from dds_server.formats.esa.pic import parse_pic
from dds_server.model.source import APIDS

Wrapping = Annotated[Integer, Field(ge=0, le=4096)]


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
