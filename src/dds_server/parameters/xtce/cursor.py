"""How far the laying out of one kind of packet has come.

Where the size of something is not known, neither is the position of what follows it. Those fields are not decoded,
until an entry says anew where it lies.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from dds_server.formats.xmltree import Node
from dds_server.parameters.model import AllOf, Bits, Condition, Either, Field, Group, Parameter, Reference, Term, bits
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import UNUSABLE, NotDecodedError
from dds_server.parameters.xtce.parameters import Item, Parameters

MAX_VARYING = 60
"""The sizes, repeats and conditions in one packet that decide where later fields lie."""

Position = Bits | str
"""Or why it is not known."""
Meaning = tuple[Field, ...] | None
"""Of a reference to a parameter: the first of these fields that a packet has. None if it lies in an earlier repeat."""
LayOut = Callable[[], object]


def distance(start: Bits, end: Bits) -> Bits | None:
    """Return what must be added to one position to reach another, if the second was reckoned from the first."""
    shared = len(start.varying)
    if end.varying[:shared] != start.varying:
        return None
    return Bits(end.fixed - start.fixed, end.varying[shared:])


@dataclass
class Cursor:
    parameters: Parameters
    at: Position = field(default_factory=lambda: bits(0))
    """From the start of the packet, or of a repeat of `group`."""
    fields: list[Field] = field(default_factory=list)
    skipped: list[tuple[Parameter, str]] = field(default_factory=list)
    latest: ChainMap[Parameter, Meaning] = field(default_factory=ChainMap)
    """What a reference to each parameter means from here on."""
    present: Condition | None = None
    group: Group | None = None
    aggregates: tuple[Item, ...] = ()
    """Those whose members are being laid out."""
    varying: int = 0
    used_in_groups: list[Reference] = field(default_factory=list)
    doubts: dict[Term, str] = field(default_factory=dict)
    """The parts of positions that are known only in some packets, each with the reason."""

    def criteria(self, system: str) -> Criteria:
        def refer(node: Node) -> Reference:
            return self.reference(self.parameters.parameter(system, node, self.aggregates), node)

        return Criteria(refer)

    def reference(self, parameter: Parameter, node: Node) -> Reference:
        """Refer to the value that a parameter has at this place."""
        fields = self.latest.get(parameter, ())
        name = node.get("parameterRef", parameter.name)
        if fields is None:
            raise NotDecodedError(node, f"using {name} outside the repeat that holds it")
        if not fields and parameter.constant is None:
            raise NotDecodedError(node, f"using {name}, which is not decoded before it,")
        found = Reference(parameter, fields=fields)
        if self.group:
            self.used_in_groups.append(found)
        return found

    def note(self, error: Exception) -> str:
        return self.parameters.documents.note(error)

    @contextmanager
    def losing_track(self) -> Iterator[None]:
        """Let an error make the position unknown."""
        try:
            yield
        except UNUSABLE as error:
            self.at = self.note(error)

    def varies(self, node: Node) -> None:
        """Count one more part that varies."""
        self.varying += 1
        if self.varying > MAX_VARYING:
            raise NotDecodedError(node, f"a packet with more than {MAX_VARYING} parts that vary")

    def advance(self, node: Node, amount: Bits) -> None:
        if isinstance(self.at, Bits):
            if amount.varying:
                self.varies(node)
            self.at += amount

    def add(self, parameter: Parameter, start: Bits, size: Bits) -> None:
        found = Field(parameter, start, size, present=self.present, order=len(self.fields), group=self.group)
        self.fields.append(found)
        earlier = (self.latest.get(parameter) or ()) if self.present else ()
        # Where a repeat lacks the field, the repeat before it may have had it. So a field outside cannot stand in.
        in_group = (one for one in earlier if one.group is self.group)
        self.latest[parameter] = (found, *(one for one in in_group if one.present is not self.present))
        if doubt := self.doubt_in(start):
            self.skipped.append((parameter, f"its position is not known in some packets, since {doubt}"))

    def doubt_in(self, *positions: Bits) -> str | None:
        """Say why any of these positions is known only in some packets."""
        terms = (term for position in positions for term in position.varying)
        return next((self.doubts[term] for term in terms if term in self.doubts), None)

    def skip(self, parameter: Parameter, reason: str) -> None:
        self.skipped.append((parameter, reason))
        self.latest[parameter] = ()

    def drop_fields(self, first: int, reason: str) -> None:
        """Take back the fields from this one on."""
        for one in self.fields[first:]:
            self.skip(one.parameter, reason)
        del self.fields[first:]
        self.at = reason

    def pass_over(self, lay_out: LayOut, reason: str) -> None:
        """Note the parameters in something that is not decoded."""
        first = len(self.fields)
        lay_out()
        self.drop_fields(first, reason)

    def under(self, condition: Condition, lay_out: LayOut) -> None:
        """Lay out something that a packet has only if a condition holds. The position is then that of such packets."""
        outer = self.present
        self.present = AllOf((outer, condition)) if outer else condition
        lay_out()
        self.present = outer

    def either(self, condition: Condition, then: Position, otherwise: Position) -> Position:
        if isinstance(then, str):
            return then
        if isinstance(otherwise, str):
            return otherwise
        if step := distance(otherwise, then):
            return otherwise + self.amount_of(Either(condition, step, bits(0)), self.doubt_in(step))
        return self.amount_of(Either(condition, then, otherwise), self.doubt_in(then, otherwise))

    def amount_of(self, term: Term, doubt: str | None) -> Bits:
        """Make an amount of one term, and remember why it is not known in some packets."""
        if doubt:
            self.doubts[term] = doubt
        return Bits(0, (term,))
