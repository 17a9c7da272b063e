"""Laying out a container's entries, one after another."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import ALWAYS, Bits, Condition, bits
from dds_server.parameters.xtce.bounds import is_no_later
from dds_server.parameters.xtce.choices import Option, lay_out_options
from dds_server.parameters.xtce.cursor import Cursor, Position, distance
from dds_server.parameters.xtce.document import CONTAINERS, UNUSABLE, Named, NotDecodedError, fault, flag
from dds_server.parameters.xtce.groups import Repeat, lay_out_group, lay_out_nested
from dds_server.parameters.xtce.parameters import MAX_ELEMENTS, Item, dimensions_in, fixed_lengths
from dds_server.parameters.xtce.sizes import Sizes
from dds_server.parameters.xtce.types import MAX_NESTING, Type

MAX_ENTRIES = 1_000_000
"""The most entries in all containers together, with each fixed repeat and inclusion."""


@dataclass
class Shared:
    """What all containers have in common."""

    sizes: Sizes
    derived: dict[Named, list[Named]] = field(default_factory=dict)
    """By container, those that name it as their base."""
    has_conditions: dict[Named, bool] = field(default_factory=dict)
    """By container, whether a packet may lack some of what it holds."""
    entries: int = 0

    def count(self, node: Node, entries: int = 1) -> None:
        """Count so many more entries. Raises OverflowError, which ends the loading, if there are too many."""
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise OverflowError(f"{node.place}: the containers have more than {MAX_ENTRIES} entries")


def _entries_of(container: Named) -> list[Named]:
    return [Named(container.system, node) for node in container.node.all("EntryList/*")]


def _is_optional(entry: Named) -> bool:
    return entry.node.find("IncludeCondition") is not None


def _lies_between(size: Bits, start: Position, end: Position) -> bool:
    """Say whether a size is just the distance between two positions."""
    return isinstance(start, Bits) and isinstance(end, Bits) and distance(start, end) == size


@dataclass(kw_only=True)
class Walk(Cursor):
    """A cursor that follows containers, entries and the members of their parameters."""

    shared: Shared
    within: tuple[Named, ...] = ()
    """The containers that are being included."""
    turned_back: list[tuple[Position, Condition | None]] = field(default_factory=list)
    """The positions that entries of the innermost included container may have gone back from, and in which packets."""
    has_little_bit_field: bool = False
    """Whether a little-endian field so far has not filled its octets."""

    def branch(self, node: Node) -> "Walk":
        """Copy the walk, for a derived container to go on from here."""
        self.shared.count(node, len(self.fields))
        return replace(self, fields=list(self.fields), skipped=list(self.skipped), latest=self.latest.copy())

    def restriction(self, container: Named) -> Condition:
        """Read what a packet of a container's base must satisfy to be one of this container."""
        node = container.node.find("BaseContainer/RestrictionCriteria")
        if node is None or not node.children:
            return ALWAYS
        return self.criteria(container.system).of(node)

    def entries(self, container: Named, start: Position) -> None:
        """Lay out all entries. containerStart is at `start`."""
        for are_optional, run in groupby(_entries_of(container), _is_optional):
            if are_optional:
                lay_out_options(self, [self._option(entry, start) for entry in run])
                continue
            for entry in run:
                self._entry(entry, start)

    def _option(self, entry: Named, start: Position) -> Option:
        node = next(entry.node.all("IncludeCondition"))
        condition = partial(self.criteria(entry.system).of, node)
        return Option(node, condition, partial(self._entry, entry, start), partial(self.shared.count, node))

    def _derived_option(self, container: Named, start: Position) -> Option:
        count = partial(self.shared.count, container.node)
        count(1)
        lay_out = partial(self._derived, container, start)
        return Option(container.node, partial(self.restriction, container), lay_out, count)

    def _entry(self, entry: Named, start: Position) -> None:
        with self.losing_track():
            self._locate(entry, start)
        if repeat := entry.node.find("RepeatEntry"):
            self._repeated(entry, repeat)
        else:
            self._content(entry)

    def _locate(self, entry: Named, start: Position) -> None:
        """Move to where an entry says that it lies, if it does."""
        node = entry.node.find("LocationInContainerInBits")
        if node is None:
            return
        origin = node.get("referenceLocation", "previousEntry")
        if origin not in ("containerStart", "previousEntry"):
            raise NotDecodedError(node, f"a location from {origin}")
        before = self.at
        if origin == "containerStart":
            self.at = start
        self.advance(node, self.criteria(entry.system).amount(node))
        if not self.within or isinstance(self.at, str):
            return
        may_have_gone_back = isinstance(before, str) or not is_no_later(before, self.at)
        if may_have_gone_back:
            self.turned_back.append((before, self.present))

    def _repeated(self, entry: Named, node: Node) -> None:
        """Lay out an entry with a RepeatEntry: as a group, or else once for each of a few plain repeats."""
        self.shared.count(node)
        lay_out = partial(self._content, entry)
        name = entry.node.get("parameterRef") or entry.node.get("containerRef")
        try:
            repeat = Repeat.of_entry(node, name, self.criteria(entry.system))
        except UNUSABLE as error:
            self.pass_over(lay_out, self.note(error))
            return
        # Without an index, a value that only a later repeat has would be in the row of the first.
        is_uneven = repeat.count.fixed > 1 and self._includes_conditions(entry, 0)
        is_long = repeat.count.fixed > MAX_ELEMENTS
        has_gaps = repeat.gap != bits(0)
        if repeat.count.varying or is_long or has_gaps or is_uneven:
            lay_out_group(self, repeat, lay_out)
            return
        for _ in range(repeat.count.fixed):
            lay_out()

    def _includes_conditions(self, entry: Named, depth: int) -> bool:
        """Say whether an entry includes a container of which a packet may lack some."""
        if entry.node.tag != "ContainerRefEntry" or depth > MAX_NESTING:
            return False
        try:
            container = self.parameters.documents.resolve(CONTAINERS, entry.system, entry.node, "containerRef")
            has_derived = bool(self._stands_for(container))
        except UNUSABLE:  # it is noted when the entry is laid out
            return False
        known = self.shared.has_conditions
        if container not in known:
            known[container] = False  # for one that holds itself
            own = _entries_of(container)
            are_optional = (_is_optional(one) or self._includes_conditions(one, depth + 1) for one in own)
            known[container] = has_derived or any(are_optional)
        return known[container]

    def _content(self, entry: Named) -> None:
        """Lay out the container or the parameter that an entry names, once."""
        node = entry.node
        self.shared.count(node)
        with self.losing_track():
            if node.tag == "ContainerRefEntry":
                self._include(self.parameters.documents.resolve(CONTAINERS, entry.system, node, "containerRef"), node)
            elif node.tag in ("ParameterRefEntry", "ArrayParameterRefEntry"):
                self._parameter(self.parameters.find(entry.system, node), entry)
            else:
                raise NotDecodedError(node, node.tag)

    def _include(self, container: Named, node: Node) -> None:
        """Lay out a container within another. If it states its size, what follows starts after that."""
        if container in self.within or len(self.within) > MAX_NESTING:
            raise fault(node, f"{container.name} holds itself, or is nested more than {MAX_NESTING} deep")
        if container.node.find("BaseContainer"):  # readers differ on whether its base's entries come with it
            self.at = str(NotDecodedError(node, "including a container that has a base"))
        start = self.at
        end_of_own = self._with_derived(container, start)
        size = self._stated_size(container)
        # The size of an abstract container may be only that of its own entries, which derived ones go on from.
        if size and not (self._stands_for(container) and _lies_between(size, start, end_of_own)):
            self.at = start
            self.advance(container.node, size)

    def _stated_size(self, container: Named) -> Bits | None:
        node = container.node.find("BinaryEncoding/SizeInBits")
        if node is None:
            return None
        return self.criteria(container.system).size(node)

    def _stands_for(self, container: Named) -> list[Named]:
        """List the containers that an included one stands for. An abstract one stands for those derived from it."""
        is_abstract = flag(container.node, "abstract", False)
        if not is_abstract or len(self.within) >= MAX_NESTING:
            return []
        return self.shared.derived.get(container, [])

    def _with_derived(self, container: Named, start: Position) -> Position:
        """Lay out an included container, and whichever of those that it stands for a packet matches.

        Leave the cursor at the end of whatever reaches furthest. Return the end of the container's own entries.
        """
        outer_within = self.within
        outer_turned_back = self.turned_back
        self.within = (*self.within, container)
        self.turned_back = []
        self.entries(container, start)
        end_of_last = self.at
        for position, present in self.turned_back:
            self._reach(container, position, present)
        end_of_own = self.at
        with self.losing_track():
            options = [self._derived_option(one, start) for one in self._stands_for(container)]
            lay_out_options(self, options, end_of_last)
        if end_of_own != end_of_last:
            self._reach(container, end_of_own, self.present)
        self.within = outer_within
        self.turned_back = outer_turned_back
        return end_of_own

    def _reach(self, container: Named, position: Position, present: Condition | None) -> None:
        """Move on to a position that an entry has reached in some packets, if that is further."""
        if isinstance(self.at, str):
            return
        if isinstance(position, Bits) and is_no_later(position, self.at):
            return
        if isinstance(position, str) or (present is self.present and is_no_later(self.at, position)):
            self.at = position
        else:
            self.at = str(NotDecodedError(container.node, "a container in which the entry that ends last varies"))

    def _derived(self, container: Named, start: Position) -> None:
        """Lay out a container that an included abstract one stands for."""
        end_of_base = self.at
        end_of_own = self._with_derived(container, start)
        with self.losing_track():
            size = self._stated_size(container)
            # Such a size may or may not include the base, and Yamcs ignores it.
            if size and not any(_lies_between(size, first, end_of_own) for first in (start, end_of_base)):
                raise NotDecodedError(container.node, "a derived container whose size is not that of its entries")

    def _parameter(self, item: Item, entry: Named) -> None:
        """Lay out a parameter. It is a group if the entry's dimensions are not those of its named elements."""
        dimensions = dimensions_in(entry.node)
        if item.type and dimensions and (item.indexes is None or fixed_lengths(dimensions) != item.indexes):
            self._array(item, entry)
        else:
            self._item(item, entry.node)

    def _item(self, item: Item, entry: Node) -> None:
        """Lay out an item: its members one after another, or its elements as a group, or its one value."""
        if item.members:
            outer = self.aggregates
            self.aggregates = (*outer, item)
            for member in item.members:
                self.shared.count(entry)
                self._item(member, entry)
            self.aggregates = outer
        elif item.element and item.type:
            self._array(item, item.type.owner("DimensionList") or item.type.chain[0])
        else:
            with self.losing_track():
                self._leaf(item)

    def _array(self, item: Item, holder: Named) -> None:
        """Lay out an array as a group. `holder` is the type or the entry that gives its dimensions."""
        if item.element is None:
            reason = str(NotDecodedError(holder.node, "an entry that gives dimensions to this parameter"))
            self.pass_over(partial(self._item, item, holder.node), reason)
            return
        lay_out = partial(self._item, item.element, holder.node)
        name = item.path.rpartition("/")[2]
        criteria = self.criteria(holder.system)
        try:
            repeats = [Repeat.of_dimension(node, name, criteria) for node in dimensions_in(holder.node)]
            if not repeats:
                raise NotDecodedError(holder.node, "an array with no dimensions")
        except UNUSABLE as error:
            self.pass_over(lay_out, self.note(error))
            return
        lay_out_nested(self, repeats, lay_out)

    def _leaf(self, item: Item) -> None:
        """Add the field of an item that has one value, or the reason why it is not decoded, and move on past it."""
        parameter = item.parameter
        start = self.at
        assert parameter
        if item.type is None:
            self.at = parameter.fault or ""
            return
        try:
            size = self.shared.sizes.of(parameter, item.type, self)
        except UNUSABLE as error:
            self.skip(parameter, str(error))
            raise
        if item.type.is_little_endian and size.fixed % 8:
            self.has_little_bit_field = True
        if isinstance(start, str):
            self.skip(parameter, f"its position is not known, since {start}")
        elif reason := self._why_bits_are_unclear(item.type, start):
            self.skip(parameter, reason)
        elif not parameter.fault:
            self.add(parameter, start, size)
        self.advance(item.type.node, size)

    def _why_bits_are_unclear(self, type: Type, start: Bits) -> str | None:
        may_be_unaligned = start.fixed % 8 or start.varying or self.group
        if self.has_little_bit_field and may_be_unaligned and (type.is_little_endian or type.has_lowest_bit_first):
            return "it is among little-endian bit fields, which are not supported"
        if start.fixed % 8 and type.has_lowest_bit_first:
            return "the bit order leastSignificantBitFirst is not supported for a field that starts within an octet"
        return None
