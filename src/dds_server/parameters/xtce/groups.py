"""Laying out the repeats and arrays that give a row for each repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import (
    BEYOND_ANY_PACKET,
    LONGEST_PACKET,
    MAX_GROUP_DEPTH,
    Bits,
    Comparison,
    Either,
    Group,
    Parameter,
    Reference,
    Scaled,
    bits,
)
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.cursor import Cursor, LayOut
from dds_server.parameters.xtce.document import UNUSABLE, NotDecodedError, number, required

_NO_GAP = bits(0)


@dataclass(frozen=True)
class Repeat:
    """A RepeatEntry, or one dimension of an array."""

    node: Node
    name: str
    count: Bits
    gap: Bits = _NO_GAP
    """The bits between one repeat and the next."""

    def __post_init__(self) -> None:
        if not self.count.varying and self.count.fixed < 0:
            raise NotDecodedError(self.node, f"a count of {self.count.fixed}")

    @classmethod
    def of_entry(cls, node: Node, name: str, criteria: Criteria) -> "Repeat":
        count = criteria.amount(required(node, "Count"))
        offset = node.find("Offset")
        gap = criteria.amount(offset) if offset else bits(0)
        if offset and number(offset, "offsetSizeInBits", 1) != 1:  # XTCE 1.1 has it, and does not say what it means
            raise NotDecodedError(offset, "offsetSizeInBits")
        if not all(isinstance(term, Scaled) for term in gap.varying):
            raise NotDecodedError(node, "an offset from a list of lookups")
        if not 0 <= gap.fixed <= LONGEST_PACKET:
            raise NotDecodedError(node, f"an offset of {gap.fixed} bits")
        return cls(node, name, count, gap)

    @classmethod
    def of_dimension(cls, node: Node, name: str, criteria: Criteria) -> "Repeat":
        first = criteria.amount(required(node, "StartingIndex"))
        last = criteria.amount(required(node, "EndingIndex"))
        if first.varying:
            raise NotDecodedError(node, "an array whose first index varies")
        match last.varying:
            case (Scaled() as index,):  # the last index of an empty array is -1, which is no amount
                count = replace(index, intercept=index.intercept + 1 - first.fixed)
                return cls(node, name, Bits.of(count))
        return cls(node, name, last + Bits(1 - first.fixed))


def lay_out_nested(cursor: Cursor, repeats: Sequence[Repeat], lay_out: LayOut) -> None:
    """Repeat something in several dimensions, the outermost first."""
    if len(repeats) > MAX_GROUP_DEPTH:
        cursor.pass_over(lay_out, str(_too_deep(repeats[0].node)))
    elif repeats:
        lay_out_group(cursor, repeats[0], lambda: lay_out_nested(cursor, repeats[1:], lay_out))
    else:
        lay_out()


def lay_out_group(cursor: Cursor, repeat: Repeat, lay_out: LayOut) -> None:
    """Make a group of what `lay_out` lays out. If the size of a repeat is not known, none of it is decoded."""
    start = cursor.at
    first_field = len(cursor.fields)
    if isinstance(start, str):
        cursor.pass_over(lay_out, start)
        return
    count = repeat.count
    if not count.varying:
        count = bits(min(count.fixed, BEYOND_ANY_PACKET))
    # Each repeat starts with the gap, so that the last one can end with the packet.
    back = _negative(repeat.gap)
    group = Group(repeat.name, cursor.group, start + back, count, present=cursor.present, order=first_field)
    try:
        size = _size_of_a_repeat(cursor, group, repeat, lay_out)
        if isinstance(size, str):
            cursor.drop_fields(first_field, size)
            return
        group.size = size
        cursor.at = start
        cursor.advance(repeat.node, group.span + _unless_zero(count, back))
    except UNUSABLE as error:
        cursor.drop_fields(first_field, cursor.note(error))
        return
    if doubt := cursor.doubt_in(start):
        reason = f"its position is not known in some packets, since {doubt}"
        cursor.skipped += [(one.parameter, reason) for one in cursor.fields[first_field:]]


def _too_deep(node: Node) -> NotDecodedError:
    return NotDecodedError(node, f"nesting repeats and arrays more than {MAX_GROUP_DEPTH} deep")


def _size_of_a_repeat(cursor: Cursor, group: Group, repeat: Repeat, lay_out: LayOut) -> Bits | str:
    """Lay out one repeat, and return its size or why that is not known."""
    first_field = len(cursor.fields)
    first_skipped = len(cursor.skipped)
    first_used = len(cursor.used_in_groups)
    cursor.at = repeat.gap
    cursor.group = group
    cursor.present = None
    lay_out()
    cursor.group = group.parent
    cursor.present = group.present

    held = {one.parameter for one in cursor.fields[first_field:]}
    held.update(parameter for parameter, _ in cursor.skipped[first_skipped:])
    cursor.latest.update(dict.fromkeys(held, None))  # after the group, these cannot be referred to
    size = cursor.at
    if isinstance(size, str):
        return size
    if len(group.lineage) > MAX_GROUP_DEPTH:
        raise _too_deep(repeat.node)
    if not size.varying and not 0 < size.fixed <= LONGEST_PACKET:
        raise NotDecodedError(repeat.node, f"a repeat of {size.fixed} bits")
    used = cursor.used_in_groups[first_used:]
    used += [term.value for term in repeat.gap.varying if isinstance(term, Scaled)]
    _refuse_carried_values(repeat.node, used, held, first_field)
    return size


def _refuse_carried_values(node: Node, used: list[Reference], held: set[Parameter], first_field: int) -> None:
    """Refuse a reference to a field before the group, if from the second repeat on it would mean one within."""
    for reference in used:
        leads_outside = not reference.fields or reference.fields[-1].order < first_field
        if leads_outside and reference.parameter in held:
            raise NotDecodedError(node, f"using the {reference.parameter.name} of the repeat before")


def _negative(gap: Bits) -> Bits:
    terms = [replace(term, times=-term.times) for term in gap.varying if isinstance(term, Scaled)]
    return Bits(-gap.fixed, tuple(terms))


def _unless_zero(count: Bits, amount: Bits) -> Bits:
    """Return an amount that counts only where there is a repeat."""
    if amount == bits(0):
        return amount
    match count.varying:
        case (Scaled() as term,) if term.slope:
            is_zero = Comparison(term.value, "==", -term.intercept / term.slope)
            return Bits.of(Either(is_zero, bits(0), amount))
        case (Scaled() as term,):
            return amount if term.intercept else bits(0)
        case (Either() as term,):
            otherwise = _unless_zero(term.otherwise, amount) if term.otherwise else None
            return Bits.of(Either(term.condition, _unless_zero(term.then, amount), otherwise))
    return amount if count.fixed else bits(0)
