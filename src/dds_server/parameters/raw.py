"""Raw values from the bits of many packets at once. The caller sees to it that the bits are there."""

import codecs
from dataclasses import replace
from decimal import Context
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dds_server.formats.columns import Integers, Mask, Octets
from dds_server.formats.text import printable
from dds_server.parameters.model import INTEGERS, STRINGS, Coding, Encoding
from dds_server.parameters.values import Values

Words = NDArray[np.uint64]

PADDING = bytes(12)
"""After the last packet, so that a word can be read wherever a field or a packet starts."""

_BYTE_ORDER_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_FLOATS = {16: np.float16, 32: np.float32, 64: np.float64}


def kind_of(encoding: Encoding, width: int) -> np.dtype[Any]:
    """The type of its raw values."""
    if encoding.coding in STRINGS:
        return np.dtype(object)
    if encoding.coding in INTEGERS:
        return np.dtype(np.uint64 if (encoding.coding, width) == (Coding.UNSIGNED, 64) else np.int64)
    return np.dtype(np.float64)


def is_too_wide_for_a_float(encoding: Encoding, width: int) -> bool:
    """Whether it is a time that has more digits than a float."""
    return encoding.coding in (Coding.CUC, Coding.SIGNED_CUC) and width > 53


def ticks(data: Octets, starts: Integers, width: int, encoding: Encoding, there: Mask) -> Values:
    """Read a CUC as a whole number of its smallest unit."""
    coding = Coding.UNSIGNED if encoding.coding == Coding.CUC else Coding.TWOS_COMPLEMENT
    return numbers(data, starts, width, replace(encoding, coding=coding), there)


def exact_seconds(counted: Values, encoding: Encoding) -> Values:
    """Turn ticks into decimal numbers that have all their digits."""
    exactly = Context(prec=100)
    seconds = [exactly.divide(count, 1 << encoding.fraction_bits) for count in counted.data.tolist()]
    return Values(np.array(seconds, object), counted.known)


def words(data: Octets, starts: Integers, width: int) -> Words:
    """Up to 64 bits from each of these bit positions. The data ends with PADDING."""
    if width > 56:  # with the bits before them in their first octet, they would not fit one read
        return words(data, starts, width - 32) << np.uint64(32) | words(data, starts + width - 32, 32)
    found: Words = np.ndarray((len(data) - 7,), ">u8", data.data, strides=(1,))[starts >> 3].astype(np.uint64)
    found <<= (starts & 7).view(np.uint64)
    found >>= np.uint64(64 - width)
    return found


def _signed(bits: Words, width: int) -> Integers:
    return (bits << np.uint64(64 - width)).view(np.int64) >> 64 - width


def _integer(bits: Words, coding: Coding, width: int) -> NDArray[Any]:
    if coding == Coding.UNSIGNED:
        return bits if width == 64 else bits.view(np.int64)
    signed = _signed(bits, width)
    if coding == Coding.SIGN_MAGNITUDE:
        return np.where(signed < 0, -(signed & (1 << width - 1) - 1), signed)
    return signed + (signed < 0) if coding == Coding.ONES_COMPLEMENT else signed


def _mil_1750a(bits: Words, width: int) -> NDArray[np.float64]:
    """A fraction of 24 bits and an exponent of 8, both signed. The extended form has 16 more bits of fraction."""
    extra = width - 32
    head, tail = bits >> np.uint64(extra), bits.view(np.int64) & (1 << extra) - 1
    fraction = _signed(head >> np.uint64(8), 24) << extra | tail
    return np.ldexp(fraction.astype(np.float64), _signed(head, 8) - 23 - extra)


def _seconds(bits: Words, encoding: Encoding, width: int) -> tuple[NDArray[np.float64], Mask]:
    """Also says which have all their parts in range."""
    whole = np.ones(len(bits), bool)
    if encoding.coding == Coding.UNIX:
        seconds, micros = np.divmod(bits, np.uint64(1 << 32))
        return seconds + micros / 1e6, micros < 10**6
    if encoding.coding == Coding.CDS:
        bits, micros = np.divmod(bits, np.uint64(1 << width - 48))
        days, millis = np.divmod(bits, np.uint64(1 << 32))
        return (days * 86_400_000_000 + millis * 1000 + micros) / 1e6, (millis < 86_401_000) & (micros < 1000)
    counted = _signed(bits, width) if encoding.coding == Coding.SIGNED_CUC else bits
    return counted / 2.0**encoding.fraction_bits, whole


def numbers(data: Octets, starts: Integers, width: int, encoding: Encoding, there: Mask) -> Values:
    bits = words(data, starts, width)
    if encoding.little_endian:
        bits = bits.byteswap() >> np.uint64(64 - width)
    if encoding.coding in INTEGERS:
        return Values(_integer(bits, encoding.coding, width), there)
    if encoding.coding == Coding.IEEE_754:
        return Values(bits.astype(f"u{width // 8}").view(_FLOATS[width]).astype(np.float64), there)
    if encoding.coding == Coding.MIL_1750A:
        return Values(_mil_1750a(bits, width), there)
    seconds, in_range = _seconds(bits, encoding, width)
    return Values(seconds, there & in_range)


def octets_at(data: Octets, start: int, size: int) -> bytes:
    """Bits that do not fill their octets get zeros in front."""
    first, end = start // 8, -(-(start + size) // 8)
    whole = data[first:end].tobytes()
    if start % 8 == size % 8 == 0:
        return whole
    return (int.from_bytes(whole) >> 8 * end - start - size & (1 << size) - 1).to_bytes(-(-size // 8))


def text_span(octets: bytes, encoding: Encoding) -> tuple[int, int] | None:
    """Where the text lies that a size tag or a terminator marks; None if these octets do not hold its end."""
    if encoding.size_tag:
        start = encoding.size_tag // 8
        end = start + int.from_bytes(octets[:start], "little" if encoding.little_endian else "big")
        return (start, end) if end <= len(octets) else None
    unit, end = len("  ".encode(encoding.charset)) - len(" ".encode(encoding.charset)), -1
    while (end := octets.find(encoding.terminator, end + 1)) >= 0:
        if end % unit == 0:
            return 0, end
    return None


def _string(octets: bytes, encoding: Encoding) -> str | None:
    if encoding.coding == Coding.OCTETS:
        return f"0x{octets.hex()}" if octets else ""
    if encoding.size_tag or encoding.terminator:
        if span := text_span(octets, encoding):
            octets = octets[slice(*span)]
        elif encoding.size_tag:  # but a text that fills its field needs no terminator
            return None
    charset = encoding.charset
    if charset.endswith(("-le", "-be")) and octets.startswith(_BYTE_ORDER_MARKS):
        charset = charset[:-3]
    text = octets.decode(charset, "backslashreplace")
    # A program in C leaves what an earlier text wrote behind the NUL.
    return printable(text.rstrip("\0") if encoding.size_tag else text.partition("\0")[0])


def strings(data: Octets, starts: Integers, sizes: Integers, encoding: Encoding, there: Mask) -> Values:
    found = Values.missing(len(starts), np.dtype(object))
    for place, start, size in zip(
        np.flatnonzero(there).tolist(), starts[there].tolist(), sizes[there].tolist(), strict=True
    ):
        if (text := _string(octets_at(data, start, size), encoding)) is not None:
            found.data[place], found.known[place] = text, True
    return found
