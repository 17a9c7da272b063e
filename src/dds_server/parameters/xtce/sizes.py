"""How many bits a type takes. That is often known even where its value is not decoded."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dds_server.parameters.model import Bits, Delimited, Scaled, bits
from dds_server.parameters.xtce.criteria import Criteria
from dds_server.parameters.xtce.document import Documents, Named, NotDecodedError, required
from dds_server.parameters.xtce.parameters import dimensions_in, elements_in, fixed_lengths
from dds_server.parameters.xtce.types import MAX_NESTING, Type, number_size, text_encoding

_NO_SIZE = "_yamcs_ignore"
"""XTCE 1.2 wants a size even for a text that shows its own end. Yamcs's tools write this name there."""


@dataclass(frozen=True)
class Sizes:
    documents: Documents
    criteria: Callable[[str], Criteria]
    """For references from a space system."""

    def of(self, type: Type, start: Bits) -> Bits:
        if type.is_array:
            owner = type.owner("DimensionList") or type.chain[0]
            return self.of_array(type, owner)
        data = type.data
        if (size := number_size(data.node)) is not None:
            return bits(size)
        if (stated := self._stated(data)) is not None:
            return stated
        if data.node.tag == "StringDataEncoding":
            encoding = text_encoding(type)
            if encoding.size_tag or encoding.terminator:
                return Bits(0, (Delimited(start, encoding),))
        raise NotDecodedError(data.node, "a field whose size is not stated")

    def _stated(self, data: Named) -> Bits | None:
        holder = data.node.find("SizeInBits/Fixed") or data.node.find("SizeInBits") or required(data.node, "Variable")
        if not any(map(holder.find, ("FixedValue", "DynamicValue", "DiscreteLookupList"))):
            return None
        if any(node.get("parameterRef") == _NO_SIZE for node in holder.all("DynamicValue/ParameterInstanceRef")):
            return None
        amount = self.criteria(data.system).amount(holder)
        return amount if amount.varying or amount.fixed > 0 else None  # some tools write 0 for the rest of the packet

    def of_array(self, array: Type, with_dimensions: Named) -> Bits:
        """The dimensions are the type's own, or an entry's."""
        element = Type.named_in(self.documents, array.chain[0].system, array.node, "arrayTypeRef")
        each, dimensions = self._fixed(element, 0), dimensions_in(with_dimensions.node)
        if ranges := fixed_lengths(dimensions):
            return bits(each * elements_in(ranges))
        if len(dimensions) != 1:
            raise NotDecodedError(array.node, "an array with no dimensions, or with several that vary,")
        criteria = self.criteria(with_dimensions.system)
        first, last = (criteria.amount(required(dimensions[0], f"{end}Index")) for end in ("Starting", "Ending"))
        match first.varying, last.varying:
            case (), (Scaled() as index,):
                return Bits(0, (replace(index, intercept=index.intercept + 1 - first.fixed, times=each),))
        raise NotDecodedError(dimensions[0], "this kind of array length")

    def _fixed(self, type: Type, depth: int) -> int:
        if depth < MAX_NESTING and (members := type.members):
            types = (Type.named_in(self.documents, member.system, member.node, "typeRef") for member in members)
            return sum(self._fixed(one, depth + 1) for one in types)
        if type.is_array or (size := self.of(type, bits(0))).varying:
            raise NotDecodedError(type.node, "an array of arrays, or of elements whose size varies,")
        return size.fixed
