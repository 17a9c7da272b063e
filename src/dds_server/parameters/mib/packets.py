"""The tables pid, pic, plf and vpd: how each kind of packet is told from the others, and where its parameters lie."""

from collections import defaultdict
from collections.abc import Callable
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
    bits,
)

ServiceOffsets = Callable[[int], tuple[int, int]]
"""The octets in which an APID's packets have their type and subtype."""
Spot = tuple[int, int] | None
"""The first bit and the width of an identifier."""

_ANY_APID = 99999
_SECONDARY_HEADER_FLAG = 4, 1
_EVENT_SERVICE = 5
_SEVERITIES = range(1, 5)
_MILLISECOND = 1000
_MOST_DELAY = 4_080_000


class Key(NamedTuple):
    apid: int
    type: int
    subtype: int
    p1: int
    p2: int


@cache
def _bits_at(start: int, width: int) -> Reference:
    field = Field(Parameter(""), bits(start), bits(width))
    return Reference(field.parameter, fields=(field,))


def _equals(spot: tuple[int, int], value: int) -> Comparison:
    return Comparison(_bits_at(*spot), "==", value)


def _spot(row: Row, name: str) -> Spot:
    offset = row.integer(f"{name}_OFF", -1, -1, MAX_SIZE)
    width = row.integer(f"{name}_WID", 0, -1, 64)
    return (8 * offset, width) if offset >= 0 and width > 0 else None


class _Packets:
    def __init__(self, tables: Tables, parameters: Parameters, service: ServiceOffsets) -> None:
        self._tables, self._parameters, self._service = tables, parameters, service
        self._findings = tables.findings
        self._spots: dict[tuple[int, int, int], tuple[Spot, Spot] | str] = {}
        self._unusable: dict[int, str] = {}
        """By SPID, why its packets cannot be recognised."""
        self._variable: dict[int, tuple[str, int, str]] = {}
        """By SPID, the name of its variable structure, the first bit of that, and where pid says so."""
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
        """A row that does not say which packets it is for ends the loading, since any of them could be misread."""
        for row in self._tables.rows("pic"):
            apid = row.integer("APID", _ANY_APID, -1)
            key = row.integer("TYPE"), row.integer("STYPE"), apid if apid >= 0 else _ANY_APID
            try:
                self._spots[key] = _spot(row, "PI1"), _spot(row, "PI2")
            except FormatError as error:
                self._spots[key] = self._tables.note(error)

    def _read_pid(self) -> None:
        """Of two rows for the same packets, the later counts."""
        rows: dict[Key, tuple[int, str]] = {}
        names = {row.key("SPID"): row.text("NAME") for row in self._tables.rows("tpcf")}
        for row in self._tables.rows("pid"):
            spid = 0
            try:
                spid = row.integer("SPID")
                service = row.integer("TYPE", high=255), row.integer("STYPE", high=255)
                key = Key(row.integer("APID"), *service, row.integer("PI1_VAL", 0), row.integer("PI2_VAL", 0))
                if row.letter("VALID", "YN", "Y") == "Y" and key.apid in APIDS:
                    if key in rows and rows[key][0] != spid:
                        self._unusable[rows[key][0]] = f"{row.place('SPID')}: SPID {spid} describes the same packets"
                    rows[key] = spid, row.text("DESCR") or names.get(str(spid), "")
                    if row.integer("TPSD", -1, -1) >= 0:
                        start = 8 * row.integer("DFHSIZE", 0, high=MAX_SIZE)
                        self._variable[spid] = str(row.integer("TPSD")), start, row.place("TPSD")
            except FormatError as error:
                self._unusable[spid] = self._tables.note(error)
        with_services = {key.apid for key in rows if key.type or key.subtype}
        for key in rows:
            for number, value in enumerate((key.p1, key.p2)):
                if value:
                    self._identified.add((*key[:3], number))
        titles: dict[int, dict[Key, str]] = defaultdict(dict)
        for key, (spid, title) in rows.items():
            titles[spid][key] = title
        for spid, own in titles.items():
            self._add_layout(spid, own, with_services)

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
            ways.append(found if len(keys) == 1 else AllOf((_equals((5, 11), key.apid), found)))
        apids, services = tuple(sorted({key.apid for key in keys})), tuple({key[1:3] for key in keys})
        criteria = ways[0] if len(ways) == 1 else AnyOf(tuple(ways))
        self.layouts[spid] = Layout(str(spid), title, apids, criteria, services=() if (0, 0) in services else services)
        self.layouts[spid].events = tuple(
            Event(key.p1, key.subtype, titles[key], way)
            for key, way in zip(keys, ways, strict=True)
            if key.type == _EVENT_SERVICE and key.subtype in _SEVERITIES
        )

    def _criteria(self, key: Key, apid_has_services: bool) -> Condition | str:
        spots = self._spots.get((*key[1:3], key.apid)) or self._spots.get((*key[1:3], _ANY_APID)) or (None, None)
        if isinstance(spots, str):
            return spots
        identifiers = list(zip(spots, (key.p1, key.p2), strict=True))
        if any(not spot and (*key[:3], number) in self._identified for number, spot in enumerate(spots)):
            return f"pic does not say where type {key.type}, subtype {key.subtype} has the identifier that pid gives"
        offsets = self._service(key.apid)
        service: Condition = AllOf(tuple(_equals((8 * at, 8), one) for at, one in zip(offsets, key[1:3], strict=True)))
        if key.type or key.subtype:
            service = AllOf((service, _equals(_SECONDARY_HEADER_FLAG, 1)))
        else:  # it has no service, and the APID alone tells it unless other packets of that APID do have one
            service = AnyOf((service, _equals(_SECONDARY_HEADER_FLAG, 0))) if apid_has_services else ALWAYS
        return AllOf((*(_equals(spot, value) for spot, value in identifiers if spot), service))

    def _read_plf(self) -> None:
        read: dict[tuple[str, ...], tuple[Bits, Samples]] = {}  # the same few places come again and again
        for row in self._tables.rows("plf"):
            parameter = self._parameters.by_key.get(row.key("NAME"))
            try:
                spid, cells = row.integer("SPID"), tuple(row.cells[2:])
                start, samples = read.get(cells) or read.setdefault(cells, (_start(row), _samples(row)))
            except FormatError as error:
                fault = self._tables.note(error)
                if parameter:
                    parameter.fault = parameter.fault or fault
                continue
            if parameter is None:
                self._tables.remark(f"{row.place('NAME')}: pcf has no parameter {row.text('NAME')}")
            elif spid in self._unusable:
                self._findings.gap(parameter, f"SPID {spid} cannot be recognised ({self._unusable[spid]})")
            elif spid in self.layouts and parameter not in self._parameters.widths and not parameter.fault:
                self._findings.gap(parameter, f"{row.place('NAME')}: plf cannot place a synthetic one, or PTC 11")
            elif spid in self.layouts and not parameter.fault:
                size = bits(self._parameters.widths[parameter])
                self.layouts[spid].fields.append(Field(parameter, start, size, samples))

    def _read_vpd(self) -> None:
        rows = defaultdict(list)
        for row in self._tables.rows("vpd"):
            rows[row.key("TPSD")].append(row)
        structures: dict[tuple[str, int], Structure] = {}
        for spid, (name, start, place) in self._variable.items():
            if name not in rows:
                self._tables.remark(f"{place}: vpd has no rows for TPSD {name}")
                continue
            if (name, start) not in structures:
                structures[name, start] = structure_of(rows[name], start, self._tables, self._parameters)
            self._add_structure(spid, structures[name, start])

    def _add_structure(self, spid: int, structure: Structure) -> None:
        """Where plf has a name too, it shows only the first repeat, and gives way."""
        held = {one.parameter for one in structure.fields} | structure.skipped.keys()
        if spid not in self.layouts:
            for parameter in held if spid in self._unusable else ():
                self._findings.gap(parameter, f"SPID {spid} cannot be recognised ({self._unusable[spid]})")
            return
        layout, laid_out = self.layouts[spid], {one.parameter for one in structure.fields}
        layout.fields = [*(one for one in layout.fields if one.parameter not in laid_out), *structure.fields]
        layout.undecoded += tuple(structure.skipped)
        for parameter, reason in structure.skipped.items():
            self._findings.gap(parameter, f"in SPID {spid}, {reason}")
        self._deduced |= {one.parameter: None for one in structure.fields if one.selector}

    def _note_deduced(self) -> None:
        if self._deduced:
            names = some_of(one.name for one in self._deduced)
            reason = f"a packet may name it by its ID, and it is then a value of {names}"
            for parameter, _ in (next(iter(self._deduced)).stands_for or {}).values():
                self._findings.gap(parameter, reason)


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
