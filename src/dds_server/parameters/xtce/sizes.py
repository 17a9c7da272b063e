"""How many bits a field takes. That is often known even where its value is not decoded."""

import re
from collections.abc import Mapping

from dds_server.errors import FormatError
from dds_server.formats.text import quote
from dds_server.parameters.model import INTEGERS, LONGEST_PACKET, Bits, Delimited, Parameter, Scaled, bits
from dds_server.parameters.xtce.cursor import Cursor
from dds_server.parameters.xtce.document import Named, NotDecodedError
from dds_server.parameters.xtce.parameters import Parameters
from dds_server.parameters.xtce.types import NUMBER_ENCODINGS, Type, number_size, text_encoding

_NO_SIZE = "_yamcs_ignore"
"""XTCE 1.2 wants a size even for a text that shows its own end. Yamcs's tools write this name there."""
_ADVICE = "; the operator can state its size in the profile's parameters.sizes"
_COUNTER = re.compile(r"(?P<name>\S+)( +(?P<sign>[-+]) *(?P<octets>[0-9]{1,6}))?")


class UnknownSizeError(NotDecodedError):
    """A field whose size neither the file nor the profile states."""

    def __str__(self) -> str:
        return super().__str__() + _ADVICE


def _endings(path: str) -> list[str]:
    """List the ways to name something, the most exact first."""
    parts = path.lower().split("/")
    return ["/".join(parts[first:]) for first in range(len(parts))]


class Sizes:
    """Finds the size of each field, in its file or else in the profile.

    `stated` has the profile's sizes, by the name of a parameter or of a type, in lower case.
    """

    def __init__(self, parameters: Parameters, stated: Mapping[str, int | str]) -> None:
        self._findings = parameters.documents.findings
        self._stated = stated
        self._paths = {parameter: path for path, parameter in parameters.full_names.items()}
        self._by_name: dict[str, list[Parameter]] = {}
        if stated:
            for parameter, path in self._paths.items():
                for name in _endings(path):
                    self._by_name.setdefault(name, []).append(parameter)
        self._unused = {name: f"no packet holds a parameter or a type {name}" for name in stated}
        """Why each of the profile's sizes has not been used so far."""

    def report_unused(self) -> None:
        """Note the profile's sizes that no field has used."""
        for name, why in self._unused.items():
            self._findings.unknown_names[f"parameters.sizes.{name}"] = why

    def of(self, parameter: Parameter, type: Type, cursor: Cursor) -> Bits:
        """Return the size of a field that starts at the cursor."""
        key = self._key_for(parameter, type)
        is_overridden = key and _needs_an_algorithm(type)
        in_file = None if is_overridden else _in_file(type, cursor)
        if in_file:
            if key in self._unused:
                self._unused[key] = f"the database states the size of {parameter.name} itself"
            return in_file
        if key:
            self._unused.pop(key, None)
            return self._from_profile(key, type, cursor)
        if parameter.fault and not parameter.fault.endswith(_ADVICE):
            parameter.fault += _ADVICE
        if type.is_array or not type.encodings:
            lack = "dimensions" if type.is_array else "data encoding"
            raise UnknownSizeError(type.node, f"the type {type.chain[0].name}, with no {lack},")
        raise UnknownSizeError(type.data.node, f"a field of {type.chain[0].name}, whose size is not stated,")

    def _key_for(self, parameter: Parameter, type: Type) -> str | None:
        """Find the profile's key for a parameter, or else for its type or a base type."""
        if not self._stated:
            return None
        paths = [self._paths.get(parameter, parameter.name), *(named.path for named in type.chain)]
        for path in paths:
            for name in _endings(path):
                if name in self._stated:
                    return name
        return None

    def _from_profile(self, key: str, type: Type, cursor: Cursor) -> Bits:
        """Read a size from the profile: a number of bits, or the name of a field that counts octets."""
        stated = self._stated[key]
        where = f"parameters.sizes.{key}"
        if isinstance(stated, int):
            if not 0 <= stated <= LONGEST_PACKET:
                raise FormatError(f"{where}: a size must be from 0 to {LONGEST_PACKET} bits")
            return bits(stated)
        match = _COUNTER.fullmatch(stated.strip())
        counters = self._by_name.get(match["name"].lower(), []) if match else []
        counters = [one for one in counters if cursor.latest.get(one) and one.encoding.coding in INTEGERS]
        if not match or len(counters) != 1:
            raise FormatError(
                f"{where}: {quote(stated)} does not name one whole number before the field; give a number of bits,"
                ' or the name of a field that counts octets, such as "LENGTH" or "LENGTH - 4"'
            )
        more = int(match["sign"] + match["octets"]) if match["sign"] else 0
        return Bits.of(Scaled(cursor.reference(counters[0], type.node), intercept=more, times=8))


def _needs_an_algorithm(type: Type) -> bool:
    return bool(type.encodings and type.data.node.find("FromBinaryTransformAlgorithm"))


def _in_file(type: Type, cursor: Cursor) -> Bits | None:
    """Return the size that a type states, or that a text shows by its own end; None if there is neither."""
    if type.is_array or not type.encodings:
        return None
    data = type.data
    if _needs_an_algorithm(type) and data.node.tag in NUMBER_ENCODINGS and not data.node.get("sizeInBits"):
        return None  # the schema's default size says nothing about what the algorithm reads
    size = number_size(data.node)
    if size is not None:
        return bits(size)
    if stated := _in_encoding(data, cursor):
        return stated
    if data.node.tag == "StringDataEncoding":
        encoding = text_encoding(type)
        if encoding.size_tag or encoding.terminator:
            start = cursor.at if isinstance(cursor.at, Bits) else bits(0)
            return Bits.of(Delimited(start, encoding, cursor.group))
    return None


def _in_encoding(data: Named, cursor: Cursor) -> Bits | None:
    """Read the size that the encoding of a text or a binary field states, if it does."""
    holder = data.node.find("SizeInBits/Fixed") or data.node.find("SizeInBits") or data.node.find("Variable")
    if not holder or not any(map(holder.find, ("FixedValue", "DynamicValue", "DiscreteLookupList"))):
        return None
    if any(node.get("parameterRef") == _NO_SIZE for node in holder.all("DynamicValue/ParameterInstanceRef")):
        return None
    return cursor.criteria(data.system).size(holder)
