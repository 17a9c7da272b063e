"""A clock made into keys of a profile: its fraction, its epoch, and what differs for some APIDs."""

import json
from dataclasses import dataclass, field

import numpy as np

from dds_server.archive.ingest.dating.calendars import in_utc
from dds_server.archive.ingest.dating.clocks import read_times
from dds_server.archive.ingest.guessing.clock import Clock
from dds_server.archive.ingest.guessing.codes import Keys
from dds_server.archive.ingest.guessing.epochs import LONGEST_UPTIME, USUAL_EPOCHS, epoch_keys, usual_epoch
from dds_server.archive.ingest.guessing.fractions import with_fraction
from dds_server.archive.ingest.guessing.readings import Reading
from dds_server.archive.ingest.guessing.references import Reference
from dds_server.config.profile import Packets
from dds_server.config.timecode import TimeCode
from dds_server.formats.times import DAY, SECOND, format_seconds, format_time

NO_TIME: Keys = {"code": "none"}


@dataclass
class Proposal:
    """A reading as keys of a profile, with the evidence for them."""

    reading: Reading
    keys: Keys
    """The keys of packets.time."""
    evidence: list[str]
    dated_by: Reference | None = None
    """What chose its epoch among the usual ones, if it has one of those."""
    by_apid: dict[int, tuple[str, Keys]] = field(default_factory=dict)
    """Another time code for some APIDs, each with the reason."""

    @property
    def code(self) -> TimeCode:
        """Return its time code, without the epoch."""
        return TimeCode(**{key: value for key, value in self.keys.items() if key != "epoch"})

    def span(self, epoch: int | None = None) -> str:
        """Put into words the times that it gives the sample, or would give with another epoch."""
        keys = self.keys if epoch is None else with_epoch(self.keys, epoch)
        on_board = self.reading.micros[self.reading.agrees]
        ends = np.array([on_board.min(), on_board.max()]) + keys.get("epoch", 0)
        first, last = in_utc(Packets(), keys.get("scale", "utc"), ends).tolist()
        return f"from {format_seconds(first)} to {format_seconds(last)}"


def time_line(keys: Keys) -> str:
    """Write the keys of a time code as a line of a profile. Every clock is marked as assumed."""
    if keys != NO_TIME:
        keys = keys | {"assumed": True}
    pairs = []
    for key, value in keys.items():
        text = format_time(value) if key == "epoch" else json.dumps(value)
        pairs.append(f"{key} = {text}")
    return f"time = {{ {', '.join(pairs)} }}"


def with_epoch(keys: Keys, epoch: int) -> Keys:
    """Return the keys with another epoch, and the scale that goes with that."""
    return {key: value for key, value in keys.items() if key != "scale"} | epoch_keys(epoch)


def propose(reading: Reading, with_crc: frozenset[int], has_fraction: bool = True) -> Proposal:
    """Make a reading into keys of a profile.

    `with_crc` are the APIDs that end with a CRC. Without `has_fraction`, only the whole seconds are taken.
    """
    packets = reading.packets
    keys = dict(reading.keys)
    fraction = "what follows it does not keep that order"
    if has_fraction:
        keys, fraction = with_fraction(packets, Clock.of(reading), with_crc)
    share = f"{reading.agrees.sum()} of {len(packets)} packets"
    place = f"At octet {reading.code.offset}, {share} have a time that goes with their count"
    evidence = f"{place}; {fraction}." if fraction else f"{place}."
    proposal = Proposal(reading, keys, [evidence])
    if not packets.flagged.any():
        keys["ignore_flag"] = True
    _add_unsynchronised_bit(proposal)
    if not reading.code.is_calendar:
        _add_epoch(proposal)
    _add_other_clocks(proposal)
    _add_whole_seconds(proposal)
    return proposal


def _add_unsynchronised_bit(proposal: Proposal) -> None:
    reading = proposal.reading
    if reading.code.code != "cuc" or reading.code.byte_order != "big":
        return
    top_bit = reading.packets.field(reading.code.offset, 1) >= 0x80
    if top_bit.any() and not top_bit[reading.agrees].any():
        proposal.keys["unsynchronised_bit"] = True
        proposal.evidence.append(
            f"{top_bit.sum()} have its top bit set, which is taken to mean that the clock was not set."
        )


def _add_epoch(proposal: Proposal) -> None:
    """Add a usual epoch if any fits.

    Else the clock is taken to run from power-on, and the data starts at the reference.
    """
    reading = proposal.reading
    on_board = reading.micros[reading.agrees]
    first = int(on_board.min())
    references = [reading.reference]
    if reading.code.code != "cuc" and reading.reference.fallback:  # no count of days starts at power-on
        references.append(reading.reference.fallback)
    for reference in references:
        epoch = usual_epoch(first, reference, int(np.ptp(on_board)))
        if epoch is not None:
            proposal.keys |= epoch_keys(epoch)
            proposal.dated_by = reference
            return
    proposal.keys["epoch"] = (reading.reference.time - first) // SECOND * SECOND


def _add_other_clocks(proposal: Proposal) -> None:
    """Add another epoch, or no time at all, for each APID whose time does not go with the rest."""
    reading = proposal.reading
    for apid, share in reading.packets.share_by_apid(reading.agrees).items():
        its_times = reading.micros[(reading.packets.apids == apid) & (reading.micros >= 0)]
        if share >= 0.5 or not len(its_times):
            continue
        is_constant = len(its_times) > 2 and np.ptp(its_times) == 0
        if _scatters(reading, apid) or is_constant:
            proposal.by_apid[apid] = "What it has in that place is no time.", NO_TIME
            continue
        if share:  # its clock was set during the recording
            continue
        distance = reading.middle - int(np.median(its_times))
        epoch = _epoch_that_bridges(proposal, distance)
        if epoch is not None:
            proposal.by_apid[apid] = "With this epoch, its times go with the others'.", with_epoch(proposal.keys, epoch)
        elif 0 < distance < LONGEST_UPTIME and not reading.is_uptime:  # played back from a recorder
            proposal.evidence.append(
                f"The times of APID {apid} lie far before the others'. That is assumed to be true."
            )
        else:
            proposal.by_apid[apid] = "What it has in that place is not the others' clock.", NO_TIME


def _scatters(reading: Reading, apid: int) -> bool:
    """Say whether an APID's times scatter over the years, as data do that are read as a time."""
    earlier, later = reading.packets.neighbours
    own = (reading.packets.apids[later] == apid) & (reading.micros[earlier] >= 0) & (reading.micros[later] >= 0)
    is_wild = np.abs(reading.micros[later] - reading.micros[earlier])[own] > 30 * DAY
    return 2 * int(is_wild.sum()) > len(is_wild)


def _epoch_that_bridges(proposal: Proposal, distance: int) -> int | None:
    """Find the usual epoch that makes up for a clock that shows so much less than the others."""
    if "epoch" not in proposal.keys:
        return None
    wanted = proposal.keys["epoch"] + distance
    nearest = min(USUAL_EPOCHS, key=lambda epoch: abs(epoch - wanted))
    return nearest if abs(nearest - wanted) < DAY else None


def _add_whole_seconds(proposal: Proposal) -> None:
    """Give whole seconds to the APIDs that have data where the others have a decimal fraction."""
    code = proposal.code
    if not code.fine_per_second:
        return
    packets = proposal.reading.packets
    over_range = read_times(code, packets.data, packets.starts + code.offset, proposal.reading.agrees).over_range
    whole = {key: value for key, value in proposal.keys.items() if key != "fine_per_second"} | {"fine": 0}
    for apid in np.unique(packets.apids[over_range]).tolist():
        proposal.by_apid.setdefault(apid, ("What follows its seconds is no such fraction.", whole))
