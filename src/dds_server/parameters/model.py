"""One model of a packet's fields, whatever format described them.

Things compare by identity: the decoder works each out once for a batch of packets, and keeps the outcome.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache

from dds_server.formats.ccsds.spacepacket import MAX_SIZE
from dds_server.parameters.calibrations import Calibration
from dds_server.parameters.formulas.program import Formula

LONGEST_PACKET = 8 * MAX_SIZE
"""In bits."""
MAX_GROUP_DEPTH = 8


class Coding(Enum):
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


@dataclass(frozen=True)
class Encoding:
    """How bits become a raw value. That of a time is in seconds."""

    coding: Coding
    little_endian: bool = False
    fraction_bits: int = 0
    """Of a CUC."""
    charset: str = "ascii"
    terminator: bytes = b""
    """A text ends before it."""
    size_tag: int = 0
    """The bits before a text that count its octets."""


@dataclass(eq=False, slots=True)
class Reference:
    """Another parameter's value, in the same packet if that has it, or else as it was last received."""

    parameter: "Parameter"
    calibrated: bool = False
    fields: "tuple[Field, ...]" = ()
    """Where it is known which of its fields is meant: the first of these that a packet has."""


@dataclass(eq=False, slots=True)
class Comparison:
    left: Reference
    operator: str
    right: Reference | int | float | str


@dataclass(eq=False, slots=True)
class AllOf:
    parts: "tuple[Condition, ...]"


@dataclass(eq=False, slots=True)
class AnyOf:
    parts: "tuple[Condition, ...]"


Condition = Comparison | AllOf | AnyOf
ALWAYS = AllOf(())


@dataclass(eq=False, slots=True)
class Scaled:
    """Another field's value times a slope, plus an intercept; all of that so many times."""

    value: Reference
    slope: float = 1
    intercept: float = 0
    times: int = 1


@dataclass(eq=False, slots=True)
class Either:
    condition: Condition
    then: "Bits"
    otherwise: "Bits | None"
    """None if nothing is known then."""


@dataclass(eq=False, slots=True)
class Delimited:
    """The size of a text that shows its own end, with its size tag or its terminator."""

    start: "Bits"
    encoding: Encoding
    group: "Group | None" = None
    """The start counts from that of a repeat of this."""


@dataclass(eq=False, slots=True)
class Lookup:
    """An amount for each value of another field."""

    value: Reference
    amounts: "Mapping[int, Bits]"
    otherwise: "Bits | None" = None
    """None if nothing is known then."""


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

    def __add__(self, other: "Bits") -> "Bits":
        return Bits(self.fixed + other.fixed, self.varying + other.varying)


@lru_cache(maxsize=1 << 16)
def bits(count: int) -> Bits:
    """A large database has many fields and few different positions, so they are shared."""
    return Bits(count)


@dataclass(eq=False, slots=True)
class Group:
    """Fields that are repeated, one repeat after the other. Their positions count from the start of a repeat."""

    name: str
    """For a note, such as the name of its count."""
    parent: "Group | None"
    start: Bits
    """Of the first repeat, within a repeat of the parent, or else within the packet."""
    count: Bits
    size: Bits = Bits(0)
    """From one repeat to the next. It may depend on the group's own fields, and must be at least 1."""
    present: Condition | None = None
    order: int = 0
    """Its place among the packet's groups."""

    @property
    def lineage(self) -> "tuple[Group, ...]":
        """The outermost group first, and this one last."""
        return (*self.parent.lineage, self) if self.parent else (self,)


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
    """Whether it is of the engineering value, or of the raw one."""


@dataclass(frozen=True, slots=True)
class Limits:
    """The first soft limit that applies counts, and the first hard one."""

    rows: tuple[Limit, ...]
    samples: int = 1
    """So many valid samples in a row must be outside."""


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
    """Why only its raw value is."""
    formula: Computed | None = None
    """It gives the raw value of a parameter that no packet holds."""
    stands_for: "Mapping[int, tuple[Parameter, int]] | None" = None
    """If its type is deduced: by the value of its field's selector, the parameter that it is, and that one's width."""
    limits: Limits | None = None
    limits_fault: str | None = None
    """Why limits that the database has for it are not checked."""


@dataclass(frozen=True, slots=True)
class Samples:
    count: int = 1
    step: int = 0
    """Bits from the start of one to the start of the next."""
    delay: int = 0
    """Microseconds from the packet's time to the first."""
    period: int = 0


ONCE = Samples()


@dataclass(eq=False, slots=True)
class Field:
    parameter: Parameter
    start: Bits
    size: Bits
    samples: Samples = ONCE
    present: Condition | None = None
    order: int = 0
    """Its place among the packet's fields, where its position does not show that."""
    group: Group | None = None
    selector: Reference | None = None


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
    """The kind that a packet is only if it is not this one."""
    services: tuple[tuple[int, int], ...] = ()
    """The types and subtypes that it has, if that is known."""
    undecoded: tuple[Parameter, ...] = ()
    """What it holds besides its fields."""
    derived: list[Field] = field(default_factory=list)
    """Where a parameter with a formula is worked out: at each sample of an input."""
    events: tuple[Event, ...] = ()
    size: int | None = None
    """The octets that its packets should have, with or without a CRC. Others are decoded too, with a note."""


def references(condition: Condition | None) -> list[Reference]:
    if condition is None:
        return []
    if isinstance(condition, Comparison):
        return [side for side in (condition.left, condition.right) if isinstance(side, Reference)]
    return [reference for part in condition.parts for reference in references(part)]


def needs(parameter: Parameter) -> list[Reference]:
    """What its engineering value depends on, besides its own bits."""
    conditions = [parameter.validity, *(condition for condition, _ in parameter.calibrations)]
    computed = [one for _, one in parameter.calibrations if isinstance(one, Computed)]
    found = [reference for condition in conditions for reference in references(condition)]
    return found + [reference for one in computed for reference in one.references]
