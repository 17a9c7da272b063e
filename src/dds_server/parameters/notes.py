"""What a table's reader should know beside its cells."""

from collections.abc import Collection, Iterator

from dds_server.formats.text import format_numbers
from dds_server.formats.times import format_time
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.kinds import NAMES
from dds_server.parameters.periods import NO_PERIOD, apids_of, decoded
from dds_server.parameters.tables import Column, Table


def databases_used(table: Table, periods_met: Collection[int]) -> list[ParameterDatabase]:
    """List the databases that decoded any column, given the numbers of the periods whose packets were read."""
    met = table.periods.databases_of(periods_met)
    used = [one for one in met if any(one in decoded(column.versions) for column in table.columns)]
    return used or met or table.periods.databases[-1:]


def notes_on(table: Table, periods_met: Collection[int], granted: Collection[int]) -> list[str]:
    """Say what the table lacks, though the archive may have it, and where a column changes its meaning."""
    notes = []
    if NO_PERIOD in periods_met:
        notes.append(f"no database describes the packets before {format_time(table.periods.starts[0])}")
    met = table.periods.databases_of(periods_met) or table.periods.databases[-1:]
    for column in table.columns:
        if column.form != "engineering":
            continue
        for database in met:
            prefix = f"by {database.version}, " if len(table.periods.databases) > 1 else ""
            notes += (prefix + lack for lack in _lacks(column, database))
        notes += _changes(column, met)
        withheld = set(apids_of(column.versions)).difference(granted)
        if withheld:
            notes.append(f"{column.title} is also in APID {format_numbers(withheld)}, which the account is not granted")
    return notes


def _lacks(column: Column, database: ParameterDatabase) -> Iterator[str]:
    """Give a note for each way in which one database leaves a column's cells empty."""
    parameter = column.versions.get(database)
    if parameter is None:
        yield f"there is no {column.title}"
    elif why := database.why_not_decoded(parameter):
        yield f"{column.title} is not decoded: {why}"
    else:
        if why := parameter.calibration_fault:
            yield f"{column.title} is empty, and only its raw value is given: {why}"
        if gaps := database.findings.gaps.get(parameter):
            yield f"some samples of {column.title} are not decoded: {some_of(gaps, '; ')}"


def _changes(column: Column, met: list[ParameterDatabase]) -> Iterator[str]:
    """Give a note if these databases differ on a column's unit or type."""
    meanings: dict[str, list[str]] = {}
    for database in decoded(column.versions):
        if database in met:
            meanings.setdefault(_meaning(column, database), []).append(database.version)
    if len(meanings) > 1:
        each = (f"by {' and '.join(versions)} it is {meaning}" for meaning, versions in meanings.items())
        yield f"the unit or type of {column.title} changes: {'; '.join(each)}"


def _meaning(column: Column, database: ParameterDatabase) -> str:
    """Describe a column's values by one database, as in "float in V, from 12 bits, unsigned"."""
    parameter = column.versions[database]
    kind, width = column.kind_in(database)
    coding = parameter.encoding.coding.name.lower().replace("_", " ")
    source = "a formula" if parameter.formula else f"{width} bits, {coding}"
    unit = f"in {parameter.unit}" if parameter.unit else "with no unit"
    return f"{NAMES[kind.kind]} {unit}, from {source}"
