"""The types of a parameter's values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dds_server.parameters import raw
from dds_server.parameters.calibrations import Instant, States
from dds_server.parameters.model import Parameter
from dds_server.parameters.values import TIME

Kind = np.dtype[Any]

NAMES = {"i": "integer", "u": "integer", "f": "float", "O": "text", "M": "time"}
"""By NumPy's letter for a type."""

_FLOAT_BITS = 53
"""A float holds a whole number of so many bits."""


def raw_kind(parameter: Parameter, width: int) -> Kind:
    if parameter.stands_for:
        return common_kind((raw_kind(*one), one[1]) for one in parameter.stands_for.values())
    return raw.kind_of(parameter.encoding, width)


def engineering_kind(parameter: Parameter, width: int) -> Kind:
    if parameter.stands_for:
        return common_kind((engineering_kind(*one), one[1]) for one in parameter.stands_for.values())
    kinds = {type(calibration) for _, calibration in parameter.calibrations if calibration}
    if not kinds:
        return raw_kind(parameter, width)
    return TIME if Instant in kinds else np.dtype(object if States in kinds else np.float64)


def common_kind(kinds: Iterable[tuple[Kind, int]]) -> Kind:
    """Return a type that holds, exactly, values of all these types and widths."""
    listed = list(kinds)
    if len({kind for kind, _ in listed}) == 1:
        return listed[0][0]
    are_floats = all(kind.kind == "f" or (kind.kind in "iu" and width <= _FLOAT_BITS) for kind, width in listed)
    return np.dtype(np.float64 if are_floats else object)
