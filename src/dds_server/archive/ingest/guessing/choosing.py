"""Choosing among the fields that behave as a time: the likeliest that passes its trial and has no rival, or none."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dds_server.archive.ingest.guessing.proposals import NO_TIME, Proposal, propose
from dds_server.archive.ingest.guessing.readings import Reading
from dds_server.archive.ingest.guessing.trial import Failure
from dds_server.config.timecode import TimeCode
from dds_server.formats.times import DAY, SECOND

Trial = Callable[[Proposal], Failure | None]

_MOST_TRIED = 8
_CLEAR_LEAD = 1
"""A reading is clearly the likelier if it leads by so many points of `Reading.score`."""


@dataclass(frozen=True)
class Choice:
    """The clock that was chosen, if any, and the nearest alternative."""

    chosen: Proposal | None
    runner_up: Proposal | None = None
    """The next best clock. With none chosen, it is the best one, and `objection` says what spoke against it."""
    objection: str = ""


def choose(readings: list[Reading], with_crc: frozenset[int], trial: Trial) -> Choice:
    """Choose a clock among ranked readings. `with_crc` are the APIDs that end with a CRC."""
    refused: list[tuple[Reading, str]] = []
    for reading in readings:
        if len(refused) == _MOST_TRIED:
            break
        if any(_is_shifted(reading, other) for other, _ in refused):
            continue  # the same octets are no better for being read 256 times slower or faster
        if doubt := reading.doubt():
            refused.append((reading, doubt))
            continue
        outcome = _tried(reading, with_crc, trial)
        if isinstance(outcome, str):
            refused.append((reading, outcome))
            continue
        others = [other for other in readings if other is not reading]
        return _unless_contested(outcome, others, with_crc, trial)
    if not refused:
        return Choice(None)
    best, objection = refused[0]
    return Choice(None, propose(best, with_crc), objection)


def _tried(reading: Reading, with_crc: frozenset[int], trial: Trial) -> Proposal | str:
    """Return the form of a clock that passes the trial, or else why none does.

    It is tried as it is, then without its fraction, and then without the few APIDs that it fails in.
    """
    proposal = propose(reading, with_crc)
    failure = trial(proposal)
    if not failure:
        return proposal
    whole_seconds = propose(reading, with_crc, has_fraction=False)
    if whole_seconds.keys != proposal.keys and not trial(whole_seconds):
        return whole_seconds
    if _are_few(failure.apids, reading):
        for apid in failure.apids:
            proposal.by_apid[apid] = "What it has in that place does not follow its count.", NO_TIME
        if not trial(proposal):
            return proposal
    return failure.reason


def _are_few(apids: frozenset[int], reading: Reading) -> bool:
    """Say whether there are some of these APIDs, but fewer than half of those that the reading dates."""
    of_each_packet = reading.packets.apids[reading.agrees]
    return 0 < 2 * len(apids) < len(np.unique(of_each_packet))


def _unless_contested(best: Proposal, others: list[Reading], with_crc: frozenset[int], trial: Trial) -> Choice:
    """Look for the runner-up, and give up if the sample cannot tell it from the best."""
    rivals = [other for other in others if not _run_alike(best.reading, other)][:_MOST_TRIED]
    runner_up = None
    for rival in rivals:
        contests = _contests(rival, best)
        if not contests and (runner_up or rival.doubt()):
            continue
        outcome = _tried(rival, with_crc, trial)
        if isinstance(outcome, str):
            continue
        if contests:
            objection = f"a time at octet {rival.code.offset} fits as well, and would run {outcome.span()}"
            return Choice(None, best, objection)
        runner_up = outcome
    return Choice(best, runner_up)


def _contests(rival: Reading, proposal: Proposal) -> bool:
    """Say whether another reading is about as likely as the proposed one."""
    best = proposal.reading
    if _overlap(rival, best) and _has_decimal_fraction(proposal.code):
        return False
    is_close = best.score - rival.score < _CLEAR_LEAD and not _is_worse_in_pace_and_date(rival, best)
    if is_close and (_overlap(rival, best) or not rival.doubt()):
        return True
    if _is_confirmed(best) or not _overlap(rival, best) or (rival.date is None and not rival.is_uptime):
        return False
    # The best has only custom on its side, as when one octet of something else stands before the seconds.
    if rival.has_round_period and not best.has_round_period:
        return True
    ticks_with_each_packet = len(rival.steps) > 0 and np.median(rival.steps) >= SECOND
    return rival.has_usual_pace and bool(ticks_with_each_packet) and not best.has_usual_pace


def _is_worse_in_pace_and_date(rival: Reading, best: Reading) -> bool:
    """Say whether a rival is only the best one's P-field, read as the first octet of the seconds.

    Such a reading is worse in pace and date, and only its place brings it close.
    """
    if rival.has_usual_pace or not best.has_usual_pace or best.date is None or not best.follows_p_field:
        return False
    return not rival.is_within(best.reference.distance(best.date, best.date))


def _has_decimal_fraction(code: TimeCode) -> bool:
    """Say whether its fraction stays far below the range of its field, which shows where the seconds end."""
    return code.fine_per_second is not None and 64 * code.fine_per_second <= 256**code.fine


def _is_confirmed(reading: Reading) -> bool:
    """Say whether something would be amiss if it were read an octet off: its date, its P-field, or its ranges."""
    return reading.is_within(2 * DAY) or reading.follows_p_field or reading.code.is_calendar


def _overlap(one: Reading, other: Reading) -> bool:
    return one.code.offset < other.code.end and other.code.offset < one.code.end


def _is_shifted(one: Reading, other: Reading) -> bool:
    """Say whether two readings are of much the same octets, in the same byte order."""
    return one.code.byte_order == other.code.byte_order and _overlap(one, other)


def _run_alike(one: Reading, other: Reading) -> bool:
    """Say whether they give the same times but for the epoch, as a copy of the time among the data does."""
    differences = (one.micros - other.micros)[one.agrees & other.agrees]
    is_long_enough = np.ptp(one.micros[one.agrees]) > 4 * SECOND
    return bool(is_long_enough and len(differences) and np.ptp(differences) <= 2 * SECOND)
