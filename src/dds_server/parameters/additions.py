"""What a profile adds to a database: derived values, constants and limits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from dds_server.errors import FormatError
from dds_server.parameters.database import ParameterDatabase, UnknownParameterError
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.model import Coding, Computed, Encoding, Limit, Limits, Parameter, Reference


class Derived(NamedTuple):
    """A value that the profile defines by a formula."""

    formula: str
    unit: str = ""
    description: str = ""


def add_derived(database: ParameterDatabase, derived: Mapping[str, Derived]) -> None:
    """Add a parameter for each formula. One may use another."""
    added = {}
    for name, one in derived.items():
        if any(name.lower() == taken.lower() for taken in database.parameters):
            database.findings.fault(f"parameters.derived.{name}: the database has a parameter of that name")
            continue
        added[name] = Parameter(name, one.description, one.unit, Encoding(Coding.IEEE_754))
        database.add(added[name])
    for name, parameter in added.items():
        key = f"parameters.derived.{name}"
        try:
            formula = parse(derived[name].formula)
            references = (Reference(database.named(one.name), one.calibrated) for one in formula.inputs)
            parameter.formula = Computed(formula, tuple(references))
        except FormatError as error:
            parameter.fault = database.findings.fault(f"{key}: {error}")
        except UnknownParameterError as error:
            parameter.fault = f"{key}: {error}"
            database.findings.unknown_names[key] = str(error)


def add_constants(database: ParameterDatabase, constants: Mapping[str, float]) -> None:
    """Set the raw values that other parameters go by while no packet has given one."""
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
        keeps_a_level = len(levels) == 1  # with no rows, the profile turns all limits off
        if not keeps_a_level:
            parameter.limits_fault = None
