"""The spans in which values were outside their limits."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from dds_server.archive.query.answers import Listing, Row
from dds_server.archive.query.samples import Bundle, Check, Samples, bundles, in_a_row, remark_unchecked
from dds_server.config.parametersources import named_by
from dds_server.formats.columns import Integers
from dds_server.model.refusal import Reason, Refusal
from dds_server.parameters.database import some_of
from dds_server.parameters.limits import State
from dds_server.parameters.periods import Versions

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
    """How far the worst sample is beyond its limit."""
    worst: tuple[Any, Any] = None, None
    """That sample's engineering value and its raw one."""
    worst_time: int = 0

    def add(self, samples: Samples, start: int, stop: int) -> None:
        """Lengthen the span by the samples from `start` to just before `stop`."""
        self.last = int(samples.times[stop - 1])
        self.samples += stop - start
        worst = start + int(samples.excess.data[start:stop].argmax())
        if samples.excess.data[worst] > self.excess:
            self.excess = samples.excess.data[worst]
            self.worst = samples.values_at(worst)
            self.worst_time = int(samples.times[worst])


@dataclass
class _Counts:
    """Counts each name's samples."""

    valid: Counter[str] = field(default_factory=Counter)
    judged: Counter[str] = field(default_factory=Counter)
    """Those to which a limit applies, or may."""
    unknown: Counter[str] = field(default_factory=Counter)

    def add(self, name: str, states: Integers) -> None:
        self.valid[name] += len(states)
        self.judged[name] += int((states != State.NONE).sum())
        self.unknown[name] += int((states == State.UNKNOWN).sum())

    def warnings(self, named: Mapping[str, Versions]) -> Iterator[str]:
        """Say where having no span does not mean that all was inside."""
        if unknown := [name for name, count in self.unknown.items() if count]:
            yield f"it is not known whether {self.unknown.total()} samples are inside: of {some_of(unknown)}"
        if absent := [name for name in named if not self.valid[name]]:
            yield f"there is no valid sample to judge of {some_of(absent)}"
        if free := [name for name in named if self.valid[name] and not self.judged[name]]:
            yield f"no limit applies to any sample of {some_of(free)}"


class LimitReport(Listing):
    """Lists the spans. Having none says that all was inside, so it is an error only if there was no sample to judge."""

    fields = ("name", "first", "last", "samples", "level", "worst", "worst_raw", "unit")
    times = ("first", "last")
    _has_samples = False

    @property
    def may_be_empty(self) -> bool:
        return super().may_be_empty or self._has_samples

    def rows(self) -> Iterator[Row]:
        named = named_by(self.periods, self.query.source)
        spans: list[_Span] = []
        counts = _Counts()
        for bundle in bundles(self, named):
            self._find_spans(bundle, spans, counts)
        self._has_samples = bool(counts.valid)
        self.warnings += counts.warnings(named)
        remark_unchecked(self, named)
        for span in sorted(spans, key=lambda span: (span.first, span.name)):
            yield self._row(span, named[span.name])

    def _row(self, span: _Span, versions: Versions) -> Row:
        """Describe a span. If its worst sample has no engineering value, the raw one stands in, with no unit."""
        value, raw = span.worst
        unit = self.periods.version_at(versions, span.worst_time).unit
        if value is None:
            value = raw
            unit = ""
        return {
            "name": span.name,
            "first": span.first,
            "last": span.last,
            "samples": span.samples,
            "level": State(span.state).word,
            "worst": value,
            "worst_raw": raw,
            "unit": unit,
        }

    def _find_spans(self, bundle: Bundle, spans: list[_Span], counts: _Counts) -> None:
        """Add a bundle's spans to `spans`, and its samples to `counts`."""
        checks: dict[str, Check] = {}
        going_on: dict[str, _Span] = {}
        for name, all_samples in bundle.samples(self.query):
            samples = all_samples.valid()
            if not len(samples):
                continue
            if name not in checks:
                checks[name] = self._primed(bundle, name, samples)
            states = checks[name].states(samples)
            counts.add(name, states)
            for start, stop in _runs(states):
                span = going_on.pop(name, None)
                if states[start] >= State.SOFT:
                    if span is None or span.state != states[start]:
                        span = _Span(name, int(states[start]), int(samples.times[start]))
                        spans.append(span)
                    span.add(samples, start, stop)
                    going_on[name] = span
            if len(spans) > MAX_SPANS:
                raise Refusal(Reason.BAD_AMOUNT, f"there are over {MAX_SPANS} spans; ask for fewer names or less time")

    def _primed(self, bundle: Bundle, name: str, first: Samples) -> Check:
        """Make a parameter's check, which has seen the samples before the first ones if those can matter."""
        versions = bundle.named[name]
        check = Check(self.periods, versions)
        needed = in_a_row(versions)
        may_go_on_a_run = needed > 1 and first.states.data[0] >= State.UNKNOWN
        may_have_earlier = self.query.filter is not None or self.query.arrivals[0] > 0
        if may_go_on_a_run and may_have_earlier:
            check.prime(Bundle(self, {name: versions}), int(first.times[0]), needed - 1)
        return check


def _runs(states: Integers) -> Iterator[tuple[int, int]]:
    """Give the start and the stop of each run of equal states."""
    changes = np.flatnonzero(np.diff(states)) + 1
    return pairwise([0, *changes.tolist(), len(states)])
