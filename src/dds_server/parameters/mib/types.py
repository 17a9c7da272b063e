"""What a type code (PTC) and a format code (PFC) say about a parameter's bits, by appendix A."""

from enum import IntEnum
from functools import cache

from dds_server.parameters.model import STRINGS, Coding, Encoding


class Ptc(IntEnum):
    """The parameter type codes."""

    BOOLEAN = 1
    ENUMERATED = 2
    UNSIGNED = 3
    SIGNED = 4
    REAL = 5
    BIT_STRING = 6
    OCTET_STRING = 7
    CHARACTER_STRING = 8
    ABSOLUTE_TIME = 9
    RELATIVE_TIME = 10
    DEDUCED = 11


_INTEGER_WIDTHS = [*range(4, 17), 24, 32, 48, 64]
"""By PFC, as are the next two."""
_REALS = {1: (Coding.IEEE_754, 32), 2: (Coding.IEEE_754, 64), 3: (Coding.MIL_1750A, 32), 4: (Coding.MIL_1750A, 48)}
_TIMES = {1: (Coding.CDS, 48), 2: (Coding.CDS, 64), 30: (Coding.UNIX, 64)}
_CUC_FORMATS = range(3, 19)
_CUC_CODINGS: dict[int, Coding] = {Ptc.ABSOLUTE_TIME: Coding.CUC, Ptc.RELATIVE_TIME: Coding.SIGNED_CUC}


@cache
def type_of(ptc: int, pfc: int, little_endian: bool) -> tuple[Encoding, int] | None:
    """Return the encoding and the width in bits. Return None for a type that has no fixed width, or is not known."""
    fraction_bits = 0
    if ptc in _CUC_CODINGS and pfc in _CUC_FORMATS:
        coarse_octets, fine_octets = divmod(pfc + 1, 4)
        coding = _CUC_CODINGS[ptc]
        width = 8 * (coarse_octets + fine_octets)
        fraction_bits = 8 * fine_octets
    elif found := _coding_and_width(ptc, pfc):
        coding, width = found
    else:
        return None
    has_a_byte_order = width > 8 and coding not in STRINGS
    return Encoding(coding, little_endian and has_a_byte_order, fraction_bits), width


def _coding_and_width(ptc: int, pfc: int) -> tuple[Coding, int] | None:
    match ptc:
        case Ptc.BOOLEAN:
            return Coding.UNSIGNED, 1
        case Ptc.ENUMERATED | Ptc.BIT_STRING if 1 <= pfc <= 64:
            return Coding.UNSIGNED, pfc
        case Ptc.UNSIGNED if pfc < len(_INTEGER_WIDTHS):
            return Coding.UNSIGNED, _INTEGER_WIDTHS[pfc]
        case Ptc.SIGNED if pfc < len(_INTEGER_WIDTHS):
            return Coding.TWOS_COMPLEMENT, _INTEGER_WIDTHS[pfc]
        case Ptc.REAL:
            return _REALS.get(pfc)
        case Ptc.BIT_STRING if pfc:
            return Coding.OCTETS, pfc
        case Ptc.OCTET_STRING if pfc:
            return Coding.OCTETS, 8 * pfc
        case Ptc.CHARACTER_STRING if pfc:
            return Coding.TEXT, 8 * pfc
        case Ptc.ABSOLUTE_TIME:
            return _TIMES.get(pfc)
    return None
