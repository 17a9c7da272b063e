"""The names of all tables together: those that several tables have, and those in formulas."""

from collections import defaultdict
from collections.abc import Mapping

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.database import Findings, some_of
from dds_server.parameters.formulas.program import Input
from dds_server.parameters.model import ALWAYS, Computed, Parameter, Reference
from dds_server.parameters.sheets.entries import OWN_VALUE, Described, Entry


def join(tables: Mapping[str, Described], findings: Findings) -> dict[str, Parameter]:
    """Give the parameters of these tables, which come by their names.

    A name that all its tables define alike is one parameter. Any other gets its table's name in front, as in `hk/TEMP`.
    """
    namesakes: dict[str, dict[str, Entry]] = defaultdict(dict)
    for title, table in tables.items():
        for entry in table.entries:
            namesakes[table.sheet.keys.prefix + entry.parameter.name][title] = entry
    # A formula uses the names of its own table as they are written, so these are taken before any is changed.
    in_table = {title: _Names({one.parameter.name: one for one in table.entries}) for title, table in tables.items()}
    _rename(namesakes, findings)
    entries_by_name = {entry.parameter.name: entry for table in tables.values() for entry in table.entries}
    anywhere = _Names(entries_by_name)
    for title, table in tables.items():
        for entry in table.entries:
            _bind(entry, in_table[title], anywhere)
    return {name: entry.parameter for name, entry in entries_by_name.items()}


def _rename(namesakes: Mapping[str, Mapping[str, Entry]], findings: Findings) -> None:
    """Give each parameter its name in the database. `namesakes` has the entries by name, and then by table."""
    shared = []
    different = []
    for name, entries in namesakes.items():
        if len(entries) == 1:
            _share(name, entries)
        elif len(set(map(_definition, entries.values()))) == 1:
            shared.append(name)
            _share(name, entries)
        else:
            different.append(name)
            for title, entry in entries.items():
                entry.parameter.name = f"{title}/{name}"
    if shared:
        findings.remark(f"several tables define these alike, so each is one parameter: {some_of(shared)}")
    if different:
        findings.remark(f"tables differ on these, so ask for them as TABLE/NAME: {some_of(different)}")


def _definition(entry: Entry) -> object:
    """Give all that decides an entry's values, but for its position. One that cannot be shared gives itself."""
    parameter = entry.parameter
    uses_others = entry.formula and any(one.name.lower() not in OWN_VALUE for one in entry.formula.inputs)
    has_a_fault = parameter.calibration_fault or parameter.limits_fault
    if not entry.field or entry.field.group or uses_others or has_a_fault:
        return entry
    meaning = parameter.description, parameter.unit, parameter.limits
    return meaning, parameter.encoding, entry.field.size, parameter.calibrations, entry.formula


def _share(name: str, entries: Mapping[str, Entry]) -> None:
    """Give all these entries the parameter of the first, under this name."""
    first = next(iter(entries.values())).parameter
    first.name = name
    for entry in entries.values():
        entry.parameter = first
        if entry.field:
            entry.field.parameter = first


class _Names:
    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._exact = entries
        self._in_any_case: dict[str, list[Entry]] = defaultdict(list)
        for name, entry in entries.items():
            self._in_any_case[name.lower()].append(entry)

    def find(self, name: str) -> Parameter | None:
        """Find a name as it is written, or else in any letter case if only one fits."""
        if name in self._exact:
            return self._exact[name].parameter
        alike = self._in_any_case.get(name.lower(), [])
        return alike[0].parameter if len(alike) == 1 else None


def _bind(entry: Entry, in_table: _Names, anywhere: _Names) -> None:
    """Give a parameter its formula, with the names looked up in its own table first."""
    if not entry.formula or entry.parameter.fault:
        return
    parameter = entry.parameter
    try:
        references = tuple(_reference(one, entry, in_table, anywhere) for one in entry.formula.inputs)
        if entry.field and not any(one.parameter is parameter for one in references):
            raise FormatError("the formula does not use x, the field's own raw value")
    except FormatError as error:
        fault = entry.row.sheet.note(entry.row.fault("formula", error))
        parameter.calibration_fault = fault
        if not entry.field:  # then it has no raw value either
            parameter.fault = fault
        return
    if entry.field:
        parameter.calibrations = ((ALWAYS, Computed(entry.formula, references)),)
    else:
        parameter.formula = Computed(entry.formula, references)


def _reference(wanted: Input, entry: Entry, in_table: _Names, anywhere: _Names) -> Reference:
    namesake = in_table.find(wanted.name)
    if wanted.name.lower() in OWN_VALUE:
        if namesake not in (None, entry.parameter):
            remark = "in formulas this is the row's own raw value, although a field has that name too"
            entry.row.sheet.remark_on(wanted.name, remark)
        return Reference(entry.parameter)
    found = namesake or anywhere.find(wanted.name)
    if not found:
        raise FormatError(f"{quote(wanted.name)} is not the name of one field; the field's own raw value is x")
    is_own_raw_value = found is entry.parameter and entry.field is not None
    return Reference(found, wanted.calibrated and not is_own_raw_value)
