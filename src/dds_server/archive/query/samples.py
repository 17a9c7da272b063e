"""The samples of single parameters with their limit states, forwards through a window or backwards from a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dds_server.archive.query.answers import Answer
from dds_server.archive.query.explaining import plain
from dds_server.archive.query.question import Query
from dds_server.formats.columns import Integers
from dds_server.formats.times import DAY, EARLIEST, LATEST, SECOND
from dds_server.model.filters import window
from dds_server.parameters.blocks import Block
from dds_server.parameters.database import some_of
from dds_server.parameters.limits import Persistence
from dds_server.parameters.periods import Periods, Versions, apids_of
from dds_server.parameters.tables import Column, Table
from dds_server.parameters.values import Values, joined

_FORMS = ("presence", "engineering", "raw", "limit", "excess")
_NAMES_AT_ONCE = 100
_FIRST_REACH = 10 * SECOND
_LONGEST_REACH = 30 * DAY
_REACH_GROWTH = 4
"""A search backwards reads a span of the first reach, and then each time one that is so many times as long."""


@dataclass(frozen=True)
class Samples:
    """Some samples of one parameter, in time order."""

    times: Integers
    value: Values
    raw: Values
    states: Values
    """The limit state of each sample by itself. It is missing where the sample is invalid."""
    excess: Values
    """How far each is beyond its limit."""

    def __len__(self) -> int:
        return len(self.times)

    def _columns(self) -> list[Values]:
        return [self.value, self.raw, self.states, self.excess]

    def __getitem__(self, which: Integers | slice) -> "Samples":
        return Samples(self.times[which], *(values[which] for values in self._columns()))

    def __add__(self, later: "Samples") -> "Samples":
        pairs = zip(self._columns(), later._columns(), strict=True)
        return Samples(np.append(self.times, later.times), *(joined(list(pair)) for pair in pairs))

    def valid(self) -> "Samples":
        return self[np.flatnonzero(self.states.known)]

    def last(self, valid: int) -> "Samples":
        """Keep the very last sample, and the last so many valid ones."""
        last_valid = np.flatnonzero(self.states.known)[-valid:]
        very_last = np.arange(len(self))[-1:]
        return self[np.union1d(last_valid, very_last)]

    def values_at(self, place: int) -> tuple[Any, Any]:
        """Return the engineering value and the raw one, as JSON can have them."""
        return plain(self.value, place), plain(self.raw, place)


def in_a_row(versions: Versions) -> int:
    """Say how many valid samples in a row must be outside a parameter's limits, by the database that wants most."""
    return max((parameter.limits.samples for parameter in versions.values() if parameter.limits), default=1)


class Check:
    """Gives the states that count, of one parameter's valid samples in time order."""

    def __init__(self, periods: Periods, versions: Versions) -> None:
        self._periods = periods
        self._persistence = Persistence()
        in_force = (versions.get(database) for database in periods.in_force)
        self._needed = np.array([one.limits.samples if one and one.limits else 1 for one in in_force])
        """For each period, how many samples in a row must be outside."""

    def prime(self, alone: "Bundle", time: int, count: int) -> None:
        """Take in the last so many valid samples before a time, from a bundle of this one parameter."""
        (name,) = alone.named
        if earlier := alone.last_before(time, {name: count}).get(name):
            self.states(earlier.valid())

    def states(self, samples: Samples) -> Integers:
        """Take in the next valid samples, and return the state that counts for each."""
        numbers = np.maximum(self._periods.numbers_at(samples.times), 0)
        return self._persistence.confirm(samples.states.data, self._needed[numbers])


def remark_unchecked(answer: Answer, named: Mapping[str, Versions]) -> None:
    """Name the parameters that may be outside a limit which is not checked."""
    partly = [name for name, versions in named.items() if any(one.limits_fault for one in versions.values())]
    if partly:
        answer.warnings.append(f"some limits of {some_of(partly)} are not checked; `dds check` says why")


class Bundle:
    """Some parameters that come in the same APIDs, and so are read together."""

    def __init__(self, answer: Answer, named: Mapping[str, Versions]) -> None:
        self._answer = answer
        self.named = named
        self.table = Table(answer.periods, [Column(name, named[name], form) for name in named for form in _FORMS])
        apids = {apid for versions in named.values() for apid in apids_of(versions)}
        source = answer.query.source
        self._source = replace(source, streams=tuple(sorted(apids.intersection(source.streams))))
        answer.tables.append(self.table)

    def samples(self, query: Query) -> Iterator[tuple[str, Samples]]:
        """Give each name with its next samples, again and again."""
        for block in self._answer.reader.blocks(self.table, replace(query, source=self._source)):
            for number, name in enumerate(self.named):
                is_sample, *columns = block.columns[number * len(_FORMS) : (number + 1) * len(_FORMS)]
                own = Block(block.times, columns)[np.flatnonzero(is_sample.known)]
                if len(own):
                    yield name, Samples(own.times, *own.columns)

    def last_before(self, time: int, valid: Mapping[str, int]) -> dict[str, Samples]:
        """Find these names' last samples before a time: the very last, and so many valid ones, if there are any.

        It reads ever longer spans backwards, and skips the times that have no packet.
        """
        found: dict[str, Samples] = {}
        reach = _FIRST_REACH
        while _lacks(found, valid):
            last = self._last_packet(time)
            if last is None:
                break
            since = min(last + self.table.earliest, time - 1) - reach
            for name, samples in self._last_between(since, time, valid).items():
                if name in found:
                    samples += found[name]
                found[name] = _trimmed(samples, valid.get(name))
            time = since
            reach = min(_REACH_GROWTH * reach, _LONGEST_REACH)
        return found

    def _last_between(self, since: int, before: int, valid: Mapping[str, int]) -> dict[str, Samples]:
        """Find each name's last samples in one span."""
        found: dict[str, Samples] = {}
        for name, samples in self.samples(Query(self._source, window(since, before))):
            if name in found:
                samples = found[name] + samples
            found[name] = _trimmed(samples, valid.get(name))
        return found

    def _last_packet(self, time: int) -> int | None:
        """Return the time of the last packet that may have a sample before this time."""
        bound = min(time - self.table.earliest, LATEST)
        if bound <= EARLIEST:
            return None
        return self._answer.view.before(self._source.streams, bound)


def _trimmed(samples: Samples, valid: int | None) -> Samples:
    """Keep the very last sample, and as many valid ones as are wanted but at least one."""
    return samples.last(valid or 1)


def _lacks(found: Mapping[str, Samples], valid: Mapping[str, int]) -> bool:
    """Say whether any of these names has no sample yet, or fewer valid ones than are wanted."""
    return any(name not in found or len(found[name].valid()) < count for name, count in valid.items())


def bundles(answer: Answer, named: Mapping[str, Versions]) -> Iterator[Bundle]:
    """Divide parameters into bundles by their APIDs, with at most _NAMES_AT_ONCE in each."""
    by_apids = defaultdict(list)
    for name, versions in named.items():
        by_apids[tuple(apids_of(versions))].append(name)
    for names in by_apids.values():
        for first in range(0, len(names), _NAMES_AT_ONCE):
            yield Bundle(answer, {name: named[name] for name in names[first : first + _NAMES_AT_ONCE]})
