"""A loaded parameter database: its parameters by name, where each lies, and what could not be used."""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dds_server.errors import DdsError
from dds_server.formats.text import quote, suggest
from dds_server.parameters.model import ALWAYS, Field, Layout, Parameter, Reference, needs

MAX_DEPENDENCIES = 30
"""The longest chain of parameters that each depend on the next."""

_NAMED = 5


class UnknownParameterError(DdsError):
    """A name that the database does not have, or that is not decoded."""


@dataclass
class Findings:
    """What a loader could not use."""

    faults: dict[str, None] = field(default_factory=dict)
    """Text that does not follow the format, each with its file, line and column."""
    remarks: dict[str, None] = field(default_factory=dict)
    gaps: dict[Parameter, dict[str, None]] = field(default_factory=dict)
    """The places in packets where a parameter lies and is not decoded, with the reason for each."""

    def gap(self, parameter: Parameter, reason: str) -> None:
        self.gaps.setdefault(parameter, {})[reason] = None


def some_of(texts: Iterable[str], separator: str = ", ") -> str:
    texts = list(texts)
    return separator.join(texts[:_NAMED]) + (f" and {len(texts) - _NAMED} more" if len(texts) > _NAMED else "")


@dataclass(eq=False)
class ParameterDatabase:
    version: str
    parameters: dict[str, Parameter]
    """By the shortest name that tells each from the others."""
    layouts: list[Layout]
    """One that is derived from another comes before it."""
    findings: Findings
    full_names: Mapping[str, Parameter] = field(default_factory=dict)
    """In XTCE, each with the path of its space system."""

    @cached_property
    def places(self) -> dict[Parameter, list[Layout]]:
        found: dict[Parameter, list[Layout]] = {}
        for layout in self.layouts:
            for one in layout.fields:
                layouts = found.setdefault(one.parameter, [])
                if not layouts or layouts[-1] is not layout:
                    layouts.append(layout)
        return found

    def apids(self, parameter: Parameter) -> list[int]:
        return sorted({apid for apids in {layout.apids for layout in self.places.get(parameter, ())} for apid in apids})

    def width(self, parameter: Parameter) -> int:
        """In bits, if that is fixed."""
        return next(one.size.fixed for one in self.places[parameter][0].fields if one.parameter is parameter)

    def _called(self, name: str) -> list[Parameter]:
        if exact := self.parameters.get(name) or self.full_names.get(name):
            return [exact]
        ending = "/" + name.lower().lstrip("/")
        names = self.full_names or self.parameters
        return [parameter for full, parameter in names.items() if f"/{full.lower()}".endswith(ending)]

    def named(self, name: str) -> Parameter:
        """In any letter case, and with as much of its path as tells it from the others."""
        found = self._called(name)
        if len(found) > 1:
            raise UnknownParameterError(f"{quote(name)} could be {some_of(one.name for one in found)}; say which")
        if not found:
            described = (one.name for one in self.parameters.values() if one.description.lower() == name.lower())
            hint = "".join(f"; that describes {other}" for other in [*described][:1])
            hint = hint or suggest(name[:100], list(self.parameters))
            raise UnknownParameterError(f"{self.version} has no parameter {quote(name)}{hint}")
        return found[0]

    def why_not_decoded(self, parameter: Parameter) -> str | None:
        if parameter.fault or parameter in self.places:
            return parameter.fault
        return some_of(self.findings.gaps.get(parameter, ()), "; ") or "no packet that the database describes holds it"

    def __post_init__(self) -> None:
        """The decoder follows what a value depends on, so no parameter may be left that leads it nowhere."""
        known: dict[Parameter, str | None] = {}
        for parameter in self.parameters.values():
            if parameter.validity or (parameter.calibrations and parameter.calibrations[0][0] is not ALWAYS):
                self._why_only_raw(parameter, (), known)
        for parameter, why in known.items():
            parameter.calibration_fault = why

    def _why_only_raw(
        self, parameter: Parameter, asking: tuple[Parameter, ...], known: dict[Parameter, str | None]
    ) -> str | None:
        if parameter in asking or len(asking) > MAX_DEPENDENCIES:
            return f"it depends on itself, or on more than {MAX_DEPENDENCIES} others in a row"
        if parameter not in known:
            faults = (self._lack(one, (*asking, parameter), known) for one in needs(parameter))
            known[parameter] = parameter.calibration_fault or next(filter(None, faults), None)
        return known[parameter]

    def _lack(
        self, reference: Reference, asking: tuple[Parameter, ...], known: dict[Parameter, str | None]
    ) -> str | None:
        other = reference.parameter
        if other is asking[-1] or other.constant is not None:
            return None
        if why := self.why_not_decoded(other):
            return (
                f"it depends on {other.name}, which is not decoded ({why}); the operator can give that one's raw value"
                " in the profile's parameters.constants"
            )
        return self._why_only_raw(other, asking, known) if reference.calibrated or other.validity else None

    def search(self, pattern: str = "") -> Iterator[Parameter]:
        """Each word must be in the name or the description. A word with * or ? must match all of one of them."""
        words = [
            re.compile(
                rf"\A{fnmatch.translate(word.replace('[', '[[]'))}" if set(word) & set("*?") else re.escape(word)
            )
            for word in pattern.lower().split()
        ]
        for parameter in self.parameters.values():
            name, description = parameter.name.lower(), parameter.description.lower()
            if all(word.search(name) or word.search(description) for word in words):
                yield parameter


def fields_of(layout: Layout) -> dict[Parameter, list[Field]]:
    """A parameter that it holds and that is not decoded has none."""
    found: dict[Parameter, list[Field]] = {parameter: [] for parameter in layout.undecoded}
    for one in layout.fields:
        found.setdefault(one.parameter, []).append(one)
    return found
