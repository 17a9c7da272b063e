"""Following what each value depends on, once a database is loaded. The decoder can then trust every reference."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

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

_Holders = dict[Parameter, dict[Layout, list[Field]]]
"""The fields of each parameter that a formula uses, by layout."""


class _Need(NamedTuple):
    parameter: Parameter
    calibrated: bool
    """Whether its validity and calibration are needed, or its raw value alone."""


def resolve(database: ParameterDatabase) -> None:
    """Note why a value cannot be had, and say in which packets each formula is worked out."""
    _Resolver(database, _holders_of_inputs(database)).run()
    database.forget_places()


def _holders_of_inputs(database: ParameterDatabase) -> _Holders:
    inputs: set[Parameter] = set()
    for parameter in database.parameters.values():
        if parameter.formula:
            inputs.update(reference.parameter for reference in parameter.formula.references)
    if not inputs:
        return {}
    holders: _Holders = {}
    for layout in database.layouts:
        for field in layout.fields:
            if field.parameter in inputs:
                holders.setdefault(field.parameter, {}).setdefault(layout, []).append(field)
    return holders


def sources_of(parameter: Parameter, with_calibrations: bool = False) -> list[Parameter]:
    """List the parameters from packets that a parameter's formula uses, directly or through other formulas."""
    found = {parameter: None}
    waiting = [parameter]
    while waiting:
        one = waiting.pop()
        formulas = [one.formula] if one.formula else []
        if with_calibrations:
            formulas += _calibration_formulas(one)
        for formula in formulas:
            for reference in formula.references:
                if reference.parameter not in found:
                    found[reference.parameter] = None
                    waiting.append(reference.parameter)
    return [one for one in found if not one.formula and one is not parameter]


def _calibration_formulas(parameter: Parameter) -> list[Computed]:
    return [calibration for _, calibration in parameter.calibrations if isinstance(calibration, Computed)]


def state_names(parameter: Parameter) -> list[str]:
    """List the names of all the states that a parameter's calibrations have."""
    names = []
    for _, calibration in parameter.calibrations:
        if isinstance(calibration, States):
            names += [name for _, _, name in calibration.ranges]
    return names


def _kind_of(reference: Reference) -> str:
    """Return NumPy's letter for the type of a reference's values."""
    if reference.calibrated:
        return engineering_kind(reference.parameter, 0).kind
    return raw_kind(reference.parameter, 0).kind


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
                references = needs(one)
                if one.formula:
                    references += one.formula.references
                waiting += ((reference.parameter, False) for reference in references)


class _Resolver:
    """Follows each parameter's references, and hands their faults on to it."""

    def __init__(self, database: ParameterDatabase, holders: _Holders) -> None:
        self._database = database
        self._holders = holders
        self._faults: dict[_Need, str | None] = {}
        self._depths: dict[_Need, int] = {}
        """For each need, the longest chain of others that it depends on."""
        self._asking: list[_Need] = []
        """The chain of needs that is being followed."""

    def run(self) -> None:
        for parameter in _inputs_first(filter(_may_depend, self._database.parameters.values())):
            is_conditional = parameter.validity or any(one is not ALWAYS for one, _ in parameter.calibrations)
            if parameter.formula:
                self._fault_of(_Need(parameter, calibrated=False))
            if is_conditional or _calibration_formulas(parameter):
                self._fault_of(_Need(parameter, calibrated=True))
        for (parameter, is_calibrated), fault in self._faults.items():
            if is_calibrated:
                parameter.calibration_fault = fault
            elif fault and parameter.formula:
                parameter.fault = fault
                parameter.formula = None
        for parameter in self._database.parameters.values():
            if parameter.formula:
                self._place(parameter)

    def _fault_of(self, need: _Need) -> str | None:
        """Say why a need cannot be met, or return None if it can."""
        if need in self._asking or len(self._asking) + self._depths.get(need, 0) > MAX_DEPENDENCIES:
            return _CIRCLE
        if need not in self._faults:
            self._asking.append(need)
            if need.calibrated:
                self._faults[need] = self._why_only_raw(need.parameter)
            else:
                self._faults[need] = self._why_not_decoded(need.parameter)
            self._asking.pop()
        if self._asking:
            asker = self._asking[-1]
            self._depths[asker] = max(self._depths.get(asker, 0), self._depths.get(need, 0) + 1)
        return self._faults[need]

    def _why_not_decoded(self, parameter: Parameter) -> str | None:
        if parameter.fault or not parameter.formula:
            return self._database.why_not_decoded(parameter)
        for reference in parameter.formula.references:
            if lack := self._lack(reference):
                return lack
        if misuse := self._misuse(parameter, parameter.formula):
            return misuse
        if not any(source in self._holders for source in sources_of(parameter)):
            return "its formula has no input from a packet, so it has no samples"
        return None

    def _why_only_raw(self, parameter: Parameter) -> str | None:
        if parameter.calibration_fault:
            return parameter.calibration_fault
        formulas = _calibration_formulas(parameter)
        for formula in formulas:
            if any(reference.parameter is parameter and reference.calibrated for reference in formula.references):
                return _CIRCLE
        of_others = [reference for reference in needs(parameter) if reference.parameter is not parameter]
        for reference in of_others:
            if lack := self._lack(reference):
                return lack
        for formula in formulas:
            if misuse := self._misuse(parameter, formula):
                return misuse
        return None

    def _lack(self, reference: Reference) -> str | None:
        """Say why the value that a reference stands for cannot be had, or return None if it can."""
        other = reference.parameter
        why = self._fault_of(_Need(other, calibrated=False))
        if why == _CIRCLE:
            return why
        if why and other.constant is None:
            without_advice = why.partition("; the operator")[0]
            return (
                f"it depends on {other.name}, which is not decoded ({without_advice}); the operator"
                " can give that one's raw value in the profile's parameters.constants"
            )
        if reference.calibrated or other.validity:
            return self._fault_of(_Need(other, calibrated=True))
        return None

    def _misuse(self, parameter: Parameter, computed: Computed) -> str | None:
        """Say why a formula does not suit the types of its inputs. Remark on a state that an input does not have."""
        kinds = [_kind_of(reference) for reference in computed.references]
        if "M" in kinds:
            return "its formula reckons with a date; NAME.raw is the count on the clock"
        try:
            computed.formula.check([kind == "O" for kind in kinds])
        except FormatError as error:
            return f"in its formula, {error}"
        for place, text in computed.formula.texts_compared():
            other = computed.references[place].parameter
            states = state_names(other)
            if states and text not in states:
                remark = f"the formula of {parameter.name} compares {other.name} with {quote(text)}"
                self._database.findings.remark(f"{remark}, and its states are {some_of(states)}")
        return None

    def _place(self, parameter: Parameter) -> None:
        """Give a formula its fields in each layout that holds any of its sources."""
        by_layout: dict[Layout, list[list[Field]]] = {}
        for source in sources_of(parameter):
            for layout, fields in self._holders.get(source, {}).items():
                by_layout.setdefault(layout, []).append(fields)
        for layout, of_sources in by_layout.items():
            for field in covering(of_sources):
                layout.derived.append(replace(field, parameter=parameter, size=bits(0), selector=None))
