"""Which sample of a repeated parameter goes with a sample of another in the same packet."""

from collections.abc import Sequence

from dds_server.parameters.model import Field

Sample = tuple[Field, int]


def delay_of(sample: Sample) -> int:
    field, number = sample
    return field.samples.delay + number * field.samples.period


def _place(sample: Sample) -> tuple[int, int]:
    field, number = sample
    return field.order, field.start.fixed + number * field.samples.step


def _candidate(field: Field, asker: Sample) -> Sample:
    own, (other, number) = field.samples, asker
    if own.period:
        number = (delay_of(asker) - own.delay) // own.period
    elif own.count != other.samples.count:
        number = (_place(asker)[1] - field.start.fixed) // max(own.step, 1)
    return field, min(max(number, 0), own.count - 1)


def nearest_first(fields: Sequence[Field], asker: Sample | None) -> list[Sample]:
    """The last that is no later than the asker, and among those of one time the last before it; then the others."""
    if asker is None:
        return [(field, 0) for field in fields]

    def distance(sample: Sample) -> tuple[bool, int, bool, list[int]]:
        later, is_behind = delay_of(sample) - delay_of(asker), _place(sample) > _place(asker)
        return later > 0, abs(later), is_behind, [part if is_behind else -part for part in _place(sample)]

    return sorted((_candidate(field, asker) for field in fields), key=distance)
