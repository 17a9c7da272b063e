"""The named things in XTCE files, and the references between them."""

import math
import posixpath
from collections import Counter
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import dataclass

from dds_server.errors import DdsError, FormatError
from dds_server.formats.text import parse_integer, quote, suggest
from dds_server.formats.xmltree import Node
from dds_server.parameters.database import Findings, some_of
from dds_server.parameters.xtce.unused import unused_in

TYPES = "parameter type"
PARAMETERS = "parameter"
CONTAINERS = "container"
_SETS = {
    TYPES: "TelemetryMetaData/ParameterTypeSet/*",
    PARAMETERS: "TelemetryMetaData/ParameterSet/Parameter",
    CONTAINERS: "TelemetryMetaData/ContainerSet/SequenceContainer",
}
_MOST_HINTS = 20
"""Only so many faults get a suggestion, since finding one takes long."""
_MOST_UNUSED = 20
"""So many unused names each get a remark, and the rest share one."""
_LARGEST_EXTENT = 1 << 40


class NotDecodedError(DdsError):
    """Sound XTCE that is not supported."""

    def __init__(self, node: Node, what: str) -> None:
        super().__init__(f"{what} is not supported ({node.place})")


UNUSABLE = FormatError, NotDecodedError
"""The errors that cost only the thing that is being read, and not the whole database."""


def fault(node: Node, what: str) -> FormatError:
    """Make the error for an element that does not follow the format."""
    return FormatError(f"{node.place}: {node.tag}: {what}")


def to_number(node: Node, text: str) -> int | float:
    """Read a whole number, or else a float that is not NaN. A fault is laid to the element."""
    with suppress(FormatError):
        return parse_integer(text)
    with suppress(ValueError):
        value = float(text)
        if not math.isnan(value):
            return value
    raise fault(node, f"{quote(text)} is not a number")


def number(node: Node, attribute: str, default: float | None = None) -> int | float:
    """Read an attribute as a number. Without a default, it must be there."""
    if node.get(attribute):
        return to_number(node, node.get(attribute))
    if default is None:
        raise fault(node, f"{attribute} is missing")
    return default


def whole(node: Node, value: float) -> int:
    """Check that an element's number is whole and fits 64 bits."""
    if not abs(value) < 1 << 64 or value % 1:
        raise fault(node, f"{value} is not a whole number")
    return int(value)


def extent(node: Node, value: float) -> int:
    """Check a size, a position or a count, so that no sum of them overflows."""
    found = whole(node, value)
    if abs(found) > _LARGEST_EXTENT:
        raise fault(node, f"{found} is too large for any packet")
    return found


def flag(node: Node, attribute: str, default: bool) -> bool:
    """Read an attribute that is true or false."""
    word = node.get(attribute, str(default)).lower()
    if word not in ("true", "false", "1", "0"):
        raise fault(node, f"{attribute} is neither true nor false")
    return word in ("true", "1")


def required(node: Node, path: str) -> Node:
    """Find the element at a path, or raise FormatError."""
    found = node.find(path)
    if found is None:
        raise fault(node, f"{path} is missing" if path != "*" else "it is empty")
    return found


@dataclass(frozen=True)
class Named:
    """An element, with the path of the space system that its references start from."""

    system: str
    node: Node

    @property
    def name(self) -> str:
        return self.node.get("name")

    @property
    def path(self) -> str:
        return f"{self.system}/{self.name}"


def _content(node: Node) -> tuple[object, ...]:
    """Return all that an element says, without its place, so that two can be compared."""
    return node.tag, node.attributes, node.text.strip(), [_content(child) for child in node.children]


def _shows_bit_order_habit(encoding: Node) -> bool:
    orders = encoding.get("bitOrder"), encoding.get("byteOrder")
    is_several_octets = encoding.get("sizeInBits") in ("16", "32", "64")
    return is_several_octets and orders == ("leastSignificantBitFirst", "leastSignificantByteFirst")


class Documents:
    """The types, parameters and containers of some files, by their paths.

    Each file's outermost space system stands at the root, beside those of the others.
    """

    def __init__(self, roots: Iterable[Node]) -> None:
        self.findings = Findings()
        self.things: dict[str, dict[str, Named]] = {kind: {} for kind in _SETS}
        self._twice: dict[Named, FormatError] = {}
        """The things that are described again, and otherwise."""
        self._tops: list[str] = []
        """The path of each file's outermost space system."""
        self.math_algorithms: list[Named] = []
        self.files_with_bit_order_habit: set[str] = set()
        """Those that write leastSignificantBitFirst on a little-endian number of several octets."""
        self._remarked: set[str] = set()
        self._unused: list[tuple[str, Node]] = []
        versions = []
        for root in roots:
            if root.tag != "SpaceSystem":
                raise fault(root, "an XTCE file starts with SpaceSystem")
            header = root.find("Header")
            version = header.get("version") if header else ""
            versions.append(f"{root.get('name')} {version}".strip())
            self._tops.append(f"/{root.get('name')}")
            self._enter(root, "")
        self.version = ", ".join(dict.fromkeys(versions))
        self._remark_unused()

    def _remark_unused(self) -> None:
        counts = Counter(name for name, _ in self._unused)
        first_places = dict(reversed(self._unused))
        names = list(counts)
        for name in names[:_MOST_UNUSED]:
            others = f", here and in {counts[name] - 1} more places" if counts[name] > 1 else ""
            self.remark_once(f"{name} is not used{others}", first_places[name])
        if rest := names[_MOST_UNUSED:]:
            self.findings.remark(f"also not used: {some_of(rest)}")

    def remark_once(self, text: str, node: Node) -> None:
        """Make a remark, with the first place that it applies to."""
        if text not in self._remarked:
            self._remarked.add(text)
            self.findings.remark(f"{node.place}: {text}")

    def _enter(self, node: Node, parent: str) -> None:
        """Collect what a space system holds, with the systems within it."""
        system = f"{parent}/{node.get('name')}"
        for kind, path in _SETS.items():
            for child in node.all(path):
                self._add(kind, Named(system, child))
        self.math_algorithms += (Named(system, one) for one in node.all("TelemetryMetaData/AlgorithmSet/MathAlgorithm"))
        if any(map(_shows_bit_order_habit, node.all("TelemetryMetaData/ParameterTypeSet/*/*"))):
            self.files_with_bit_order_habit.add(node.file)
        for telemetry in node.all("TelemetryMetaData"):
            self._unused += unused_in(telemetry)
        for child in (*node.all("include"), *node.all("*/include"), *node.all("TelemetryMetaData/*/include")):
            self.findings.remark(f"{child.place}: XInclude is not followed; name each file in the profile")
        for child in node.all("SpaceSystem"):
            self._enter(child, system)

    def _add(self, kind: str, named: Named) -> None:
        if not named.name:
            if named.node.tag != "include":
                self.note(fault(named.node, "name is missing"))
            return
        earlier = self.things[kind].setdefault(named.path, named)
        if earlier is not named and _content(earlier.node) != _content(named.node):
            self._twice[earlier] = fault(named.node, f"{named.name} is described otherwise in {earlier.node.place}")
            self.note(self._twice[earlier])

    def note(self, error: Exception) -> str:
        """Return an error's text. If it is a fault of the file, keep it for `dds check` too."""
        if isinstance(error, FormatError):
            self.findings.fault(error)
        return str(error)

    def sound(self, named: Named) -> Named:
        """Return a thing, or raise FormatError if it is described in two ways."""
        if named in self._twice:
            raise self._twice[named]
        return named

    def paths(self, system: str, reference: str) -> list[str]:
        """List the paths that a reference may mean. A relative name is sought from its own space system outwards."""
        if reference.startswith("/"):
            return [posixpath.normpath(reference)]
        parts = system.split("/")
        starts = ["/".join(parts[:count]) for count in range(len(parts), 0, -1)]
        return [posixpath.normpath(f"{start}/{reference}") for start in starts]

    def search(self, names: Container[str], system: str, reference: str) -> str | None:
        """Find the path among `names` that a reference means. Last, it is sought at the top of each file."""
        for path in self.paths(system, reference):
            if path in names:
                return path
        at_the_tops = {f"{top}/{reference}" for top in self._tops}
        elsewhere = [path for path in at_the_tops if path in names]
        return elsewhere[0] if len(elsewhere) == 1 else None

    def missing(self, node: Node, kind: str, reference: str) -> FormatError:
        """Make the error for a reference that leads nowhere."""
        hint = ""
        if len(self.findings.faults) < _MOST_HINTS:
            names = [named.name for named in self.things[kind].values()]
            hint = suggest(reference.rpartition("/")[2], names)
        return fault(node, f"there is no {kind} {quote(reference)}{hint}")

    def resolve(self, kind: str, system: str, node: Node, attribute: str) -> Named:
        """Find the thing that an attribute names, or raise FormatError."""
        reference = node.get(attribute)
        if not reference:
            raise fault(node, f"{attribute} is missing")
        path = self.search(self.things[kind], system, reference)
        if path is None:
            raise self.missing(node, kind, reference)
        return self.sound(self.things[kind][path])
