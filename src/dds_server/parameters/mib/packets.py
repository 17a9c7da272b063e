"""The tables pid, pic, plf and vpd: how each kind of packet is told from the others, and where its parameters lie."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import MAX_SIZE
from dds_server.formats.esa.mib import Row
from dds_server.model.source import APIDS
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.mib.limits import read_limits
from dds_server.parameters.mib.parameters import Parameters
from dds_server.parameters.mib.structures import Structure, structure_of
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import (
    ALWAYS,
    LONGEST_PACKET,
    ONCE,
    AllOf,
    AnyOf,
    Bits,
    Comparison,
    Condition,
    Event,
    Field,
    Layout,
    Parameter,
    Reference,
    Samples,
    ServiceOffsets,
    bits,
)

Spot = tuple[int, int] | None
"""The first bit and the width of an identifier, or None if the packets have none."""

_ANY_APID = 99999
_SECONDARY_HEADER_FLAG = (4, 1)
_APID = (5, 11)
_NO_SERVICE = (0, 0)
_EVENT_SERVICE = 5
_SEVERITIES = range(1, 5)
_MILLISECOND = 1000
_MOST_DELAY = 4_080_000
"""In milliseconds."""


class Key(NamedTuple):
    """What tells one kind of packet from the others. `p1` and `p2` are the values of its two identifiers."""

    apid: int
    type: int
    subtype: int
    p1: int
    p2: int

    @property
    def service(self) -> tuple[int, int]:
        return self.type, self.subtype

    @property
    def identifiers(self) -> tuple[int, int]:
        return self.p1, self.p2


class _Described(NamedTuple):
    """What pid says about the packets of one key."""

    spid: int
    title: str


class _Variable(NamedTuple):
    """The part of a packet that vpd describes."""

    tpsd: str
    start: int
    """Its first bit."""
    place: str
    """Where pid names it."""


@cache
def _bits_at(start: int, width: int) -> Reference:
    """Refer to some bits of a packet. Equal references are shared, so that a decoder reads the bits once."""
    field = Field(Parameter(""), bits(start), bits(width))
    return Reference(field.parameter, fields=(field,))


def _equals(spot: tuple[int, int], value: int) -> Comparison:
    return Comparison(_bits_at(*spot), "==", value)


def _spot(row: Row, name: str) -> Spot:
    offset = row.integer(f"{name}_OFF", -1, -1, MAX_SIZE)
    width = row.integer(f"{name}_WID", 0, -1, 64)
    if offset < 0 or width <= 0:
        return None
    return 8 * offset, width


class _Packets:
    """Reads the kinds of packet into `layouts`, by SPID."""

    def __init__(self, tables: Tables, parameters: Parameters, service: ServiceOffsets) -> None:
        self._tables = tables
        self._parameters = parameters
        self._service = service
        self._findings = tables.findings
        self._spots: dict[tuple[int, int, int], tuple[Spot, Spot] | str] = {}
        """By type, subtype and APID, where the two identifiers lie, or why that is not known."""
        self._unusable: dict[int, str] = {}
        """By SPID, why its packets cannot be recognised."""
        self._variable: dict[int, _Variable] = {}
        """By SPID."""
        self._deduced: dict[Parameter, None] = {}
        self._identified: set[tuple[int, int, int, int]] = set()
        """Each APID, type and subtype whose packets are told apart by the first (0) or the second (1) identifier."""
        self.layouts: dict[int, Layout] = {}
        self._read_pic()
        self._read_pid()
        self._read_plf()
        self._read_vpd()
        self._note_deduced()

    def _read_pic(self) -> None:
        """Read where packets have their identifiers.

        A row that does not say which packets it is for ends the loading, since any of them could be misread.
        """
        for row in self._tables.rows("pic"):
            apid = row.integer("APID", _ANY_APID, -1)
            if apid < 0:
                apid = _ANY_APID
            key = (row.integer("TYPE"), row.integer("STYPE"), apid)
            try:
                self._spots[key] = _spot(row, "PI1"), _spot(row, "PI2")
            except FormatError as error:
                self._spots[key] = self._tables.note(error)

    def _read_pid(self) -> None:
        """Make a layout, with no fields yet, for each SPID whose packets can be recognised."""
        described = self._described_in_pid()
        with_services = {key.apid for key in described if key.service != _NO_SERVICE}
        keys_by_spid = defaultdict(list)
        for key, (spid, _) in described.items():
            keys_by_spid[spid].append(key)
            for number, value in enumerate(key.identifiers):
                if value:
                    self._identified.add((key.apid, *key.service, number))
        for spid, keys in keys_by_spid.items():
            self._add_layout(spid, {key: described[key].title for key in keys}, with_services)

    def _described_in_pid(self) -> dict[Key, _Described]:
        """Read the valid rows of pid. Of two rows for the same packets, the later counts."""
        found: dict[Key, _Described] = {}
        names = {row.key("SPID"): row.text("NAME") for row in self._tables.rows("tpcf")}
        for row in self._tables.rows("pid"):
            spid = 0
            try:
                spid = row.integer("SPID")
                key = _key(row)
                if row.letter("VALID", "YN", "Y") != "Y" or key.apid not in APIDS:
                    continue
                earlier = found.get(key)
                if earlier and earlier.spid != spid:
                    self._unusable[earlier.spid] = f"{row.place('SPID')}: SPID {spid} describes the same packets"
                found[key] = _Described(spid, row.text("DESCR") or names.get(str(spid), ""))
                tpsd = row.integer("TPSD", -1, -1)
                if tpsd >= 0:
                    start = 8 * row.integer("DFHSIZE", 0, high=MAX_SIZE)
                    self._variable[spid] = _Variable(str(tpsd), start, row.place("TPSD"))
            except FormatError as error:
                self._unusable[spid] = self._tables.note(error)
        return found

    def _add_layout(self, spid: int, titles: dict[Key, str], with_services: set[int]) -> None:
        """Add the layout that some rows of pid share. It has the first one's title."""
        keys = list(titles)
        title = titles[keys[0]]
        ways = []
        for key in keys:
            found = self._criteria(key, key.apid in with_services)
            if isinstance(found, str):
                self._unusable[spid] = found
                return
            if len(keys) > 1:
                found = AllOf((_equals(_APID, key.apid), found))
            ways.append(found)
        apids = tuple(sorted({key.apid for key in keys}))
        criteria = ways[0] if len(ways) == 1 else AnyOf(tuple(ways))
        layout = Layout(str(spid), title, apids, criteria)
        layout.events = tuple(
            Event(key.p1, key.subtype, titles[key], way)
            for key, way in zip(keys, ways, strict=True)
            if key.type == _EVENT_SERVICE and key.subtype in _SEVERITIES
        )
        services = {key.service for key in keys}
        if _NO_SERVICE not in services:
            layout.services = tuple(services)
        self.layouts[spid] = layout

    def _criteria(self, key: Key, apid_has_services: bool) -> Condition | str:
        """Return what a packet of the key's APID must satisfy to have the key, or why that cannot be told."""
        spots = self._spots.get((*key.service, key.apid)) or self._spots.get((*key.service, _ANY_APID)) or (None, None)
        if isinstance(spots, str):
            return spots
        parts: list[Condition] = []
        for number, spot in enumerate(spots):
            if spot:
                parts.append(_equals(spot, key.identifiers[number]))
            elif (key.apid, *key.service, number) in self._identified:
                return (
                    f"pic does not say where type {key.type}, subtype {key.subtype} has the identifier that pid gives"
                )
        parts.append(self._service_criteria(key, apid_has_services))
        return AllOf(tuple(parts))

    def _service_criteria(self, key: Key, apid_has_services: bool) -> Condition:
        type_octet, subtype_octet = self._service(key.apid)
        has_service = AllOf((_equals((8 * type_octet, 8), key.type), _equals((8 * subtype_octet, 8), key.subtype)))
        if key.service != _NO_SERVICE:
            return AllOf((has_service, _equals(_SECONDARY_HEADER_FLAG, 1)))
        # It has no service, and the APID alone tells it unless other packets of that APID do have one.
        if apid_has_services:
            return AnyOf((has_service, _equals(_SECONDARY_HEADER_FLAG, 0)))
        return ALWAYS

    def _read_plf(self) -> None:
        """Add the fields that have fixed places."""
        places: dict[tuple[str, ...], tuple[Bits, Samples]] = {}  # the same few come again and again
        for row in self._tables.rows("plf"):
            parameter = self._parameters.by_key.get(row.key("NAME"))
            try:
                spid = row.integer("SPID")
                cells = tuple(row.cells[2:])  # all but NAME and SPID
                if cells not in places:
                    places[cells] = (_start(row), _samples(row))
            except FormatError as error:
                fault = self._tables.note(error)
                if parameter and not parameter.fault:
                    parameter.fault = fault
                continue
            if parameter is None:
                self._tables.remark(f"{row.place('NAME')}: pcf has no parameter {row.text('NAME')}")
            elif spid in self._unusable:
                self._note_unusable(parameter, spid)
            elif spid not in self.layouts or parameter.fault:
                continue
            elif parameter in self._parameters.widths:
                start, samples = places[cells]
                size = bits(self._parameters.widths[parameter])
                self.layouts[spid].fields.append(Field(parameter, start, size, samples))
            else:
                self._findings.gap(parameter, f"{row.place('NAME')}: plf cannot place a synthetic one, or PTC 11")

    def _note_unusable(self, parameter: Parameter, spid: int) -> None:
        self._findings.gap(parameter, f"SPID {spid} cannot be recognised ({self._unusable[spid]})")

    def _read_vpd(self) -> None:
        """Add the fields of variable packets."""
        rows = self._tables.grouped("vpd", "TPSD")
        structures: dict[tuple[str, int], Structure] = {}
        for spid, (name, start, place) in self._variable.items():
            if name not in rows:
                self._tables.remark(f"{place}: vpd has no rows for TPSD {name}")
                continue
            if (name, start) not in structures:
                structures[name, start] = structure_of(rows[name], start, self._tables, self._parameters)
            self._add_structure(spid, structures[name, start])

    def _add_structure(self, spid: int, structure: Structure) -> None:
        """Add a structure to a layout. Where plf has a name too, it shows only the first repeat, and gives way."""
        laid_out = {one.parameter for one in structure.fields}
        if spid not in self.layouts:
            if spid in self._unusable:
                for parameter in laid_out | structure.skipped.keys():
                    self._note_unusable(parameter, spid)
            return
        layout = self.layouts[spid]
        from_plf = [one for one in layout.fields if one.parameter not in laid_out]
        layout.fields = from_plf + structure.fields
        layout.undecoded += tuple(structure.skipped)
        for parameter, reason in structure.skipped.items():
            self._findings.gap(parameter, f"in SPID {spid}, {reason}")
        self._deduced |= {one.parameter: None for one in structure.fields if one.selector}

    def _note_deduced(self) -> None:
        """Note on each parameter with an ID that some of its values may come under a deduced parameter's name."""
        if not self._deduced:
            return
        names = some_of(one.name for one in self._deduced)
        reason = f"a packet may name it by its ID, and it is then a value of {names}"
        by_id = next(iter(self._deduced)).stands_for or {}  # all have the same
        for parameter, _ in by_id.values():
            self._findings.gap(parameter, reason)


def _key(row: Row) -> Key:
    type = row.integer("TYPE", high=255)
    subtype = row.integer("STYPE", high=255)
    return Key(row.integer("APID"), type, subtype, row.integer("PI1_VAL", 0), row.integer("PI2_VAL", 0))


def _start(row: Row) -> Bits:
    return bits(8 * row.integer("OFFBY", high=MAX_SIZE) + row.integer("OFFBI", 0))


def _samples(row: Row) -> Samples:
    count = row.integer("NBOCC", 1, high=9999) or 1
    delay = row.integer("TIME", 0, -_MOST_DELAY, _MOST_DELAY) * _MILLISECOND
    if count == 1:
        return Samples(delay=delay) if delay else ONCE
    period = row.integer("TDOCC", 0, high=_MOST_DELAY) * _MILLISECOND
    return Samples(count, row.integer("LGOCC", low=1, high=LONGEST_PACKET), delay, period)


def load(tables: Tables, service: ServiceOffsets) -> ParameterDatabase:
    """Read a MIB. Raises FormatError if it cannot be used at all."""
    for needed in ("pid", "pcf"):
        if needed not in tables.paths:
            raise FormatError(f"there is no table {needed}.dat")
    if "plf" not in tables.paths and "vpd" not in tables.paths:
        raise FormatError("there is no table plf.dat")
    parameters = Parameters(tables)
    read_limits(tables, parameters)
    layouts = list(_Packets(tables, parameters, service).layouts.values())
    for layout in layouts:
        layout.fields = [field for field in layout.fields if not field.parameter.fault]
    by_name = {parameter.name: parameter for parameter in parameters.by_key.values()}
    return ParameterDatabase(tables.version(), by_name, layouts, tables.findings)
