"""The rules by which an outcome is whole, reported or wrong.

- A command that exits with 0 gives nothing that differs from the model, and nothing twice. What it marks as doubtful
  counts as missing if it differs: a packet with a bad time quality, or a command in an answer that warns of a loss.
- Data is missing only if the command that lost or met it failed, and `dds archive verify` goes on failing.
- Damage to one file costs at most what that file held.
- No command ends in a traceback. `Installation.dds` sees to that.
"""

from collections import Counter
from dataclasses import dataclass

WHOLE = "whole"
REPORTED = "reported"
WRONG = "WRONG"


class WrongOutcomeError(Exception):
    """The server broke one of the rules."""


@dataclass(frozen=True)
class Allowance:
    """What a fault excuses. By default, commands may refuse, but may leave nothing out."""

    may_lose: frozenset = frozenset()
    silent_command: str | None = None
    """A command that exited with 0, and must not have if anything is left out."""
    must_serve_the_rest: bool = False
    """Whether it is wrong even to refuse items other than `may_lose`."""


NO_LOSS = Allowance()


def judge(reading, models, when, allowance=NO_LOSS):
    """Return WHOLE or REPORTED if the reading fits one of the models. Else raise what is wrong with the nearest."""
    outcomes = []
    complaints = []
    for model in sorted(models, key=lambda model: _distance(reading, model)):
        try:
            outcomes.append(_judge_by(reading, model.items(), allowance))
        except WrongOutcomeError as error:
            complaints.append(error)
    if not outcomes:
        raise WrongOutcomeError(f"{when}: {complaints[0]}")
    return outcomes[0]


def require_whole(reading, model, when):
    """Raise unless all can be read, and `dds archive verify` finds no fault."""
    judge(reading, [model], when, Allowance(must_serve_the_rest=True))
    if not reading.passes_verify:
        raise WrongOutcomeError(f"{when}: all can be read, but verify fails")


def is_whole(reading, model):
    return reading.items == model.items() and not reading.doubles


def _distance(reading, model):
    return len(reading.items.items() ^ model.items().items())


def _judge_by(reading, expected, allowance):
    reading = reading.without(key for key in reading.doubted if reading.items[key] != expected.get(key))
    _require_true_items(reading, expected)
    _require_true_catalogue(reading, expected)
    missing = expected.keys() - reading.items.keys()
    if not missing:
        return WHOLE
    left_out = {key for key in missing if not reading.is_refused(key)}
    if reading.passes_verify:
        raise WrongOutcomeError(f"verify passes without {_summary(missing)}")
    if left_out and reading.seems_healthy:
        raise WrongOutcomeError(f"status names nothing, though answers leave out {_summary(left_out)}")
    if left_out and allowance.silent_command:
        raise WrongOutcomeError(f"{allowance.silent_command} exited with 0, but answers leave out {_summary(left_out)}")
    if needless := left_out - allowance.may_lose:
        raise WrongOutcomeError(f"answers leave out what the fault did not touch: {_summary(needless)}")
    if allowance.must_serve_the_rest and (needless := missing - allowance.may_lose):
        raise WrongOutcomeError(f"commands refuse what the fault did not touch: {_summary(needless)}")
    return REPORTED


def _require_true_items(reading, expected):
    if reading.doubles:
        raise WrongOutcomeError(f"given twice: {_summary(reading.doubles)}")
    if unknown := reading.items.keys() - expected.keys():
        raise WrongOutcomeError(f"given, though not in the archive: {_summary(unknown)}")
    if changed := [key for key, value in reading.items.items() if value != expected[key]]:
        first = changed[0]
        example = f"{first.name} has {_difference(reading.items[first], expected[first])}"
        raise WrongOutcomeError(f"given with other values: {_summary(changed)}; {example}")


def _require_true_catalogue(reading, expected):
    """Compare the catalogue with the packets that were given, or with the model where those were refused."""
    if reading.catalogue is None:
        return
    given_apids = {key.source for key in reading.items if isinstance(key.source, int)}
    for apid in given_apids | reading.catalogue.keys():
        listed = reading.catalogue.get(apid)
        if any(key.source == apid for key in reading.doubted):
            continue
        if apid in reading.refused:
            count, first, last = listed
            times = _times_of(apid, expected)
            is_true = count <= len(times) and first in times and last in times
        else:
            times = _times_of(apid, reading.items)
            is_true = bool(times) and listed == (len(times), min(times), max(times))
        if not is_true:
            raise WrongOutcomeError(f"the catalogue has a wrong count or span for {apid}: {listed}")


def _times_of(apid, items):
    return [packet.seconds for key, packet in items.items() if key.source == apid]


def _difference(given, expected):
    """Name the first field or octet that differs."""
    for place, (one, other) in enumerate(zip(given, expected, strict=False)):
        if one != other:
            return f"{one!r} for {other!r} at place {place}"
    return f"the length {len(given)} for {len(expected)}"


def _summary(keys):
    counts = Counter(str(key.source) for key in keys)
    return ", ".join(f"{count} of {source}" for source, count in sorted(counts.items()))
