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
    """What a loader could not use. A dictionary of None is a set that keeps its order."""

    faults: dict[str, None] = field(default_factory=dict)
    """Text that does not follow the format, each with its file, line and column."""
    remarks: dict[str, None] = field(default_factory=dict)
    gaps: dict[Parameter, dict[str, None]] = field(default_factory=dict)
    """The places in packets where a parameter lies and is not decoded, with the reason for each."""
    unknown_names: dict[str, str] = field(default_factory=dict)
    """By key of the profile, the name in it that this database lacks. That is a fault only if all databases do."""

    def fault(self, what: Exception | str) -> str:
        """Keep a fault for `dds check`, and return its text."""
        self.faults[str(what)] = None
        return str(what)

    def remark(self, text: str) -> None:
        self.remarks[text] = None

    def gap(self, parameter: Parameter, reason: str) -> None:
        """Keep the reason why a parameter is not decoded in some place."""
        self.gaps.setdefault(parameter, {})[reason] = None


def some_of(texts: Iterable[str], separator: str = ", ") -> str:
    """Join the first few texts, and say how many more there are."""
    texts = list(texts)
    named = separator.join(texts[:_NAMED])
    if len(texts) > _NAMED:
        return f"{named} and {len(texts) - _NAMED} more"
    return named


@dataclass(eq=False)
class ParameterDatabase:
    """The parameters and the kinds of packet that a MIB, XTCE files or tables of fields describe."""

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

    def forget_places(self) -> None:
        """Have `places` worked out anew, after the layouts have changed."""
        vars(self).pop("places", None)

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
        """List the APIDs whose packets may hold a parameter."""
        distinct = {layout.apids for layout in self.places.get(parameter, ())}
        return sorted({apid for apids in distinct for apid in apids})

    def width(self, parameter: Parameter) -> int:
        """Return the bits of a parameter's first field, as far as they are fixed."""
        layout = self.places[parameter][0]
        return next(one.size.fixed for one in (*layout.fields, *layout.derived) if one.parameter is parameter)

    @cached_property
    def _by_last_name(self) -> dict[str, list[tuple[str, Parameter]]]:
        """Each parameter with its path, by the last part of that. All is in lower case."""
        found: dict[str, list[tuple[str, Parameter]]] = {}
        for full, parameter in (self.full_names or self.parameters).items():
            last_name = full.lower().rpartition("/")[2]
            found.setdefault(last_name, []).append((f"/{full.lower()}", parameter))
        return found

    def _called(self, name: str) -> list[Parameter]:
        """List the parameters that a name could mean."""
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
        """Find a name as `find` does, but raise UnknownParameterError with advice if no parameter has it."""
        found = self.find(name)
        if not found:
            raise UnknownParameterError(f"{self.version} has no parameter {quote(name)}{self._advice_on(name)}")
        return found

    def _advice_on(self, unknown_name: str) -> str:
        for parameter in self.parameters.values():
            if parameter.description.lower() == unknown_name.lower():
                return f"; that describes {parameter.name}"
        return suggest(unknown_name[:100], list(self.parameters))

    def why_not_decoded(self, parameter: Parameter) -> str | None:
        """Say why a parameter has no values at all, or return None if it is decoded somewhere."""
        if parameter.fault or parameter in self.places:
            return parameter.fault
        return some_of(self.findings.gaps.get(parameter, ()), "; ") or "no packet that the database describes holds it"

    def search(self, pattern: str = "") -> Iterator[Parameter]:
        """Find the parameters that have each word of a pattern in their name or their description.

        A word with * or ? must match all of one of them.
        """
        words = [_searcher(word) for word in pattern.lower().split()]
        for parameter in self.parameters.values():
            name = parameter.name.lower()
            description = parameter.description.lower()
            if all(word.search(name) or word.search(description) for word in words):
                yield parameter


def is_pattern(name: str) -> bool:
    """Say whether a name has a * or a ?, and so may stand for several."""
    return "*" in name or "?" in name


def expression_of(pattern: str) -> str:
    """Turn a pattern with * and ? into a regular expression. A bracket stands for itself, as in an element's name."""
    return fnmatch.translate(pattern.replace("[", "[[]"))


def _searcher(word: str) -> re.Pattern[str]:
    if is_pattern(word):
        return re.compile(rf"\A{expression_of(word)}")
    return re.compile(re.escape(word))


def fields_of(layout: Layout) -> dict[Parameter, list[Field]]:
    """List a layout's fields by parameter. A parameter that it holds and that is not decoded has none."""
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
                whole.findings.fault(f"{other.version}: the database has a parameter {name} already")
            else:
                whole.add(parameter)
    return whole
