"""Which sample of a repeated parameter goes with a sample of another in the same packet."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dds_server.parameters.model import Condition, Field, Group, Samples, bits, lineage_of

Sample = tuple[Field, int]
"""A field, and the number of one of its samples."""
_Moment = tuple[Group | None, Condition | None, int]
"""What samples that are taken together share: their group, the condition for having them, and their delay."""


def delay_of(sample: Sample) -> int:
    """Return the microseconds from the packet's time to a sample's."""
    field, number = sample
    return field.samples.delay + number * field.samples.period


def _place(sample: Sample) -> tuple[int, int]:
    """Return a key that sorts samples as they lie in their packet: the field's order, and the first bit."""
    field, number = sample
    return field.order, field.start.fixed + number * field.samples.step


def _candidate(field: Field, asker: Sample) -> Sample:
    """Choose the sample of a field that goes with the asker: by time, else by number, else by position."""
    samples = field.samples
    asking_field, asking_number = asker
    if samples.period:
        number = (delay_of(asker) - samples.delay) // samples.period
    elif samples.count == asking_field.samples.count:
        number = asking_number
    else:
        _, asking_start = _place(asker)
        number = (asking_start - field.start.fixed) // max(samples.step, 1)
    return field, min(max(number, 0), samples.count - 1)


def nearest_first(fields: Sequence[Field], asker: Sample | None) -> list[Sample]:
    """List a sample of each field, the one that best goes with the asker first.

    That is the last that is no later than the asker, and among those of one time the last before it in the packet.
    """
    if asker is None:
        return [(field, 0) for field in fields]

    def distance(sample: Sample) -> tuple[bool, int, bool, list[int]]:
        later_by = delay_of(sample) - delay_of(asker)
        lies_after = _place(sample) > _place(asker)
        away_from_asker = 1 if lies_after else -1
        return later_by > 0, abs(later_by), lies_after, [away_from_asker * part for part in _place(sample)]

    return sorted((_candidate(field, asker) for field in fields), key=distance)


def covering(of_inputs: Sequence[Sequence[Field]]) -> list[Field]:
    """Choose where a formula is worked out, given each input's fields in one packet: once whenever any has a sample.

    Where inputs come several times in one moment, the one that lies last is followed. The others are then before it.
    """
    chosen: dict[_Moment, list[Sample]] = {}
    moments = sorted(map(_by_moment, _within_reach(of_inputs)), key=len, reverse=True)
    for own in moments:
        for moment, samples in own.items():
            chosen[moment] = max(chosen.get(moment, samples), samples, key=_precedence)
    numbers: dict[Field, list[int]] = {}
    for (group, present, delay), samples in chosen.items():
        is_covered_anyway = present is not None and (group, None, delay) in chosen
        if not is_covered_anyway:
            for field, number in samples:
                numbers.setdefault(field, []).append(number)
    return [part for field, own in numbers.items() for part in _only(field, own)]


def _within_reach(of_inputs: Sequence[Sequence[Field]]) -> Sequence[Sequence[Field]]:
    """Leave out the fields that lie outside a group whose repeats hold another input, unless none would remain."""
    groups = [{field.group for field in fields} for fields in of_inputs]

    def reaches_all(field: Field) -> bool:
        around = {None, *lineage_of(field.group)}
        return all(around & own for own in groups)

    found = [list(filter(reaches_all, fields)) for fields in of_inputs]
    return found if any(found) else of_inputs


def _by_moment(fields: Sequence[Field]) -> dict[_Moment, list[Sample]]:
    found: dict[_Moment, list[Sample]] = {}
    for field in fields:
        for number in range(field.samples.count):
            sample = (field, number)
            moment = (field.group, field.present, delay_of(sample))
            found.setdefault(moment, []).append(sample)
    return found


def _precedence(samples: Sequence[Sample]) -> tuple[int, tuple[int, int]]:
    """Rank an input's samples of one moment: by their number, and then, if there are several, by the last one."""
    if len(samples) > 1:
        return len(samples), max(map(_place, samples))
    return len(samples), (0, 0)


def _only(field: Field, numbers: Sequence[int]) -> Iterator[Field]:
    """Give fields that have just these samples of a field."""
    if len(numbers) == field.samples.count:
        yield field
        return
    for number in numbers:
        start = field.start + bits(number * field.samples.step)
        yield replace(field, start=start, samples=Samples(delay=delay_of((field, number))))
