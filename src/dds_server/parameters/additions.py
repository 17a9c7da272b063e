"""What a profile adds to a database: derived values, constants and limits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.parameters.database import ParameterDatabase, UnknownParameterError
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.model import Coding, Computed, Encoding, Limit, Limits, Parameter, Reference


class Derived(NamedTuple):
    formula: str
    unit: str = ""
    description: str = ""


def add_derived(database: ParameterDatabase, derived: Mapping[str, Derived]) -> None:
    """Add a parameter for each formula. One may use another."""
    added = {}
    for name, one in derived.items():
        if any(name.lower() == taken.lower() for taken in database.parameters):
            database.findings.faults[f"parameters.derived.{name}: the database has a parameter of that name"] = None
            continue
        added[name] = Parameter(name, one.description, one.unit, Encoding(Coding.IEEE_754))
        database.add(added[name])
    for name, parameter in added.items():
        try:
            formula = parse(derived[name].formula)
            references = (Reference(database.named(one.name), one.calibrated) for one in formula.inputs)
            parameter.formula = Computed(formula, tuple(references))
        except FormatError as error:
            parameter.fault = f"parameters.derived.{name}: {error}"
            database.findings.faults[parameter.fault] = None
        except UnknownParameterError as error:
            parameter.fault = f"parameters.derived.{name}: {error}"
            database.findings.unknown_names[f"parameters.derived.{name}"] = str(error)


def add_constants(database: ParameterDatabase, constants: Mapping[str, float]) -> None:
    for name, value in constants.items():
        try:
            database.named(name).constant = value
        except UnknownParameterError:
            database.findings.unknown_names[f"parameters.constants.{name}"] = f"there is no parameter {name}"


def add_limits(database: ParameterDatabase, limits: Mapping[str, tuple[Limit, ...]]) -> None:
    """Set limits of engineering values. A soft or hard one takes the place of the database's at that level."""
    for name, rows in limits.items():
        try:
            parameter = database.named(name)
        except UnknownParameterError as error:
            database.findings.unknown_names[f"parameters.limits.{name}"] = str(error)
            continue
        own = parameter.limits or Limits(())
        levels = {row.is_hard for row in rows}
        kept = tuple(row for row in own.rows if row.is_hard not in levels)
        parameter.limits = replace(own, rows=(*rows, *kept)) if rows else None
        if len(levels) != 1:
            parameter.limits_fault = None
