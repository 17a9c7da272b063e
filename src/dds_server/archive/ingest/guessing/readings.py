"""What one time code makes of the packets, and how much speaks for its being their clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dds_server.archive.ingest.guessing.codes import Keys
from dds_server.archive.ingest.guessing.epochs import HALF_A_YEAR, LONGEST_UPTIME, usual_epoch
from dds_server.archive.ingest.guessing.references import Reference
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.config.timecode import TimeCode
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.columns import Integers, Mask
from dds_server.formats.times import DAY, MINUTE, SECOND
from dds_server.model.records import NO_CLOCK

_P_FIELDS = {"cuc": (*range(0x1C, 0x20), *range(0x2C, 0x30)), "cds": (0x40, 0x41, 0x42, 0x48, 0x49, 0x4A)}
_ROUND_PERIODS = [seconds * SECOND for seconds in (*range(1, 31), 40, 45, 50, 60, 90, 100, 120, 180, 300, 600)]
_FASTEST_USUAL = SECOND // 16
_SLOWEST_USUAL = 2 * MINUTE
_TO_SHOW_A_HABIT = 8
"""It takes so many steps between neighbours to show how an APID behaves."""
_END_OF_HEADERS = 18
"""A time in a secondary header starts before this octet. Later ones are among the data."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One time code, tried on the packets."""

    packets: Specimens
    keys: Keys
    micros: Integers
    agrees: Mask
    """Which packets have a time that goes with the others'."""
    reference: Reference
    customary: Sequence[int]
    """The offsets at which a time usually stands in packets like these, the most usual first."""

    @cached_property
    def code(self) -> TimeCode:
        return TimeCode(**self.keys)

    @cached_property
    def middle(self) -> int:
        """Return the median of the times that agree."""
        return int(np.median(self.micros[self.agrees]))

    @cached_property
    def _neighbours(self) -> tuple[Integers, Integers]:
        earlier, later = self.packets.neighbours
        both = self.agrees[earlier] & self.agrees[later]
        return earlier[both], later[both]

    @cached_property
    def steps(self) -> Integers:
        """Return how far the time moves between neighbours."""
        earlier, later = self._neighbours
        return self.micros[later] - self.micros[earlier]

    @cached_property
    def _steps_by_apid(self) -> list[Integers]:
        apids = self.packets.apids[self._neighbours[1]]
        return [self.steps[apids == apid] for apid in np.unique(apids).tolist()]

    @cached_property
    def pace(self) -> float:
        """Return the time between packets in the slower APIDs.

        Housekeeping comes every few seconds, whatever science does.
        """
        paces = [float(np.abs(steps).mean()) for steps in self._steps_by_apid]
        return max(float(np.percentile(paces or [0], 75, method="higher")), 1)

    @property
    def has_usual_pace(self) -> bool:
        return _FASTEST_USUAL <= self.pace <= _SLOWEST_USUAL

    @cached_property
    def has_round_period(self) -> bool:
        """Say whether some APID comes at an interval that a person would choose. Read an octet off, it does not."""
        return any(_is_round_period(steps) for steps in self._steps_by_apid)

    @cached_property
    def date(self) -> int | None:
        """Return the date of the middle packet, if the code or a usual epoch gives one that can be."""
        for reference in filter(None, (self.reference, self.reference.fallback)):
            if self.code.is_calendar:
                slack = HALF_A_YEAR if reference.is_stated else DAY
                if self.middle < reference.time + slack:
                    return self.middle
            else:
                epoch = usual_epoch(self.middle, reference)
                if epoch is not None:
                    return epoch + self.middle
        return None

    def is_within(self, reach: int) -> bool:
        """Say whether its date is so near to the reference."""
        return self.date is not None and self.reference.distance(self.date, self.date) < reach

    @property
    def is_near(self) -> bool:
        return self.is_within(31 * DAY if self.reference.is_stated else 2 * DAY)

    @property
    def is_uptime(self) -> bool:
        return self.middle <= LONGEST_UPTIME

    @cached_property
    def _shares(self) -> list[float]:
        return list(self.packets.share_by_apid(self.agrees).values())

    @property
    def _apids_agreeing(self) -> int:
        return sum(share > 0.5 for share in self._shares)

    @cached_property
    def follows_p_field(self) -> bool:
        """Say whether it stands one octet after a usual place, behind a P-field for its code (CCSDS 301.0-B)."""
        before = self.packets.field(self.code.offset - 1, 1)[self.agrees]
        is_announced = np.isin(before, _P_FIELDS.get(self.code.code, ())).all()
        return self.code.offset - 1 in self.customary and bool(is_announced)

    @property
    def _is_in_a_usual_place(self) -> bool:
        return self.code.offset in self.customary or self.follows_p_field

    def is_clock_like(self) -> bool:
        """Say whether it behaves as a time does. Much that is no time does too; see `doubt`."""
        if 2 * int(self.agrees.sum()) <= len(self.packets) or is_text(self.packets, self.code.offset):
            return False
        if self.date is None and self.code.code != "cuc":
            return False
        if not self.steps.any():
            return self._may_stand_still()
        goes_forward = (self.steps < 0).sum() <= max((self.steps > 0).sum() // 2, 1)
        return bool(goes_forward) and not self._ends_with_a_constant() and not self._ends_with_digits()

    def _ends_with_a_constant(self) -> bool:
        """Say whether these are seconds that are read an octet too far, into an identifier or a spare."""
        moves = self.steps[self.steps != 0]
        return self.code.code == "cuc" and bool(np.mean(moves % (256 * SECOND) == 0) > 0.9)

    def _ends_with_digits(self) -> bool:
        """Say whether it is a decimal counter in text after something constant: its last octet is always a digit."""
        last_octets = self.micros[self.agrees] // SECOND % 256
        is_digit = (last_octets >= ord("0")) & (last_octets <= ord("9"))
        return self.code.code == "cuc" and bool(is_digit.all() and np.ptp(self.micros[self.agrees]) > 10 * SECOND)

    def _may_stand_still(self) -> bool:
        """Say whether a field that never moves may yet be a clock, in a sample too short for it to move."""
        follows_service_header = self.customary[0] > HEADER_SIZE and self.code.offset == self.customary[0]
        is_vouched_for = self.is_within(2 * DAY) or follows_service_header
        if self.date is None or not self._is_in_a_usual_place:
            return False
        if len(self.steps):
            return is_vouched_for and self._fraction_rises()
        values = len(np.unique(self.micros[self.agrees]))
        if values == 1 and self.agrees.sum() > 2:
            return False
        return is_vouched_for or values > 2 or self.code.code == "cds"

    def _fraction_rises(self) -> bool:
        """Say whether the next two octets go forward while the seconds stand."""
        earlier, later = self._neighbours
        fractions = self.packets.field(self.code.end, 2)
        if self.code.byte_order == "little":
            fractions = fractions % 256 * 256 + fractions // 256
        steps = (fractions[later] - fractions[earlier])[self.steps == 0]
        return bool((steps > 0).sum() > 10 * (steps < 0).sum())

    def _hardly_moves(self) -> bool:
        """Say whether it changes only once or twice, as a constant header with the top of a slow measurement does."""
        has_few_moves = (self.steps > 0).sum() < 3 and len(self.steps) >= 4 * _TO_SHOW_A_HABIT
        return bool(has_few_moves) and not self._fraction_rises()

    def _counts_packets(self) -> bool:
        """Say whether its seconds go up as a count of packets does."""
        if self.code.code != "cuc":
            return False
        return self.packets.only(self.agrees).are_counted_by(self.micros[self.agrees] // SECOND)

    def doubt(self) -> str | None:
        """Say why a field that behaves as a time is not believed, or None. Counters and slow measurements rise too."""
        if self.code.is_calendar:
            return self._doubt_of_date()
        is_flagged = bool(self.packets.flagged.any())
        is_where_expected = self.code.offset == self.customary[0] or self.follows_p_field
        if self._counts_packets():
            is_vouched_for = is_where_expected and (is_flagged or self.is_near)
            if is_vouched_for or self.is_within(2 * DAY):
                return None
            return "it may only count packets"
        if (self.steps < 0).any() and all(map(_gets_nowhere, self._steps_by_apid)):
            return "it only wavers"
        if self._hardly_moves() and not self.is_within(2 * DAY):
            return "it hardly moves"
        if self.is_within(2 * DAY) or (is_flagged and is_where_expected):
            return None
        if self.has_usual_pace and (self.is_near or (is_flagged and self._is_in_a_usual_place)):
            return None
        if self._is_shared_by_apids(is_flagged) or self._is_periodic_date():
            return None
        return "nothing but its rising speaks for it"

    def _doubt_of_date(self) -> str | None:
        """Say why a calendar time is not believed, or None.

        Text and small numbers read as dates too, but do not tick. A binary counter ticks, but goes on past 59.
        """
        if self.is_near:
            return None
        seconds = len(np.unique(self.micros[self.agrees] // SECOND % 60))
        needed = 3 if self.pace >= _FASTEST_USUAL else 20
        if seconds < needed and not self.has_round_period:
            return "its seconds hardly tick"
        of_dated_apids = np.isin(self.packets.apids, self.packets.apids[self.agrees])
        do_not_exist = self.micros[of_dated_apids & (self.packets.sizes >= self.code.end)] == NO_CLOCK
        return "some of its dates do not exist" if do_not_exist.mean() > 0.01 else None

    def _is_shared_by_apids(self, is_flagged: bool) -> bool:
        """Say whether several APIDs agree on a time in an unusual place, as their data would not."""
        if not self.has_usual_pace:
            return False
        together = self._apids_agreeing - sum(map(_gets_nowhere, self._steps_by_apid))
        if self.date is not None:
            return together >= 2
        return is_flagged and together >= 3

    def _is_periodic_date(self) -> bool:
        """Say whether it gives a date and a round period, and stands among the headers.

        This is for one APID with its time in an unusual place, or with no flag for its secondary header.
        """
        return self.date is not None and self.has_round_period and self.code.offset < _END_OF_HEADERS

    @cached_property
    def score(self) -> float:
        """Give it points for ranking.

        The weights are a judgement: agreement and the right date count most, then custom.
        """
        agreement = 8 * self._apids_agreeing / len(self._shares)
        return (
            agreement + self._score_of_date() + self._score_of_place() + self._score_of_code() + self._score_of_pace()
        )

    def _score_of_date(self) -> float:
        if self.date is None:
            return 0
        age = min(abs(self.date - self.reference.time) / (7 * 365 * DAY), 1)
        is_unix_time = self.date == self.middle
        is_likely_long_count = 64 in self.code.widths.values() and is_unix_time and self.is_within(366 * DAY)
        score = 2 - age
        if self.is_near:
            score += 4
        if self.is_within(2 * DAY):
            score += 4
        if is_likely_long_count:
            score += 2
        return score

    def _score_of_place(self) -> float:
        if self.code.offset == self.customary[0]:
            return 4
        score = 2.5 if self._is_in_a_usual_place else 0
        return score - 0.02 * (self.code.offset - HEADER_SIZE)

    def _score_of_code(self) -> float:
        """Give points for the kind of code.

        The ranges of a date, a CDS or a 64-bit count are rarely met by chance. Few missions are little-endian.
        """
        score = -2.0 if self.code.byte_order == "little" else 0.0
        if self.code.is_calendar:
            return score + 4.5
        if self.code.code == "cuc":
            return score
        if self.code.code == "cds":
            return score + 2
        # Nanoseconds fill their 64 bits, so any seconds read as those. So does a few days' uptime as microseconds,
        # but it then runs far too fast.
        is_telling = "nanosecond" not in self.code.widths and self.has_usual_pace
        return score + (2 if is_telling else -1.5)

    def _score_of_pace(self) -> float:
        if not self.steps.any():
            return -min(len(self.steps), 5)
        octaves_from_usual = max(abs(math.log2(self.pace / (2 * SECOND))) - 3, 0)
        score = 3 if self.has_round_period else 0
        return score - 0.5 * octaves_from_usual


def _gets_nowhere(steps: Integers) -> bool:
    """Say whether a field only wavers, as data after a constant header does, though it agrees between the APIDs."""
    progress = int(steps.sum())
    return len(steps) >= _TO_SHOW_A_HABIT and (progress < 3 * SECOND or 2 * progress < int(np.abs(steps).sum()))


def _is_round_period(steps: Integers) -> bool:
    if len(steps) < _TO_SHOW_A_HABIT or _gets_nowhere(steps):
        return False
    period = round(float(np.median(steps)) / SECOND) * SECOND
    return period in _ROUND_PERIODS and bool(np.mean(np.abs(steps - period) < SECOND // 10) >= 0.9)


def is_text(packets: Specimens, offset: int) -> bool:
    """Say whether the octets from here are characters, or lie among digits.

    Those that count up would pass for a clock.
    """
    if len(packets) < 8:
        return False
    have_digits = (_are_within(packets, range(at, at + 4), "0", "9") for at in range(offset - 1, offset + 3))
    if any(3 * chosen.sum() > len(packets) for chosen in have_digits):  # one APID's text is enough to mislead
        return True
    return bool(_are_within(packets, range(offset, offset + 6), " ", "~").all())


def _are_within(packets: Specimens, offsets: range, first: str, last: str) -> Mask:
    """Mark the packets that have only such characters at these offsets, as far as they reach."""
    chosen = packets.sizes > offsets[0]
    for at in offsets:
        octets = packets.field(at, 1)
        chosen &= (packets.sizes <= at) | ((octets >= ord(first)) & (octets <= ord(last)))
    return chosen
