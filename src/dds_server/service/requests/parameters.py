"""The parameter database as the command line, the API and the pages report it."""

from collections.abc import Collection, Iterator
from typing import Any

from dds_server.config.loading import Config
from dds_server.config.parametersources import database_of
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.decoder import engineering_kind
from dds_server.parameters.model import Parameter

_KINDS = {"i": "integer", "u": "integer", "f": "float", "O": "text", "M": "time"}


def describe(database: ParameterDatabase, parameter: Parameter) -> dict[str, Any]:
    not_decoded = database.why_not_decoded(parameter)
    return {
        "name": parameter.name,
        "description": parameter.description,
        "unit": parameter.unit,
        "apids": database.apids(parameter),
        "type": None if not_decoded else _KINDS[engineering_kind(parameter, database.width(parameter)).kind],
        "not_decoded": not_decoded,
        "only_raw": None if not_decoded else parameter.calibration_fault,
    }


def search(config: Config, pattern: str, granted: Collection[int] | None = None) -> Iterator[dict[str, Any]]:
    """With the APIDs that an account is granted, only the parameters that it can have."""
    database = database_of(config.profile)
    for parameter in database.search(pattern):
        found = describe(database, parameter)
        if granted is not None:
            found["apids"] = [apid for apid in found["apids"] if apid in granted]
        if granted is None or (found["apids"] and not found["not_decoded"]):
            yield found


def _omissions(database: ParameterDatabase) -> Iterator[tuple[str, str, str]]:
    for name, parameter in database.parameters.items():
        if why := database.why_not_decoded(parameter):
            yield "not_decoded", name, why
            continue
        if why := parameter.calibration_fault:
            yield "only_raw", name, why
        if gaps := database.findings.gaps.get(parameter):
            yield "partly_decoded", name, some_of(gaps, "; ")


def report(database: ParameterDatabase) -> dict[str, Any]:
    """All that could not be used."""
    omitted: dict[str, dict[str, str]] = {"not_decoded": {}, "only_raw": {}, "partly_decoded": {}}
    for how, name, why in _omissions(database):
        omitted[how][name] = why
    counts = {"parameters": len(database.parameters), "decoded": len(database.parameters) - len(omitted["not_decoded"])}
    findings = {"faults": list(database.findings.faults), "remarks": list(database.findings.remarks)}
    return {"version": database.version, "kinds_of_packet": len(database.layouts), **counts, **findings, **omitted}
