"""What raw values mean: calibrators, validity, algorithms and alarms. These may refer to any other parameter."""

from contextlib import suppress

from dds_server.formats.xmltree import Node
from dds_server.parameters.calibrations import Calibration
from dds_server.parameters.model import (
    ALWAYS,
    STRINGS,
    AllOf,
    Coding,
    Comparison,
    Computed,
    Condition,
    Encoding,
    Parameter,
    Reference,
)
from dds_server.parameters.xtce import postfix
from dds_server.parameters.xtce.alarms import Alarms
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import CONTAINERS, UNUSABLE, Named, NotDecodedError, flag, number, required
from dds_server.parameters.xtce.parameters import Item, Parameters
from dds_server.parameters.xtce.types import TIMES, Type, calibrator

_BOUNDS = {"minInclusive": ">=", "minExclusive": ">", "maxInclusive": "<=", "maxExclusive": "<"}
_RESULTS = {"IntegerParameterType": Coding.TWOS_COMPLEMENT, "FloatParameterType": Coding.IEEE_754}
"""The types that a math algorithm can give."""


def read_meanings(parameters: Parameters) -> None:
    """Give every parameter its formula, calibrations, validity and limits, or why it cannot have them."""
    reader = _Reader(parameters)
    reader.read_algorithms()
    for named, top in parameters.tops:
        for item in top.leaf_items():
            if item.parameter and item.type and not item.parameter.fault:
                reader.read_meaning(item.parameter, item.type, named)
                reader.read_alarms(item.parameter, item.type)


class _Reader:
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._documents = parameters.documents

    def _criteria(self, system: str, own: Parameter | None = None) -> Criteria:
        return Criteria(lambda node: Reference(self._parameters.parameter(system, node)), own)

    def read_meaning(self, parameter: Parameter, type: Type, top: Named) -> None:
        """Set a parameter's calibrations and validity. `top` is the Parameter element that it is, or is a part of."""
        try:
            nodes = top.node.all("ParameterProperties/ValidityCondition")
            conditions = [self._criteria(top.system).of(node) for node in nodes]
            is_a_number = parameter.encoding.coding not in STRINGS and type.node.tag not in TIMES
            if is_a_number and not parameter.calibrations:
                if not parameter.formula:  # an algorithm gives the engineering value
                    parameter.calibrations = self._calibrations(parameter, type.data)
                conditions += _valid_range(parameter, type)
            parameter.validity = AllOf(tuple(conditions)) if conditions else None
        except UNUSABLE as error:
            parameter.calibration_fault = self._documents.note(error)

    def _calibrations(self, own: Parameter, data: Named) -> tuple[tuple[Condition, Calibration | Computed | None], ...]:
        criteria = self._criteria(data.system, own)
        found: list[tuple[Condition, Calibration | Computed | None]] = []
        for node in data.node.all("ContextCalibratorList/ContextCalibrator"):
            condition = criteria.of(required(node, "ContextMatch"))
            found.append((condition, _calibration(required(node, "Calibrator"), criteria)))
        if default := data.node.find("DefaultCalibrator"):
            found.append((ALWAYS, _calibration(default, criteria)))
        elif found:
            found.append((ALWAYS, None))  # where no context holds, the value stays raw
        return tuple(found)

    def read_alarms(self, parameter: Parameter, type: Type) -> None:
        any_owner = type.owner("DefaultAlarm", "ContextAlarmList", "BinaryContextAlarmList")
        if any_owner is None:
            return
        of_contexts = self._criteria((type.owner("ContextAlarmList") or any_owner).system)
        of_default = self._criteria((type.owner("DefaultAlarm") or any_owner).system)
        alarms = Alarms(parameter, type)
        try:
            parameter.limits = alarms.limits(of_contexts, of_default)
            parameter.limits_fault = next(iter(alarms.left_out), None)
        except UNUSABLE as error:
            parameter.limits_fault = self._documents.note(error)

    def read_algorithms(self) -> None:
        """Give the output of each math algorithm its formula."""
        algorithms = self._documents.math_algorithms
        in_packets = self._in_packets() if algorithms else set()
        done: set[Item] = set()
        for algorithm in algorithms:
            try:
                node = required(algorithm.node, "MathOperation")
                output = self._parameters.find(algorithm.system, node, "outputParameterRef")
            except UNUSABLE as error:
                self._documents.note(error)
                continue
            if output.parameter is None or output.parameter in in_packets:
                remark = "a MathAlgorithm is not used if its output is in a packet, or is an aggregate or an array"
                self._documents.remark_once(remark, node)
            elif output.type:
                self._set_formula(output.parameter, output.type, Named(algorithm.system, node), output in done)
            done.add(output)

    def _set_formula(self, parameter: Parameter, type: Type, operation: Named, is_second: bool) -> None:
        try:
            if is_second:
                raise NotDecodedError(operation.node, "a second algorithm for one parameter")
            if type.node.tag not in _RESULTS:
                raise NotDecodedError(operation.node, f"an algorithm that gives {type.node.tag}")
            parameter.formula = postfix.computed(operation.node, self._criteria(operation.system))
            parameter.encoding = Encoding(_RESULTS[type.node.tag])
            parameter.fault = None  # it needs no data encoding
        except UNUSABLE as error:
            parameter.formula = None
            parameter.fault = self._documents.note(error)

    def _in_packets(self) -> set[Parameter]:
        """Find the parameters that any container's entries name."""
        items: set[Item] = set()
        for container in self._documents.things[CONTAINERS].values():
            for node in container.node.all("EntryList/*"):
                with suppress(*UNUSABLE):  # it is noted when the entry is laid out
                    if node.get("parameterRef"):
                        items.add(self._parameters.find(container.system, node))
        return {leaf.parameter for item in items for leaf in item.leaf_items() if leaf.parameter}


def _calibration(holder: Node, criteria: Criteria) -> Calibration | Computed:
    if operation := holder.find("MathOperationCalibrator"):
        return postfix.computed(operation, criteria)
    return calibrator(holder)


def _valid_range(parameter: Parameter, type: Type) -> list[Condition]:
    """Read a type's ValidRange as conditions on the parameter's own value."""
    found: list[Condition] = []
    for node in type.all("ValidRange"):
        attribute = "validRangeAppliesToCalibrated"
        by_type = flag(type.node, attribute, True)
        own = Reference(parameter, calibrated=flag(node, attribute, by_type))
        for name, operator in _BOUNDS.items():
            if node.get(name):
                found.append(Comparison(own, operator, number(node, name)))
    return found
