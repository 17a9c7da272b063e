"""A type's alarms, as limits. Watch and warning are soft, and the graver levels are hard."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dds_server.formats.text import quote, suggest
from dds_server.formats.xmltree import Node
from dds_server.parameters.model import INTEGERS, STRINGS, Condition, Limit, Limits, Parameter
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import NotDecodedError, fault, number, required, whole
from dds_server.parameters.xtce.exclusion import Key, allowed_by
from dds_server.parameters.xtce.types import Type, number_size, states_of

_IS_HARD = {"watch": False, "warning": False, "distress": True, "critical": True, "severe": True}
_NO_CHECKS = ("ContextMatch", "AncillaryDataSet")
_UP = 1
_DOWN = -1


class _Alarm(NamedTuple):
    node: Node
    applies: Condition | None
    levels: dict[bool, Limit]
    """Its soft and its hard limit, by whether they are hard."""


def _is_hard(node: Node, level: str) -> bool:
    if level.lower() not in _IS_HARD:
        raise fault(node, f"{quote(level)} is no level of alarm")
    return _IS_HARD[level.lower()]


def _narrowed(one: Limit, other: Limit) -> Limit:
    """Return the limit that has inside only what both have."""
    lows = [limit.low for limit in (one, other) if limit.low is not None]
    highs = [limit.high for limit in (one, other) if limit.high is not None]
    sets = [limit.allowed for limit in (one, other) if limit.allowed is not None]
    allowed = frozenset.intersection(*sets) if sets else None
    return replace(one, low=max(lows, default=None), high=min(highs, default=None), allowed=allowed)


@dataclass
class Alarms:
    """Reads the alarms of one parameter."""

    parameter: Parameter
    type: Type
    left_out: list[str] = field(default_factory=list)
    """The checks that are not made, though the limits are used."""

    def limits(self, of_contexts: Criteria, of_default: Criteria) -> Limits | None:
        """Read the context alarms, and then the default one. The first that applies counts, at both levels."""
        alarms: list[_Alarm] = []
        for node in self.type.all("ContextAlarmList/*") or self.type.all("BinaryContextAlarmList/*"):
            applies = of_contexts.of(required(node, "ContextMatch"))
            alarms.append(_Alarm(node, applies, self._levels(node, of_contexts)))
        for node in self.type.all("DefaultAlarm"):
            alarms.append(_Alarm(node, None, self._levels(node, of_default)))
        rows: list[Limit] = []
        later_levels: set[bool] = set()
        for alarm in reversed(alarms):
            # A level that a context lacks gets a row with no ends, so that a later alarm's does not apply.
            later_levels.update(alarm.levels)
            own = [alarm.levels.get(is_hard, Limit(is_hard)) for is_hard in sorted(later_levels)]
            rows[:0] = [replace(limit, applies=alarm.applies) for limit in own]
        if not rows:
            return None
        return Limits(tuple(rows), self._samples([alarm.node for alarm in alarms if alarm.levels]))

    def _leave_out(self, node: Node, what: str) -> None:
        self.left_out.append(str(NotDecodedError(node, what)))

    def _samples(self, alarms: list[Node]) -> int:
        """Return how many samples in a row must be outside: the lowest minViolations of these alarms."""
        counts = [max(whole(node, number(node, "minViolations", 1)), 1) for node in alarms]
        if len(set(counts)) > 1:
            self._leave_out(alarms[0], "a minViolations that differs between contexts, of which the lowest is used,")
        for node in alarms:
            if number(node, "minConformance", 1) != 1:
                self._leave_out(node, "minConformance")
        return min(counts)

    def _levels(self, alarm: Node, criteria: Criteria) -> dict[bool, Limit]:
        """Return an alarm's soft and hard limit, by whether it is hard."""
        has_states = states_of(self.type) is not None
        is_a_time = self.type.node.tag == "AbsoluteTimeParameterType"
        is_a_number = not (has_states or is_a_time or self.parameter.encoding.coding in STRINGS)
        limits = self._listed_states(alarm) if has_states else []
        for node in alarm.children:
            if node.tag == "StaticAlarmRanges" and is_a_number and not node.get("timeUnits"):
                limits += [self._range(one, node) for one in node.children if one.tag not in _NO_CHECKS]
            elif node.tag == "AlarmConditions" and has_states:
                limits += [self._states_without(one, criteria.of(one)) for one in node.children]
            elif node.tag == "EnumerationAlarmList" and has_states:
                continue  # it has been read above
            elif node.tag not in _NO_CHECKS:
                self._leave_out(node, f"{node.tag} in {self.type.node.tag}")
        found: dict[bool, Limit] = {}
        for limit in limits:
            found[limit.is_hard] = _narrowed(found.get(limit.is_hard, limit), limit)
        return found

    def _range(self, node: Node, ranges: Node) -> Limit:
        """Read an element such as WarningRange. In the form "inside", the values in the range are the alarming ones."""
        is_hard = _is_hard(node, node.tag.removesuffix("Range"))
        low = self._end(node, "min", _UP)
        high = self._end(node, "max", _DOWN)
        form = ranges.get("rangeForm", "outside")
        if form == "outside":
            return Limit(is_hard, low, high)
        if form != "inside":
            raise fault(ranges, "rangeForm is neither outside nor inside")
        if low is not None and high is None:
            return Limit(is_hard, high=self._next(low, _DOWN))
        if high is not None and low is None:
            return Limit(is_hard, low=self._next(high, _UP))
        raise NotDecodedError(node, "an alarm for the values inside a range with two ends, or with none,")

    def _end(self, node: Node, side: str, inwards: int) -> float | None:
        """Return the last value that a range holds on one side."""
        ends = []
        if node.get(f"{side}Inclusive"):
            ends.append(number(node, f"{side}Inclusive"))
        if node.get(f"{side}Exclusive"):
            ends.append(self._next(number(node, f"{side}Exclusive"), inwards))
        unbounded = -inwards * math.inf
        bounds = [end for end in ends if end != unbounded]
        innermost = max if inwards == _UP else min
        return innermost(bounds, default=None)

    def _next(self, value: float, direction: int) -> float:
        """Return the nearest value beside this one that the parameter can have."""
        if math.isinf(value):
            return value
        if self.parameter.encoding.coding in INTEGERS and not (self.parameter.calibrations or self.parameter.formula):
            return math.floor(value) + 1 if direction == _UP else math.ceil(value) - 1
        return math.nextafter(value, direction * math.inf)

    def _states(self) -> list[tuple[float, float, str]]:
        """List the ranges of raw values that have a label. Those of a boolean are made to not overlap."""
        states = states_of(self.type)
        assert states
        if self.type.node.tag != "BooleanParameterType":
            return list(states.ranges)
        zero, (_, _, label_of_one) = states.ranges
        width = number_size(self.type.data.node) or 1
        return [zero, (1, 2**width - 1, label_of_one)]

    def _listed_states(self, alarm: Node) -> list[Limit]:
        """Read an EnumerationAlarmList. A state that it does not list has the alarm's default level."""
        labels = [label for *_, label in self._states()]
        listed: dict[str, list[str]] = {}
        for node in alarm.all("EnumerationAlarmList/EnumerationAlarm"):
            label = node.get("enumerationLabel") or node.get("enumerationValue")  # XTCE 1.1 has the second
            if label not in labels:
                raise fault(node, f"there is no state {quote(label)}{suggest(label, labels)}")
            listed.setdefault(label, []).append(node.get("alarmLevel"))
        outside: dict[bool, set[str]] = {}
        for label in labels:
            for level in listed.get(label, [alarm.get("defaultAlarmLevel", "normal")]):
                if level.lower() != "normal":
                    outside.setdefault(_is_hard(alarm, level), set()).add(label)
        return [Limit(is_hard, allowed=frozenset(labels) - own) for is_hard, own in outside.items()]

    def _states_without(self, node: Node, condition: Condition) -> Limit:
        """Allow the states for which the condition of an element such as WarningAlarm is false."""
        alarming = allowed_by(condition, Key(self.parameter, False, ()))
        outside = set[str]()
        inside = set[str]()
        for low, high, label in self._states():
            if any(first <= high and low <= last for first, last in alarming.ranges):
                outside.add(label)
            if not any(first <= low and high <= last for first, last in alarming.ranges):
                inside.add(label)
        if not alarming.is_exact or outside & inside:
            raise NotDecodedError(node, "an alarm condition on more than the parameter's own state")
        return Limit(_is_hard(node, node.tag.removesuffix("Alarm")), allowed=frozenset(inside))
