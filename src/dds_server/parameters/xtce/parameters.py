"""The parameters. An aggregate or an array is not one itself, but is made of some."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from dds_server.formats.xmltree import Node
from dds_server.parameters.calibrations import Calibration
from dds_server.parameters.model import ALWAYS, STRINGS, AllOf, Comparison, Condition, Parameter, Reference
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import (
    CONTAINERS,
    PARAMETERS,
    UNUSABLE,
    Documents,
    Named,
    NotDecodedError,
    fault,
    flag,
    number,
    required,
    to_number,
    whole,
)
from dds_server.parameters.xtce.types import MAX_NESTING, Type, calibrator, encoding_of, states_of

MAX_PARAMETERS = 200_000
MAX_ELEMENTS = 4096
"""Of one array. A longer one is passed over."""

_BOUNDS = {"minInclusive": ">=", "minExclusive": ">", "maxInclusive": "<=", "maxExclusive": "<"}


@dataclass(eq=False)
class Item:
    """What an entry can refer to."""

    path: str
    type: Type | None = None
    """None if it cannot be found."""
    parameter: Parameter | None = None
    members: "list[Item]" = field(default_factory=list)
    """If it has some, it has no parameter."""
    indexes: list[range] | None = None
    """Of an array."""

    def leaf_items(self) -> Iterator["Item"]:
        if self.parameter:
            yield self
        for member in self.members:
            yield from member.leaf_items()

    def leaves(self) -> list[Parameter]:
        return [item.parameter for item in self.leaf_items() if item.parameter]


def dimensions_in(node: Node) -> list[Node]:
    return list(node.all("DimensionList/Dimension"))


def elements_in(ranges: list[range]) -> int:
    """`len` of a range would overflow on the indexes that a file can state."""
    return math.prod(max(one.stop - one.start, 0) for one in ranges)


def fixed_lengths(dimensions: list[Node]) -> list[range] | None:
    """The indexes in each dimension of an array, unless a packet gives them."""
    found = []
    for dimension in dimensions:
        ends = [dimension.find(f"{end}Index/FixedValue") for end in ("Starting", "Ending")]
        if not (ends[0] and ends[1]):
            return None
        first, last = (whole(end, to_number(end, end.text)) for end in (ends[0], ends[1]))
        found.append(range(first, last + 1))
    return found or None


def shortest_names(paths: Iterable[str]) -> dict[str, str]:
    """Each without its space system, unless another has that name too."""
    names = {path: path.rpartition("/")[2] for path in paths}
    uses = Counter(names.values())
    return {path: name if uses[name] == 1 else path for path, name in names.items()}


class Parameters:
    def __init__(self, documents: Documents, constants: Mapping[str, float]) -> None:
        self._documents = documents
        self.items: dict[str, Item] = {}
        """By path. A member's path ends in .name, and an element's in [index]."""
        self._lengths = dict(self._lengths_in_entries())
        tops = [(named, self._top(named)) for named in documents.things[PARAMETERS].values()]
        self.full_names = {path: item.parameter for path, item in self.items.items() if item.parameter}
        for path, name in shortest_names(self.full_names).items():
            self.full_names[path].name = name
            self.full_names[path].constant = constants.get(name.lower(), constants.get(path.lower()))
        for named, top in tops:
            for item in top.leaf_items():
                self._read_meaning(item, named)

    def _lengths_in_entries(self) -> Iterator[tuple[str, list[range]]]:
        """XTCE 1.1 gives an array's length where it is used, and not in its type."""
        documents = self._documents
        for container in reversed(documents.things[CONTAINERS].values()):
            for node in container.node.all("EntryList/ArrayParameterRefEntry"):
                path = documents.search(documents.things[PARAMETERS], container.system, node.get("parameterRef"))
                with suppress(*UNUSABLE):  # it is noted when the entry is laid out
                    if path and (indexes := fixed_lengths(dimensions_in(node))):
                        yield path, indexes

    def _top(self, named: Named) -> Item:
        description = named.node.get("shortDescription") or named.node.text_of("LongDescription")
        return self._item(named.path, named, "parameterTypeRef", description, 0)

    def _item(self, path: str, naming: Named, attribute: str, description: str, depth: int) -> Item:
        if len(self.items) >= MAX_PARAMETERS:
            raise OverflowError(f"{naming.node.place}: there are more than {MAX_PARAMETERS} parameters")
        item = self.items[path] = Item(path)
        parameter = Parameter(path, description)
        try:
            if depth > MAX_NESTING:
                raise fault(naming.node, "the type holds itself")
            item.type = Type.named_in(self._documents, naming.system, self._documents.sound(naming).node, attribute)
            item.members = self._members(item, item.type, description, depth + 1)
            if item.members:
                return item
            parameter.description = description or item.type.get("shortDescription")
            parameter.unit, parameter.encoding = item.type.unit, encoding_of(item.type)
            if states := states_of(item.type):
                parameter.calibrations = ((ALWAYS, states),)
        except UNUSABLE as error:
            parameter.fault = self._documents.note(error)
        item.parameter = parameter
        return item

    def _members(self, item: Item, type: Type, description: str, depth: int) -> list[Item]:
        path = item.path
        if not type.is_array:
            return [
                self._item(f"{path}.{one.name}", one, "typeRef", one.node.get("shortDescription") or description, depth)
                for one in type.members
            ]
        dimensions = type.all("DimensionList/Dimension")
        ranges = fixed_lengths(dimensions) if dimensions else self._lengths.get(path)
        if ranges is None or not 0 < elements_in(ranges) <= MAX_ELEMENTS:
            raise NotDecodedError(type.node, f"an array whose length varies, or is over {MAX_ELEMENTS},")
        item.indexes = ranges
        indexes = ("".join(f"[{index}]" for index in one) for one in itertools.product(*ranges))
        return [self._item(path + index, type.chain[0], "arrayTypeRef", description, depth) for index in indexes]

    def find(self, system: str, node: Node) -> Item:
        """What an element's parameterRef names. A member may follow a dot or a slash."""
        reference = head = node.get("parameterRef")
        members = ""
        while head:
            if path := self._documents.search(self.items, system, head + members):
                return self.items[path]
            head, _, last = head.rpartition("/")
            members = f".{last}{members}"
        raise self._documents.missing(node, PARAMETERS, reference)

    def parameter(self, system: str, node: Node) -> Parameter:
        if (parameter := self.find(system, node).parameter) is None:
            raise fault(node, f"{node.get('parameterRef')} is an aggregate or an array, and has no value of its own")
        return parameter

    def _read_meaning(self, item: Item, top: Named) -> None:
        parameter, type = item.parameter, item.type
        if parameter is None or type is None or parameter.fault:
            return
        try:
            conditions = [
                self._criteria(top.system).of(node) for node in top.node.all("ParameterProperties/ValidityCondition")
            ]
            if parameter.encoding.coding not in STRINGS and not parameter.calibrations:
                parameter.calibrations = self._calibrations(parameter, type.data)
                conditions += _valid_range(parameter, type)
            parameter.validity = AllOf(tuple(conditions)) if conditions else None
        except UNUSABLE as error:
            parameter.calibration_fault = self._documents.note(error)

    def _criteria(self, system: str, own: Parameter | None = None) -> Criteria:
        return Criteria(lambda node: Reference(self.parameter(system, node)), own)

    def _calibrations(self, own: Parameter, data: Named) -> tuple[tuple[Condition, Calibration | None], ...]:
        found: list[tuple[Condition, Calibration | None]] = [
            (
                self._criteria(data.system, own).of(required(node, "ContextMatch")),
                calibrator(required(node, "Calibrator")),
            )
            for node in data.node.all("ContextCalibratorList/ContextCalibrator")
        ]
        if default := data.node.find("DefaultCalibrator"):
            return (*found, (ALWAYS, calibrator(default)))
        return (*found, (ALWAYS, None)) if found else ()


def _valid_range(parameter: Parameter, type: Type) -> list[Condition]:
    found: list[Condition] = []
    for node in type.all("ValidRange"):
        attribute = "validRangeAppliesToCalibrated"
        own = Reference(parameter, calibrated=flag(node, attribute, flag(type.node, attribute, True)))
        found += [Comparison(own, operator, number(node, name)) for name, operator in _BOUNDS.items() if node.get(name)]
    return found
