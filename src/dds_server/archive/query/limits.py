"""The spans in which values were outside their limits."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dds_server.archive.query.answers import Listing, Row
from dds_server.archive.query.samples import Bundle, Samples, bundles, in_a_row
from dds_server.config.parametersources import named_by
from dds_server.formats.times import EARLIEST
from dds_server.model.filters import Field, bounds
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.database import some_of
from dds_server.parameters.limits import Persistence, State

MAX_SPANS = 200_000


@dataclass(slots=True)
class _Span:
    """Valid samples in a row that are outside in the same way."""

    name: str
    state: int
    first: int
    last: int = 0
    samples: int = 0
    excess: float = -1
    worst: tuple[Any, Any] = None, None

    def add(self, samples: Samples, start: int, stop: int) -> None:
        self.last = int(samples.times[stop - 1])
        self.samples += stop - start
        worst = start + int(samples.excess.data[start:stop].argmax())
        if samples.excess.data[worst] > self.excess:
            self.excess = samples.excess.data[worst]
            self.worst = samples.values_at(worst)


class LimitReport(Listing):
    """A report with no rows says that all was inside, so it is an error only if there was no sample to judge."""

    fields = ("name", "first", "last", "samples", "level", "worst", "worst_raw", "unit")
    times = ("first", "last")
    _judged = 0

    @property
    def may_be_empty(self) -> bool:
        return super().may_be_empty or self._judged > 0

    def rows(self) -> Iterator[Row]:
        named = named_by(self.periods, self.query.source)
        spans: list[_Span] = []
        unknown = Counter[str]()
        for bundle in bundles(self, named):
            self._find_spans(bundle, spans, unknown)
        if not self._judged:
            self.reader.remark("there is no valid sample to judge")
        if unknown:
            self.reader.remark(f"it is not known whether {unknown.total()} samples are inside: of {some_of(unknown)}")
        if partly := [name for name, versions in named.items() if any(one.limits_fault for one in versions.values())]:
            self.reader.remark(f"some limits of {some_of(partly)} are not checked; `dds check` says why")
        for span in sorted(spans, key=lambda span: (span.first, span.name)):
            versions, (value, raw) = named[span.name], span.worst
            unit = self.periods.version_at(versions, span.first).unit
            worst = {"worst": raw if value is None else value, "worst_raw": raw, "unit": "" if value is None else unit}
            extent = {"name": span.name, "first": span.first, "last": span.last, "samples": span.samples}
            yield extent | {"level": State(span.state).word} | worst

    def _find_spans(self, bundle: Bundle, spans: list[_Span], unknown: Counter[str]) -> None:
        checks: dict[str, Persistence] = {}
        going_on: dict[str, _Span] = {}
        for name, samples in bundle.samples(self.query):
            if not len(samples := samples.valid()):
                continue
            if name not in checks:
                checks[name] = self._primed(bundle, name, State(samples.states.data[0]))
            states = checks[name].confirm(samples.states.data)
            self._judged += len(states)
            unknown += Counter({name: int((states == State.UNKNOWN).sum())})
            for start, stop in pairwise([0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]):
                span = going_on.pop(name, None)
                if states[start] >= State.SOFT:
                    if span is None or span.state != states[start]:
                        span = _Span(name, int(states[start]), int(samples.times[start]))
                        spans.append(span)
                    span.add(samples, start, stop)
                    going_on[name] = span
            if len(spans) > MAX_SPANS:
                raise Refusal(Reason.BAD_AMOUNT, f"there are over {MAX_SPANS} spans; ask for fewer names or less time")

    def _primed(self, bundle: Bundle, name: str, first_state: State) -> Persistence:
        """Make a parameter's check, which has seen the samples before the window if those can matter."""
        needed, (since, _) = in_a_row(bundle.named[name]), bounds(self.query.filter, Field.TIME)
        check = Persistence(needed)
        if needed > 1 and first_state >= State.UNKNOWN and since > EARLIEST:
            alone = Bundle(self, {name: bundle.named[name]})
            if before := alone.last_before(since, {name: needed - 1}).get(name):
                check.confirm(before.valid().states.data)
        return check
