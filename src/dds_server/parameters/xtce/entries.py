"""Laying out a container's entries, one after another.

Where the size of something is not known, neither is the position of what follows it. Those fields are not decoded,
until an entry says anew where it lies.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import (
    ALWAYS,
    AllOf,
    Bits,
    Condition,
    Either,
    Field,
    Parameter,
    Reference,
    bits,
)
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import (
    CONTAINERS,
    UNUSABLE,
    Documents,
    Named,
    NotDecodedError,
    fault,
    flag,
    required,
)
from dds_server.parameters.xtce.parameters import MAX_ELEMENTS, Item, Parameters, dimensions_in, fixed_lengths
from dds_server.parameters.xtce.sizes import Sizes
from dds_server.parameters.xtce.types import MAX_NESTING

MAX_ENTRIES = 1_000_000
"""In all containers together, with each repeat and inclusion."""
MAX_VARYING = 60
"""The sizes and conditions in one packet that decide where later fields lie."""

Position = Bits | str
"""Or why it is not known."""


@dataclass
class Shared:
    """What all containers have in common."""

    documents: Documents
    parameters: Parameters
    derived: dict[Named, list[Named]] = field(default_factory=dict)
    """By container, those that name it as their base."""
    entries: int = 0

    def count(self, node: Node, entries: int = 1) -> None:
        self.entries += entries
        if self.entries > MAX_ENTRIES:
            raise OverflowError(f"{node.place}: the containers have more than {MAX_ENTRIES} entries")


def _is_before(one: Position, other: Position) -> bool:
    return (
        isinstance(one, Bits) and isinstance(other, Bits) and one.varying == other.varying and one.fixed < other.fixed
    )


@dataclass
class Walk:
    """How far the laying out of one kind of packet has come."""

    shared: Shared
    at: Position = field(default_factory=lambda: bits(0))
    fields: list[Field] = field(default_factory=list)
    skipped: list[tuple[Parameter, str]] = field(default_factory=list)
    latest: dict[Parameter, tuple[Field, ...]] = field(default_factory=dict)
    """What a reference to each parameter means from here on."""
    present: Condition | None = None
    within: tuple[Named, ...] = ()
    """The containers that are being included."""
    varying: int = 0
    has_little_bit_field: bool = False

    def branch(self, node: Node) -> "Walk":
        self.shared.count(node, len(self.fields))
        return replace(self, fields=list(self.fields), skipped=list(self.skipped), latest=dict(self.latest))

    def criteria(self, system: str) -> Criteria:
        def refer(node: Node) -> Reference:
            parameter = self.shared.parameters.parameter(system, node)
            if parameter.constant is None and not self.latest.get(parameter):
                raise NotDecodedError(node, f"using {node.get('parameterRef')}, which is not decoded before it,")
            return Reference(parameter, fields=self.latest.get(parameter, ()))

        return Criteria(refer)

    def restriction(self, container: Named) -> Condition:
        node = container.node.find("BaseContainer/RestrictionCriteria")
        return self.criteria(container.system).of(node) if node and node.children else ALWAYS

    def entries(self, container: Named, start: Position) -> Position:
        """`start` is where containerStart counts from. Gives the end of the entry that reaches furthest."""
        furthest = self.at
        for node in container.node.all("EntryList/*"):
            self._entry(Named(container.system, node), start)
            furthest = furthest if _is_before(self.at, furthest) else self.at
        return furthest

    @contextmanager
    def _losing_track(self) -> Iterator[None]:
        try:
            yield
        except UNUSABLE as error:
            self.at = self.shared.documents.note(error)

    def _varies(self, node: Node) -> None:
        self.varying += 1
        if self.varying > MAX_VARYING:
            raise NotDecodedError(node, f"a packet with more than {MAX_VARYING} parts that vary")

    def _advance(self, node: Node, amount: Bits) -> None:
        if isinstance(self.at, Bits):
            if amount.varying:
                self._varies(node)
            self.at += amount

    def _skip(self, parameter: Parameter, reason: str) -> None:
        self.skipped.append((parameter, reason))
        self.latest[parameter] = ()

    def _pass_over(self, lay_out: Callable[[], object], reason: str) -> None:
        """Note the parameters in something that is not decoded."""
        first = len(self.fields)
        lay_out()
        for one in self.fields[first:]:
            self._skip(one.parameter, reason)
        del self.fields[first:]
        self.at = reason

    def _only_if(
        self, node: Node, read: Callable[[], Condition], lay_out: Callable[[], object], otherwise: Position
    ) -> None:
        outer = self.present
        try:
            self._varies(node)
            condition = read()
        except UNUSABLE as error:
            self._pass_over(lay_out, self.shared.documents.note(error))
            return
        self.present = AllOf((outer, condition)) if outer else condition
        lay_out()
        self.present = outer
        if isinstance(self.at, Bits):
            self.at = Bits(0, (Either(condition, self.at, otherwise),)) if isinstance(otherwise, Bits) else otherwise

    def _entry(self, entry: Named, start: Position) -> None:
        def lay_out() -> None:
            with self._losing_track():
                self._locate(entry, start)
            self._repeated(entry)

        if include := entry.node.find("IncludeCondition"):
            self._only_if(include, lambda: self.criteria(entry.system).of(include), lay_out, self.at)
        else:
            lay_out()

    def _locate(self, entry: Named, start: Position) -> None:
        if (node := entry.node.find("LocationInContainerInBits")) is None:
            return
        origin, criteria = node.get("referenceLocation", "previousEntry"), self.criteria(entry.system)
        if origin in ("containerStart", "previousEntry"):
            self.at = start if origin == "containerStart" else self.at
            self._advance(node, criteria.amount(node))
        else:
            raise NotDecodedError(node, f"a location from {origin}")

    def _repeated(self, entry: Named) -> None:
        if (repeat := entry.node.find("RepeatEntry")) is None:
            self._content(entry)
            return
        start, criteria = self.at, self.criteria(entry.system)
        try:
            count = criteria.amount(required(repeat, "Count"))
            if (offset := repeat.find("Offset")) and criteria.amount(offset) != bits(0):
                raise NotDecodedError(repeat, "a repeat with an offset")
        except UNUSABLE as error:
            self._pass_over(lambda: self._content(entry), self.shared.documents.note(error))
            return
        if not count.varying and count.fixed <= MAX_ELEMENTS:
            for _ in range(count.fixed):
                self._content(entry)
            return
        trial = Walk(self.shared, latest=dict(self.latest), within=self.within)
        trial._content(entry)
        too_many = NotDecodedError(repeat, f"a repeat whose count varies, or is over {MAX_ELEMENTS},")
        self._pass_over(lambda: self._content(entry), str(too_many))
        if isinstance(trial.at, Bits) and not trial.at.varying:
            self.at = start
            with self._losing_track():
                self._advance(repeat, criteria.amount(required(repeat, "Count"), trial.at.fixed))

    def _content(self, entry: Named) -> None:
        node, shared = entry.node, self.shared
        shared.count(node)
        with self._losing_track():
            if node.tag == "ContainerRefEntry":
                self._include(shared.documents.resolve(CONTAINERS, entry.system, node, "containerRef"), node)
            elif node.tag in ("ParameterRefEntry", "ArrayParameterRefEntry"):
                self._item(shared.parameters.find(entry.system, node), entry)
            else:
                raise NotDecodedError(node, node.tag)

    def _include(self, container: Named, node: Node) -> None:
        if container in self.within or len(self.within) > MAX_NESTING:
            raise fault(node, f"{container.name} holds itself, or is nested more than {MAX_NESTING} deep")
        if container.node.find("BaseContainer"):  # readers differ on whether its base's entries come with it
            self.at = str(NotDecodedError(node, "including a container that has a base"))
        start = self.at
        self._with_derived(container, start)
        if size := container.node.find("BinaryEncoding/SizeInBits"):
            amount = self.criteria(container.system).amount(size)
            if (amount.varying or amount.fixed >= 0) and not self._stands_for(container):
                self.at = start
                self._advance(size, amount)

    def _stands_for(self, container: Named) -> list[Named]:
        """An abstract container that is included stands for whichever of those derived from it a packet matches."""
        derived = self.shared.derived.get(container, []) if flag(container.node, "abstract", False) else []
        return derived if len(self.within) < MAX_NESTING else []

    def _with_derived(self, container: Named, start: Position) -> None:
        outer, self.within = self.within, (*self.within, container)
        end = self.entries(container, start)
        end_of_base = self.at
        with self._losing_track():
            for one in self._stands_for(container):
                self.at = end_of_base
                self._only_if(
                    one.node, partial(self.restriction, one), partial(self._with_derived, one, start), otherwise=end
                )
                end = self.at
            self.at = end
        self.within = outer

    def _item(self, item: Item, entry: Named) -> None:
        sizes, dimensions = Sizes(self.shared.documents, self.criteria), dimensions_in(entry.node)
        if item.type and dimensions and (item.indexes is None or fixed_lengths(dimensions) != item.indexes):
            for parameter in item.leaves():
                self._skip(parameter, str(NotDecodedError(entry.node, "an array whose entry gives its length")))
            self._advance(entry.node, sizes.of_array(item.type, entry))
            return
        for leaf in item.leaf_items():
            self.shared.count(entry.node, leaf is not item)
            with self._losing_track():
                self._leaf(leaf, sizes)

    def _leaf(self, item: Item, sizes: Sizes) -> None:
        parameter, start = item.parameter, self.at
        assert parameter
        if item.type is None:
            self.at = parameter.fault or ""
            return
        try:
            size = sizes.of(item.type, start if isinstance(start, Bits) else bits(0))
        except UNUSABLE as error:
            self._skip(parameter, str(error))
            raise
        self.has_little_bit_field |= item.type.is_little_endian and bool(size.fixed % 8)
        if isinstance(start, str):
            self._skip(parameter, f"its position is not known, since {start}")
        elif item.type.is_little_endian and self.has_little_bit_field and (start.fixed % 8 or start.varying):
            self._skip(parameter, "it is among little-endian bit fields, which are not supported")
        elif not parameter.fault:
            self.fields.append(Field(parameter, start, size, present=self.present, order=len(self.fields)))
            self.latest[parameter] = self.fields[-1], *(self.latest.get(parameter, ()) if self.present else ())
        self._advance(item.type.node, size)
