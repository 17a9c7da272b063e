"""From tables of fields to a database."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, count
from typing import Any

from dds_server.errors import FormatError
from dds_server.formats.text import printable
from dds_server.parameters.database import Findings, ParameterDatabase, some_of
from dds_server.parameters.model import Layout, ServiceOffsets
from dds_server.parameters.sheets import criteria, files, names
from dds_server.parameters.sheets.criteria import Marks
from dds_server.parameters.sheets.entries import Described
from dds_server.parameters.sheets.keys import Keys
from dds_server.parameters.sheets.layouts import MAX_PARAMETERS, describe


def load(tables: Sequence[Mapping[str, Any]], service: ServiceOffsets) -> ParameterDatabase:
    """Read the tables that these keys of a profile name. A table that cannot be used does not stop the others."""
    findings = Findings()
    all_keys = [Keys(**table) for table in tables]
    described = _read(all_keys, findings)
    marks = _recognisable(described, service)
    parameters = names.join(described, findings)
    for table in described.values():
        table.sheet.finish()
    layouts = [_layout(title, described[title], own) for title, own in marks.items()]
    version = some_of(dict.fromkeys(keys.file.name for keys in all_keys))
    return ParameterDatabase(version, parameters, layouts, findings)


def _read(all_keys: Sequence[Keys], findings: Findings) -> dict[str, Described]:
    """Lay out each table that can be read, under the name of its kind of packet."""
    found: dict[str, Described] = {}
    room = MAX_PARAMETERS
    for keys in all_keys:
        try:
            table = describe(files.read_sheet(keys, findings), room)
        except FormatError as error:
            findings.fault(error)
            continue
        found[_title(keys, found)] = table
        room -= len(table.entries)
    return found


def _title(keys: Keys, taken: Collection[str]) -> str:
    """Name a table's kind of packet. A second one of a name is `hk_2`."""
    title = printable(keys.name or keys.packet or keys.file.stem)
    in_lower_case = {one.lower() for one in taken}
    if title.lower() not in in_lower_case:
        return title
    candidates = (f"{title}_{number}" for number in count(2))
    return next(one for one in candidates if one.lower() not in in_lower_case)


def _recognisable(tables: Mapping[str, Described], service: ServiceOffsets) -> dict[str, Marks]:
    """Give the marks of each table whose packets can be told from all others. Refuse the other tables."""
    found: dict[str, Marks] = {}
    by_apid: dict[int, list[str]] = defaultdict(list)
    for title, table in tables.items():
        try:
            found[title] = criteria.marks_of(table, service)
            by_apid[table.sheet.keys.apid].append(title)
        except FormatError as error:
            _refuse(table, error)
    confused: dict[str, FormatError] = {}
    for apid, titles in by_apid.items():
        for one, other in combinations(titles, 2):
            if not criteria.exclude_each_other(found[one], found[other]):
                confused[one] = confused[other] = FormatError(
                    f"the tables {one} and {other} could describe the same packets of APID {apid};"
                    " tell them apart with the keys type, subtype or match"
                )
    for title, fault in confused.items():
        _refuse(tables[title], fault)
    return {title: marks for title, marks in found.items() if title not in confused}


def _refuse(table: Described, error: FormatError) -> None:
    """Give each of a table's parameters this fault, unless it has one, and take its field away."""
    fault = table.sheet.note(error)
    for entry in table.entries:
        entry.parameter.fault = entry.parameter.fault or fault
        entry.field = None


def _layout(title: str, table: Described, marks: Marks) -> Layout:
    keys = table.sheet.keys
    layout = Layout(title, title, (keys.apid,), criteria.condition(marks), size=table.size)
    layout.fields = [entry.field for entry in table.entries if entry.field]
    layout.undecoded = tuple(entry.parameter for entry in table.entries if entry.parameter.fault)
    if keys.type is not None and keys.subtype is not None:
        layout.services = ((keys.type, keys.subtype),)
    return layout
