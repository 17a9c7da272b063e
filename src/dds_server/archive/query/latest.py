"""The latest value of each of some parameters, however old."""

from collections.abc import Iterator

from dds_server.archive.query.answers import Listing, Row
from dds_server.archive.query.marks import mark_of
from dds_server.archive.query.samples import Bundle, Check, Samples, bundles, in_a_row, remark_unchecked
from dds_server.archive.storage.selection import Selection
from dds_server.config.parametersources import named_by
from dds_server.formats.times import LATEST
from dds_server.model.filters import Field, bounds
from dds_server.parameters.limits import State
from dds_server.parameters.periods import Versions


class Latest(Listing):
    """Lists each name's last sample. A name with no sample has a row too, with no time."""

    fields = ("name", "time", "value", "raw", "unit", "limit")
    times = ("time",)

    def rows(self) -> Iterator[Row]:
        if self._has_nothing_new():
            return
        named = named_by(self.periods, self.query.source)
        remark_unchecked(self, named)
        since, until = bounds(self.query.filter, Field.TIME)
        found: dict[str, Samples] = {}
        for bundle in bundles(self, named):
            found |= _last_samples(bundle, min(until + 1, LATEST))
        for name, versions in named.items():
            samples = found.get(name)
            if samples and samples.times[-1] < since:
                samples = None
            yield {"name": name} | self._row(versions, samples)

    def gap_notes(self) -> tuple[str, ...]:
        return ()

    def _has_nothing_new(self) -> bool:
        """Say whether it is for a schedule that goes by ingests, and those have brought none of its packets."""
        query = self.query
        if query.arrivals == (0, LATEST):
            return False
        return not self.view.totals(Selection(query.source.streams, query.filter, query.arrivals)).count

    def _row(self, versions: Versions, samples: Samples | None) -> Row:
        time = value = raw = None
        if samples:
            time = int(samples.times[-1])
            value, raw = samples.values_at(len(samples) - 1)
        parameter = self.periods.version_at(versions, LATEST if time is None else time)
        if samples and samples.states.known[-1]:
            by_itself = State(samples.states.data[-1])
            state = State(Check(self.periods, versions).states(samples.valid())[-1])
            limit = mark_of(parameter, by_itself, state).limit
        elif parameter.limits or parameter.limits_fault:
            limit = State.UNKNOWN.word
        else:
            limit = None
        return {"time": time, "value": value, "raw": raw, "unit": parameter.unit, "limit": limit}


def _last_samples(bundle: Bundle, before: int) -> dict[str, Samples]:
    """Find each name's last sample. If it is outside its limits, add the earlier ones that decide whether it counts."""
    found = bundle.last_before(before, dict.fromkeys(bundle.named, 0))
    wanted = {}
    for name, samples in found.items():
        is_outside = samples.states.known[-1] and samples.states.data[-1] >= State.SOFT
        needed = in_a_row(bundle.named[name])
        if is_outside and needed > 1:
            wanted[name] = needed
    more = bundle.last_before(before, wanted)
    return found | {name: more[name] for name in wanted}
