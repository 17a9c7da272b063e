"""Which database describes the packets of which time."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.formats.columns import Integers
from dds_server.formats.times import EARLIEST, LATEST
from dds_server.parameters.database import ParameterDatabase, UnknownParameterError, expression_of
from dds_server.parameters.database import is_pattern as is_pattern
from dds_server.parameters.model import Parameter

NO_PERIOD = -1
"""The number that a time before the first period gets."""

Versions = dict[ParameterDatabase, Parameter]
"""One name, in each of the databases that have it."""


@dataclass(frozen=True, eq=False)
class Periods:
    """The spans of time in which databases hold.

    Each period lasts until the next one starts. One database may hold in several, and none holds before the first.
    """

    starts: Sequence[int]
    """When each period starts, in rising order."""
    in_force: Sequence[ParameterDatabase]

    @cached_property
    def databases(self) -> list[ParameterDatabase]:
        """Each database once, in the order of its last period."""
        return list(dict.fromkeys(reversed(self.in_force)))[::-1]

    @cached_property
    def resolved(self) -> dict[Hashable, dict[str, Versions]]:
        """The last lists of names that were looked up here. Each step of a request's path asks for its list."""
        return {}

    @property
    def version(self) -> str:
        return versions_of(self.databases)

    def databases_of(self, numbers: Iterable[int]) -> list[ParameterDatabase]:
        """List the databases of these periods, each once, in the order of its first. NO_PERIOD has none."""
        return list(dict.fromkeys(self.in_force[number] for number in sorted(numbers) if number != NO_PERIOD))

    def numbers_at(self, times: Integers) -> Integers:
        """Return the number of each time's period, or NO_PERIOD."""
        return np.searchsorted(np.array(self.starts, np.int64), times, "right") - 1

    def at(self, time: int) -> ParameterDatabase | None:
        """Return the database that holds at a time, if any does."""
        number = int(self.numbers_at(np.array([time]))[0])
        if number == NO_PERIOD:
            return None
        return self.in_force[number]

    def version_at(self, versions: Versions, time: int) -> Parameter:
        """Choose a parameter as the database of a time has it, or else as the latest one has."""
        database = self.at(time)
        if database in versions:
            return versions[database]
        return list(versions.values())[-1]

    def between(self, since: int = EARLIEST, until: int = LATEST) -> list[ParameterDatabase]:
        """List the databases that hold at any time from `since` to `until`."""
        ends = [*self.starts[1:], LATEST + 1]
        spans = zip(self.starts, ends, self.in_force, strict=False)
        return list(dict.fromkeys(database for start, end, database in spans if start <= until and end > since))

    def named(self, name: str) -> Versions:
        """Find a name in every database. If none has it, the latest one's UnknownParameterError is raised."""
        found: Versions = {}
        for database in self.databases:
            if parameter := database.find(name):
                found[database] = parameter
        if not found:
            latest = self.databases[-1]
            found[latest] = latest.named(name)
        return found

    def counterparts(self, parameter: Parameter) -> Versions:
        """Find the parameters that have this one's name."""
        try:
            return self.named(parameter.name)
        except UnknownParameterError:  # which an ambiguous name raises too
            return {one: parameter for one in self.databases if one.parameters.get(parameter.name) is parameter}

    def matching(self, pattern: str) -> dict[str, Versions]:
        """Find the names that a pattern matches, in any letter case. * is any text, and ? any one character."""
        matches = re.compile(expression_of(pattern), re.IGNORECASE).match
        found: dict[str, Versions] = {}
        for database in self.databases:
            for name in filter(matches, database.parameters):
                found.setdefault(name, {})[database] = database.parameters[name]
        return found

    def search(self, pattern: str = "") -> Iterator[Versions]:
        """Search every database for a pattern. Give each name once, those of the latest database first."""
        seen: set[str] = set()
        for database in reversed(self.databases):
            for parameter in database.search(pattern):
                name = parameter.name
                if name not in seen:
                    seen.add(name)
                    yield {one: one.parameters[name] for one in self.databases if name in one.parameters}


def versions_of(databases: Sequence[ParameterDatabase]) -> str:
    """Name these databases in one text."""
    return "; ".join(database.version for database in databases)


def decoded(versions: Versions) -> Versions:
    """Keep the versions of a name that their databases decode."""
    return {database: one for database, one in versions.items() if not database.why_not_decoded(one)}


def apids_of(versions: Versions) -> list[int]:
    """List the APIDs whose packets may hold a name, by any database."""
    return sorted({apid for database, parameter in versions.items() for apid in database.apids(parameter)})
