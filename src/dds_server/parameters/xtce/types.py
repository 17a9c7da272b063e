"""What a parameter type says: its encoding, its size and its calibrators."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from dds_server.formats.xmltree import Node
from dds_server.parameters.calibrations import Calibration, Curve, Polynomial, States
from dds_server.parameters.model import Coding, Encoding
from dds_server.parameters.xtce.document import (
    TYPES,
    Documents,
    Named,
    NotDecodedError,
    extent,
    fault,
    flag,
    number,
    required,
    whole,
)

MAX_NESTING = 50
TIMES = ("AbsoluteTimeParameterType", "RelativeTimeParameterType")
NUMBER_ENCODINGS = ("IntegerDataEncoding", "FloatDataEncoding")

_INTEGERS = {
    "unsigned": Coding.UNSIGNED,
    "signed": Coding.TWOS_COMPLEMENT,
    "twoscomplement": Coding.TWOS_COMPLEMENT,
    "onescomplement": Coding.ONES_COMPLEMENT,
    "signmagnitude": Coding.SIGN_MAGNITUDE,
}
_FLOATS = {
    "ieee754": (Coding.IEEE_754, (16, 32, 64)),
    "ieee7541985": (Coding.IEEE_754, (16, 32, 64)),
    "milstd1750a": (Coding.MIL_1750A, (32, 48)),
    "mil1750a": (Coding.MIL_1750A, (32, 48)),
}
_CHARSETS = {"utf8": "utf-8", "usascii": "ascii", "iso88591": "latin-1", "windows1252": "cp1252"} | {
    f"utf{width}{order}": f"utf-{width}-{order}" for width in (16, 32) for order in ("le", "be")
}
_ENCODINGS_OF = {
    "IntegerParameterType": NUMBER_ENCODINGS,
    "FloatParameterType": NUMBER_ENCODINGS,
    "EnumeratedParameterType": NUMBER_ENCODINGS,
    "BooleanParameterType": NUMBER_ENCODINGS,
    "StringParameterType": ("StringDataEncoding",),
    "BinaryParameterType": ("BinaryDataEncoding",),
} | dict.fromkeys(TIMES, NUMBER_ENCODINGS)
_BIG = "mostSignificantByteFirst"
_LITTLE = "leastSignificantByteFirst"
_DEFAULT_SIZES = {"IntegerDataEncoding": 8, "FloatDataEncoding": 32}


@dataclass(frozen=True)
class Type:
    """A type, followed by those that it is based on."""

    chain: tuple[Named, ...]

    @classmethod
    def named_in(cls, documents: Documents, system: str, node: Node, attribute: str) -> "Type":
        """Find the type that an attribute names, with its base types."""
        chain = [documents.resolve(TYPES, system, node, attribute)]
        while chain[-1].node.get("baseType"):
            last = chain[-1]
            if len(chain) > MAX_NESTING:
                raise fault(last.node, "its base types go round in a circle")
            chain.append(documents.resolve(TYPES, last.system, last.node, "baseType"))
        return cls(tuple(chain))

    @property
    def node(self) -> Node:
        return self.chain[0].node

    def owner(self, *paths: str) -> Named | None:
        """Find the first type in the chain that has any of these elements."""
        return next((named for named in self.chain if any(map(named.node.find, paths))), None)

    def all(self, path: str) -> list[Node]:
        """List the elements at a path, from the first type in the chain that has any."""
        owner = self.owner(path)
        return list(owner.node.all(path)) if owner else []

    def get(self, attribute: str, default: str = "") -> str:
        """Read an attribute from the first type in the chain that has it."""
        return next((named.node.get(attribute) for named in self.chain if named.node.get(attribute)), default)

    @property
    def is_array(self) -> bool:
        return self.node.tag == "ArrayParameterType"

    @property
    def members(self) -> list[Named]:
        """The members of an aggregate. Any other type has none."""
        owner = self.owner("MemberList/Member")
        if owner is None:
            return []
        return [Named(owner.system, node) for node in owner.node.all("MemberList/Member")]

    @property
    def is_little_endian(self) -> bool:
        return bool(self.encodings) and self.byte_order == _LITTLE

    @property
    def has_lowest_bit_first(self) -> bool:
        return bool(self.encodings) and self.data.node.get("bitOrder") == "leastSignificantBitFirst"

    @property
    def byte_order(self) -> str:
        """XTCE's name for its byte order, or else the significances of its bytes as they are listed."""
        node = self.data.node
        # Some tools put the list of bytes beside the encoding, and not in it.
        listed = list(node.all("ByteOrderList/Byte")) or self.all("ByteOrderList/Byte")
        order = ",".join(byte.get("byteSignificance") for byte in listed) or node.get("byteOrder", _BIG)
        significances = order.replace(" ", "").split(",")
        rising = [str(place) for place in range(len(significances))]
        if significances == rising[::-1]:
            return _BIG
        if significances == rising:
            return _LITTLE
        return order

    @cached_property
    def encodings(self) -> list[Named]:
        """The data encodings in the chain, of which the first counts."""
        return [
            Named(named.system, node)
            for named in self.chain
            for node in (*named.node.children, *named.node.all("Encoding/*"))
            if node.tag.endswith("DataEncoding")
        ]

    @property
    def data(self) -> Named:
        """Its data encoding."""
        if not self.encodings:
            raise NotDecodedError(self.node, "a type with no data encoding")
        return self.encodings[0]

    @property
    def unit(self) -> str:
        units = [node for node in self.all("UnitSet/Unit") if node.get("form", "calibrated") == "calibrated"]
        return " ".join(map(_with_its_power, units))


def _with_its_power(unit: Node) -> str:
    power = unit.get("power", "1")
    if power in ("1", "1.0"):
        return unit.text.strip()
    return f"{unit.text.strip()}^{power}"


def _word(text: str) -> str:
    """Reduce the name of an encoding to its letters and digits. XTCE 1.1 spells "complement" with an i."""
    return "".join(filter(str.isalnum, text.lower())).replace("compliment", "complement")


def number_size(node: Node) -> int | None:
    """Return the bits of an integer or float encoding, and None for the others."""
    if node.tag not in _DEFAULT_SIZES:
        return None
    size = extent(node, number(node, "sizeInBits", _DEFAULT_SIZES[node.tag]))
    if size < 1:
        raise fault(node, "sizeInBits must be at least 1")
    return size


def _is_habit(type: Type, documents: Documents) -> bool:
    """Say whether a type's bit order only repeats that it is little-endian, as the tools of cFS write it."""
    node = type.data.node
    size = number_size(node) or 8  # a text or a binary field is single octets
    if not type.has_lowest_bit_first or size % 8:
        return False
    # A single octet needs no byte order. Its bits may really be reversed, unless its file has the habit.
    return type.is_little_endian or (size == 8 and node.file in documents.files_with_bit_order_habit)


def encoding_of(type: Type, documents: Documents) -> Encoding:
    """Read how a type's bits become a raw value. Raises NotDecodedError for what is not supported."""
    node = type.data.node
    if type.node.tag not in _ENCODINGS_OF:
        raise NotDecodedError(type.node, type.node.tag)
    if algorithm := node.find("FromBinaryTransformAlgorithm"):
        raise NotDecodedError(algorithm, algorithm.tag)
    if node.tag not in _ENCODINGS_OF[type.node.tag]:
        raise NotDecodedError(node, f"{node.tag} in {type.node.tag}")
    if _is_habit(type, documents):
        documents.remark_once("leastSignificantBitFirst is ignored on whole little-endian octets", node)
    elif node.get("bitOrder", "mostSignificantBitFirst") != "mostSignificantBitFirst":
        raise NotDecodedError(node, f"the bit order {node.get('bitOrder')}")
    if node.tag == "BinaryDataEncoding":
        return Encoding(Coding.OCTETS)
    if type.byte_order not in (_BIG, _LITTLE):
        raise NotDecodedError(node, f"the byte order {type.byte_order}")
    if node.tag == "StringDataEncoding":
        return text_encoding(type)
    return _number_encoding(node, type.is_little_endian)


def _number_encoding(node: Node, little_endian: bool) -> Encoding:
    size = number_size(node) or 0
    if node.tag == "IntegerDataEncoding":
        name = node.get("encoding", "unsigned")
        coding = _INTEGERS.get(_word(name))
        is_possible = size <= 64
    else:
        name = node.get("encoding", "IEEE754")
        coding, sizes = _FLOATS.get(_word(name), (None, ()))
        is_possible = size in sizes
    if coding is None or not is_possible:
        raise NotDecodedError(node, f"the encoding {name} in {size} bits")
    if little_endian and size % 8:  # readers differ on which bits those are
        raise NotDecodedError(node, "a little-endian number that is not whole octets")
    return Encoding(coding, little_endian)


def text_encoding(type: Type) -> Encoding:
    """Read a StringDataEncoding: its charset, and the size tag or the terminator that shows a text's end."""
    node = type.data.node
    little_endian = type.is_little_endian
    name = node.get("encoding", "UTF-8")
    order = "le" if little_endian else "be"
    charset = _CHARSETS.get(_word(name)) or _CHARSETS.get(_word(name) + order)
    if charset is None:
        raise NotDecodedError(node, f"the encoding {name}")
    encoding = Encoding(Coding.TEXT, little_endian, charset=charset)
    if leading := node.find("*/LeadingSize"):
        size_tag = whole(leading, number(leading, "sizeInBitsOfSizeTag", 16))
        if size_tag not in range(8, 65, 8):
            raise NotDecodedError(leading, "a size tag that is not whole octets")
        return replace(encoding, size_tag=size_tag)
    if ending := node.find("*/TerminationChar"):
        try:
            return replace(encoding, terminator=bytes.fromhex(ending.text.strip().removeprefix("0x") or "00"))
        except ValueError:
            raise fault(ending, "write it as hexadecimal octets, such as 00") from None
    return encoding


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def states_of(type: Type) -> States | None:
    """Read the states of an enumerated or a boolean type. Any other has none."""
    if type.node.tag == "BooleanParameterType":
        zero = type.get("zeroStringValue", "False")
        one = type.get("oneStringValue", "True")
        return States(((0, 0, _one_line(zero)), (-math.inf, math.inf, _one_line(one))))
    if type.node.tag != "EnumeratedParameterType":
        return None
    ranges = []
    for node in type.all("EnumerationList/Enumeration"):
        low = number(node, "value")
        high = number(node, "maxValue", low)
        ranges.append((low, high, _one_line(node.get("label"))))
    return States(tuple(ranges))


def calibrator(holder: Node) -> Calibration:
    """Read the polynomial or the spline in a DefaultCalibrator, or in a ContextCalibrator's Calibrator."""
    calibrators = [child for child in holder.children if child.tag.endswith("Calibrator")]
    node = calibrators[0] if calibrators else required(holder, "*")
    if node.tag == "PolynomialCalibrator":
        return _polynomial(node)
    if node.tag == "SplineCalibrator":
        return _spline(node)
    raise NotDecodedError(node, node.tag)


def _polynomial(node: Node) -> Polynomial:
    required(node, "Term")
    terms = []
    for term in node.all("Term"):
        exponent = whole(term, number(term, "exponent"))
        terms.append((exponent, float(number(term, "coefficient"))))
    return Polynomial(tuple(terms))


def _spline(node: Node) -> Curve:
    points = list(node.all("SplinePoint"))
    order = number(node, "order", 1)
    if order not in (0, 1) or any(number(point, "order", order) not in (order, 1) for point in points):
        raise NotDecodedError(node, "a spline of an order other than 0 or 1")
    pairs = [(float(number(point, "raw")), float(number(point, "calibrated"))) for point in points]
    pairs.sort(key=lambda pair: pair[0])  # two points of a step keep their order
    if len(pairs) < 2:
        raise fault(node, "a spline needs two points")
    return Curve(tuple(pairs), flag(node, "extrapolate", False), in_steps=order == 0)
