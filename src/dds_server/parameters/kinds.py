"""The types of a parameter's values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dds_server.parameters import raw
from dds_server.parameters.calibrations import Instant, States
from dds_server.parameters.model import FLOAT_BITS, Parameter
from dds_server.parameters.values import TIME

Kind = np.dtype[Any]

NAMES = {"i": "integer", "u": "integer", "f": "float", "O": "text", "M": "time"}
"""Our word for each type, by NumPy's letter for it."""


def raw_kind(parameter: Parameter, width: int) -> Kind:
    """Return the type of a parameter's raw values, in a field of so many bits."""
    if parameter.stands_for:
        return common_kind((raw_kind(other, size), size) for other, size in parameter.stands_for.values())
    return raw.kind_of(parameter.encoding, width)


def engineering_kind(parameter: Parameter, width: int) -> Kind:
    """Return the type of a parameter's engineering values, in a field of so many bits."""
    if parameter.stands_for:
        return common_kind((engineering_kind(other, size), size) for other, size in parameter.stands_for.values())
    calibrations = {type(calibration) for _, calibration in parameter.calibrations if calibration}
    if not calibrations:
        return raw_kind(parameter, width)
    if Instant in calibrations:
        return TIME
    if States in calibrations:
        return np.dtype(object)
    return np.dtype(np.float64)


def common_kind(kinds: Iterable[tuple[Kind, int]]) -> Kind:
    """Return a type that holds, exactly, values of all these types and widths."""
    listed = list(kinds)
    if len({kind for kind, _ in listed}) == 1:
        return listed[0][0]
    if all(_fits_a_float(kind, width) for kind, width in listed):
        return np.dtype(np.float64)
    return np.dtype(object)


def _fits_a_float(kind: Kind, width: int) -> bool:
    return kind.kind == "f" or (kind.kind in "iu" and width <= FLOAT_BITS)
