"""Following what each value depends on, once a database is loaded. The decoder can then trust every reference."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.calibrations import States
from dds_server.parameters.database import ParameterDatabase, some_of
from dds_server.parameters.kinds import engineering_kind, raw_kind
from dds_server.parameters.model import ALWAYS, Computed, Field, Layout, Parameter, Reference, bits, needs
from dds_server.parameters.samples import covering

MAX_DEPENDENCIES = 30
"""The longest chain of parameters that each depend on the next."""

_CIRCLE = f"it depends on itself, or on more than {MAX_DEPENDENCIES} others in a row"

Need = tuple[Parameter, bool]
"""A parameter's raw value alone (False), or with its validity and calibration (True)."""


def resolve(database: ParameterDatabase) -> None:
    """Note why a value cannot be had, and say in which packets each formula is worked out."""
    holders: dict[Parameter, dict[Layout, list[Field]]] = {}
    with_formulas = [parameter for parameter in database.parameters.values() if parameter.formula]
    inputs = {one.parameter for parameter in with_formulas if parameter.formula for one in parameter.formula.references}
    for layout in database.layouts if inputs else ():
        for field in layout.fields:
            if field.parameter in inputs:
                holders.setdefault(field.parameter, {}).setdefault(layout, []).append(field)
    _Resolver(database, holders).run()
    vars(database).pop("places", None)


def sources_of(parameter: Parameter, with_calibrations: bool = False) -> list[Parameter]:
    """List the parameters from packets that a parameter's formula uses, directly or through other formulas."""
    found, waiting = {parameter: None}, [parameter]
    while waiting:
        one = waiting.pop()
        formulas = [one.formula, *(calibration for _, calibration in one.calibrations if with_calibrations)]
        references = (used for formula in formulas if isinstance(formula, Computed) for used in formula.references)
        new = {used.parameter: None for used in references if used.parameter not in found}
        found |= new
        waiting += new
    return [one for one in found if not one.formula and one is not parameter]


def _may_depend(parameter: Parameter) -> bool:
    return bool(parameter.formula or parameter.validity or parameter.calibrations)


def _inputs_first(parameters: Iterable[Parameter]) -> Iterator[Parameter]:
    """Give each after those that it depends on, so that a chain that is too long costs only its far end."""
    seen: set[Parameter] = set()
    for first in parameters:
        waiting = [(first, False)]
        while waiting:
            one, is_ready = waiting.pop()
            if is_ready:
                yield one
            elif one not in seen:
                seen.add(one)
                waiting.append((one, True))
                references = [*needs(one), *(one.formula.references if one.formula else ())]
                waiting += ((reference.parameter, False) for reference in references)


class _Resolver:
    def __init__(self, database: ParameterDatabase, holders: dict[Parameter, dict[Layout, list[Field]]]) -> None:
        self._database = database
        self._holders = holders
        self._faults: dict[Need, str | None] = {}
        self._depths: dict[Need, int] = {}
        self._asking: list[Need] = []

    def run(self) -> None:
        for parameter in _inputs_first(filter(_may_depend, self._database.parameters.values())):
            is_conditional = parameter.validity or any(one is not ALWAYS for one, _ in parameter.calibrations)
            if parameter.formula:
                self._fault_of((parameter, False))
            if is_conditional or any(isinstance(one, Computed) for _, one in parameter.calibrations):
                self._fault_of((parameter, True))
        for (parameter, is_calibrated), fault in self._faults.items():
            if is_calibrated:
                parameter.calibration_fault = fault
            elif fault and parameter.formula:
                parameter.fault = fault
                parameter.formula = None
        for parameter in self._database.parameters.values():
            if parameter.formula:
                self._place(parameter)

    def _fault_of(self, need: Need) -> str | None:
        if need in self._asking or len(self._asking) + self._depths.get(need, 0) > MAX_DEPENDENCIES:
            return _CIRCLE
        if need not in self._faults:
            self._asking.append(need)
            self._faults[need] = self._why_only_raw(need[0]) if need[1] else self._why_not_decoded(need[0])
            self._asking.pop()
        if self._asking:
            asker = self._asking[-1]
            self._depths[asker] = max(self._depths.get(asker, 0), self._depths.get(need, 0) + 1)
        return self._faults[need]

    def _why_not_decoded(self, parameter: Parameter) -> str | None:
        if parameter.fault or not parameter.formula:
            return self._database.why_not_decoded(parameter)
        lacks = (self._lack(reference) for reference in parameter.formula.references)
        if fault := next(filter(None, lacks), None) or self._misuse(parameter, parameter.formula):
            return fault
        if not any(source in self._holders for source in sources_of(parameter)):
            return "its formula has no input from a packet, so it has no samples"
        return None

    def _why_only_raw(self, parameter: Parameter) -> str | None:
        if parameter.calibration_fault:
            return parameter.calibration_fault
        computed = [one for _, one in parameter.calibrations if isinstance(one, Computed)]
        if any(one.parameter is parameter and one.calibrated for formula in computed for one in formula.references):
            return _CIRCLE
        lacks = (self._lack(one) for one in needs(parameter) if one.parameter is not parameter)
        misuses = (self._misuse(parameter, one) for one in computed)
        return next(filter(None, lacks), None) or next(filter(None, misuses), None)

    def _lack(self, reference: Reference) -> str | None:
        other = reference.parameter
        why = self._fault_of((other, False))
        if why == _CIRCLE:
            return why
        if why and other.constant is None:
            return (
                f"it depends on {other.name}, which is not decoded ({why.partition('; the operator')[0]}); the operator"
                " can give that one's raw value in the profile's parameters.constants"
            )
        return self._fault_of((other, True)) if reference.calibrated or other.validity else None

    def _misuse(self, parameter: Parameter, computed: Computed) -> str | None:
        """Check a formula against the types of its inputs."""
        kinds = [
            (engineering_kind if one.calibrated else raw_kind)(one.parameter, 0).kind for one in computed.references
        ]
        if "M" in kinds:
            return "its formula reckons with a date; NAME.raw is the count on the clock"
        try:
            computed.formula.check([kind == "O" for kind in kinds])
        except FormatError as error:
            return f"in its formula, {error}"
        for place, text in computed.formula.texts_compared():
            other = computed.references[place].parameter
            states = [name for _, one in other.calibrations if isinstance(one, States) for *_, name in one.ranges]
            if states and text not in states:
                remark = f"the formula of {parameter.name} compares {other.name} with {quote(text)}"
                self._database.findings.remarks[f"{remark}, and its states are {some_of(states)}"] = None
        return None

    def _place(self, parameter: Parameter) -> None:
        by_layout: dict[Layout, list[list[Field]]] = {}
        for source in sources_of(parameter):
            for layout, fields in self._holders.get(source, {}).items():
                by_layout.setdefault(layout, []).append(fields)
        for layout, of_sources in by_layout.items():
            for field in covering(of_sources):
                layout.derived.append(replace(field, parameter=parameter, size=bits(0), selector=None))
