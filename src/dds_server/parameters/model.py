"""One model of a packet's fields, whatever format described them.

Things compare by identity: the decoder works each out once for a batch of packets, and keeps the outcome.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache

from dds_server.formats.ccsds.spacepacket import MAX_SIZE
from dds_server.parameters.calibrations import Calibration
from dds_server.parameters.formulas.program import Formula

LONGEST_PACKET = 8 * MAX_SIZE
"""In bits."""
BEYOND_ANY_PACKET = 2 * LONGEST_PACKET
"""A larger size or count is cut down to this, so that no sum of them overflows."""
MAX_GROUP_DEPTH = 8

ServiceOffsets = Callable[[int], tuple[int, int]]
"""Gives the octets in which an APID's packets have their type and subtype."""


class Coding(Enum):
    """The kind of code that a field's bits are in."""

    UNSIGNED = auto()
    TWOS_COMPLEMENT = auto()
    ONES_COMPLEMENT = auto()
    SIGN_MAGNITUDE = auto()
    IEEE_754 = auto()
    MIL_1750A = auto()
    TEXT = auto()
    OCTETS = auto()
    CUC = auto()
    SIGNED_CUC = auto()
    CDS = auto()
    UNIX = auto()


INTEGERS = frozenset({Coding.UNSIGNED, Coding.TWOS_COMPLEMENT, Coding.ONES_COMPLEMENT, Coding.SIGN_MAGNITUDE})
STRINGS = frozenset({Coding.TEXT, Coding.OCTETS})
FLOAT_BITS = 53
"""A float holds every whole number of so many bits."""


@dataclass(frozen=True)
class Encoding:
    """How bits become a raw value. The raw value of a time is in seconds."""

    coding: Coding
    little_endian: bool = False
    fraction_bits: int = 0
    """How many bits of a CUC count parts of a second."""
    charset: str = "ascii"
    terminator: bytes = b""
    """The octets that mark the end of a text, and are no part of it."""
    size_tag: int = 0
    """The bits before a text that count its octets."""


@dataclass(eq=False, slots=True)
class Reference:
    """Another parameter's value, in the same packet if that has it, or else as it was last received."""

    parameter: "Parameter"
    calibrated: bool = False
    fields: "tuple[Field, ...]" = ()
    """If there are any, the value is that of the first of these fields that a packet has."""


@dataclass(eq=False, slots=True)
class Comparison:
    """A condition that compares a parameter's value with a constant, or with another parameter's value."""

    left: Reference
    operator: str
    right: Reference | int | float | str


@dataclass(eq=False, slots=True)
class AllOf:
    """A condition that holds if all its parts do. With no parts, it always holds."""

    parts: "tuple[Condition, ...]"


@dataclass(eq=False, slots=True)
class AnyOf:
    """A condition that holds if any of its parts does. With no parts, it never holds."""

    parts: "tuple[Condition, ...]"


Condition = Comparison | AllOf | AnyOf
ALWAYS = AllOf(())


@dataclass(eq=False, slots=True)
class Scaled:
    """An amount that another field gives: (value * slope + intercept) * times."""

    value: Reference
    slope: float = 1
    intercept: float = 0
    times: int = 1


@dataclass(eq=False, slots=True)
class Either:
    """One amount where a condition holds, and another where it does not."""

    condition: Condition
    then: "Bits"
    otherwise: "Bits | None"
    """None if the amount is unknown where the condition is false."""


@dataclass(eq=False, slots=True)
class Delimited:
    """The size of a text that shows its own end, with its size tag or its terminator."""

    start: "Bits"
    encoding: Encoding
    group: "Group | None" = None
    """If the text lies in a group, `start` counts from the start of its repeat."""


@dataclass(eq=False, slots=True)
class Lookup:
    """An amount for each value of another field."""

    value: Reference
    amounts: "Mapping[int, Bits]"
    otherwise: "Bits | None" = None
    """The amount for any other value, or None if it is unknown."""


@dataclass(eq=False, slots=True)
class Span:
    """The size of all the repeats of a group. It is 0 where the group is not present."""

    group: "Group"


Term = Scaled | Either | Delimited | Lookup | Span


@dataclass(frozen=True, slots=True)
class Bits:
    """A position or a size: a constant, and what must be added to it for each packet."""

    fixed: int
    varying: tuple[Term, ...] = ()

    @classmethod
    def of(cls, term: Term) -> "Bits":
        """Make an amount that is just one varying term."""
        return cls(0, (term,))

    def __add__(self, other: "Bits") -> "Bits":
        return Bits(self.fixed + other.fixed, self.varying + other.varying)


@lru_cache(maxsize=1 << 16)
def bits(count: int) -> Bits:
    """Return a fixed amount. Equal ones are shared, since a large database has many fields and few positions."""
    return Bits(count)


@dataclass(eq=False, slots=True)
class Group:
    """Fields that are repeated, one repeat after the other. Their positions count from the start of a repeat."""

    name: str
    """What notes call it, such as the name of its count."""
    parent: "Group | None"
    start: Bits
    """Where the first repeat starts: within a repeat of the parent, or else within the packet."""
    count: Bits
    size: Bits = Bits(0)
    """The distance from one repeat to the next. It may depend on the group's own fields, and must be at least 1."""
    present: Condition | None = None
    order: int = 0
    """Its place among the packet's groups."""

    @property
    def lineage(self) -> "tuple[Group, ...]":
        """The groups that it lies in, the outermost first, and then this one."""
        if self.parent is None:
            return (self,)
        return (*self.parent.lineage, self)

    @property
    def span(self) -> Bits:
        """The size of all its repeats together."""
        if self.count.varying or self.size.varying:
            return Bits.of(Span(self))
        return bits(min(self.count.fixed * self.size.fixed, BEYOND_ANY_PACKET))


@dataclass(eq=False, slots=True)
class Computed:
    """A formula, with a reference for each of its inputs. As a calibration, it refers to its own raw value too."""

    formula: Formula
    references: tuple[Reference, ...]


@dataclass(frozen=True, slots=True)
class Limit:
    """The values that are inside: from `low` to `high` with both, or else only those that are `allowed`."""

    is_hard: bool
    low: int | float | None = None
    high: int | float | None = None
    allowed: frozenset[str | int | float] | None = None
    applies: Condition | None = None
    calibrated: bool = True
    """Whether the engineering value is checked. If not, the raw one is."""


@dataclass(frozen=True, slots=True)
class Limits:
    """A parameter's limits. The first soft limit that applies counts, and so does the first hard one."""

    rows: tuple[Limit, ...]
    samples: int = 1
    """How many valid samples in a row must be outside before that is reported."""


@dataclass(frozen=True, slots=True)
class Event:
    """What some packets of one kind report. The kind's fields are the details."""

    number: int
    severity: int
    """From 1 to 4."""
    text: str
    criteria: Condition
    """What tells its packets from the others of their kind."""


@dataclass(eq=False, slots=True)
class Parameter:
    """A named value: how it is encoded, what it means, and why it cannot be had if that is so."""

    name: str
    description: str = ""
    unit: str = ""
    encoding: Encoding = Encoding(Coding.UNSIGNED)
    calibrations: tuple[tuple[Condition, Calibration | Computed | None], ...] = ()
    """The first whose condition holds applies, and None leaves the raw value. If none of some holds, it is invalid."""
    validity: Condition | None = None
    constant: int | float | None = None
    """The raw value that others go by while no packet has given one."""
    fault: str | None = None
    """Why it is not decoded."""
    calibration_fault: str | None = None
    """Why it has only a raw value."""
    formula: Computed | None = None
    """It gives the raw value of a parameter that no packet holds."""
    stands_for: "Mapping[int, tuple[Parameter, int]] | None" = None
    """If its type is deduced: by the value of its field's selector, the parameter that it is, and that one's width."""
    limits: Limits | None = None
    limits_fault: str | None = None
    """Why limits that the database has for it are not checked."""


@dataclass(frozen=True, slots=True)
class Samples:
    """How often a field comes in one packet, and where and when each of its samples is."""

    count: int = 1
    step: int = 0
    """Bits from the start of one to the start of the next."""
    delay: int = 0
    """Microseconds from the packet's time to the first."""
    period: int = 0
    """Microseconds from one to the next."""


ONCE = Samples()


@dataclass(eq=False, slots=True)
class Field:
    """A place where a kind of packet holds a parameter."""

    parameter: Parameter
    start: Bits
    size: Bits
    samples: Samples = ONCE
    present: Condition | None = None
    order: int = 0
    """Its place among the packet's fields, where its position does not show that."""
    group: Group | None = None
    selector: Reference | None = None
    """If the parameter's type is deduced, the value that says which parameter it stands for."""


@dataclass(eq=False, slots=True)
class Layout:
    """One kind of packet."""

    id: str
    title: str
    apids: tuple[int, ...]
    criteria: Condition
    """What a packet of these APIDs must satisfy."""
    fields: list[Field] = field(default_factory=list)
    base: "Layout | None" = None
    """The kind that this one is derived from. A packet that fits both is of this kind alone."""
    services: tuple[tuple[int, int], ...] = ()
    """The types and subtypes that it has, if that is known."""
    undecoded: tuple[Parameter, ...] = ()
    """The parameters that it holds and that are not decoded."""
    derived: list[Field] = field(default_factory=list)
    """Where a parameter with a formula is worked out: at each sample of an input."""
    events: tuple[Event, ...] = ()
    size: int | None = None
    """The octets that its packets should have, with or without a CRC. Others are decoded too, with a note."""


def references(condition: Condition | None) -> list[Reference]:
    """List the references in a condition."""
    if condition is None:
        return []
    if isinstance(condition, Comparison):
        return [side for side in (condition.left, condition.right) if isinstance(side, Reference)]
    return [reference for part in condition.parts for reference in references(part)]


def needs(parameter: Parameter) -> list[Reference]:
    """List what a parameter's engineering value depends on, besides its own bits."""
    conditions = [parameter.validity, *(condition for condition, _ in parameter.calibrations)]
    computed = [one for _, one in parameter.calibrations if isinstance(one, Computed)]
    found = [reference for condition in conditions for reference in references(condition)]
    return found + [reference for one in computed for reference in one.references]


def lineage_of(group: Group | None) -> tuple[Group, ...]:
    """Return a group's lineage, or nothing for what lies in no group."""
    return group.lineage if group else ()
