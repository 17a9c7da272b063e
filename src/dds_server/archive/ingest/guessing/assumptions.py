"""What a guess of the time has assumed, in words, with the nearest alternatives."""

from dds_server.archive.ingest.guessing.choosing import Choice
from dds_server.archive.ingest.guessing.epochs import other_epoch
from dds_server.archive.ingest.guessing.proposals import Proposal, time_line
from dds_server.formats.times import DAY, format_time

_WITHOUT_A_TIME = "Packets are dated by --received, else by their file's date."


def assumptions(choice: Choice) -> list[str]:
    """List what was assumed, as paragraphs. An alternative time code is a paragraph by itself."""
    chosen = choice.chosen
    runner_up = choice.runner_up
    if not chosen:
        return _of_no_time(choice)
    lines = [_of_epoch(chosen), f"These packets then run {chosen.span()}."]
    if days := _days_from_the_hint(chosen):
        lines.append(
            f"That is {days} whole days from {chosen.reading.reference.source}. If that is right, the epoch is not."
        )
    if "epoch" in chosen.keys:
        epoch = other_epoch(chosen.keys["epoch"], chosen.reading.middle, chosen.reading.reference)
        lines.append(f"With the epoch {format_time(epoch)} instead, they would run {chosen.span(epoch)}.")
    if runner_up:
        lines += [f"The next best clock would run {runner_up.span()}:", time_line(runner_up.keys)]
    return [*lines, "When you have checked the times, remove `assumed = true`. Until then, ingest and status warn."]


def _days_from_the_hint(proposal: Proposal) -> int:
    """Return how far a usual epoch puts the data from a stated time, in whole days."""
    reading = proposal.reading
    if proposal.dated_by != reading.reference or not reading.reference.is_stated:
        return 0
    times = reading.micros[reading.agrees] + proposal.keys["epoch"]
    return reading.reference.distance(int(times.min()), int(times.max())) // DAY


def _of_epoch(proposal: Proposal) -> str:
    if "epoch" not in proposal.keys:
        return f"The date at octet {proposal.reading.code.offset} is assumed to be the packet's own, and in UTC."
    if not proposal.dated_by:
        source = proposal.reading.reference.source
        return f"The epoch is assumed, so that the data starts at {source}; so is a unit of 1 s."
    return (
        f"The epoch is assumed: {format_time(proposal.keys['epoch'])} is the usual one that comes nearest to"
        f" {proposal.dated_by.source}. So are the unit and the scale, which may be TAI."
    )


def _of_no_time(choice: Choice) -> list[str]:
    if not choice.runner_up:
        return [f"No field rises as a time would. {_WITHOUT_A_TIME}"]
    best = choice.runner_up
    return [
        f"No field is surely a time. {_WITHOUT_A_TIME}",
        f"The likeliest is at octet {best.reading.code.offset}, but {choice.objection}. --around may settle it.",
        f"It would run {best.span()}:",
        time_line(best.keys),
    ]
