"""Synthetic parameters. Each has its formula in a file of the folder synthetic, or copies another parameter."""

from collections.abc import Mapping
from pathlib import Path

from dds_server.errors import FormatError
from dds_server.formats.esa.mib import Row
from dds_server.formats.text import decode
from dds_server.parameters.formulas.parsing import parse
from dds_server.parameters.formulas.program import Builder, Formula
from dds_server.parameters.mib.tables import Tables
from dds_server.parameters.model import INTEGERS, Computed, Parameter, Reference


def read_formulas(tables: Tables, rows: Mapping[Parameter, Row], by_key: Mapping[str, Parameter]) -> None:
    """Give each of these parameters its formula, or the reason why it has none."""
    for parameter, row in rows.items():
        if parameter.fault:
            continue
        path = tables.formulas.get(parameter.name.upper())
        is_copy = row.text("NATUR").upper() == "S"
        if not is_copy and path is None:
            parameter.fault = "it is synthetic, and the folder synthetic has no formula for it"
            continue
        try:
            formula = _from_file(path) if path and not is_copy else _copy_of(row.key("RELATED"))
            _set(parameter, formula, by_key)
        except FormatError as error:
            parameter.fault = f"it is synthetic, and in its formula, {error}"


def _from_file(path: Path) -> Formula:
    return parse(decode(path.read_bytes()))


def _copy_of(name: str) -> Formula:
    builder = Builder()
    return builder.finish(builder.input(name, calibrated=False))


def _set(parameter: Parameter, formula: Formula, by_key: Mapping[str, Parameter]) -> None:
    """Give a parameter its formula. One with no input is also a constant for those that depend on it."""
    for name, _ in formula.inputs:
        if name.upper() not in by_key:
            raise FormatError(f"{name} is no parameter of pcf")
    references = (Reference(by_key[name.upper()], calibrated) for name, calibrated in formula.inputs)
    parameter.formula = Computed(formula, tuple(references))
    if not formula.inputs:
        formula.check([])
        result = formula.evaluate([], 1)
        if result.known[0]:
            value = result.data.tolist()[0]
            parameter.constant = int(value) if parameter.encoding.coding in INTEGERS else value
