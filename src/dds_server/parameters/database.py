"""A loaded parameter database: its parameters by name, where each lies, and what could not be used."""

import fnmatch
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from dds_server.errors import DdsError
from dds_server.formats.text import quote, suggest
from dds_server.parameters.model import Field, Layout, Parameter

_NAMED = 5


class UnknownParameterError(DdsError):
    """A name that the database does not have, or that is not decoded."""


class AmbiguousNameError(UnknownParameterError):
    """A name that several parameters have."""


@dataclass
class Findings:
    """What a loader could not use."""

    faults: dict[str, None] = field(default_factory=dict)
    """Text that does not follow the format, each with its file, line and column."""
    remarks: dict[str, None] = field(default_factory=dict)
    gaps: dict[Parameter, dict[str, None]] = field(default_factory=dict)
    """The places in packets where a parameter lies and is not decoded, with the reason for each."""
    unknown_names: dict[str, str] = field(default_factory=dict)
    """By key of the profile, the name in it that this database lacks. That is a fault only if all databases do."""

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
    full_names: dict[str, Parameter] = field(default_factory=dict)
    """In XTCE, each with the path of its space system."""

    def add(self, parameter: Parameter) -> None:
        self.parameters[parameter.name] = parameter
        if self.full_names:
            self.full_names[f"/{parameter.name}"] = parameter
        vars(self).pop("_by_last_name", None)

    @cached_property
    def places(self) -> dict[Parameter, list[Layout]]:
        """The layouts that hold each parameter, or in which it is worked out."""
        found: dict[Parameter, list[Layout]] = {}
        for layout in self.layouts:
            for one in (*layout.fields, *layout.derived):
                layouts = found.setdefault(one.parameter, [])
                if not layouts or layouts[-1] is not layout:
                    layouts.append(layout)
        return found

    def apids(self, parameter: Parameter) -> list[int]:
        return sorted({apid for apids in {layout.apids for layout in self.places.get(parameter, ())} for apid in apids})

    def width(self, parameter: Parameter) -> int:
        """In bits, if that is fixed."""
        layout = self.places[parameter][0]
        return next(one.size.fixed for one in (*layout.fields, *layout.derived) if one.parameter is parameter)

    @cached_property
    def _by_last_name(self) -> dict[str, list[tuple[str, Parameter]]]:
        """Each parameter with its path, by the last part of that. All is in lower case."""
        found: dict[str, list[tuple[str, Parameter]]] = {}
        for full, parameter in (self.full_names or self.parameters).items():
            found.setdefault(full.lower().rpartition("/")[2], []).append((f"/{full.lower()}", parameter))
        return found

    def _called(self, name: str) -> list[Parameter]:
        if exact := self.parameters.get(name) or self.full_names.get(name):
            return [exact]
        ending = "/" + name.lower().lstrip("/")
        alike = self._by_last_name.get(ending.rpartition("/")[2], ())
        return [parameter for full, parameter in alike if full.endswith(ending)]

    def find(self, name: str) -> Parameter | None:
        """Find a name in any letter case, and with as much of its path as tells it from the others."""
        found = self._called(name)
        if len(found) > 1:
            raise AmbiguousNameError(f"{quote(name)} could be {some_of(one.name for one in found)}; say which")
        return found[0] if found else None

    def named(self, name: str) -> Parameter:
        """The same, but raise UnknownParameterError with advice if there is none."""
        found = self.find(name)
        if not found:
            described = (one.name for one in self.parameters.values() if one.description.lower() == name.lower())
            hint = "".join(f"; that describes {other}" for other in [*described][:1])
            hint = hint or suggest(name[:100], list(self.parameters))
            raise UnknownParameterError(f"{self.version} has no parameter {quote(name)}{hint}")
        return found

    def why_not_decoded(self, parameter: Parameter) -> str | None:
        if parameter.fault or parameter in self.places:
            return parameter.fault
        return some_of(self.findings.gaps.get(parameter, ()), "; ") or "no packet that the database describes holds it"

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
    for one in (*layout.fields, *layout.derived):
        found.setdefault(one.parameter, []).append(one)
    return found


def combined(parts: list[ParameterDatabase]) -> ParameterDatabase:
    """Join databases into the first. A name that two have stays the first one's, and that is a fault."""
    whole, *others = parts
    for other in others:
        whole.version += f" + {other.version}"
        whole.layouts += other.layouts
        whole.findings.faults |= other.findings.faults
        whole.findings.remarks |= other.findings.remarks
        whole.findings.gaps |= other.findings.gaps
        taken = {name.lower() for name in whole.parameters}
        for name, parameter in other.parameters.items():
            if name.lower() in taken:
                whole.findings.faults[f"{other.version}: the database has a parameter {name} already"] = None
            else:
                whole.add(parameter)
    return whole
