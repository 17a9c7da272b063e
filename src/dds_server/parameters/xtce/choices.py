"""Laying out the parts that a packet has only under a condition.

Each such part makes the position after it vary. But where an identifier chooses among parts, as in a PUS parameter
report, one table by that identifier gives the position after them all, however many they are.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import (
    AnyOf,
    Bits,
    Condition,
    Either,
    Field,
    Lookup,
    Parameter,
    Reference,
    bits,
    references,
)
from dds_server.parameters.xtce.cursor import MAX_VARYING, Cursor, LayOut, Meaning, Position, distance
from dds_server.parameters.xtce.document import UNUSABLE
from dds_server.parameters.xtce.exclusion import Key, allowed_by, key_of

MAX_VALUES = 1024
"""The most values of an identifier that one part may be for."""

_LOOKAHEAD = 32
"""So many parts decide which field is the identifier."""
_VALUES_TO_AN_ENTRY = 4
"""So many places in a table take about the memory of an entry."""
_NEVER_KNOWN = Bits.of(Either(AnyOf(()), bits(0), None))
"""An amount that no packet tells: its condition never holds, and it has no other."""


@dataclass(frozen=True)
class Option:
    """An entry with an include condition, or a derived container with its restriction."""

    node: Node
    read_condition: Callable[[], Condition]
    lay_out: LayOut
    count: Callable[[int], None]
    """Counts so many more entries towards their limit."""

    def condition(self) -> Condition | None:
        """Read the condition at the cursor, or return None if it cannot be used there."""
        try:
            return self.read_condition()
        except UNUSABLE:
            return None


def lay_out_options(cursor: Cursor, options: Sequence[Option], common_start: Position | None = None) -> None:
    """Lay out each after the one before it, or else all from one start. A packet with none stays at the cursor."""
    done = 0
    while done < len(options):
        first = done
        if key := _identifier(cursor, options[done : done + _LOOKAHEAD]):
            choice = _Choice(cursor, key, common_start)
            while done < len(options) and choice.take(options[done]):
                done += 1
            choice.close()
        if done == first:
            _lay_out_alone(cursor, options[done], common_start)
            done += 1


def _lay_out_alone(cursor: Cursor, option: Option, start: Position | None) -> None:
    """Lay out an option that belongs to no choice. The position after it then depends on its condition."""
    otherwise = cursor.at
    if start is not None:
        cursor.at = start
    try:
        cursor.varies(option.node)
        condition = option.read_condition()
    except UNUSABLE as error:
        cursor.pass_over(option.lay_out, cursor.note(error))
        return
    cursor.under(condition, option.lay_out)
    cursor.at = cursor.either(condition, cursor.at, otherwise)


def _values_for(cursor: Cursor, condition: Condition | None, key: Key) -> frozenset[int] | None:
    """List the values of a key for which a condition can hold, if a table by that key can stand for it."""
    if condition is None or not key.fields:
        return None
    allowed = allowed_by(condition, key)
    is_always_there = not key.calibrated and key.fields[-1].present in (None, cursor.present)
    if not (allowed.is_exact or is_always_there):
        return None  # the rest of the condition could be false, and so decide, in a packet that lacks the key
    return allowed.listed(MAX_VALUES)


def _identifier(cursor: Cursor, options: Sequence[Option]) -> Key | None:
    """Find the field that best tells the first options apart."""
    if len(options) < 2 or cursor.varying >= MAX_VARYING:
        return None
    keys = [key for key in dict.fromkeys(map(key_of, references(options[0].condition()))) if key]
    found: dict[Key, list[frozenset[int]]] = defaultdict(list)
    for option in options:
        condition = option.condition()
        still_usable = []
        for key in keys:
            if values := _values_for(cursor, condition, key):
                found[key].append(values)
                still_usable.append(key)
        keys = still_usable
        if not keys:
            break
    shared = [key for key in found if len(found[key]) > 1]
    return max(shared, key=lambda key: len(set(found[key])), default=None)


@dataclass(eq=False)
class _Case:
    """The state of the cursor in the packets that have some values of the identifier."""

    values: frozenset[int]
    end: Position
    varying: int
    latest: dict[Parameter, Meaning] = field(default_factory=dict)


class _Choice:
    """Consecutive options, of which any two are for the same values of an identifier or for none in common."""

    def __init__(self, cursor: Cursor, key: Key, common_start: Position | None) -> None:
        self._cursor = cursor
        self._key = key
        self._common_start = common_start
        self._otherwise = cursor.at
        self._latest = cursor.latest
        self._varying = cursor.varying + 1
        self._first_field = len(cursor.fields)
        self._cases: dict[int, _Case] = {}

    def take(self, option: Option) -> bool:
        """Lay out an option if it belongs to this choice, and say whether it does."""
        cursor = self._cursor
        set_by_the_last_option = cursor.latest.maps[0]
        if self._cases and self._key.parameter in set_by_the_last_option:  # it held a new identifier
            return False
        case = self._case_of(_values_for(cursor, option.condition(), self._key))
        if case is None or case.varying >= MAX_VARYING:
            return False
        cursor.latest = self._latest.new_child(case.latest)
        condition = option.condition()  # again, since its references now mean the fields of this case
        if condition is None:
            return False
        option.count(len(case.values) // _VALUES_TO_AN_ENTRY)
        self._cases |= dict.fromkeys(case.values, case)
        cursor.at = case.end if self._common_start is None else self._common_start
        cursor.varying = case.varying
        cursor.under(condition, option.lay_out)
        if not allowed_by(condition, self._key).is_exact:
            cursor.at = cursor.either(condition, cursor.at, case.end)
            cursor.varying += 1
        case.end = cursor.at
        case.varying = cursor.varying
        return True

    def _case_of(self, values: frozenset[int] | None) -> _Case | None:
        """Find the case for just these values, or make one. Return None if another case has only some of them."""
        if values is None:
            return None
        for value in values:
            if case := self._cases.get(value):
                return case if case.values == values else None
        return _Case(values, self._otherwise, self._varying)

    def close(self) -> None:
        """Leave the cursor after whichever options a packet has."""
        cursor = self._cursor
        cases = list(dict.fromkeys(self._cases.values()))
        cursor.latest = self._latest
        if not cases:
            return
        cursor.varying = max(case.varying for case in cases)
        if isinstance(self._otherwise, Bits):
            cursor.at = self._end(cases, self._otherwise)
        else:
            cursor.at = self._otherwise
        meanings: dict[Parameter, list[Meaning]] = defaultdict(list)
        for case in cases:
            for parameter, meaning in case.latest.items():
                meanings[parameter].append(meaning)
        for parameter, of_cases in meanings.items():
            cursor.latest[parameter] = self._merged(of_cases, self._latest.get(parameter) or ())

    def _end(self, cases: list[_Case], otherwise: Bits) -> Bits:
        """Make the position after all cases, as a table by the identifier. It counts from `otherwise` if all can."""
        ends = {case: case.end for case in cases if isinstance(case.end, Bits)}
        share_its_terms = all(distance(otherwise, end) for end in ends.values())
        origin = otherwise if share_its_terms else bits(0)
        steps = {case: distance(origin, end) for case, end in ends.items()}
        amounts = {value: steps.get(case) or _NEVER_KNOWN for value, case in self._cases.items()}
        lookup = Lookup(Reference(*self._key), amounts, distance(origin, otherwise))
        doubt = next((case.end for case in cases if isinstance(case.end, str)), None)
        if not doubt:
            doubt = self._cursor.doubt_in(otherwise, *ends.values())
        return origin + self._cursor.amount_of(lookup, doubt)

    def _merged(self, meanings: list[Meaning], before: tuple[Field, ...]) -> Meaning:
        """Join what a reference means in each case that holds its parameter."""
        found: list[Field] = []
        for meaning in meanings:
            if not meaning:
                return meaning
            own = [one for one in meaning if one.order >= self._first_field]
            if len(own) == len(meaning):  # in this case, the earlier fields no longer count
                before = ()
            found += own
        return (*found, *before)
