"""The tables ocf and ocp: the limits of parameters."""

from collections import defaultdict
from dataclasses import replace

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.parameters.mib.parameters import Parameters
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import Comparison, Limit, Limits, Parameter, Reference

_NOT_CHECKED = {"D": "a step's size", "C": "consistency with commands", "E": "an event"}
_ANY_INTEGER = -1 << 63


def read_limits(tables: Tables, parameters: Parameters) -> None:
    pairs = defaultdict(list)
    for row in tables.rows("ocp"):
        pairs[row.key("NAME")].append(row)
    for row in tables.rows("ocf"):
        own = pairs.pop(row.key("NAME"), [])
        if (parameter := parameters.by_key.get(row.key("NAME"))) is None:
            tables.remark(f"{row.place('NAME')}: pcf has no parameter {row.text('NAME')}")
            continue
        try:
            parameter.limits = _limits(parameter, row, own, parameters)
        except FormatError as error:
            parameter.limits_fault = tables.note(error)
    for name, (row, *_) in pairs.items():
        tables.remark(f"{row.place('NAME')}: ocf has no row for {name}, so these limits are not used")


def _limits(parameter: Parameter, row: Row, pairs: list[Row], parameters: Parameters) -> Limits | None:
    calibrated = row.letter("INTER", "UC", "U") == "C"
    are_states = row.letter("CODIN", "RIA", "R") == "A"
    found: dict[object, Limit] = {}
    for pair in sorted(pairs, key=lambda pair: pair.integer("POS")):
        kind = pair.letter("TYPE", "SHDCE", "S")
        if kind in _NOT_CHECKED:
            parameter.limits_fault = f"a check of type {kind}, for {_NOT_CHECKED[kind]}, is not made"
            continue
        limit = Limit(kind == "H", applies=_condition(pair, parameters), calibrated=calibrated)
        if are_states:
            key = kind, pair.key("RLCHK"), limit.applies and pair.integer("VALPAR", 1, _ANY_INTEGER)
            earlier = found.get(key, limit)
            state = pair.text("LVALU") if calibrated else pair.number("LVALU")
            found[key] = replace(earlier, allowed=(earlier.allowed or frozenset()) | {state})
        else:
            low, high = (pair.number(column) if pair.text(column) else None for column in ("LVALU", "HVALU"))
            found[len(found)] = replace(limit, low=low, high=high)
    return Limits(tuple(found.values()), max(row.integer("NBCHCK", 1), 1)) if found else None


def _condition(pair: Row, parameters: Parameters) -> Comparison | None:
    if not pair.text("RLCHK"):
        return None
    if (other := parameters.by_key.get(pair.key("RLCHK"))) is None:
        other = Parameter(pair.text("RLCHK"), fault=f"{pair.place('RLCHK')}: pcf has no such parameter")
    return Comparison(Reference(other), "==", pair.integer("VALPAR", 1, _ANY_INTEGER))
