"""Trying a guessed profile on its own sample, with the code that dates packets and judges their times at ingest."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dds_server.archive.ingest.dating.calendars import Calendar
from dds_server.archive.ingest.dating.dater import Dater, DatingState, Reception
from dds_server.archive.ingest.dating.plausibility import WILD, TimeWatch
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.config.profile import Packets, load_profile
from dds_server.formats.ccsds.spacepacket import COUNTS
from dds_server.formats.columns import Integers
from dds_server.formats.framing.chunks import Slices
from dds_server.formats.text import format_numbers
from dds_server.formats.times import SECOND
from dds_server.model.records import Timing
from dds_server.model.sequences import Sequence

_OUT_OF_TURN = 16
"""A packet that is stamped when its data was taken may have an earlier time than so many before it."""
_JITTER = 2 * SECOND
"""In a burst, any number of packets may be out of turn by so little."""
_STRAY_SHARE = 0.02
"""This share of an APID's packets may be further out of turn."""


@dataclass(frozen=True)
class Failure:
    """Why a guessed profile dates its sample wrongly."""

    reason: str
    apids: frozenset[int] = frozenset()
    """Those to blame, if that is known."""


def try_profile(text: str, packets: Specimens) -> Failure | None:
    """Date the packets as ingest would under this profile, and say what is wrong with their times, if anything is."""
    layout = _parsed(text)
    watch = TimeWatch(layout)
    dater = Dater(Calendar(layout, []), DatingState(), watch=watch)
    slices = Slices(packets.data.tobytes(), packets.starts, packets.sizes)
    rows = dater.date(slices, Reception(0, 0, 0, stated=False)).rows
    timed = rows["timing"] == Timing.OWN
    if layout.is_timed and not timed.any():
        return Failure("it dates no packet")
    if failure := _against_the_counts(packets.only(timed), rows["time"][timed]):
        return failure
    if watch.scatters:
        return Failure("its times scatter, so ingest would refuse them")
    return None


def _parsed(text: str) -> Packets:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "guess.toml")
        path.write_bytes(text.encode())
        return load_profile(path).packets


def _against_the_counts(packets: Specimens, times: Integers) -> Failure | None:
    """Find the APIDs whose times do not go with their counts."""
    faults = {}
    for apid in np.unique(packets.apids).tolist():
        own = np.flatnonzero(packets.apids == apid)
        own = _without_strays(own, times)
        if _falls_back(packets.only(own), times[own]):
            faults[apid] = "its times do not follow the counts"
        elif _makes_gaps(apid, packets.counts[own], times[own]):
            faults[apid] = "its times make gaps that the counts do not have"
    if not faults:
        return None
    first_fault = next(iter(faults.values()))
    return Failure(f"{first_fault} (APID {format_numbers(faults)})", frozenset(faults))


def _without_strays(chosen: Integers, times: Integers) -> Integers:
    """Leave out damaged times, and those from before the clock was set. Whether they are too many is for the watch."""
    middle = np.percentile(times[chosen], 50, method="lower")
    return chosen[np.abs(times[chosen] - middle) <= WILD]


def _falls_back(packets: Specimens, times: Integers) -> bool:
    """Say whether later packets have earlier times, as with a measurement that wavers or a counter that wraps."""
    distance = min(max(len(packets) // 4, 1), _OUT_OF_TURN)
    for apart in (distance, distance + 1):  # a counter may come round in just one of the two
        earlier, later = packets.pairs(apart)
        if (times[later] < times[earlier] - _JITTER).sum() > max(_STRAY_SHARE * len(later), 1):
            return True
    return False


def _makes_gaps(apid: int, counts: Integers, times: Integers) -> bool:
    """Say whether `dds gaps` would find more in time order than the counts have in the order of the file."""
    in_the_file = int((np.diff(counts) % COUNTS > 1).sum())
    order = np.argsort(times, kind="stable")
    if (np.diff(order) == 1).all():
        return False
    sequence = Sequence(apid, None)
    in_time = [*sequence.take(counts[order], times[order]), *sequence.finish()]
    return len(in_time) > in_the_file
