"""What a single sample is called against its limits, in the packet view and among the latest values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from dds_server.archive.query.answers import Answer
from dds_server.archive.query.explaining import Judged, Mark, plain
from dds_server.archive.query.samples import Bundle, Check
from dds_server.model.filters import window
from dds_server.parameters.limits import State
from dds_server.parameters.model import Parameter

UNCONFIRMED = "unconfirmed"
"""Beyond a limit, but too few samples in a row are. The limit report has no span for it."""


def marks_of(answer: Answer, parameter: Parameter, samples: Sequence[Judged]) -> list[Mark]:
    """Mark one packet's samples of a parameter. The answer's source has the APIDs of earlier samples that count."""
    states = [sample.state for sample in samples]
    if parameter.limits and parameter.limits.samples > 1 and max(states) >= State.SOFT:
        states = _confirmed(answer, parameter, samples)
    return [mark_of(parameter, sample.state, state) for sample, state in zip(samples, states, strict=True)]


def mark_of(parameter: Parameter, by_itself: State, state: State) -> Mark:
    """Mark a valid sample, given its state by itself and the one that counts after the samples before it."""
    if parameter.limits and by_itself >= State.SOFT > state:
        why = f"{by_itself.word} by itself, and {parameter.limits.samples} samples in a row must be outside"
        return Mark(UNCONFIRMED if state == State.INSIDE else State.UNKNOWN.word, why)
    if parameter.limits_fault and state < State.SOFT:
        return Mark(State.UNKNOWN.word, "not all of its limits are checked")
    if state == State.UNKNOWN:
        return Mark(state.word, "it is no number, or it is not known which limit applies")
    return Mark(state.word)


def _confirmed(answer: Answer, parameter: Parameter, samples: Sequence[Judged]) -> list[State]:
    """Find the samples in the archive, where their neighbours decide whether they count as outside.

    One is unknown if another packet has the same value at the same time, and only one of the two counts.
    """
    archived = _archived(answer, parameter, [sample.time for sample in samples])
    found = []
    for place, sample in enumerate(samples):
        alike = archived[sample]
        if sample.state < State.SOFT:
            found.append(sample.state)
        elif len(set(alike)) == 1:
            found.append(alike[0])
        elif len(alike) == samples.count(sample):
            found.append(alike[samples[:place].count(sample)])
        else:
            found.append(State.UNKNOWN)
    return found


def _archived(answer: Answer, parameter: Parameter, times: Sequence[int]) -> dict[Judged, list[State]]:
    """Find the archive's valid samples at these times. Give each as it is by itself, with the states that count."""
    assert parameter.limits
    versions = answer.periods.counterparts(parameter)
    bundle = Bundle(answer, {parameter.name: versions})
    check = Check(answer.periods, versions)
    check.prime(bundle, min(times), parameter.limits.samples - 1)
    found = defaultdict(list)
    for _, samples in bundle.samples(replace(answer.query, filter=window(min(times), max(times) + 1))):
        valid = samples.valid()
        for place, state in enumerate(check.states(valid).tolist()):
            sample = Judged(int(valid.times[place]), plain(valid.raw, place), State(valid.states.data[place]))
            found[sample].append(State(state))
    return found
