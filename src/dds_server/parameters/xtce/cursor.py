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
"""The most sizes, repeats and conditions in one packet that decide where later fields lie."""

Position = Bits | str
"""A position, or why it is not known."""
Meaning = tuple[Field, ...] | None
"""What a reference to a parameter means: the first of these fields that a packet has.

It is None if the parameter lies in an earlier repeat.
"""
LayOut = Callable[[], object]


def distance(start: Bits, end: Bits) -> Bits | None:
    """Return what must be added to one position to reach another, if the second was reckoned from the first."""
    shared = len(start.varying)
    if end.varying[:shared] != start.varying:
        return None
    return Bits(end.fixed - start.fixed, end.varying[shared:])


@dataclass
class Cursor:
    """A position in a kind of packet, with the fields before it."""

    parameters: Parameters
    at: Position = field(default_factory=lambda: bits(0))
    """It counts from the start of the packet, or of a repeat of `group`."""
    fields: list[Field] = field(default_factory=list)
    skipped: list[tuple[Parameter, str]] = field(default_factory=list)
    """The parameters that are not decoded in some place, each with the reason."""
    latest: ChainMap[Parameter, Meaning] = field(default_factory=ChainMap)
    """What a reference to each parameter means from here on."""
    present: Condition | None = None
    """The condition under which a packet has what is being laid out."""
    group: Group | None = None
    aggregates: tuple[Item, ...] = ()
    """The aggregates whose members are being laid out."""
    varying: int = 0
    """How many parts so far vary."""
    used_in_groups: list[Reference] = field(default_factory=list)
    """The references that were made from within a group."""
    doubts: dict[Term, str] = field(default_factory=dict)
    """The parts of positions that are known only in some packets, each with the reason."""

    def criteria(self, system: str) -> Criteria:
        """Make a reader whose references mean what they do at the cursor, wherever that is when they are read."""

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
        """Move on by an amount. A position that is not known stays so."""
        if isinstance(self.at, Bits):
            if amount.varying:
                self.varies(node)
            self.at += amount

    def add(self, parameter: Parameter, start: Bits, size: Bits) -> None:
        """Add a field, which references to its parameter mean from here on."""
        found = Field(parameter, start, size, present=self.present, order=len(self.fields), group=self.group)
        self.fields.append(found)
        self.latest[parameter] = (found, *self._stand_ins(parameter))
        if doubt := self.doubt_in(start):
            self.skipped.append((parameter, f"its position is not known in some packets, since {doubt}"))

    def _stand_ins(self, parameter: Parameter) -> list[Field]:
        """List the earlier fields that a reference means in the packets that lack what is being laid out."""
        if not self.present:
            return []
        earlier = self.latest.get(parameter) or ()
        # Where a repeat lacks the field, the repeat before it may have had it. So a field outside cannot stand in.
        return [one for one in earlier if one.group is self.group and one.present is not self.present]

    def doubt_in(self, *positions: Bits) -> str | None:
        """Say why any of these positions is known only in some packets."""
        terms = (term for position in positions for term in position.varying)
        return next((self.doubts[term] for term in terms if term in self.doubts), None)

    def skip(self, parameter: Parameter, reason: str) -> None:
        """Note why a parameter is not decoded here. References no longer mean its earlier fields."""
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
        """Return the position that is `then` where a condition holds. It is not known unless both are."""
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
        return Bits.of(term)
