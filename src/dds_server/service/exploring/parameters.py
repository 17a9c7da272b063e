"""The parameter databases as the command line, the API and the pages report them."""

from collections.abc import Collection, Iterator
from typing import Any

from dds_server.config.loading import Config
from dds_server.config.parametersources import periods_of, why_withheld
from dds_server.formats.times import EARLIEST, format_time
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.kinds import NAMES, engineering_kind
from dds_server.parameters.periods import Periods, Versions, apids_of, decoded


def describe(versions: Versions) -> dict[str, Any]:
    """Describe a parameter as the latest database that decodes it has it."""
    database, parameter = list((decoded(versions) or versions).items())[-1]
    not_decoded = database.why_not_decoded(parameter)
    type_name = None
    only_raw = None
    if not not_decoded:
        type_name = NAMES[engineering_kind(parameter, database.width(parameter)).kind]
        only_raw = parameter.calibration_fault
    return {
        "name": parameter.name,
        "description": parameter.description,
        "unit": parameter.unit,
        "apids": apids_of(versions),
        "type": type_name,
        "not_decoded": not_decoded,
        "only_raw": only_raw,
    }


def search(config: Config, pattern: str, granted: Collection[int] | None = None) -> Iterator[dict[str, Any]]:
    """Find parameters. With the APIDs that an account is granted, it gives only those that the account can have."""
    for versions in periods_of(config.profile).search(pattern):
        found = describe(versions)
        if granted is None:
            yield found
        elif not found["not_decoded"] and not why_withheld(found["name"], versions, granted):
            yield found | {"apids": [apid for apid in found["apids"] if apid in granted]}


def faults_of(periods: Periods) -> list[str]:
    """List what is wrong in the databases' files, and the names in the profile that no database has."""
    databases = periods.databases
    faults: list[str] = []
    for database in databases:
        where = f"{database.version}: " if len(databases) > 1 else ""
        faults += (where + fault for fault in database.findings.faults)
    for key, fault in databases[-1].findings.unknown_names.items():
        if all(key in database.findings.unknown_names for database in databases):
            faults.append(f"{key}: {fault}")
    return faults


def _omissions(database: ParameterDatabase) -> Iterator[tuple[str, str, str]]:
    """Give what a database cannot do for its parameters: the kind of omission, the parameter's name, and why."""
    for name, parameter in database.parameters.items():
        if why := database.why_not_decoded(parameter):
            yield "not_decoded", name, why
            continue
        if why := parameter.calibration_fault:
            yield "only_raw", name, why
        if gaps := database.findings.gaps.get(parameter):
            yield "partly_decoded", name, some_of(gaps, "; ")
        if why := parameter.limits_fault:
            yield "limits_not_used", name, why


def _report(database: ParameterDatabase) -> dict[str, Any]:
    omitted: dict[str, dict[str, str]] = {
        "not_decoded": {},
        "only_raw": {},
        "partly_decoded": {},
        "limits_not_used": {},
    }
    for how, name, why in _omissions(database):
        omitted[how][name] = why
    return {
        "version": database.version,
        "kinds_of_packet": len(database.layouts),
        "parameters": len(database.parameters),
        "decoded": len(database.parameters) - len(omitted["not_decoded"]),
        "with_limits": sum(parameter.limits is not None for parameter in database.parameters.values()),
        "events": sum(len(layout.events) for layout in database.layouts),
        "remarks": list(database.findings.remarks),
    } | omitted


def report(periods: Periods) -> dict[str, Any]:
    """Report all that could not be used: of the latest database, and under `earlier` of the others."""
    *earlier, latest = map(_report, periods.databases)
    spans = [
        {"since": None if start == EARLIEST else format_time(start), "version": database.version}
        for start, database in zip(periods.starts, periods.in_force, strict=True)
    ]
    return latest | {"faults": faults_of(periods), "periods": spans, "earlier": earlier}
