"""Whether a condition is true, false or unknown at each place of a decoder."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dds_server.parameters.model import AllOf, AnyOf, Coding, Comparison, Reference
from dds_server.parameters.samples import Sample
from dds_server.parameters.values import Values

if TYPE_CHECKING:
    from dds_server.parameters.decoder import Decoder

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def compare(decoder: "Decoder", comparison: Comparison, beside: Sample | None) -> Values:
    """Work out a comparison. It is unknown where either side is missing."""
    left = decoder.value(comparison.left, beside)
    right: Any = comparison.right
    if isinstance(right, Reference):
        other = decoder.value(right, beside)
        left = left.only(other.known)
        right = other.data
    elif isinstance(right, float) and _is_single_precision(decoder, comparison.left):
        right = float(np.float32(right))  # 0.1 as it is written is not the 0.1 that the field can hold
    if not left.known.any():  # then the two sides may not even have types that compare
        return Values(left.known, left.known)
    return Values(OPERATORS[comparison.operator](left.data, right), left.known)


def combine(decoder: "Decoder", condition: AllOf | AnyOf, beside: Sample | None, keep: bool) -> Values:
    """Work out a condition from its parts.

    One true part decides an AnyOf, and one false part an AllOf, even where other parts are unknown.
    """
    decisive = isinstance(condition, AnyOf)
    is_decided = np.zeros(len(decoder.packets), bool)
    are_all_known = np.ones(len(decoder.packets), bool)
    for part in condition.parts:
        truth = decoder.truth(part, beside, keep)
        is_decided |= truth.known & (truth.data == decisive)
        are_all_known &= truth.known
        if is_decided.all():
            break
    return Values(is_decided == decisive, are_all_known | is_decided)


def _is_single_precision(decoder: "Decoder", reference: Reference) -> bool:
    parameter = reference.parameter
    if parameter.encoding.coding != Coding.IEEE_754:
        return False
    if reference.calibrated and parameter.calibrations:
        return False
    fields = reference.fields or decoder.fields.get(parameter, ())
    return any(field.size.fixed == 32 for field in fields)
