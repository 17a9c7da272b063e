"""The parameters. An aggregate or an array is not one itself, but is made of some."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import ALWAYS, Parameter
from dds_server.parameters.xtce import times
from dds_server.parameters.xtce.document import (
    CONTAINERS,
    PARAMETERS,
    UNUSABLE,
    Documents,
    Named,
    NotDecodedError,
    fault,
    to_number,
    whole,
)
from dds_server.parameters.xtce.types import MAX_NESTING, TIMES, Type, encoding_of, states_of

MAX_PARAMETERS = 200_000
MAX_ELEMENTS = 4096
"""The most elements of an array whose elements each have a name. A longer one is a group."""


@dataclass(eq=False)
class Item:
    """What an entry can refer to: a parameter, an aggregate or an array."""

    path: str
    type: Type | None = None
    """None if its type cannot be found."""
    parameter: Parameter | None = None
    members: "list[Item]" = field(default_factory=list)
    """The parts of an aggregate, or the named elements of an array. If it has some, it has no parameter."""
    indexes: list[range] | None = None
    """The indexes in each dimension of an array whose elements are its members."""
    element: "Item | None" = None
    """What each repeat holds where an array is laid out as a group. It has the array's own path."""

    def leaf_items(self) -> Iterator["Item"]:
        """Give all items within it that have a parameter, itself included."""
        if self.parameter:
            yield self
        for member in self.members:
            yield from member.leaf_items()
        if self.element:
            yield from self.element.leaf_items()


def dimensions_in(node: Node) -> list[Node]:
    return list(node.all("DimensionList/*"))


def elements_in(ranges: list[range]) -> int:
    """Count an array's elements. `len` of a range would overflow on the indexes that a file can state."""
    return math.prod(max(one.stop - one.start, 0) for one in ranges)


def fixed_lengths(dimensions: list[Node]) -> list[range] | None:
    """List the indexes in each dimension of an array. Return None if a packet gives any, or if there are none."""
    found = []
    for dimension in dimensions:
        start = dimension.find("StartingIndex/FixedValue")
        end = dimension.find("EndingIndex/FixedValue")
        if start is None or end is None:
            return None
        first = whole(start, to_number(start, start.text))
        last = whole(end, to_number(end, end.text))
        found.append(range(first, last + 1))
    return found or None


def shortest_names(paths: Iterable[str]) -> dict[str, str]:
    """Name each path without its space system, unless another has that name too."""
    names = {path: path.rpartition("/")[2] for path in paths}
    uses = Counter(names.values())
    return {path: name if uses[name] == 1 else path for path, name in names.items()}


class Parameters:
    """All the items of some documents, and the parameters that they are made of."""

    def __init__(self, documents: Documents, constants: Mapping[str, float]) -> None:
        self.documents = documents
        self.items: dict[str, Item] = {}
        """By path. A member's path ends in .name, and that of a fixed array's element in [index]."""
        self.full_names: dict[str, Parameter] = {}
        self._made = 0
        """How many items there are. That may be more than `items` has, since several can have one path."""
        self._lengths = self._lengths_in_entries()
        self.tops = [(named, self._top(named)) for named in documents.things[PARAMETERS].values()]
        for path, name in shortest_names(self.full_names).items():
            self.full_names[path].name = name
            self.full_names[path].constant = constants.get(name.lower(), constants.get(path.lower()))

    def _lengths_in_entries(self) -> dict[str, list[list[range] | None]]:
        """List, by path, the indexes that entries give to an array; None where a packet gives them."""
        found: dict[str, list[list[range] | None]] = {}
        for container in self.documents.things[CONTAINERS].values():
            for node in container.node.all("EntryList/ArrayParameterRefEntry"):
                path = self._path_of(container.system, node.get("parameterRef"))
                with suppress(*UNUSABLE):  # it is noted when the entry is laid out
                    if path and (dimensions := dimensions_in(node)):
                        found.setdefault(path, []).append(fixed_lengths(dimensions))
        return found

    def _path_of(self, system: str, reference: str) -> str | None:
        """Find the path of a parameter or of a member, before there are any items."""
        head = reference
        members = ""
        while head:
            if path := self.documents.search(self.documents.things[PARAMETERS], system, head):
                return path + members
            cut = max(head.rfind("."), head.rfind("/"), 0)
            members = f".{head[cut + 1 :]}{members}"
            head = head[:cut]
        return None

    def _top(self, named: Named) -> Item:
        description = named.node.get("shortDescription") or named.node.text_of("LongDescription")
        return self._item(named.path, named, "parameterTypeRef", description, 0)

    def _item(self, path: str, naming: Named, attribute: str, description: str, depth: int) -> Item:
        """Make the item whose type an attribute of `naming` names, with all its members and elements."""
        self._made += 1
        if self._made > MAX_PARAMETERS:
            raise OverflowError(f"{naming.node.place}: there are more than {MAX_PARAMETERS} parameters")
        item = Item(path)
        self.items[path] = item
        parameter = Parameter(path, description)
        try:
            if depth > MAX_NESTING:
                raise fault(naming.node, "the type holds itself")
            item.type = Type.named_in(self.documents, naming.system, self.documents.sound(naming).node, attribute)
            if item.type.is_array:
                self._add_elements(item, item.type, description, depth + 1)
            else:
                item.members = [self._member(path, one, description, depth + 1) for one in item.type.members]
            if item.members or item.element:
                return item
            parameter.description = description or item.type.get("shortDescription")
            self._describe(parameter, item.type)
        except UNUSABLE as error:
            parameter.fault = self.documents.note(error)
        if path in self.full_names:
            self.documents.remark_once("of several members with one name, only the last is given", naming.node)
        item.parameter = parameter
        self.full_names[path] = parameter
        return item

    def _member(self, path: str, member: Named, description: str, depth: int) -> Item:
        description = member.node.get("shortDescription") or description
        return self._item(f"{path}.{member.name}", member, "typeRef", description, depth)

    def _add_elements(self, item: Item, type: Type, description: str, depth: int) -> None:
        """Give an array a member for each fixed index, and one element for all its uses with another length."""
        # XTCE 1.1 gives an array's length where it is used, and not in its type.
        lengths = self._lengths.pop(item.path, [])
        if dimensions := type.all("DimensionList/*"):
            lengths = [fixed_lengths(dimensions), *lengths]
        if not lengths:
            raise NotDecodedError(type.node, "an array with no dimensions")
        ranges = lengths[0] if dimensions else next(filter(None, lengths), None)
        if ranges and 0 < elements_in(ranges) <= MAX_ELEMENTS:
            item.indexes = ranges
            for indexes in itertools.product(*ranges):
                path = item.path + "".join(f"[{index}]" for index in indexes)
                item.members.append(self._item(path, type.chain[0], "arrayTypeRef", description, depth))
        if item.indexes is None or any(one != item.indexes for one in lengths):
            item.element = self._item(item.path, type.chain[0], "arrayTypeRef", description, depth)
            self.items[item.path] = item

    def _describe(self, parameter: Parameter, type: Type) -> None:
        """Set what other parameters must know in order to refer to this one."""
        parameter.unit = type.unit
        parameter.encoding = encoding_of(type, self.documents)
        if states := states_of(type):
            parameter.calibrations = ((ALWAYS, states),)
        elif type.node.tag in TIMES:
            try:
                self._describe_time(parameter, type)
            except UNUSABLE as error:
                parameter.calibration_fault = self.documents.note(error)

    def _describe_time(self, parameter: Parameter, type: Type) -> None:
        if type.node.tag == "AbsoluteTimeParameterType":
            parameter.calibrations = ((ALWAYS, times.absolute_time(type, self.documents)),)
            parameter.unit = ""
            return
        if to_seconds := times.relative_time(type):
            parameter.calibrations = ((ALWAYS, to_seconds),)
        parameter.unit = "s"

    def _search(self, system: str, reference: str) -> Item | None:
        """Find an item. If there is none, take one more slash from the end for a member's dot, and try again."""
        head = reference
        members = ""
        while head:
            if path := self.documents.search(self.items, system, head + members):
                return self.items[path]
            head, _, last = head.rpartition("/")
            members = f".{last}{members}"
        return None

    def find(self, system: str, node: Node, attribute: str = "parameterRef") -> Item:
        """Find what an element names. A member may follow a dot or a slash."""
        found = self._search(system, node.get(attribute))
        if found is None:
            raise self.documents.missing(node, PARAMETERS, node.get(attribute))
        return found

    def parameter(self, system: str, node: Node, aggregates: Sequence[Item] = ()) -> Parameter:
        """Find the parameter that an element names. Within aggregates, a member's name alone will do."""
        reference = node.get("parameterRef")
        members = (self.items.get(f"{aggregate.path}.{reference}") for aggregate in reversed(aggregates))
        member = next(filter(None, members), None)
        if member and self._search(system, reference):
            raise NotDecodedError(node, f"using {reference}, which names both a parameter and a member,")
        item = member or self.find(system, node)
        if item.parameter is None:
            raise fault(node, f"{reference} is an aggregate or an array, and has no value of its own")
        return item.parameter
