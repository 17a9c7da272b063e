"""The tables ocf and ocp: the limits of parameters."""

from dataclasses import replace

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.mib.parameters import Parameters
from dds_server.parameters.mib.tables import LEAST_INTEGER, Tables
from dds_server.parameters.model import Comparison, Limit, Limits, Parameter, Reference

_NOT_CHECKED = {"D": "a step's size", "C": "consistency with commands", "E": "an event"}


def read_limits(tables: Tables, parameters: Parameters) -> None:
    """Give each parameter of ocf its limits from ocp, or the reason why they are not checked."""
    pairs = tables.grouped("ocp", "NAME")
    for row in tables.rows("ocf"):
        own = pairs.pop(row.key("NAME"), [])
        parameter = parameters.by_key.get(row.key("NAME"))
        if parameter is None:
            tables.remark(f"{row.place('NAME')}: pcf has no parameter {row.text('NAME')}")
            continue
        try:
            parameter.limits = _limits(parameter, row, own, parameters)
        except FormatError as error:
            parameter.limits_fault = tables.note(error)
    for name, (row, *_) in pairs.items():
        tables.remark(f"{row.place('NAME')}: ocf has no row for {name}, so these limits are not used")


def _limits(parameter: Parameter, row: Row, pairs: list[Row], parameters: Parameters) -> Limits | None:
    """Read a row of ocf with its pairs from ocp. States of one level and one condition make one limit."""
    calibrated = row.letter("INTER", "UC", "U") == "C"
    are_states = row.letter("CODIN", "RIA", "R") == "A"
    found: dict[object, Limit] = {}
    for pair in sorted(pairs, key=lambda pair: pair.integer("POS")):
        kind = pair.letter("TYPE", "SHDCE", "S")
        if kind in _NOT_CHECKED:
            parameter.limits_fault = f"a check of type {kind}, for {_NOT_CHECKED[kind]}, is not made"
            continue
        applies = _condition(pair, parameters)
        limit = Limit(kind == "H", applies=applies, calibrated=calibrated)
        if are_states:
            applies_at = applies.right if applies else None
            key = (kind, pair.key("RLCHK"), applies_at)
            earlier = found.get(key, limit)
            state = pair.text("LVALU") if calibrated else pair.number("LVALU")
            found[key] = replace(earlier, allowed=(earlier.allowed or frozenset()) | {state})
        else:
            found[len(found)] = replace(limit, low=_end(pair, "LVALU"), high=_end(pair, "HVALU"))
    if not found:
        return None
    return Limits(tuple(found.values()), samples=max(row.integer("NBCHCK", 1), 1))


def _end(pair: Row, column: str) -> int | float | None:
    return pair.number(column) if pair.text(column) else None


def _condition(pair: Row, parameters: Parameters) -> Comparison | None:
    """Read the condition under which a pair of limits applies, if it has one."""
    if not pair.text("RLCHK"):
        return None
    other = parameters.by_key.get(pair.key("RLCHK"))
    if other is None:
        other = Parameter(pair.text("RLCHK"), fault=f"{pair.place('RLCHK')}: pcf has no such parameter")
    return Comparison(Reference(other), "==", pair.integer("VALPAR", 1, LEAST_INTEGER))
