"""Match criteria, and the numbers that a packet gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from dds_server.errors import FormatError
from dds_server.formats.text import quote, suggest
from dds_server.formats.xmltree import Node
from dds_server.parameters.calibrations import Instant, States
from dds_server.parameters.conditions import OPERATORS
from dds_server.parameters.model import (
    STRINGS,
    AllOf,
    AnyOf,
    Bits,
    Coding,
    Comparison,
    Condition,
    Either,
    Parameter,
    Reference,
    Scaled,
    needs,
)
from dds_server.parameters.xtce.document import NotDecodedError, extent, fault, flag, number, required, to_number

MAX_LOOKUPS = 100

_BOOLEANS = {"true": "1", "false": "0"}
_GROUPS: dict[str, type[AllOf | AnyOf]] = {
    "ComparisonList": AllOf,
    "BooleanExpression": AllOf,
    "ANDedConditions": AllOf,
    "ORedConditions": AnyOf,
}


def _states(reference: Reference) -> States | None:
    """Return the states that a reference's values are the names of, if they are."""
    if not (reference.calibrated and reference.parameter.calibrations):
        return None
    _, last = reference.parameter.calibrations[-1]
    return last if isinstance(last, States) else None


def _is_text(reference: Reference) -> bool:
    return reference.parameter.encoding.coding in STRINGS or _states(reference) is not None


@dataclass(frozen=True)
class Criteria:
    """Reads conditions and amounts at one place in a file."""

    refer: Callable[[Node], Reference]
    """What an element's parameterRef means at this place."""
    own: Parameter | None = None
    """The parameter whose calibration is being chosen. It has no calibrated value yet, so its raw one is meant."""

    def of(self, holder: Node) -> Condition:
        """Read all the conditions that an element such as RestrictionCriteria holds, as one."""
        required(holder, "*")
        return AllOf(tuple(map(self._condition, holder.children)))

    def _condition(self, node: Node) -> Condition:
        if node.tag in _GROUPS:
            return _GROUPS[node.tag](tuple(map(self._condition, node.children)))
        if node.tag == "Comparison":
            if "value" not in node.attributes:
                raise fault(node, "value is missing")
            return _compared(node, self.reference(node), node.get("comparisonOperator", "=="), node.get("value"))
        if node.tag != "Condition":
            raise NotDecodedError(node, node.tag)
        required(node, "ParameterInstanceRef")
        left, *others = map(self.reference, node.all("ParameterInstanceRef"))
        operator = required(node, "ComparisonOperator").text.strip()
        if not others:
            return _compared(node, left, operator, required(node, "Value").text.strip())
        if _is_text(left) != _is_text(others[0]):
            raise fault(node, "a text is compared with a number")
        return Comparison(left, _operator(node, operator), others[0])

    def reference(self, node: Node) -> Reference:
        """Read an element such as ParameterInstanceRef."""
        if number(node, "instance", 0):
            raise NotDecodedError(node, "an earlier or later instance of a parameter")
        reference = replace(self.refer(node), calibrated=flag(node, "useCalibratedValue", True))
        parameter = reference.parameter
        if parameter is self.own:
            return replace(reference, calibrated=False)
        if reference.calibrated and any(isinstance(one, Instant) for _, one in parameter.calibrations):
            raise NotDecodedError(node, f"using the date in {parameter.name}, and not its raw value,")
        is_dependent = any(other.parameter is not parameter for other in needs(parameter))
        if reference.fields and reference.calibrated and (parameter.calibration_fault or is_dependent):
            raise NotDecodedError(node, f"the calibrated value of {parameter.name}")
        return reference

    def amount(self, holder: Node) -> Bits:
        """Read the number in an element such as SizeInBits or Count."""
        if fixed := holder.find("FixedValue"):
            return Bits(extent(fixed, to_number(fixed, fixed.text)))
        if dynamic := holder.find("DynamicValue"):
            return Bits.of(self._scaled(dynamic))
        return self._looked_up(holder)

    def size(self, holder: Node) -> Bits | None:
        """Read a size. Return None for 0 or less, which some tools write for the rest of the packet."""
        amount = self.amount(holder)
        if not amount.varying and amount.fixed <= 0:
            return None
        return amount

    def _scaled(self, dynamic: Node) -> Scaled:
        reference = self.reference(required(dynamic, "ParameterInstanceRef"))
        if _is_text(reference):
            raise fault(dynamic, f"{reference.parameter.name} is no number")
        adjustment = dynamic.find("LinearAdjustment")
        if adjustment is None:
            return Scaled(reference)
        return Scaled(reference, number(adjustment, "slope", 1), number(adjustment, "intercept", 0))

    def _looked_up(self, holder: Node) -> Bits:
        """Read a list of lookups as a chain of choices, in which the first that holds counts."""
        lookups = list(required(holder, "DiscreteLookupList").all("DiscreteLookup"))
        if not 0 < len(lookups) <= MAX_LOOKUPS:
            raise NotDecodedError(holder, f"a list of no lookups, or of over {MAX_LOOKUPS},")
        found = None
        for lookup in reversed(lookups):
            condition = self.of(lookup)
            then = Bits(extent(lookup, number(lookup, "value")))
            found = Bits.of(Either(condition, then, found))
        assert found
        return found


def _operator(node: Node, text: str) -> str:
    if text not in OPERATORS:
        raise fault(node, f"{quote(text)} is none of {' '.join(OPERATORS)}")
    return text


def _compared(node: Node, left: Reference, operator: str, text: str) -> Condition:
    """Make the condition that compares a reference with a value as the file writes it."""
    operator = _operator(node, operator)
    coding = left.parameter.encoding.coding
    if states := _states(left):
        return _with_state(node, replace(left, calibrated=False), operator, text, states)
    if coding == Coding.OCTETS:
        return Comparison(left, operator, "0x" + text.lower().removeprefix("0x"))
    if coding == Coding.TEXT:
        return Comparison(left, operator, text)
    return Comparison(left, operator, to_number(node, _BOOLEANS.get(text.lower(), text)))


def _with_state(node: Node, raw: Reference, operator: str, text: str, states: States) -> Condition:
    """Turn a comparison with a state into one with the raw value. A number that names no state is a raw value."""
    is_one = _as_boolean(text, states)
    if is_one is not None and operator in ("==", "!="):
        wants_one = is_one if operator == "==" else not is_one
        return Comparison(raw, "!=" if wants_one else "==", 0)
    ranges = [(low, high) for low, high, name in states.ranges if name == text]
    if not ranges:
        try:
            return Comparison(raw, operator, to_number(node, text))
        except FormatError:
            hint = suggest(text, [name for *_, name in states.ranges])
            raise fault(node, f"{raw.parameter.name} has no state {quote(text)}{hint}") from None
    if operator == "==":
        return AnyOf(tuple(AllOf((Comparison(raw, ">=", low), Comparison(raw, "<=", high))) for low, high in ranges))
    if operator == "!=":
        return AllOf(tuple(AnyOf((Comparison(raw, "<", low), Comparison(raw, ">", high))) for low, high in ranges))
    raise NotDecodedError(node, f"{operator} with the name of a state")


def _as_boolean(text: str, states: States) -> bool | None:
    """Read a text as one of a boolean's two states. Return None if it is neither, or if these are no boolean's."""
    if not states.ranges:
        return None
    _, highest, label_of_one = states.ranges[-1]
    if highest != math.inf:
        return None
    if any(label == text for _, _, label in states.ranges):
        return text == label_of_one
    return {"true": True, "false": False}.get(text.lower())
